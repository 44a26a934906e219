"""Policies on recorded traffic, beside the exact optimum."""
