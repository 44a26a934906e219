"""The live page: its files, and the feed that they draw."""
