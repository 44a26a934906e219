"""Replays recorded traffic under several policies, and compares them with the exact optimum."""
