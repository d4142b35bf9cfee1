//! The tree through time. A place is one node's stay under one name; its looks are the attributes
//! it had there.
//!
//! The places of one node never overlap, nor do those of one name. So one index probe finds either
//! at any moment.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};

use rusqlite::{Connection, OptionalExtension, Row, params};

use super::{Entry, Error, Look, versions};
use crate::types::{Id, Kind, Name, Time, VersionId, shown};

pub struct Place {
    id: i64,
    pub node: Id,
    pub parent: Id,
    pub name: Name,
    /// The first moment at which the node was no longer here.
    pub until: Option<Time>,
}

macro_rules! select_places {
    ($rest:literal) => {
        concat!(
            "SELECT id, node, parent, name, until FROM places WHERE ",
            $rest
        )
    };
}

impl Place {
    fn of_row(row: &Row) -> rusqlite::Result<Self> {
        Ok(Self {
            id: row.get(0)?,
            node: Id(row.get::<_, i64>(1)?.cast_unsigned()),
            parent: Id(row.get::<_, i64>(2)?.cast_unsigned()),
            name: row.get::<_, Vec<u8>>(3)?.into(),
            until: row.get::<_, Option<_>>(4)?.map(Time),
        })
    }

    pub fn last_of(db: &Connection, node: Id) -> rusqlite::Result<Option<Self>> {
        let mut select = db.prepare_cached(select_places!("node = ? ORDER BY id DESC LIMIT 1"))?;
        select
            .query_row([node.0.cast_signed()], Self::of_row)
            .optional()
    }

    /// The last stay under a name that had begun by `time`.
    fn last_named(
        db: &Connection,
        parent: Id,
        name: &[u8],
        time: Time,
    ) -> rusqlite::Result<Option<Self>> {
        let sql = select_places!(
            "parent = ? AND name = ? AND since <= ? ORDER BY since DESC, id DESC LIMIT 1"
        );
        db.prepare_cached(sql)?
            .query_row(params![parent.0.cast_signed(), name, time.0], Self::of_row)
            .optional()
    }

    /// Every stay under a name that had begun by `time`.
    pub fn all_named(
        db: &Connection,
        parent: Id,
        name: &[u8],
        time: Time,
    ) -> rusqlite::Result<Vec<Self>> {
        let mut select =
            db.prepare_cached(select_places!("parent = ? AND name = ? AND since <= ?"))?;
        select
            .query_map(params![parent.0.cast_signed(), name, time.0], Self::of_row)?
            .collect()
    }

    /// Every stay in a directory that had begun by `time`.
    pub fn all_in(db: &Connection, parent: Id, time: Time) -> rusqlite::Result<Vec<Self>> {
        let mut select = db.prepare_cached(select_places!(
            "parent = ? AND since <= ? AND node != parent"
        ))?;
        select
            .query_map([parent.0.cast_signed(), time.0], Self::of_row)?
            .collect()
    }

    /// Every stay that ended with its node's deletion, oldest first.
    pub fn all_final(db: &Connection) -> rusqlite::Result<Vec<Self>> {
        let mut select = db.prepare_cached(select_places!(
            "until IS NOT NULL
             AND NOT EXISTS (SELECT 1 FROM places later WHERE later.node = places.node AND later.id > places.id)
             ORDER BY until, id"
        ))?;
        select.query_map([], Self::of_row)?.collect()
    }

    pub fn entry_at(&self, db: &Connection, time: Time) -> rusqlite::Result<Entry> {
        db.prepare_cached(
            "SELECT since, kind, mode, uid, gid, version, target, listed FROM looks
             WHERE place = ? AND since <= ? ORDER BY since DESC LIMIT 1",
        )?
        .query_row([self.id, time.0], |row| {
            entry_of_row(row, self.node, self.parent, self.name.clone())
        })
    }

