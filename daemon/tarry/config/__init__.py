"""Turns the TOML config and the environment into typed settings."""
