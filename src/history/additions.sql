CREATE TABLE snapshots (name TEXT PRIMARY KEY, time INTEGER NOT NULL) WITHOUT ROWID;
CREATE INDEX snapshots_by_time ON snapshots (time);
CREATE TABLE landmarks (version BLOB PRIMARY KEY) WITHOUT ROWID;
CREATE INDEX looks_by_version ON looks (version) WHERE version IS NOT NULL;
INSERT OR REPLACE INTO state VALUES ('latest', max(
    (SELECT coalesce(max(since), 0) FROM looks),
    (SELECT coalesce(max(until), 0) FROM places),
    (SELECT coalesce(max(time), 0) FROM versions)
));
