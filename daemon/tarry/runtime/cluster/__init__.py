"""Run Tarry as one of several workers. Workers coordinate only through PostgreSQL.

Each shard has its own engine, journal and MQTT session, and one owner at a time. `worker` renews
its lease, and claims or releases shards until it has an even share. `owned_shard` recovers one
shard and serves it. `presence` keeps the status topic up to date, and notices when the worker
cannot reach the broker and should give up its shards.
"""
