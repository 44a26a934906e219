"""One worker of several. PostgreSQL decides who owns what; no worker talks to another."""
