"""`tarry demo`: `devices` makes up traffic, `stage` runs it, and `screen` prints what comes out."""
