//! Versions, and which nodes have held them.

use rusqlite::types::FromSqlError;
use rusqlite::{Connection, OptionalExtension, Row, params};

use super::{Error, History, Origin, Version};
use crate::types::{Hash, Id, Time, VersionId};

/// A version's position in a log: by time, then by the order of arrival.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    time: i64,
    number: i64,
}

impl Rank {
    pub const TOP: Self = Self {
        time: i64::MAX,
        number: i64::MAX,
    };

    fn of_row(row: &Row) -> rusqlite::Result<Self> {
        Ok(Self {
            time: row.get(0)?,
            number: row.get(1)?,
        })
    }
}

/// A version never changes, except that one with no hash can gain it, along with the size that was
/// hashed.
pub fn record(db: &Connection, node: Id, version: &Version, time: Time) -> rusqlite::Result<()> {
    let parents: Vec<u8> = version.parents.iter().flat_map(|parent| parent.0).collect();
    db.prepare_cached(
        "INSERT INTO versions (id, node, hash, size, mtime, time, origin, device, parents)
         VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)
         ON CONFLICT (id) DO UPDATE SET hash = excluded.hash, size = excluded.size
         WHERE hash IS NULL AND excluded.hash IS NOT NULL",
    )?
    .execute(params![
        version.id.0,
        node.0.cast_signed(),
        version.hash.map(|hash| hash.0),
        version.size.cast_signed(),
        version.mtime.0,
        time.0,
        version.origin.word(),
        version.device,
        parents,
    ])?;
    hold(db, node, version.id)
}

/// Counts a known version among the node's.
pub fn hold(db: &Connection, node: Id, id: VersionId) -> rusqlite::Result<()> {
    let Some(Rank { time, number }) = rank(db, id)? else {
        return Ok(());
    };
    let node = node.0.cast_signed();
    if db
        .prepare_cached("INSERT OR IGNORE INTO holders VALUES (?, ?, ?)")?
        .execute([node, time, number])?
        == 1
    {
        db.prepare_cached("UPDATE versions SET node = ?1 WHERE number = ?2 AND node != ?1")?
            .execute([node, number])?;
    }
    Ok(())
}

pub fn rank(db: &Connection, id: VersionId) -> rusqlite::Result<Option<Rank>> {
    db.prepare_cached("SELECT time, number FROM versions WHERE id = ?")?
        .query_row([id.0], Rank::of_row)
        .optional()
}

/// The newest version below `rank` that the node has held.
pub fn held_before(db: &Connection, node: Id, rank: Rank) -> rusqlite::Result<Option<Rank>> {
    db.prepare_cached(
        "SELECT time, version FROM holders WHERE node = ? AND (time, version) < (?, ?)
         ORDER BY time DESC, version DESC LIMIT 1",
    )?
    .query_row([node.0.cast_signed(), rank.time, rank.number], Rank::of_row)
    .optional()
}

/// The newest version of all below `rank`, with the node that last took it on.
pub fn any_before(db: &Connection, rank: Rank) -> rusqlite::Result<Option<(Rank, Id)>> {
    // As one comparison of pairs, SQLite would scan all the versions that share a time.
    for sql in [
        "SELECT time, number, node FROM versions WHERE time = ?1 AND number < ?2 ORDER BY number DESC LIMIT 1",
        "SELECT time, number, node, ?2 FROM versions WHERE time < ?1 ORDER BY time DESC, number DESC LIMIT 1",
    ] {
        let of_row = |row: &Row| {
            Ok((
                Rank::of_row(row)?,
                Id(row.get::<_, i64>(2)?.cast_unsigned()),
            ))
        };
        if let Some(found) = db
            .prepare_cached(sql)?
            .query_row([rank.time, rank.number], of_row)
            .optional()?
        {
            return Ok(Some(found));
        }
    }
    Ok(None)
}

pub fn load(db: &Connection, rank: Rank) -> rusqlite::Result<Version> {
    db.prepare_cached("SELECT id, hash, size, mtime, time, origin, device, parents FROM versions WHERE number = ?")?
        .query_row([rank.number], |row| of_row(row, 0))
}

/// Reads `id, hash, size, mtime, time, origin, device, parents` from column `first` on.
pub fn of_row(row: &Row, first: usize) -> rusqlite::Result<Version> {
    let parents: Vec<u8> = row.get(first + 7)?;
    Ok(Version {
        id: VersionId(row.get(first)?),
        hash: row.get::<_, Option<_>>(first + 1)?.map(Hash),
        size: row.get::<_, i64>(first + 2)?.cast_unsigned(),
        mtime: Time(row.get(first + 3)?),
        time: Time(row.get(first + 4)?),
        origin: Origin::of_word(&row.get::<_, String>(first + 5)?)
            .ok_or(FromSqlError::InvalidType)?,
        device: row.get(first + 6)?,
        parents: parents
            .as_chunks()
            .0
            .iter()
            .copied()
            .map(VersionId)
            .collect(),
    })
}

impl History {
    /// Visits every version that has a content, with the node that last took it on. The lock is
    /// free meanwhile.
    pub(super) fn each_version_of(
        &self,
        hash: &Hash,
        mut visit: impl FnMut(Id, Version) -> Result<(), Error>,
    ) -> Result<(), Error> {
        const NEXT: &str = "SELECT number, node, id, hash, size, mtime, time, origin, device, parents FROM versions
             WHERE hash = ? AND number > ? ORDER BY number LIMIT 1";
        let found = |row: &Row| {
            Ok((
                row.get(0)?,
                Id(row.get::<_, i64>(1)?.cast_unsigned()),
                of_row(row, 2)?,
            ))
        };
        let mut last = 0_i64;
        while let Some((number, node, version)) = self.database.read(|db| {
            db.prepare_cached(NEXT)?
                .query_row(params![hash.0, last], found)
                .optional()
        })? {
            last = number;
            visit(node, version)?;
        }
        Ok(())
    }
}
