"""Cost models, which give the cost of one service for a set of requests."""
