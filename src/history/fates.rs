//! The contents that somebody has given up, and those that this device owes to the share.

use std::collections::BTreeSet;

use rusqlite::{Connection, params};
use serde::{Deserialize, Serialize};

use super::database::has_table;
use super::print::COARSEST;
use super::{Error, History, Print, versions};
use crate::types::{Hash, Time, VersionId};

const TABLES: &str = include_str!("fates.sql");
/// Rows written in one hold of the database's lock.
const BATCH: usize = 4096;
/// How many versions of one content in a row share its fate.
const CHAIN: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Fate {
    /// Somebody wrote over it, deleted it, merged it or chose against it.
    GivenUp(Print, Option<VersionId>),
    /// Somebody renamed a file that has it, or saved it unchanged. What was given up before was at most a copy.
    Wanted(Print, Option<VersionId>),
    /// It is being taken off the share. Unless it was given up, an unsent file here may be its last copy.
    Owed(Print),
}

impl Fate {
    /// Whether this gives `print` up, if it says anything of that.
    pub fn gives_up(&self, print: Print) -> Option<bool> {
        match self {
            Self::GivenUp(own, _) => own.is_like(&print).then_some(true),
            Self::Wanted(own, _) => own.is_like(&print).then_some(false),
            Self::Owed(_) => None,
        }
    }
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

/// A history that has books and no fates is from before they were noted. What no file shows there counts as given up.
pub(super) fn upgrade(db: &Connection) -> rusqlite::Result<()> {
    const GONE: &str = "INSERT OR IGNORE INTO given_up SELECT size, mtime, coalesce(hash, x'') FROM versions
        WHERE id NOT IN (SELECT version FROM (
            SELECT version, max(looks.since) FROM places JOIN looks ON place = id WHERE until IS NULL GROUP BY place
        ) WHERE version IS NOT NULL)";
    if exist(db)? { Ok(()) } else { db.execute_batch(&format!("{TABLES} {GONE}")) }
}

/// The tables must have been prepared.
pub(super) fn record(db: &Connection, fate: Fate) -> rusqlite::Result<()> {
    match fate {
        Fate::GivenUp(print, version) => {
            for print in guises(db, print, version)? {
                let values = params![print.size.cast_signed(), print.mtime.0, blob(&print)];
                if db.prepare_cached("INSERT OR IGNORE INTO given_up VALUES (?, ?, ?)")?.execute(values)? > 0 {
                    db.prepare_cached("DELETE FROM owed WHERE hash = ?")?.execute([blob(&print)])?;
                }
            }
        }
        Fate::Wanted(print, version) => {
            let mut delete = db.prepare_cached("DELETE FROM given_up WHERE size = ? AND mtime = ? AND hash = ?")?;
            for print in guises(db, print, version)? {
                if let Some(like) = find(db, print)? {
                    delete.execute(params![like.size.cast_signed(), like.mtime.0, blob(&like)])?;
                }
            }
        }
        Fate::Owed(print @ Print { hash: Some(hash), .. }) if find(db, print)?.is_none() => {
            db.prepare_cached("INSERT OR IGNORE INTO owed VALUES (?)")?.execute([hash.0])?;
        }
        Fate::Owed(_) => {}
    }
    Ok(())
}

/// One file's content under each time that it has had: a touch, a join or a copy that was set apart changes no byte.
fn guises(db: &Connection, print: Print, version: Option<VersionId>) -> rusqlite::Result<BTreeSet<Print>> {
    let (mut prints, mut waiting) = (BTreeSet::from([print]), Vec::from_iter(version));
    for _ in 0..CHAIN {
        let Some(id) = waiting.pop() else { break };
        let Some(found) = versions::rank(db, id)?.map(|rank| versions::load(db, rank)).transpose()? else { continue };
        let is_own = Some(id) == version && found.size == print.size && found.hash.zip(print.hash).is_none();
        if is_own || found.print().has_bytes_of(&print) {
            prints.insert(found.print());
            waiting.extend(found.parents);
        }
    }
    Ok(prints)
}

/// What was given up that is like `print`.
fn find(db: &Connection, print: Print) -> rusqlite::Result<Option<Print>> {
    const HASHED: &str = "SELECT mtime, hash FROM given_up INDEXED BY given_up_by_hash
        WHERE hash IN (?4, x'') AND size = ?1 AND mtime BETWEEN ?2 AND ?3";
    const ANY: &str = "SELECT mtime, hash, ?4 FROM given_up WHERE size = ?1 AND mtime BETWEEN ?2 AND ?3";
    let mut select = db.prepare_cached(if print.hash.is_some() { HASHED } else { ANY })?;
    let of_row = |row: &rusqlite::Row| {
        Ok(Print { mtime: Time(row.get(0)?), hash: row.get_ref(1)?.as_blob()?.try_into().ok().map(Hash), ..print })
    };
    for reach in [0, COARSEST] {
        let (from, to) = (print.mtime.0.saturating_sub(reach), print.mtime.0.saturating_add(reach));
        let mut near = select.query_map(params![print.size.cast_signed(), from, to, blob(&print)], of_row)?;
        if let Some(like) = near.find(|other| other.as_ref().map_or(true, |other| other.is_like(&print))) {
            return like.map(Some);
        }
    }
    Ok(None)
}

impl History {
    /// An empty file is nothing to lose, and counts as given up.
    pub fn is_given_up(&self, print: Print) -> Result<bool, Error> {
        Ok(print.size == 0 || self.database.read(|db| Ok(exist(db)? && find(db, print)?.is_some()))?)
    }

    /// Records durably what another device says was given up.
    pub fn give_up(&self, contents: impl Iterator<Item = (Print, Option<VersionId>)>) -> Result<(), Error> {
        let mut new = Vec::new();
        for (print, id) in contents {
            // Each device gives a merge its own time.
            let own = id.map(|id| self.version(id)).transpose()?.flatten().map(|own| own.print());
            for print in BTreeSet::from_iter(own.filter(|own| own.has_bytes_of(&print)).into_iter().chain([print])) {
                new.extend((!self.is_given_up(print)?).then_some(Fate::GivenUp(print, None)));
            }
        }
        for fates in new.chunks(BATCH) {
            self.database.write(|db| prepare(db).and_then(|()| fates.iter().try_for_each(|it| record(db, *it))))?;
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
