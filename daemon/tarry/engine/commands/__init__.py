"""The way out: commands and notices as bytes, and the outbox that they wait in."""
