"""Cost models: what one service for a set of requests costs."""
