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
    GivenUp(VersionId),
    /// Likewise, where the version is not known, or is another device's and may have another id here.
    GivenUpLike(Print),
    /// It was written over with the very same bytes.
    Wanted(VersionId),
    /// It is being taken off the share. Unless its version was given up, an unsent file here may be its last copy.
    Owed(Hash, Option<VersionId>),
}

impl Fate {
    /// Whether this gives a content up, if it says anything of that.
    pub fn gives_up(&self, print: Print, version: Option<VersionId>) -> Option<bool> {
        match *self {
            Self::GivenUp(id) => (Some(id) == version).then_some(true),
            Self::GivenUpLike(own) => own.is_like(&print).then_some(true),
            Self::Wanted(id) => (Some(id) == version).then_some(false),
            Self::Owed(..) => None,
        }
    }
}

fn blob(print: &Print) -> &[u8] {
    print.hash.as_ref().map_or(&[], |hash| &hash.0)
}

fn exist(db: &Connection) -> rusqlite::Result<bool> {
    has_table(db, "given_up_versions")
}

pub(super) fn prepare(db: &Connection) -> rusqlite::Result<()> {
    if exist(db)? { Ok(()) } else { db.execute_batch(TABLES) }
}

/// A history that has books and no fates is from before they were noted. What no file shows there counts as given up.
pub(super) fn upgrade(db: &Connection) -> rusqlite::Result<()> {
    const GONE: &str = "INSERT OR IGNORE INTO given_up_versions SELECT id FROM versions
        WHERE id NOT IN (SELECT version FROM (
            SELECT version, max(looks.since) FROM places JOIN looks ON place = id WHERE until IS NULL GROUP BY place
        ) WHERE version IS NOT NULL)";
    if exist(db)? { Ok(()) } else { db.execute_batch(&format!("{TABLES} {GONE}")) }
}

/// The tables must have been prepared.
pub(super) fn record(db: &Connection, fate: Fate) -> rusqlite::Result<()> {
    match fate {
        Fate::GivenUp(id) => {
            let mut insert = db.prepare_cached("INSERT OR IGNORE INTO given_up_versions VALUES (?)")?;
            guises(db, id)?.into_iter().try_for_each(|id| insert.execute([id.0]).map(drop))
        }
        Fate::GivenUpLike(print) => {
            let values = params![print.size.cast_signed(), print.mtime.0, blob(&print)];
            db.prepare_cached("INSERT OR IGNORE INTO given_up VALUES (?, ?, ?)")?.execute(values).map(drop)
        }
        Fate::Wanted(id) => db.prepare_cached("DELETE FROM given_up_versions WHERE id = ?")?.execute([id.0]).map(drop),
        Fate::Owed(_, version) if has_version(db, version)? => Ok(()),
        Fate::Owed(hash, _) => db.prepare_cached("INSERT OR IGNORE INTO owed VALUES (?)")?.execute([hash.0]).map(drop),
    }
}

/// A version, and those that lead up to it with its content: a touch, a join or a copy that is set apart changes no byte.
fn guises(db: &Connection, id: VersionId) -> rusqlite::Result<Vec<VersionId>> {
    let load = |id| versions::rank(db, id)?.map(|rank| versions::load(db, rank)).transpose();
    let (mut ids, mut waiting) = (vec![id], Vec::from_iter(load(id)?));
    while let Some(version) = waiting.pop().filter(|_| ids.len() < CHAIN) {
        for (at, parent) in version.parents.iter().enumerate() {
            // Any but the first may be a file that only had the name before.
            let is_it = |it: Print| it.is_like(&version.print()) || (at == 0 && it.has_bytes_of(&version.print()));
            if let Some(parent) = load(*parent)?.filter(|parent| is_it(parent.print())) {
                ids.push(parent.id);
                waiting.push(parent);
            }
        }
    }
    Ok(ids)
}

fn has_version(db: &Connection, id: Option<VersionId>) -> rusqlite::Result<bool> {
    id.map_or(Ok(false), |id| db.prepare_cached("SELECT 1 FROM given_up_versions WHERE id = ?")?.exists([id.0]))
}

fn has_like(db: &Connection, print: Print) -> rusqlite::Result<bool> {
    const HASHED: &str = "SELECT mtime FROM given_up INDEXED BY given_up_by_hash
        WHERE hash IN (?4, x'') AND size = ?1 AND mtime BETWEEN ?2 AND ?3";
    const ANY: &str = "SELECT mtime, ?4 FROM given_up WHERE size = ?1 AND mtime BETWEEN ?2 AND ?3";
    let mut select = db.prepare_cached(if print.hash.is_some() { HASHED } else { ANY })?;
    for reach in [0, COARSEST] {
        let (from, to) = (print.mtime.0.saturating_sub(reach), print.mtime.0.saturating_add(reach));
        for other in select.query_map(params![print.size.cast_signed(), from, to, blob(&print)], |row| row.get(0))? {
            if print.mtime.rounds_to(Time(other?)) {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

impl History {
    /// An empty file is nothing to lose, and counts as given up.
    pub fn is_given_up(&self, print: Print, version: Option<VersionId>) -> Result<bool, Error> {
        let is_noted = |db: &Connection| Ok(exist(db)? && (has_version(db, version)? || has_like(db, print)?));
        Ok(print.size == 0 || self.database.read(is_noted)?)
    }

    /// Records durably what another device says was given up.
    pub fn give_up(&self, contents: impl Iterator<Item = (Print, Option<VersionId>)>) -> Result<(), Error> {
        let mut new = Vec::new();
        for (print, id) in contents.filter(|(print, _)| print.size > 0) {
            let has_it = |db: &Connection| if id.is_some() { has_version(db, id) } else { has_like(db, print) };
            if !self.database.read(|db| Ok(exist(db)? && has_it(db)?))? {
                new.extend([Fate::GivenUpLike(print)].into_iter().chain(id.map(Fate::GivenUp)));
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
