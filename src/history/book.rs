//! Books: the state that was last exchanged of each thing, so that later changes to it can follow.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;

use rusqlite::types::FromSqlError;
use rusqlite::{Connection, OptionalExtension, params};
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::change::{Change, Key};
use super::{Error, History};
use crate::types::{Bytes, Id, Name};

const TABLES: &str = include_str!("books.sql");
/// Rows written in one hold of the database's lock.
const BATCH: usize = 4096;
const DEPTH_LIMIT: usize = 2048;

/// What a book covers.
#[derive(Clone, Debug, PartialEq)]
pub enum Shelf {
    /// What differs from the share, for carriers.
    Share,
    /// All below a directory, for grafts.
    Tree(Id),
    /// One name in a directory, for grafts.
    File(Id, Name),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Row {
    pub change: Change,
    /// The node that has it here, or last had it.
    pub node: Id,
    /// The paths that it was exchanged under before this one.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub trail: Vec<Bytes>,
    /// The share has lost this file, and may have it under another name. What takes its name here is no version of it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub closed: bool,
    /// A file has taken its name here since its deletion was exchanged, and has yet to be compared with what was deleted.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub revived: bool,
}

/// The rows form a tree. A place has at most one living row, and any number of dead ones.
pub struct Book {
    pub shelf: Shelf,
    /// The last mishap that the rows have been checked against.
    pub mishap: u64,
    rows: BTreeMap<Key, Row>,
    places: BTreeSet<(Key, Name, Key)>,
    nodes: FxHashMap<Id, Key>,
    unsaved: BTreeSet<Key>,
}

impl Row {
    pub fn new(change: Change, node: Id) -> Self {
        Self { change, node, trail: Vec::new(), closed: false, revived: false }
    }
}

impl Shelf {
    pub fn anchor(&self) -> Id {
        match self {
            Self::Share => Id::ROOT,
            Self::Tree(dir) | Self::File(dir, _) => *dir,
        }
    }

    fn name(&self) -> Vec<u8> {
        match self {
            Self::Share => Vec::new(),
            Self::Tree(dir) => dir.0.to_string().into(),
            Self::File(dir, name) => [format!("{}/", dir.0).as_bytes(), name].concat(),
        }
    }
}

impl Book {
    pub fn get(&self, key: Key) -> Option<&Row> {
        self.rows.get(&key)
    }

    pub fn rows(&self) -> impl Iterator<Item = &Row> {
        self.rows.values()
    }

    pub fn of_node(&self, node: Id) -> Option<&Row> {
        self.get(*self.nodes.get(&node)?)
    }

    pub fn at(&self, parent: Key, name: &Name) -> impl Iterator<Item = &Row> {
        let range = (parent, name.clone(), Key::TOP)..=(parent, name.clone(), Key(u64::MAX));
        self.places.range(range).filter_map(|(_, _, key)| self.get(*key))
    }

    /// Parents come before their children.
    pub fn top_down(&self) -> Vec<Key> {
        top_down(self.rows().map(|row| &row.change))
    }

    pub fn put(&mut self, row: Row) {
        let Change { key, parent, name, .. } = &row.change;
        if self.get(*key) != Some(&row) {
            self.remove(*key);
            self.places.insert((*parent, name.clone(), *key));
            if row.change.is_alive() || self.of_node(row.node).is_none() {
                self.nodes.insert(row.node, *key);
            }
            self.rows.insert(*key, row);
        }
    }

    pub fn update(&mut self, key: Key, change: impl FnOnce(&mut Row)) {
        if let Some(mut row) = self.get(key).cloned() {
            change(&mut row);
            self.put(row);
        }
    }

    pub fn remove(&mut self, key: Key) {
        self.unsaved.insert(key);
        if let Some(Row { change, node, .. }) = self.rows.remove(&key) {
            self.places.remove(&(change.parent, change.name, key));
            if self.nodes.get(&node) == Some(&key) {
                self.nodes.remove(&node);
            }
        }
    }

    pub fn is_saved(&self) -> bool {
        self.unsaved.is_empty()
    }
}

/// The keys of the changes that hang from the top, parents first.
pub fn top_down<'a>(changes: impl Iterator<Item = &'a Change>) -> Vec<Key> {
    let mut children: FxHashMap<Key, Vec<Key>> = FxHashMap::default();
    changes.for_each(|change| children.entry(change.parent).or_default().push(change.key));
    let (mut keys, mut next) = (children.remove(&Key::TOP).unwrap_or_default(), 0);
    while let Some(key) = keys.get(next) {
        keys.extend(children.remove(key).unwrap_or_default());
        next += 1;
    }
    keys
}

pub(super) fn exist(db: &Connection) -> rusqlite::Result<bool> {
    super::database::has_table(db, "books")
}

fn row_of(row: &rusqlite::Row) -> rusqlite::Result<Row> {
    Ok(serde_json::from_str(row.get_ref(0)?.as_str()?).map_err(|error| FromSqlError::Other(error.into()))?)
}

fn mishap_of(db: &Connection, shelf: &Shelf) -> rusqlite::Result<u64> {
    let mut select = db.prepare_cached("SELECT mishap FROM books WHERE name = ?")?;
    Ok(select.query_row([shelf.name()], |row| row.get(0)).optional()?.map_or(0, i64::cast_unsigned))
}

