//! The store of chunks, versions, the tree's timeline and events: one SQLite file, described in
//! `docs/history-format.md`.

mod browse;
mod check;
pub mod chunk;
mod clean;
mod clock;
mod content;
mod database;
mod deleted;
mod drafts;
mod error;
mod events;
mod forget;
mod format;
mod holds;
mod lineage;
mod notes;
mod retention;
mod spoken;
#[cfg(test)]
mod tests;
mod timeline;
mod versions;
mod vfs;
mod when;

use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::Mutex;

pub use check::Damage;
pub use clean::{Cleaned, Policy};
pub use clock::Present;
use database::Database;
pub use deleted::{Deletion, Gone, Loss};
pub use error::Error;
pub use forget::Forgotten;
pub use holds::Snapshot;
pub use lineage::MOST_ANCESTORS;
pub use notes::{Entry, Event, Look, Note, Notes, Origin, Version};
pub use retention::Keep;
pub use spoken::parse_spoken_time;
pub use when::parse_time;

use crate::types::Time;

/// The right to take rows from `abandoned`, or to free rows that are then on their way there. Taken
/// before the database's lock.
#[derive(Default)]
struct Sweeping;

pub struct History {
    database: Database,
    applied: AtomicU64,
    /// Rows of `contents` that have no hash and no writer, and wait to be removed.
    abandoned: Mutex<Vec<i64>>,
    sweeping: Mutex<Sweeping>,
    arrivals: Mutex<clean::Arrivals>,
    /// Whether the database has what `additions.sql` adds.
    extended: AtomicBool,
    has_new_losses: AtomicBool,
    dating: Mutex<clock::Dating>,
    rebuilt: bool,
}

impl History {
    /// Refuses a newer format, changing and creating nothing. Every other fault is left for `open`.
    pub fn check_format(dir: &Path) -> Result<(), Error> {
        format::check_header(&dir.join(database::FILE))
    }

    /// Opens or creates `dir/history.db`. One that is damaged is set aside, and a new one begun.
    pub fn open(dir: &Path) -> Result<Self, Error> {
        Self::check_format(dir)?;
        match Self::load(dir, false) {
            Err(Error::Damaged { cause }) => {
                let name = database::set_aside(dir)?;
                tracing::warn!(
                    "history is damaged ({cause}): it is kept as {name}, and a new one begins"
                );
                Self::load(dir, true)
            }
            other => other,
        }
    }

    fn load(dir: &Path, rebuilt: bool) -> Result<Self, Error> {
        let database = Database::open(dir)?;
        let (applied, abandoned) = database.read(|db| {
            let applied: i64 =
                db.query_row("SELECT value FROM state WHERE key = 'applied'", [], |row| {
                    row.get(0)
                })?;
            Ok((applied.cast_unsigned(), drafts::all(db)?))
        })?;
        let history = Self {
            database,
            applied: applied.into(),
            abandoned: abandoned.into(),
            sweeping: Mutex::default(),
            arrivals: Mutex::default(),
            extended: false.into(),
            has_new_losses: true.into(),
            dating: Mutex::default(),
            rebuilt,
        };
        history.try_to_extend();
        Ok(history)
    }

    /// Everything but making snapshots and landmarks works without the additions.
    fn try_to_extend(&self) {
        if let Err(error) = self.extend() {
            tracing::debug!("history has no tables for snapshots yet: {error}");
        }
    }

    /// Whether `open` set a damaged database aside.
    pub fn was_rebuilt(&self) -> bool {
        self.rebuilt
    }

    /// Takes in the notes of numbered log records, all or none. Records at or below `applied` are
    /// skipped, so recovery can repeat them.
    pub fn apply(&self, batch: &[Notes]) -> Result<(), Error> {
        if batch.iter().all(|(record, _)| *record <= self.applied()) {
            return Ok(());
        }
        let applied = self.database.write(|db| {
            // The field trails the commit, so only the table can keep two callers from applying one
            // record twice.
            let mut stored = db.prepare_cached("SELECT value FROM state WHERE key = 'applied'")?;
            let mut applied = stored
                .query_row([], |row| row.get::<_, i64>(0))?
                .cast_unsigned();
            let earliest_date = self.dating.lock().earliest;
            let mut first = self
                .first_open_moment(db)?
                .max(earliest_date.unwrap_or(Time(i64::MIN)));
            let mut latest = i64::MIN;
            let mut admit = |time: Time| {
                if earliest_date.is_some() {
                    first.0 += 1;
                }
                latest = latest.max(time.max(first).0);
                time.max(first)
            };
            for (record, notes) in batch {
                if *record <= applied {
                    continue;
                }
                applied = *record;
                for note in notes {
                    match note {
                        Note::Version { node, version } => {
                            let time = admit(version.time);
                            if deleted::goes_back(db, version)? {
                                self.note_loss(db, *node, true, time)?;
                            }
                            versions::record(db, *node, version, time)?
                        }
                        Note::RemovedOnShare { node, time } => {
                            self.note_loss(db, *node, false, admit(*time))?
                        }
                        Note::Look { node, time, look } => {
                            timeline::record(db, *node, admit(*time), look.as_ref())?
                        }
                        Note::Event(event) => events::record(db, event)?,
                    }
                }
            }
            db.prepare_cached("UPDATE state SET value = ? WHERE key = 'applied'")?
                .execute([applied.cast_signed()])?;
            db.prepare_cached("UPDATE state SET value = ?1 WHERE key = 'latest' AND value < ?1")?
                .execute([latest])?;
            Ok(applied)
        })?;
        self.applied.fetch_max(applied, Ordering::Release);
        Ok(())
    }

    /// Reads a table that only some databases have.
    pub fn read_if_table<T>(
        &self,
        table: &str,
        read: impl FnOnce(&rusqlite::Connection) -> rusqlite::Result<T>,
    ) -> Result<Option<T>, Error> {
        self.database.read(|db| {
            if database::has_table(db, table)? {
                read(db).map(Some)
            } else {
                Ok(None)
            }
        })
    }

    /// The highest record number applied, or 0.
    pub fn applied(&self) -> u64 {
        self.applied.load(Ordering::Acquire)
    }

    /// Makes every call that has returned survive power loss.
    pub fn sync(&self) -> Result<(), Error> {
        self.database.sync()
    }

    /// The disk space used. Never waits for a writer.
    pub fn bytes(&self) -> u64 {
        self.database.bytes()
    }
}
