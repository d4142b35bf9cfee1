//! The tree as it was at some moment.

use std::path::Path;

use rusqlite::{OptionalExtension, Row, params};

use super::{Entry, Error, History, Look, Version, timeline, versions};
use crate::types::{Hash, Id, Name, Time, VersionId};

/// Selects, from the places that span the moment `?1`, the look and the version of that moment.
macro_rules! select_entries {
    ($rest:literal) => {
        concat!(
            "SELECT l.since, kind, mode, uid, gid, version, target, listed, p.node, parent, name,
                    v.id, hash, size, mtime, time, origin, device, parents
             FROM places p CROSS JOIN looks l ON l.place = p.id
              AND l.since = (SELECT max(since) FROM looks WHERE place = p.id AND since <= ?1)
             LEFT JOIN versions v ON v.id = l.version
             WHERE p.since <= ?1 AND (until IS NULL OR until > ?1) AND ",
            $rest
        )
    };
}

fn entry(row: &Row) -> rusqlite::Result<Entry> {
    let id = |column| row.get(column).map(|id: i64| Id(id.cast_unsigned()));
    timeline::entry_of_row(row, id(8)?, id(9)?, row.get::<_, Vec<u8>>(10)?.into())
}

fn entry_and_version(row: &Row) -> rusqlite::Result<(Entry, Option<Version>)> {
    let id: Option<[u8; 16]> = row.get(11)?;
    Ok((
        entry(row)?,
        id.map(|_| versions::of_row(row, 11)).transpose()?,
    ))
}

impl History {
    /// What was at `path` at `time`. A change counts from its own moment on.
    pub fn at(&self, path: &Path, time: Time) -> Result<Option<Entry>, Error> {
        let names = timeline::names(path)?;
        let Some((last, parents)) = names.split_last() else {
            return self.node_at(Id::ROOT, time);
        };
        let mut dir = Id::ROOT;
        for name in parents {
            let Some((entry, _)) = self.child(dir, name, time)? else {
                return Ok(None);
            };
            dir = entry.node;
        }
        Ok(self.child(dir, last, time)?.map(|(entry, _)| entry))
    }

    pub fn child(
        &self,
        dir: Id,
        name: &[u8],
        time: Time,
    ) -> Result<Option<(Entry, Option<Version>)>, Error> {
        let sql = select_entries!(
            "p.id = (SELECT id FROM places WHERE parent = ?2 AND name = ?3 AND since <= ?1
                     ORDER BY since DESC, id DESC LIMIT 1)"
        );
        let key = params![time.0, dir.0.cast_signed(), name];
        self.database.read(|db| {
            db.prepare_cached(sql)?
                .query_row(key, entry_and_version)
                .optional()
        })
    }

    /// Sorted by name.
    pub fn children(&self, dir: Id, time: Time) -> Result<Vec<(Entry, Option<Version>)>, Error> {
        let sql = select_entries!("parent = ?2 AND p.node != parent ORDER BY name");
        let key = [time.0, dir.0.cast_signed()];
        self.database.read(|db| {
            db.prepare_cached(sql)?
                .query_map(key, entry_and_version)?
                .collect()
        })
    }

    pub fn node_at(&self, node: Id, time: Time) -> Result<Option<Entry>, Error> {
        let sql = select_entries!("p.node = ?2 ORDER BY p.id DESC LIMIT 1");
        self.database.read(|db| {
            db.prepare_cached(sql)?
                .query_row([time.0, node.0.cast_signed()], entry)
                .optional()
        })
    }

    /// The names of the files that are or were in a directory, sorted, each once.
    pub fn names_ever(&self, dir: Id) -> Result<Vec<Name>, Error> {
        self.database.read(|db| {
            db.prepare_cached(
                "SELECT DISTINCT name FROM places WHERE parent = ?
                 AND EXISTS (SELECT 1 FROM looks WHERE place = id AND kind = ?) ORDER BY name",
            )?
            .query_map(params![dir.0.cast_signed(), libc::S_IFREG], |row| {
                Ok(row.get::<_, Vec<u8>>(0)?.into())
            })?
            .collect()
        })
    }

    /// The last look that showed a version.
    pub fn last_look(&self, version: &VersionId) -> Result<Option<Look>, Error> {
        self.database.read(|db| {
            db.prepare_cached(
                "SELECT l.since, kind, mode, uid, gid, version, target, listed, node, parent, name
                 FROM looks l CROSS JOIN places ON id = place WHERE version = ? ORDER BY l.since DESC, id DESC LIMIT 1",
            )?
            .query_row([version.0], |row| Ok(entry(row)?.look))
            .optional()
        })
    }

    /// A few nodes that have had this content, newest first.
    pub fn holders(&self, hash: &Hash) -> Result<Vec<Id>, Error> {
        self.database.read(|db| {
            db.prepare_cached(
                "SELECT node FROM (SELECT node, number FROM versions WHERE hash = ? ORDER BY number DESC LIMIT 1024)
                 GROUP BY node ORDER BY max(number) DESC LIMIT 16",
            )?
            .query_map([hash.0], |row| Ok(Id(row.get::<_, i64>(0)?.cast_unsigned())))?
            .collect()
        })
    }
}
