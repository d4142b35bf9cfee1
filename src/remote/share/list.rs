//! Listing a directory with attributes.

use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use rustix::fs::{AtFlags, Dir, DirEntry, OFlags};
use rustix::io::Errno;

use super::Visit;
use super::handle::Handle;
use crate::remote::Stat;
use crate::remote::backend::{Reply, is_listed};
use crate::remote::wire::{Caller, MAX_BATCH, Report, Stop};
use crate::types::{Kind, Name};

/// A directory with more entries is refused with `EFBIG`.
const MAX_ENTRIES: usize = 4_000_000;
/// Lookups slower than this are round trips, and worth overlapping.
const DISTANT: Duration = Duration::from_micros(500);
const LANES: usize = 16;
const REPORT_EVERY: Duration = Duration::from_millis(100);

/// A name, with its kind as far as the directory itself tells.
type Entry = (Name, Kind);

pub fn names(
    dir: &Handle,
    wanted: fn(&Name) -> bool,
) -> Result<impl Iterator<Item = Result<Entry, Errno>>, Errno> {
    let entries = Dir::new(dir.open(OFlags::RDONLY | OFlags::DIRECTORY)?)?;
    let describe = |entry: DirEntry| {
        (
            Name::from(entry.file_name().to_bytes()),
            Kind::of_mode(entry.file_type().as_raw_mode()),
        )
    };
    let entries = entries.map(move |entry| entry.map(describe));
    Ok(entries.filter(move |entry| entry.as_ref().map_or(true, |(name, _)| wanted(name))))
}

fn all_names(dir: &Handle, caller: &Caller) -> Result<Vec<Entry>, Stop> {
    let mut all = Vec::new();
    for name in names(dir, is_listed)? {
        all.push(name?);
        if all.len() > MAX_ENTRIES {
            return Err(Errno::FBIG.into());
        }
        if all.len() % MAX_BATCH == 0 {
            // The watchdog needs a sign of life.
            caller.report(&Report::Entries(Vec::new()))?;
        }
    }
    Ok(all)
}

impl Visit<'_> {
    pub(super) fn list(
        &self,
        path: &Path,
        dir: &Handle,
        caller: &Caller,
    ) -> Result<Option<Reply>, Stop> {
        self.refresh_names(dir)?;
        let all = all_names(dir, caller)?;
        let next = AtomicUsize::new(0);
        let take = || all.get(next.fetch_add(1, Ordering::Relaxed));
        let begun = Instant::now();
        let is_near = || begun.elapsed() < DISTANT * (next.load(Ordering::Relaxed) as u32 + 4);
        self.describe(path, dir, caller, || if is_near() { take() } else { None })?;
        let lanes = all
            .len()
            .saturating_sub(next.load(Ordering::Relaxed))
            .min(LANES);
        let lane = || {
            self.describe(path, dir, caller, take)
                .inspect_err(|_| next.store(all.len(), Ordering::Relaxed))
        };
        thread::scope(|scope| {
            let others: Vec<_> = (1..lanes)
                .flat_map(|_| thread::Builder::new().spawn_scoped(scope, lane))
                .collect();
            lane()?;
            others
                .into_iter()
                .try_for_each(|other| other.join().unwrap_or(Err(Stop::Cancelled)))
        })?;
        self.confirm_link()?;
        Ok(Some(Reply::Done))
    }

    fn describe<'n>(
        &self,
        path: &Path,
        dir: &Handle,
        caller: &Caller,
        take: impl Fn() -> Option<&'n Entry>,
    ) -> Result<(), Stop> {
        let mut batch = Vec::new();
        let mut reported = Instant::now();
        while let Some((name, kind)) = take() {
            let look = || {
                let entry = dir.child(name.as_path().as_os_str(), OFlags::empty())?;
                Ok(self.with_rights(
                    &path.join(name.as_path()),
                    &entry,
                    entry.stat(self.just_seen())?,
                ))
            };
            match look().or_else(|errno| {
                if errno == Errno::STALE {
                    look()
                } else {
                    Err(errno)
                }
            }) {
                Ok(stat) => batch.push((name.clone(), stat)),
                // Removed since the directory was read.
                Err(Errno::NOENT) => {}
                // The trouble is this entry's alone if the directory still answers.
                Err(_) => {
                    dir.stat(AtFlags::STATX_FORCE_SYNC)?;
                    batch.push((name.clone(), Stat::unreadable(*kind)));
                }
            }
            if batch.len() == MAX_BATCH || reported.elapsed() > REPORT_EVERY {
                caller.report(&Report::Entries(std::mem::take(&mut batch)))?;
                reported = Instant::now();
            }
        }
        if batch.is_empty() {
            Ok(())
        } else {
            caller.report(&Report::Entries(batch))
        }
    }
}
