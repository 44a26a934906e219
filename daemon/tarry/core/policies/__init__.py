"""Policies: each turns the arrivals of an open batch into its deadline."""
