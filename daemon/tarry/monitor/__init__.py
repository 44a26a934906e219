"""What the daemon shows of itself: metrics, health and the live page."""
