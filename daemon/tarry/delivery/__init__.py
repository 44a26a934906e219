"""The ways in which a command leaves Tarry."""
