//! The contents that somebody has given up, and those that this device owes to the share.

use std::collections::BTreeSet;

use rusqlite::{Connection, params};
use serde::{Deserialize, Serialize};

use super::database::has_table;
use super::print::COARSEST;
use super::{Error, History, Print};
use crate::types::{Hash, Time};

const TABLES: &str = include_str!("fates.sql");
/// Rows written in one hold of the database's lock.
const BATCH: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Fate {
    /// Somebody wrote over it, deleted it, merged it or chose against it.
    GivenUp(Print),
    /// It is being taken off the share. Unless it was given up, an unsent file here may be its last copy.
    Owed(Print),
}

impl Fate {
    /// Whether `print` is given up by this, which happened at `time`.
    pub fn gives_up(&self, time: Time, print: Print) -> bool {
        matches!(self, Self::GivenUp(own) if own.has_bytes_of(&print) && print.mtime.0 <= until(*own, time))
    }
}

/// The same bytes under a later mtime were written again, by somebody who wants them.
fn until(print: Print, time: Time) -> i64 {
    print.mtime.max(time).0.saturating_add(COARSEST)
}

fn blob(print: &Print) -> &[u8] {
    print.hash.as_ref().map_or(&[], |hash| &hash.0)
}

fn exist(db: &Connection) -> rusqlite::Result<bool> {
    has_table(db, "owed")
}

pub(super) fn prepare(db: &Connection) -> rusqlite::Result<()> {
    if exist(db)? { Ok(()) } else { db.execute_batch(TABLES) }
}

/// The tables must have been prepared.
pub(super) fn record(db: &Connection, fate: Fate, time: Time) -> rusqlite::Result<()> {
    match fate {
        Fate::GivenUp(print) => {
            let values = params![blob(&print), print.size.cast_signed(), print.mtime.0, until(print, time)];
            if db.prepare_cached("INSERT OR IGNORE INTO given_up VALUES (?, ?, ?, ?)")?.execute(values)? > 0 {
                db.prepare_cached("DELETE FROM owed WHERE hash = ?")?.execute([blob(&print)])?;
            }
        }
        Fate::Owed(print @ Print { hash: Some(hash), .. }) if !is_given_up(db, print)? => {
            db.prepare_cached("INSERT OR IGNORE INTO owed VALUES (?)")?.execute([hash.0])?;
        }
        Fate::Owed(_) => {}
    }
    Ok(())
}

fn is_given_up(db: &Connection, print: Print) -> rusqlite::Result<bool> {
    let (size, Time(mtime)) = (print.size.cast_signed(), print.mtime);
    let by_hash = "SELECT 1 FROM given_up WHERE hash = ? AND until >= ?";
    if print.hash.is_some() && db.prepare_cached(by_hash)?.exists(params![blob(&print), mtime])? {
        return Ok(true);
    }
    let mut by_stamp = db.prepare_cached(match print.hash {
        Some(_) => "SELECT mtime FROM given_up WHERE hash = x'' AND size = ? AND mtime BETWEEN ? AND ?",
        None => "SELECT mtime FROM given_up WHERE size = ? AND mtime BETWEEN ? AND ?",
    })?;
    for (from, to) in [(mtime, mtime), (mtime.saturating_sub(COARSEST), mtime.saturating_add(COARSEST))] {
        for other in by_stamp.query_map([size, from, to], |row| row.get(0))? {
            if print.mtime.rounds_to(Time(other?)) {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

impl History {
    /// An empty file is nothing to lose, and counts as given up.
    pub fn is_given_up(&self, print: Print) -> Result<bool, Error> {
        Ok(print.size == 0 || self.database.read(|db| Ok(exist(db)? && is_given_up(db, print)?))?)
    }

    /// Records durably what another device says was given up.
    pub fn give_up(&self, prints: impl Iterator<Item = Print>, now: Time) -> Result<(), Error> {
        let mut new = Vec::new();
        for print in prints {
            new.extend((!self.is_given_up(print)?).then_some(Fate::GivenUp(print)));
        }
        for fates in new.chunks(BATCH) {
            self.database
                .write(|db| prepare(db).and_then(|()| fates.iter().try_for_each(|it| record(db, *it, now))))?;
        }
        if new.is_empty() { Ok(()) } else { self.sync() }
    }

    pub fn owed(&self) -> Result<BTreeSet<Hash>, Error> {
        self.database.read(|db| match exist(db)? {
            true => db.prepare_cached("SELECT hash FROM owed")?.query_map([], |row| row.get(0).map(Hash))?.collect(),
            false => Ok(BTreeSet::new()),
        })
    }

    pub fn stop_owing(&self, hashes: &[Hash]) -> Result<(), Error> {
        hashes.chunks(BATCH).try_for_each(|hashes| {
            self.database.write(|db| {
                let mut delete = db.prepare_cached("DELETE FROM owed WHERE hash = ?")?;
                hashes.iter().try_for_each(|hash| delete.execute([hash.0]).map(drop))
            })
        })
    }
}
