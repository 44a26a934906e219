"""Running policies over a trace, and scoring them."""
