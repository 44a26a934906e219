"""The journal: durable storage for everything that Tarry has acknowledged and not yet finished.

A journal is a set of numbered records. This package does not interpret them; `engine.records`
defines their format. The engine produces `Changes`, which are records to put and records to drop,
and the journal commits each `Changes` atomically. So the journal holds only live state, and never
needs compaction. At startup, `load` reads the records back in order.

`journal` defines that interface. `sqlite` implements it for a standalone daemon, in one file that a
lock reserves for one process. `postgres` implements it for a cluster, with one journal for each
shard.

A commit can fail in two ways. After a `JournalError`, the caller retries the same changes and
acknowledges nothing in the meantime. After a `FencedError`, another worker may own the shard, and
the caller must stop serving it.
"""
