-- A database as Tarry 1.0 leaves it. Every later version must open it, so never change this file.

CREATE TABLE tarry_version (schema integer NOT NULL, format integer NOT NULL);
INSERT INTO tarry_version VALUES (1, 1);

CREATE TABLE tarry_clusters (
    name text PRIMARY KEY,
    seed bigint NOT NULL
);
CREATE TABLE tarry_workers (
    cluster text NOT NULL REFERENCES tarry_clusters ON DELETE CASCADE,
    name text NOT NULL,
    fit boolean NOT NULL,
    renewed timestamptz NOT NULL,
    PRIMARY KEY (cluster, name)
);
CREATE TABLE tarry_shards (
    id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    cluster text NOT NULL REFERENCES tarry_clusters ON DELETE CASCADE,
    name text NOT NULL,
    worker text,
    token bigint NOT NULL DEFAULT 0,
    UNIQUE (cluster, name)
);
CREATE TABLE tarry_records (
    shard integer NOT NULL REFERENCES tarry_shards ON DELETE CASCADE,
    number bigint NOT NULL,
    body bytea NOT NULL,
    PRIMARY KEY (shard, number)
) WITH (
    autovacuum_vacuum_scale_factor = 0,
    autovacuum_vacuum_threshold = 1000,
    autovacuum_vacuum_cost_delay = 0
);
ALTER TABLE tarry_records ALTER body SET STORAGE EXTERNAL;

INSERT INTO tarry_clusters VALUES ('tarry', 1234);
INSERT INTO tarry_workers VALUES ('tarry', 'gone-00000000', true, '2026-01-01');
INSERT INTO tarry_shards (cluster, name, worker, token) VALUES ('tarry', 's', 'gone-00000000', 3);
INSERT INTO tarry_records VALUES (1, 7, '\x6e1a7c4e95a86f7574676f696e67a17391a26575a66f75742f6575c4027b7d');
