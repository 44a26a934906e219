"""`tarry demo`: `devices` simulates traffic, `stage` runs the daemon, and `screen` prints."""
