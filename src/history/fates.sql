CREATE TABLE IF NOT EXISTS given_up (
    hash BLOB, size INTEGER, mtime INTEGER, until INTEGER NOT NULL, PRIMARY KEY (size, mtime, hash)
) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS given_up_by_hash ON given_up (hash, size, mtime, until);
CREATE TABLE IF NOT EXISTS owed (hash BLOB PRIMARY KEY) WITHOUT ROWID;
