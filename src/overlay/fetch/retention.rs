//! Keeping history within its size.

use std::io;
use std::time::Duration;

use super::space::Space;
use crate::history::{self, Cleaned, Keep};

/// While the cache is in use, retention is applied this often, and sooner when history is over its
/// size.
const CLEAN_EVERY: Duration = Duration::from_secs(600);
const WHEN_OVER: Duration = Duration::from_secs(5);

#[derive(Clone, Copy)]
pub struct LastCleaning {
    began: Duration,
    took: Duration,
}

impl LastCleaning {
    fn next_due(self, is_over: bool) -> Duration {
        let pause = if is_over {
            WHEN_OVER.max(10 * self.took)
        } else {
            CLEAN_EVERY.max(100 * self.took)
        };
        self.began + pause
    }
}

impl Space {
    /// `history-size`, or less where the disk is short of `min-free` and history can make up for
    /// it.
    fn history_limit(&self) -> io::Result<u64> {
        let limit = self
            .store
            .settings
            .history_size
            .unwrap_or((self.disk_size()? / 10).min(20 << 30));
        let shortage = if self.warning().is_some() {
            self.disk_shortage()?
        } else {
            0
        };
        let bytes = self.store.history.bytes();
        let helps = shortage > 0 && !self.may_be_only_copy();
        // Somebody else's large download is no reason to give up all of it.
        Ok(if helps && shortage <= bytes / 2 {
            limit.min(bytes - shortage)
        } else {
            limit
        })
    }

    pub fn clean(&self) -> io::Result<Cleaned> {
        self.store.flush_notes()?;
        let rules = self.store.state().rules.clone();
        let policy = history::Policy {
            now: self.store.clock.now(),
            limit: self.history_limit()?,
            keep: &|path| rules.keep(path).unwrap_or(Keep::Landmarks),
            has_rules: rules.has("keep"),
            needed: &|| self.store.needed_content(true),
            stop: &|| self.store.is_stopped(),
        };
        let cleaned = self.store.history.clean(&policy)?;
        *self.history_over.lock() = cleaned.over_limit;
        Ok(cleaned)
    }

    /// Applies retention if it is due. Returns false if history is over its size and another
    /// cleaning may help.
    pub(in crate::overlay) fn clean_if_due(
        &self,
        last: &mut Option<LastCleaning>,
    ) -> io::Result<bool> {
        let began = self.store.clock.elapsed();
        let is_over = self.store.history.bytes() > self.history_limit()?;
        if last.is_some_and(|last| began < last.next_due(is_over)) {
            return Ok(!is_over || *self.history_over.lock());
        }
        // One that fails counts too.
        *last = Some(LastCleaning {
            began,
            took: Duration::ZERO,
        });
        let cleaned = self.clean()?;
        *last = Some(LastCleaning {
            began,
            took: self.store.clock.elapsed() - began,
        });
        Ok(cleaned.over_limit || self.store.history.bytes() <= self.history_limit()?)
    }
}
