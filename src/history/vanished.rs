//! The files that the share has lost since the carriers' book was last brought up to date.

use rusqlite::Connection;
use rustc_hash::FxHashMap;

use super::database::has_table;
use super::{Error, History, Key};
use crate::types::{Id, Name};

const TABLE: &str = "CREATE TABLE IF NOT EXISTS vanished (node INTEGER PRIMARY KEY, parent INTEGER, name BLOB)";
/// Rows deleted in one hold of the database's lock.
const BATCH: usize = 4096;

/// Each node, with its last directory and name if the timeline has them.
pub type Vanished = FxHashMap<Id, Option<(Id, Name)>>;

/// Only if the book has a row for the node or for its name.
pub(super) fn record(db: &Connection, node: Id) -> rusqlite::Result<()> {
    let sql = "INSERT OR IGNORE INTO vanished SELECT ?1, last.parent, last.name FROM (SELECT 1)
        LEFT JOIN (SELECT parent, name FROM places WHERE node = ?1 ORDER BY since DESC LIMIT 1) AS last
        WHERE EXISTS (SELECT 1 FROM exchanged WHERE book = x'' AND node = ?1)
        OR EXISTS (SELECT 1 FROM exchanged WHERE book = x'' AND name = last.name AND parent IN (
            SELECT key FROM exchanged WHERE book = x'' AND node = last.parent UNION SELECT ?3 WHERE last.parent = ?2))";
    db.prepare_cached(TABLE)?.execute([])?;
    db.prepare_cached(sql)?.execute([node.0, Id::ROOT.0, Key::TOP.0].map(u64::cast_signed)).map(drop)
}

impl History {
    pub fn vanished(&self) -> Result<Vanished, Error> {
        let id = |number: i64| Id(number.cast_unsigned());
        let entry = |row: &rusqlite::Row| {
            let (parent, name): (Option<i64>, Option<Vec<u8>>) = (row.get(1)?, row.get(2)?);
            Ok((id(row.get(0)?), parent.map(id).zip(name.map(Name::from))))
        };
        self.database.read(|db| {
            if !has_table(db, "vanished")? {
                return Ok(Vanished::default());
            }
            db.prepare_cached("SELECT node, parent, name FROM vanished")?.query_map([], entry)?.collect()
        })
    }

    pub fn has_vanished(&self, node: Id) -> Result<bool, Error> {
        let sql = "SELECT 1 FROM vanished WHERE node = ?";
        self.database
            .read(|db| Ok(has_table(db, "vanished")? && db.prepare_cached(sql)?.exists([node.0.cast_signed()])?))
    }

    /// Only once the saved book tells of them.
    pub fn forget_vanished(&self, vanished: &Vanished) -> Result<(), Error> {
        Vec::from_iter(vanished.keys()).chunks(BATCH).try_for_each(|nodes| {
            self.database.write(|db| {
                let mut delete = db.prepare_cached("DELETE FROM vanished WHERE node = ?")?;
                nodes.iter().try_for_each(|node| delete.execute([node.0.cast_signed()]).map(drop))
            })
        })
    }
}
