//! Snapshots and landmarks: the two ways in which a person holds on to content.

use std::sync::atomic::Ordering;

use rusqlite::{Connection, params};
use serde::{Deserialize, Serialize};

use super::{Error, History, format};
use crate::types::{Hash, Time, VersionId};

/// A named moment.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    pub name: String,
    pub time: Time,
}

impl History {
    /// Gives an older database the tables and indexes that it lacks.
    pub(super) fn extend(&self) -> Result<(), Error> {
        if self.is_extended() {
            return Ok(());
        }
        self.database.read(|db| {
            format::extend(db)?;
            self.extended.store(true, Ordering::Release);
            Ok(())
        })
    }

    fn is_extended(&self) -> bool {
        self.extended.load(Ordering::Acquire)
    }

    /// A database that a full disk kept from being extended has no holds.
    fn read_holds<T: Default>(
        &self,
        work: impl FnOnce() -> rusqlite::Result<T>,
    ) -> rusqlite::Result<T> {
        if self.is_extended() {
            work()
        } else {
            Ok(T::default())
        }
    }

    fn write_holds<T>(
        &self,
        work: impl Fn(&Connection) -> rusqlite::Result<T>,
    ) -> Result<T, Error> {
        self.extend()?;
        let value = self.database.write_with_reserve(|db, _| work(db))?;
        self.sync().map(|()| value)
    }

    /// The earliest time that a note may have: snapshots never change.
    pub(super) fn first_open_moment(&self, db: &Connection) -> rusqlite::Result<Time> {
        let sql = "SELECT max(time) FROM snapshots";
        let last: Option<i64> =
            self.read_holds(|| db.prepare_cached(sql)?.query_row([], |row| row.get(0)))?;
        Ok(Time(last.map_or(i64::MIN, |last| last.saturating_add(1))))
    }

    /// Names a moment that follows every applied note and precedes every later one. `None` if the
    /// name is taken.
    pub fn snapshot(&self, name: &str, now: Time) -> Result<Option<Snapshot>, Error> {
        self.write_holds(|db| {
            let latest =
                db.query_row("SELECT value FROM state WHERE key = 'latest'", [], |row| {
                    row.get(0)
                })?;
            let time = now.max(Time(latest)).max(self.first_open_moment(db)?);
            let added = db.execute(
                "INSERT OR IGNORE INTO snapshots VALUES (?, ?)",
                params![name, time.0],
            )?;
            Ok((added == 1).then(|| Snapshot {
                name: name.into(),
                time,
            }))
        })
    }

    /// Oldest first.
    pub fn snapshots(&self) -> Result<Vec<Snapshot>, Error> {
        self.database.read(|db| {
            self.read_holds(|| {
                db.prepare_cached("SELECT name, time FROM snapshots ORDER BY time")?
                    .query_map([], |row| {
                        Ok(Snapshot {
                            name: row.get(0)?,
                            time: Time(row.get(1)?),
                        })
                    })?
                    .collect()
            })
        })
    }

    /// Drops a snapshot's name. False if there is none such.
    pub fn purge(&self, name: &str) -> Result<bool, Error> {
        self.write_holds(|db| Ok(db.execute("DELETE FROM snapshots WHERE name = ?", [name])? == 1))
    }

    pub fn mark(&self, version: &VersionId, marked: bool) -> Result<(), Error> {
        let sql = if marked {
            "INSERT OR IGNORE INTO landmarks VALUES (?)"
        } else {
            "DELETE FROM landmarks WHERE version = ?"
        };
        self.write_holds(|db| db.execute(sql, [version.0]).map(drop))
    }

    pub fn is_marked(&self, version: &VersionId) -> Result<bool, Error> {
        let sql = "SELECT 1 FROM landmarks WHERE version = ?";
        self.database
            .read(|db| self.read_holds(|| db.prepare_cached(sql)?.exists([version.0])))
    }

    /// Whether a landmark, or a version that a snapshot shows, has this content.
    pub fn is_held(&self, hash: &Hash) -> Result<bool, Error> {
        self.database.read(|db| self.holds(db, hash))
    }

    pub(super) fn holds(&self, db: &Connection, hash: &Hash) -> rusqlite::Result<bool> {
        const MARKED: &str =
            "SELECT 1 FROM versions v CROSS JOIN landmarks ON version = v.id WHERE hash = ?";
        const SHOWN: &str = "SELECT 1 FROM versions v CROSS JOIN looks l ON l.version = v.id
             CROSS JOIN places p ON p.id = l.place
             WHERE hash = ? AND (SELECT min(time) FROM snapshots WHERE time >= l.since) < coalesce(
                 (SELECT min(since) FROM looks WHERE place = l.place AND since > l.since), until, 1e19)";
        let any = |table, holding| -> rusqlite::Result<bool> {
            Ok(db.prepare_cached(table)?.exists([])?
                && db.prepare_cached(holding)?.exists([hash.0])?)
        };
        self.read_holds(|| {
            Ok(any("SELECT 1 FROM landmarks", MARKED)? || any("SELECT 1 FROM snapshots", SHOWN)?)
        })
    }
}
