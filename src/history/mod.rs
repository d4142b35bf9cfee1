//! The store of chunks, versions, the tree's timeline and events: one SQLite file, described in
//! `docs/history-format.md`.

mod chunk;
mod content;
mod database;
mod error;
mod events;
mod format;
mod lineage;
mod notes;
#[cfg(test)]
mod tests;
mod timeline;
mod versions;
mod vfs;

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use database::Database;
pub use error::Error;
pub use notes::{Entry, Event, Look, Note, Origin, Version};

pub struct History {
    database: Database,
    applied: AtomicU64,
    /// Rows of `contents` that a kill or an error left unfinished, for the next `store` to remove.
    abandoned: Mutex<Vec<i64>>,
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
                tracing::warn!("history is damaged ({cause}): it is kept as {name}, and a new one begins");
                Self::load(dir, true)
            }
            other => other,
        }
    }

    fn load(dir: &Path, rebuilt: bool) -> Result<Self, Error> {
        let database = Database::open(dir)?;
        let (applied, abandoned) = database.read(|db| {
            let applied: i64 = db.query_row("SELECT value FROM state WHERE key = 'applied'", [], |row| row.get(0))?;
            Ok((applied.cast_unsigned(), content::unfinished(db)?))
        })?;
        Ok(Self { database, applied: applied.into(), abandoned: abandoned.into(), rebuilt })
    }

    /// Whether `open` set a damaged database aside.
    pub fn was_rebuilt(&self) -> bool {
        self.rebuilt
    }

    /// Takes in the notes of numbered log records, all or none. Records at or below `applied` are skipped, so
    /// recovery can repeat them.
    pub fn apply(&self, batch: Vec<(u64, Vec<Note>)>) -> Result<(), Error> {
        if batch.iter().all(|(record, _)| *record <= self.applied()) {
            return Ok(());
        }
        let applied = self.database.write(|db| {
            // The field trails the commit, so only the table can keep two callers from applying one record twice.
            let mut stored = db.prepare_cached("SELECT value FROM state WHERE key = 'applied'")?;
            let mut applied = stored.query_row([], |row| row.get::<_, i64>(0))?.cast_unsigned();
            for (record, notes) in &batch {
                if *record <= applied {
                    continue;
                }
                applied = *record;
                for note in notes {
                    match note {
                        Note::Version { node, version } => versions::record(db, *node, version)?,
                        Note::Look { node, time, look } => timeline::record(db, *node, *time, look.as_ref())?,
                        Note::Event(event) => events::record(db, event)?,
                    }
                }
            }
            db.prepare_cached("UPDATE state SET value = ? WHERE key = 'applied'")?.execute([applied.cast_signed()])?;
            Ok(applied)
        })?;
        self.applied.fetch_max(applied, Ordering::Release);
        Ok(())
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
