"""The daemon: the I/O, clocks and signals around the engine.

The engine decides everything, but it does no I/O and reads no clock. This package feeds it and
carries out its decisions. A `Session` (in `session`) runs one engine with its journal and its
connections, in a loop:

1. `intake` gives each MQTT message a timestamp as it is read, and queues it.
2. `pipeline` passes the queued messages and the current time to the engine.
3. `pipeline` commits the engine's changes to the journal. Only then are the messages acknowledged,
   and only then do commands go to `tarry.delivery`. Because of that order, a crash loses nothing.
4. The session sleeps until the next message, delivery result or deadline.

A commit costs far more than a message, so the pipeline lets several messages share one, for up to
`state.commit_delay`. An unacknowledged message is safe with the broker in the meantime. But a
broker stops sending when too many are unacknowledged, so `window` estimates that limit and asks for
an earlier commit.

`daemon` is the process: it starts everything and handles signals. It runs either one session on
SQLite, or a worker with one session for each shard that it owns (`cluster`).
`webhook` turns HTTP requests into MQTT messages, so they take the same path as all others.
"""
