"""Turns incoming messages into requests, and messages on the control topic into orders."""
