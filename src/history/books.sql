CREATE TABLE books (name BLOB PRIMARY KEY, mishap INTEGER NOT NULL) WITHOUT ROWID;
CREATE TABLE exchanged (
    book BLOB, key INTEGER, parent INTEGER NOT NULL, name BLOB NOT NULL, node INTEGER NOT NULL, json TEXT NOT NULL,
    PRIMARY KEY (book, key)
);
CREATE INDEX exchanged_by_name ON exchanged (book, parent, name);
CREATE INDEX exchanged_by_node ON exchanged (book, node);
