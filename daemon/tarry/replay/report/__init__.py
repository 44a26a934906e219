"""A comparison as text, JSON or a web page."""
