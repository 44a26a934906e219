"""From messages to commands. No I/O and no clock: time comes in, effects go out."""
