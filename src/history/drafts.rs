//! Removing content. A draft is a row of `contents` without a hash: not yet whole, or freed and not
//! yet gone.

use rusqlite::{Connection, OptionalExtension};

use super::content::BATCH;
use super::{Error, History};
use crate::types::Hash;

/// The rows removed in a step that has to fit in the reserve.
const TIGHT_BATCH: usize = 3;

impl History {
    /// Removes abandoned drafts. Those that cannot be removed now wait for the next call.
    pub(super) fn sweep(&self) {
        if self.abandoned.lock().is_empty() {
            return;
        }
        if let Err(error) = self.sweep_all() {
            tracing::debug!("unfinished content stays for now: {error}");
        }
        self.database.checkpoint();
    }

    pub(super) fn sweep_all(&self) -> Result<(), Error> {
        while !self.sweep_some()? {}
        Ok(())
    }

    /// One short transaction. True once no abandoned draft is left.
    pub(super) fn sweep_some(&self) -> Result<bool, Error> {
        let _alone = self.sweeping.lock();
        let drafts = Vec::from_iter(self.abandoned.lock().iter().take(BATCH).copied());
        let step = |db: &Connection, is_tight| {
            discard_some(db, &drafts, if is_tight { TIGHT_BATCH } else { BATCH })
        };
        let gone = self.database.write_with_reserve(step)?;
        let mut abandoned = self.abandoned.lock();
        abandoned.drain(..gone);
        Ok(abandoned.is_empty())
    }
}

/// Makes a stored content a draft.
pub fn unlink(db: &Connection, hash: &Hash) -> rusqlite::Result<Option<i64>> {
    let mut select = db.prepare_cached("SELECT id FROM contents WHERE hash = ?")?;
    let Some(content) = select.query_row([hash.0], |row| row.get(0)).optional()? else {
        return Ok(None);
    };
    db.prepare_cached("UPDATE contents SET hash = NULL WHERE id = ?")?
        .execute([content])?;
    Ok(Some(content))
}

/// Removes up to `budget` pieces, and the chunks that nothing else uses. Gives how many of the
/// first drafts are gone.
pub fn discard_some(db: &Connection, drafts: &[i64], mut budget: usize) -> rusqlite::Result<usize> {
    let mut gone = 0;
    let mut freed = 0;
    for &content in drafts {
        let mut select = db.prepare_cached(
            "SELECT start, chunk FROM pieces WHERE content = ? ORDER BY start DESC",
        )?;
        let rows = select.query_map([content], |row| Ok((row.get(0)?, row.get(1)?)))?;
        let pieces: Vec<(i64, i64)> = rows.take(budget).collect::<Result<_, _>>()?;
        for &(start, chunk) in &pieces {
            db.prepare_cached("DELETE FROM pieces WHERE content = ? AND start = ?")?
                .execute([content, start])?;
            let sql = "DELETE FROM chunks WHERE id = ?1 AND NOT EXISTS (SELECT 1 FROM pieces WHERE chunk = ?1)";
            freed += db.prepare_cached(sql)?.execute([chunk])?;
        }
        budget -= pieces.len();
        if budget == 0 {
            break;
        }
        freed += db
            .prepare_cached("DELETE FROM contents WHERE id = ?")?
            .execute([content])?;
        gone += 1;
    }
    if freed > 0 {
        // The pragma gives back one page for each row that is asked of it.
        db.pragma_query(None, "incremental_vacuum", |_| Ok(()))?;
    }
    Ok(gone)
}

/// Right after opening, all of them are abandoned.
pub fn all(db: &Connection) -> rusqlite::Result<Vec<i64>> {
    db.prepare("SELECT id FROM contents WHERE hash IS NULL")?
        .query_map([], |row| row.get(0))?
        .collect()
}
