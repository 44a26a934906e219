"""The time column: from cells as programs print them to microseconds."""
