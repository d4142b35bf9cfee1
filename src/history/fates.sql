CREATE TABLE given_up (size INTEGER, mtime INTEGER, hash BLOB, PRIMARY KEY (size, mtime, hash)) WITHOUT ROWID;
CREATE INDEX given_up_by_hash ON given_up (hash, size, mtime);
CREATE TABLE owed (hash BLOB PRIMARY KEY) WITHOUT ROWID;
