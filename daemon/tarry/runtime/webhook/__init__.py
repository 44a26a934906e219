"""The webhook: requests over HTTP, handed to the broker. It is imported only if it is set."""
