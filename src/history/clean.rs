//! The cleaner. It frees content only: versions and the timeline stay, as gaps.
//!
//! It judges with the lock free between steps, so the transaction that frees a content first looks
//! for what changed.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::{Duration, Instant};

use rusqlite::Connection;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::retention::Life;
use super::timeline::END_OF_TIME;
use super::{Error, History, Keep, content, drafts};
use crate::types::{Hash, Time};

/// How long a content may wait for the note of its version.
const GRACE: Duration = Duration::from_secs(60);

/// The contents freed for each time that `Policy::needed` is asked.
const BATCH: usize = 64;

pub struct Policy<'a> {
    pub now: Time,
    /// The most disk space for history.
    pub limit: u64,
    /// The rule for a file's last path.
    pub keep: &'a dyn Fn(&Path) -> Keep,
    /// If false, every path has `Keep::Landmarks`.
    pub has_rules: bool,
    /// Merge bases and the sides of conflicts. Called with no lock held, as are the other two.
    pub needed: &'a dyn Fn() -> BTreeSet<Hash>,
    pub stop: &'a dyn Fn() -> bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Cleaned {
    pub versions: u64,
    pub bytes: u64,
    /// History is still too large, and all that is left is protected.
    pub over_limit: bool,
}

/// When contents were last stored, for at least `GRACE`.
#[derive(Default)]
pub struct Arrivals {
    times: FxHashMap<Hash, Instant>,
    prune_at: usize,
}

impl Arrivals {
    pub fn add(&mut self, hash: Hash) {
        if self.times.len() >= self.prune_at {
            self.times.retain(|_, time| time.elapsed() < GRACE);
            self.prune_at = 2 * self.times.len() + 64;
        }
        self.times.insert(hash, Instant::now());
    }
}

/// How many versions have a content, and how many looks show them. Any new use changes it.
#[derive(Clone, Copy, PartialEq)]
struct Uses {
    versions: i64,
    looks: i64,
}

impl Uses {
    fn of(db: &Connection, hash: &Hash) -> rusqlite::Result<Self> {
        db.prepare_cached(
            "SELECT count(*), coalesce(sum((SELECT count(*) FROM looks WHERE version = v.id)), 0)
             FROM versions v WHERE hash = ?",
        )?
        .query_row([hash.0], |row| {
            Ok(Self {
                versions: row.get(0)?,
                looks: row.get(1)?,
            })
        })
    }
}

struct Candidate {
    hash: Hash,
    size: u64,
    uses: Uses,
    is_kept: bool,
    /// When the last of its versions was replaced.
    end: Time,
}

impl History {
    /// Frees what no rule keeps, and then the oldest for as long as history is over its limit.
    pub fn clean(&self, policy: &Policy) -> Result<Cleaned, Error> {
        let started = Instant::now();
        let before = self.bytes();
        self.sweep();
        self.try_to_extend();
        let mut cleaned = Cleaned::default();
        let result = self
            .candidates(policy)
            .and_then(|found| self.free_in_order(&found, policy, started, &mut cleaned));
        self.database.checkpoint();
        self.database.keep_reserve();
        cleaned.bytes = before.saturating_sub(self.bytes());
        result.map(|()| cleaned)
    }

    /// Every content that is not held, in the order in which they go.
    fn candidates(&self, policy: &Policy) -> Result<Vec<Candidate>, Error> {
        let mut found = Vec::new();
        let mut last = None;
        while !(policy.stop)()
            && let Some((hash, size)) = self.database.read(|db| content::next_after(db, last))?
        {
            last = Some(hash);
            if !self.is_held(&hash)? {
                found.push(self.judge(hash, size, policy)?);
            }
        }
        found.sort_by_key(|candidate| (candidate.is_kept, candidate.end));
        Ok(found)
    }

    fn judge(&self, hash: Hash, size: u64, policy: &Policy) -> Result<Candidate, Error> {
        let uses = self.database.read(|db| Uses::of(db, &hash))?;
        let mut is_kept = false;
        let mut end = Time(i64::MIN);
        self.each_version_of(&hash, |node, version| {
            let life = self.database.read(|db| Life::of(db, &version))?;
            end = end.max(life.end.unwrap_or(END_OF_TIME));
            if !is_kept {
                let path = if policy.has_rules {
                    self.last_path(node)?
                } else {
                    None
                };
                let rule = path.map_or(Keep::Landmarks, |path| (policy.keep)(&path));
                is_kept = rule.keeps(&life, policy.now);
            }
            Ok(())
        })?;
        Ok(Candidate {
            hash,
            size,
            uses,
            is_kept,
            end,
        })
    }

    fn free_in_order(
        &self,
        mut rest: &[Candidate],
        policy: &Policy,
        started: Instant,
        cleaned: &mut Cleaned,
    ) -> Result<(), Error> {
        while !(policy.stop)() {
            let excess = self.database.settled_bytes()?.saturating_sub(policy.limit);
            let (batch, later) = rest.split_at(count_due(rest, excess));
            rest = later;
            if batch.is_empty() {
                cleaned.over_limit = excess > 0;
                break;
            }
            let needed = (policy.needed)();
            cleaned.versions += self.unlink_unprotected(batch, &needed, started)?;
            while !(policy.stop)() && !self.sweep_some()? {}
        }
        Ok(())
    }

    /// Gives the number of versions that became gaps.
    fn unlink_unprotected(
        &self,
        batch: &[Candidate],
        needed: &BTreeSet<Hash>,
        started: Instant,
    ) -> Result<u64, Error> {
        let _alone = self.sweeping.lock();
        let drafts = self.database.write_with_reserve(|db, _| {
            let mut drafts = Vec::new();
            for Candidate { hash, uses, .. } in batch
                .iter()
                .filter(|candidate| !needed.contains(&candidate.hash))
            {
                let stored = self.arrivals.lock().times.get(hash).copied();
                let awaits_note = stored.is_some_and(|time| {
                    time >= started || (uses.versions == 0 && time.elapsed() < GRACE)
                });
                if !awaits_note
                    && Uses::of(db, hash)? == *uses
                    && !self.holds(db, hash)?
                    && let Some(draft) = drafts::unlink(db, hash)?
                {
                    drafts.push((draft, uses.versions.cast_unsigned()));
                }
            }
            Ok(drafts)
        })?;
        self.abandoned
            .lock()
            .extend(drafts.iter().map(|(draft, _)| draft));
        Ok(drafts.iter().map(|(_, versions)| versions).sum())
    }
}

/// How many of the first candidates go in the next batch, when history is `excess` bytes over its
/// limit.
fn count_due(candidates: &[Candidate], excess: u64) -> usize {
    // A content frees about its size at most, so a batch takes no more of what is kept than it
    // must.
    let mut planned = 0_u64;
    let mut due = 0;
    for candidate in candidates.iter().take(BATCH) {
        if candidate.is_kept && planned >= excess {
            break;
        }
        planned = planned.saturating_add(candidate.size).saturating_add(128);
        due += 1;
    }
    due
}
