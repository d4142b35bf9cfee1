//! Listing a directory with attributes.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use rustix::fs::{Dir, OFlags};
use rustix::io::Errno;

use super::Visit;
use super::handle::Handle;
use crate::remote::backend::{Reply, is_listed};
use crate::remote::wire::{Caller, MAX_BATCH, Report, Stop};
use crate::types::{Kind, Name};

/// A directory with more entries is refused with `EFBIG`.
const MAX_ENTRIES: usize = 4_000_000;
/// Lookups slower than this are round trips, and worth overlapping.
const DISTANT: Duration = Duration::from_micros(500);
const LANES: usize = 16;
const REPORT_EVERY: Duration = Duration::from_millis(100);

pub fn names(dir: &Handle, wanted: fn(&Name) -> bool) -> Result<impl Iterator<Item = Result<Name, Errno>>, Errno> {
    let entries = Dir::new(dir.open(OFlags::RDONLY | OFlags::DIRECTORY)?)?;
    let names = entries.map(|entry| Ok(Name::from(entry?.file_name().to_bytes())));
    Ok(names.filter(move |name| name.as_ref().map_or(true, wanted)))
}

impl Visit<'_> {
    pub(super) fn list(&self, dir: &Handle, caller: &Caller) -> Result<Option<Reply>, Stop> {
        if dir.kind()? != Kind::Dir {
            return Ok(None);
        }
        let mut all = Vec::new();
        for name in names(dir, is_listed)? {
            all.push(name?);
            if all.len() > MAX_ENTRIES {
                return Err(Errno::FBIG.into());
            }
            if all.len() % MAX_BATCH == 0 {
                caller.report(&Report::Entries(Vec::new()))?;
            }
        }
        let next = AtomicUsize::new(0);
        let take = || all.get(next.fetch_add(1, Ordering::Relaxed));
        let begun = Instant::now();
        let is_near = || begun.elapsed() < DISTANT * (next.load(Ordering::Relaxed) as u32 + 4);
        self.describe(dir, caller, || if is_near() { take() } else { None })?;
        let lanes = all.len().saturating_sub(next.load(Ordering::Relaxed)).min(LANES);
        let lane = || self.describe(dir, caller, take).inspect_err(|_| next.store(all.len(), Ordering::Relaxed));
        thread::scope(|scope| {
            let others: Vec<_> = (1..lanes).flat_map(|_| thread::Builder::new().spawn_scoped(scope, lane)).collect();
            lane()?;
            others.into_iter().try_for_each(|other| other.join().unwrap_or(Err(Stop::Cancelled)))
        })?;
        self.confirm_link()?;
        Ok(Some(Reply::Done))
    }

    fn describe<'n>(&self, dir: &Handle, caller: &Caller, take: impl Fn() -> Option<&'n Name>) -> Result<(), Stop> {
        let (mut batch, mut reported) = (Vec::new(), Instant::now());
        while let Some(name) = take() {
            let entry = dir.child(name.as_path().as_os_str(), OFlags::empty());
            match entry.and_then(|entry| entry.stat(self.just_seen())) {
                Ok(stat) => batch.push((name.clone(), stat)),
                // Removed since the directory was read.
                Err(Errno::NOENT) => {}
                Err(errno) => return Err(errno.into()),
            }
            if batch.len() == MAX_BATCH || reported.elapsed() > REPORT_EVERY {
                caller.report(&Report::Entries(std::mem::take(&mut batch)))?;
                reported = Instant::now();
            }
        }
        if batch.is_empty() { Ok(()) } else { caller.report(&Report::Entries(batch)) }
    }
}
