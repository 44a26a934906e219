"""The shell around the engine: the loop, the clock, sessions, signals and systemd."""
