//! The newest events, numbered so that a follower can ask for what it has not seen.

use rusqlite::{Connection, OptionalExtension, Row, params};

use super::{Error, Event, History};
use crate::types::Time;

const KEPT: i64 = 10_000;

pub fn record(db: &Connection, event: &Event) -> rusqlite::Result<()> {
    let mut insert =
        db.prepare_cached("INSERT INTO events (time, kind, path, detail) VALUES (?, ?, ?, ?)")?;
    let number = insert.insert(params![
        event.time.0,
        event.kind,
        &*event.path,
        event.detail
    ])?;
    if event.is_mishap() {
        db.prepare_cached("INSERT OR REPLACE INTO state VALUES ('mishap', ?)")?
            .execute([number])?;
    }
    db.prepare_cached("DELETE FROM events WHERE number <= ?")?
        .execute([number.saturating_sub(KEPT)])
        .map(drop)
}

fn event_of_row(row: &Row) -> rusqlite::Result<Event> {
    Ok(Event {
        time: Time(row.get(1)?),
        kind: row.get(2)?,
        path: row.get::<_, Vec<u8>>(3)?.into(),
        detail: row.get(4)?,
    })
}

impl History {
    /// The number of the last event that was a mishap, or 0.
    pub fn last_mishap(&self) -> Result<u64, Error> {
        let sql = "SELECT value FROM state WHERE key = 'mishap'";
        let last = self.database.read(|db| {
            db.prepare_cached(sql)?
                .query_row([], |row| row.get(0))
                .optional()
        })?;
        Ok(last.map_or(0, i64::cast_unsigned))
    }

    /// The events of one kind from `since` on, oldest first.
    pub fn events_of_kind(&self, kind: &str, since: Time) -> Result<Vec<Event>, Error> {
        let sql = "SELECT number, time, kind, path, detail FROM events WHERE kind = ? AND time >= ? ORDER BY number";
        self.database.read(|db| {
            db.prepare_cached(sql)?
                .query_map(params![kind, since.0], event_of_row)?
                .collect()
        })
    }

    /// The events numbered above `after`, oldest first. Numbers begin at 1.
    pub fn events(&self, after: u64) -> Result<Vec<(u64, Event)>, Error> {
        self.database.read(|db| {
            db.prepare_cached("SELECT number, time, kind, path, detail FROM events WHERE number > ? ORDER BY number")?
                .query_map([i64::try_from(after).unwrap_or(i64::MAX)], |row| {
                    Ok((row.get::<_, i64>(0)?.cast_unsigned(), event_of_row(row)?))
                })?
                .collect()
        })
    }
}
