"""The way in: from a message to a request, or to an order."""
