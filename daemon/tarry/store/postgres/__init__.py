"""The journal in PostgreSQL, and the tables by which workers share out the shards."""