impl History {
    /// Whether this device has ever exchanged anything.
    pub fn has_books(&self) -> bool {
        self.has_books.load(Ordering::Acquire)
    }

    pub fn book(&self, shelf: Shelf) -> Result<Book, Error> {
        let (rows, places, nodes, unsaved) = Default::default();
        let mut book = Book { shelf, mishap: 0, rows, places, nodes, unsaved };
        if self.has_books() {
            let (mishap, rows) = self.database.read(|db| {
                let mut select = db.prepare_cached("SELECT json FROM exchanged WHERE book = ?")?;
                let rows: Vec<Row> = select.query_map([book.shelf.name()], row_of)?.collect::<Result<_, _>>()?;
                Ok((mishap_of(db, &book.shelf)?, rows))
            })?;
            rows.into_iter().for_each(|row| book.put(row));
            (book.mishap, book.unsaved) = (mishap, BTreeSet::new());
        }
        Ok(book)
    }

    /// Makes the book durable. It must never be ahead of the log that survives a loss of power.
    pub fn save(&self, book: &mut Book) -> Result<(), Error> {
        if !self.has_books() {
            self.database.write(|db| db.execute_batch(TABLES).and_then(|()| super::fates::prepare(db)))?;
            self.has_books.store(true, Ordering::Release);
        }
        let name = book.shelf.name();
        // Parents go first, so that a save that is cut short leaves a tree.
        let removed = book.unsaved.iter().copied().filter(|key| book.get(*key).is_none());
        let keys: Vec<Key> =
            book.top_down().into_iter().filter(|key| book.unsaved.contains(key)).chain(removed).collect();
        for keys in keys.chunks(BATCH) {
            self.database.write(|db| keys.iter().try_for_each(|key| write_row(db, &name, *key, book.get(*key))))?;
        }
        let sql = "INSERT OR REPLACE INTO books VALUES (?, ?)";
        self.database.write(|db| db.execute(sql, params![name, book.mishap.cast_signed()]))?;
        book.unsaved.clear();
        self.sync()
    }

    /// The number of the last event after which the tree may lack something that nobody chose to replace.
    pub fn last_mishap(&self) -> Result<u64, Error> {
        let sql = "SELECT value FROM state WHERE key = 'mishap'";
        let last = self.database.read(|db| db.prepare_cached(sql)?.query_row([], |row| row.get(0)).optional())?;
        Ok(last.map_or(0, i64::cast_unsigned))
    }

    /// Whether nothing went wrong since the share's book was written.
    pub fn is_book_reliable(&self) -> Result<bool, Error> {
        Ok(self.has_books() && self.database.read(|db| mishap_of(db, &Shelf::Share))? == self.last_mishap()?)
    }

    /// The path that a row of the share's book was last exchanged under.
    pub fn exchanged_path(&self, row: &Row) -> Result<PathBuf, Error> {
        self.database.read(|db| {
            let mut select = db.prepare_cached("SELECT json FROM exchanged WHERE book = x'' AND key = ?")?;
            let (mut names, mut parent) = (vec![row.change.name.clone()], row.change.parent);
            while parent != Key::TOP && names.len() < DEPTH_LIMIT {
                let dir = select.query_row([parent.0.cast_signed()], row_of)?.change;
                parent = dir.parent;
                names.push(dir.name);
            }
            Ok(names.iter().rev().map(Name::as_path).collect())
        })
    }

    /// The rows of the share's book that a node has, or that are at its path.
    pub fn exchanged(&self, node: Id, path: &Path) -> Result<Vec<Row>, Error> {
        if !self.has_books() {
            return Ok(Vec::new());
        }
        self.database.read(|db| {
            let mut named =
                db.prepare_cached("SELECT json FROM exchanged WHERE book = x'' AND parent = ? AND name = ?")?;
            let (mut rows, mut keys) = (Vec::new(), vec![Key::TOP]);
            for name in path {
                rows.clear();
                for parent in &keys {
                    let found = named.query_map(params![parent.0.cast_signed(), name.as_encoded_bytes()], row_of)?;
                    rows.extend(found.collect::<Result<Vec<_>, _>>()?);
                }
                keys = rows.iter().map(|row| row.change.key).collect();
            }
            let mut own = db.prepare_cached("SELECT json FROM exchanged WHERE book = x'' AND node = ?")?;
            own.query_map([node.0.cast_signed()], row_of)?.chain(rows.into_iter().map(Ok)).collect()
        })
    }
}

fn write_row(db: &Connection, book: &[u8], key: Key, row: Option<&Row>) -> rusqlite::Result<()> {
    let key = key.0.cast_signed();
    let Some(row) = row else {
        return db
            .prepare_cached("DELETE FROM exchanged WHERE book = ? AND key = ?")?
            .execute(params![book, key])
            .map(drop);
    };
    let json = serde_json::to_string(row).map_err(|error| rusqlite::Error::ToSqlConversionFailure(error.into()))?;
    let values =
        params![book, key, row.change.parent.0.cast_signed(), &*row.change.name, row.node.0.cast_signed(), json];
    db.prepare_cached("INSERT OR REPLACE INTO exchanged VALUES (?, ?, ?, ?, ?, ?)")?.execute(values).map(drop)
}