    fn end(&self, db: &Connection, time: Time) -> rusqlite::Result<()> {
        let mut update =
            db.prepare_cached("UPDATE places SET until = ? WHERE id = ? AND until IS NULL")?;
        update.execute([time.0, self.id]).map(drop)
    }
}

/// Reads a row that begins with `since, kind, mode, uid, gid, version, target, listed`.
pub fn entry_of_row(row: &Row, node: Id, parent: Id, name: Name) -> rusqlite::Result<Entry> {
    let look = Look {
        parent,
        name,
        kind: Kind::of_mode(row.get(1)?),
        mode: row.get(2)?,
        uid: row.get(3)?,
        gid: row.get(4)?,
        version: row.get::<_, Option<_>>(5)?.map(VersionId),
        target: row.get::<_, Option<Vec<u8>>>(6)?.map(Into::into),
        listed: row.get(7)?,
    };
    Ok(Entry {
        node,
        look,
        since: Time(row.get(0)?),
    })
}

pub const END_OF_TIME: Time = Time(i64::MAX);

/// A time that would break the order of a node's or a name's timeline is moved up to the last one
/// there.
pub fn record(
    db: &Connection,
    node: Id,
    mut time: Time,
    look: Option<&Look>,
) -> rusqlite::Result<()> {
    if let Some(place) = Place::last_of(db, node)? {
        if let Some(until) = place.until {
            time = time.max(until);
        } else {
            let last = place.entry_at(db, END_OF_TIME)?;
            time = time.max(last.since);
            match look {
                Some(look) if *look == last.look => return Ok(()),
                Some(look) if look.parent == place.parent && look.name == place.name => {
                    return add_look(db, node, place.id, time, look);
                }
                _ => place.end(db, time)?,
            }
        }
    }
    let Some(look) = look else { return Ok(()) };
    if let Some(before) = Place::last_named(db, look.parent, &look.name, END_OF_TIME)? {
        time = time.max(match before.until {
            Some(until) => until,
            None => before.entry_at(db, END_OF_TIME)?.since,
        });
        before.end(db, time)?;
    }
    let mut insert =
        db.prepare_cached("INSERT INTO places (node, parent, name, since) VALUES (?, ?, ?, ?)")?;
    let place = insert.insert(params![
        node.0.cast_signed(),
        look.parent.0.cast_signed(),
        &*look.name,
        time.0
    ])?;
    add_look(db, node, place, time, look)
}

fn add_look(
    db: &Connection,
    node: Id,
    place: i64,
    time: Time,
    look: &Look,
) -> rusqlite::Result<()> {
    let kind = match look.kind {
        Kind::File => libc::S_IFREG,
        Kind::Dir => libc::S_IFDIR,
        Kind::Symlink => libc::S_IFLNK,
        Kind::Fifo => libc::S_IFIFO,
        Kind::Socket => libc::S_IFSOCK,
        Kind::CharDevice => libc::S_IFCHR,
        Kind::BlockDevice => libc::S_IFBLK,
    };
    let version = look.version.map(|id| id.0);
    let target = look.target.as_deref();
    db.prepare_cached("INSERT OR REPLACE INTO looks VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)")?
        .execute(params![
            place,
            time.0,
            kind,
            look.mode,
            look.uid,
            look.gid,
            version,
            target,
            look.listed
        ])?;
    if let Some(version) = look.version {
        versions::hold(db, node, version)?;
    }
    Ok(())
}

/// The names on the way from the root to `path`.
pub fn names(path: &Path) -> Result<Vec<&[u8]>, Error> {
    let names = path.components().filter_map(|component| match component {
        Component::Normal(name) => Some(Ok(name.as_bytes())),
        Component::CurDir => None,
        _ => {
            let message = format!(
                "{}: give a path from the mount's root, without `..`",
                shown(path)
            );
            Some(Err(Error::Io(io::Error::new(
                io::ErrorKind::InvalidInput,
                message,
            ))))
        }
    });
    names.collect()
}
