//! Which old versions a rule keeps.

use std::str::FromStr;
use std::time::Duration;

use jiff::{Span, SpanRelativeTo};
use rusqlite::{Connection, OptionalExtension, params};
use rustc_hash::FxHashSet;

use super::Version;
use super::timeline::Place;
use super::versions;
use crate::types::{Id, Time};

const WEEK: Duration = Duration::from_secs(7 * 86_400);

/// Edits are close together if less than their age divided by this lies between them: ten minutes
/// after a week, and nine hours after a year.
const THINNING: u32 = 1000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Keep {
    One,
    All,
    Landmarks,
    For(Duration),
}

impl FromStr for Keep {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().to_lowercase().as_str() {
            "one" => Ok(Self::One),
            "all" => Ok(Self::All),
            "landmarks" => Ok(Self::Landmarks),
            // A bare number is refused: `keep=5` would be read as five versions by some and five
            // seconds by others.
            span => span
                .parse::<Span>()
                .and_then(|span| span.to_duration(SpanRelativeTo::days_are_24_hours()))
                .ok()
                .and_then(|span| Duration::try_from(span).ok())
                .map(Self::For)
                .ok_or_else(|| {
                    "expected one, all, landmarks, or a duration such as 2h, 30d or 8 weeks".into()
                }),
        }
    }
}

impl Keep {
    pub(super) fn keeps(self, life: &Life, now: Time) -> bool {
        let Some(end) = life.end else { return true };
        let age = now.max(end).distance(end);
        match self {
            Self::One => false,
            Self::All => true,
            Self::For(span) => age < span,
            Self::Landmarks => {
                age < WEEK || !life.was_edited || end.distance(life.start) >= age / THINNING
            }
        }
    }
}

/// The time in which a version was some file's current one.
pub struct Life {
    start: Time,
    /// `None` while it still is.
    pub end: Option<Time>,
    /// Whether its own author's next edit replaced it. If not, it ends a run: the file was deleted,
    /// someone else overwrote it, or it was a side of a merge or a conflict.
    was_edited: bool,
}

impl Life {
    pub fn of(db: &Connection, version: &Version) -> rusqlite::Result<Self> {
        let mut life = Self {
            start: version.time,
            end: Some(version.time),
            was_edited: false,
        };
        let mut select = db.prepare_cached(
            "SELECT place, parent, until, (SELECT min(since) FROM looks WHERE place = l.place AND since > l.since)
             FROM looks l CROSS JOIN places ON id = place WHERE version = ?",
        )?;
        let mut looks = select.query([version.id.0])?;
        while let Some(look) = looks.next()? {
            let end = match look.get::<_, Option<i64>>(3)?.or(look.get(2)?) {
                Some(end) => {
                    if let Some((since, next)) = next_version(db, look.get(0)?, end)? {
                        let follows = next.parents.contains(&version.id)
                            || (next.parents.is_empty() && since == end);
                        let same_author =
                            next.origin == version.origin && next.device == version.device;
                        if follows && same_author && next.id != version.id {
                            life.was_edited = true;
                        }
                    }
                    Some(Time(end))
                }
                None => removal(db, Id(look.get::<_, i64>(1)?.cast_unsigned()))?,
            };
            life.end = life.end.zip(end).map(|(known, end)| known.max(end));
        }
        Ok(life)
    }
}

/// The first version from `time` on under a place's name, which a save by temporary name gives to
/// another node.
fn next_version(
    db: &Connection,
    place: i64,
    time: i64,
) -> rusqlite::Result<Option<(i64, Version)>> {
    db.prepare_cached(
        "SELECT since, v.id, hash, size, mtime, time, origin, device, parents
         FROM looks CROSS JOIN versions v ON v.id = version
         WHERE since >= ?2 AND place = (
             SELECT CASE WHEN p.until IS NULL OR p.until > ?2 THEN p.id ELSE (
                 SELECT id FROM places WHERE parent = p.parent AND name = p.name AND since >= ?2 AND id > p.id
                 ORDER BY since, id LIMIT 1
             ) END FROM places p WHERE p.id = ?1)
         ORDER BY since LIMIT 1",
    )?
    .query_row(params![place, time], |row| Ok((row.get(0)?, versions::of_row(row, 1)?)))
    .optional()
}

/// When a directory, or one above it, was deleted.
fn removal(db: &Connection, mut dir: Id) -> rusqlite::Result<Option<Time>> {
    let mut seen = FxHashSet::default();
    while dir != Id::ROOT
        && seen.insert(dir)
        && let Some(place) = Place::last_of(db, dir)?
    {
        if place.until.is_some() {
            return Ok(place.until);
        }
        dir = place.parent;
    }
    Ok(None)
}
