CREATE TABLE state (key TEXT PRIMARY KEY, value) WITHOUT ROWID;
INSERT INTO state VALUES ('applied', 0);

CREATE TABLE chunks (
    id INTEGER PRIMARY KEY, hash BLOB NOT NULL UNIQUE, size INTEGER NOT NULL, codec INTEGER NOT NULL,
    data BLOB NOT NULL
);
CREATE TABLE contents (id INTEGER PRIMARY KEY, hash BLOB UNIQUE, size INTEGER NOT NULL);
CREATE TABLE pieces (
    content INTEGER, start INTEGER, chunk INTEGER NOT NULL, seal INTEGER NOT NULL, PRIMARY KEY (content, start)
) WITHOUT ROWID;
CREATE INDEX pieces_by_chunk ON pieces (chunk);

CREATE TABLE versions (
    number INTEGER PRIMARY KEY, id BLOB NOT NULL UNIQUE, node INTEGER NOT NULL, hash BLOB, size INTEGER NOT NULL,
    mtime INTEGER NOT NULL, time INTEGER NOT NULL, origin TEXT NOT NULL, device TEXT NOT NULL, parents BLOB NOT NULL
);
CREATE INDEX versions_by_time ON versions (time);
CREATE INDEX versions_by_hash ON versions (hash) WHERE hash IS NOT NULL;
CREATE TABLE holders (node INTEGER, time INTEGER, version INTEGER, PRIMARY KEY (node, time, version)) WITHOUT ROWID;

CREATE TABLE places (
    id INTEGER PRIMARY KEY, node INTEGER NOT NULL, parent INTEGER NOT NULL, name BLOB NOT NULL,
    since INTEGER NOT NULL, until INTEGER
);
CREATE INDEX places_by_node ON places (node);
CREATE INDEX places_by_name ON places (parent, name, since);
CREATE TABLE looks (
    place INTEGER, since INTEGER, kind INTEGER NOT NULL, mode INTEGER NOT NULL, uid INTEGER NOT NULL,
    gid INTEGER NOT NULL, version BLOB, target BLOB, listed INTEGER NOT NULL, PRIMARY KEY (place, since)
) WITHOUT ROWID;

CREATE TABLE events (
    number INTEGER PRIMARY KEY, time INTEGER NOT NULL, kind TEXT NOT NULL, path BLOB NOT NULL, detail TEXT NOT NULL
);
