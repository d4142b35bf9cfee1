//! Getting listings and whole files from the share into the cache.
//!
//! `fetch_whole` chooses the way: only the tail of a cached file that has grown (`tail`); else from
//! somewhere `nearby`; else a large file by `ranges`, or beside its cached copy (`renew`); else in
//! one read. `install` then makes what has arrived the node's content.

pub mod jobs;
mod longer;
pub mod nearby;
pub mod pins;
pub mod prefetch;
pub mod ranges;
pub mod renew;
pub mod retention;
mod samples;
pub mod space;
mod tail;
pub mod trees;

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use nix::errno::Errno;
use parking_lot::Mutex;

use self::jobs::{Job, Jobs, Priority, Slot, Ticket};
use self::nearby::NearbySource;
use self::prefetch::Prefetches;
use self::space::Space;
use self::tail::{Hashers, may_be_log};
use super::ops::wait::errno_of;
use crate::cache::{Base, Node, Scratch};
use crate::history::Origin;
use crate::remote::Remote;
use crate::replaylog::{
    Awaited, By, Engine, Fault, Item, Lister, PathLease, State, Store, Throttle,
};
use crate::types::{Hash, Id, Xattrs};

/// Larger files are fetched by range.
pub const WHOLE_LIMIT: u64 = 4 << 20;
const RETRY_PAUSE: Duration = Duration::from_millis(20);
/// The time that a colleague is given to finish a save which a fetch has run into.
const SAVE_PAUSE: Duration = Duration::from_millis(200);

/// A whole file, as the share had it.
pub struct Arrived {
    pub content: Scratch,
    pub hash: Hash,
    pub base: Base,
    pub xattrs: Xattrs,
}

/// Who may be at work on the share's file while it is read.
#[derive(Clone, Copy, PartialEq)]
enum Writer {
    None,
    Appending,
}

pub struct Fetcher {
    store: Arc<Store>,
    remote: Arc<Remote>,
    lister: Arc<Lister>,
    throttle: Arc<Throttle>,
    space: Arc<Space>,
    this: Weak<Self>,
    pub(super) jobs: Jobs,
    prefetches: Prefetches,
    nearby: OnceLock<Weak<dyn NearbySource>>,
    hashers: Hashers,
    proving: Mutex<longer::Proof>,
}

impl Fetcher {
    pub(super) fn new(engine: &Engine, space: Arc<Space>) -> Arc<Self> {
        Arc::new_cyclic(|this| Self {
            store: engine.store.clone(),
            remote: engine.remote.clone(),
            lister: engine.lister.clone(),
            throttle: engine.throttle.clone(),
            space,
            this: this.clone(),
            jobs: Jobs::default(),
            prefetches: Prefetches::default(),
            nearby: OnceLock::new(),
            hashers: Hashers::default(),
            proving: Mutex::default(),
        })
    }

    fn run(&self, slot: &Slot) -> Result<(), Fault> {
        self.retry(|| match &slot.job {
            Job::List(dir) => self.list(*dir),
            Job::Name(place) if !self.remote.is_online() => {
                self.list_near(place.parent, Some(place))
            }
            Job::Name(place) => self.lister.refresh_name(place),
            Job::Whole(id) => self.fetch_whole(slot, *id),
            Job::Follow(id) => self.follow(slot, *id),
            Job::Range(id, from, to) => self.fetch_range(slot, *id, *from, *to),
        })
    }

    fn list(&self, dir: Id) -> Result<(), Fault> {
        if self.remote.is_online() {
            self.lister.refresh(dir)
        } else {
            self.list_near(dir, None)
        }
    }

    pub(super) fn fetch(&self, slot: &Slot) -> Result<(), Errno> {
        let was_online = self.remote.is_online();
        let mut result = self.run(slot);
        if result.is_err() && was_online && !self.remote.is_online() && self.has_neighbours() {
            result = self.run(slot);
        }
        let mut state = self.store.state();
        match &slot.job {
            // A directory that cannot be listed is not asked about again at every step.
            Job::List(dir) if result.is_err() => state.mark_checked(*dir),
            Job::Whole(id) if !matches!(result, Err(Fault::Unreachable)) => {
                state.listings.outdated.remove(id);
            }
            // A cached file stays outdated until it is fetched.
            Job::Follow(id)
                if !matches!(result, Err(Fault::Unreachable))
                    && state.tree().get(*id).is_none_or(|it| it.cached.is_none()) =>
            {
                state.listings.outdated.remove(id);
            }
            _ => {}
        }
        if matches!((&slot.job, &result), (Job::List(_), Ok(()))) && self.remote.is_online() {
            self.prefetch(&mut state);
        }
        for id in state.listings.take_newly_outdated() {
            match state.tree().get(id) {
                Some(node) if state.listings.outdated.contains(&id) => {
                    self.want_sized(renewal_of(node), Priority::Background, node.attrs.size);
                }
                _ => {
                    state.listings.outdated.remove(&id);
                }
            }
        }
        match result {
            // It was held back just as somebody came to want it, and their next try finds it gone
            // from the queue.
            Err(Fault::Unreachable) if state.metadata().paused && self.remote.is_online() => Ok(()),
            Err(Fault::Replan) => Err(Errno::EIO),
            result => result.map_err(|fault| errno_of(&fault.into())),
        }
    }

    /// Has every cached file fetched that is known to have changed on the share.
    pub(super) fn want_outdated(&self, priority: Priority) -> Vec<Ticket> {
        let state = self.store.state();
        let nodes = state
            .listings
            .outdated
            .iter()
            .filter_map(|id| state.tree().get(*id));
        nodes
            .map(|node| self.want_sized(renewal_of(node), priority, node.attrs.size))
            .collect()
    }

    /// Waits until a job may take this many bytes from the link. Background work stands back while
    /// the result lives.
    pub(super) fn admit(&self, slot: &Slot, bytes: u64) -> Result<Option<Awaited<'_>>, Fault> {
        if slot.priority() == Priority::Background && self.store.state().metadata().paused {
            return Err(Fault::Unreachable);
        }
        let awaited = if slot.priority() == Priority::Program {
            Some(self.throttle.awaited())
        } else {
            None
        };
        self.throttle
            .take(bytes, &|| slot.priority() <= Priority::Ahead);
        Ok(awaited)
    }

    /// How much of a large file is fetched at a time: that much is lost when the link breaks.
    pub(super) fn piece(&self) -> u64 {
        self.throttle
            .limit()
            .unwrap_or(u64::MAX)
            .clamp(256 << 10, 8 << 20)
    }

    pub(super) fn count_fetched(&self, bytes: u64) {
        self.jobs
            .bytes_fetched
            .fetch_add(bytes, std::sync::atomic::Ordering::Relaxed);
    }

    /// Tries again while a rename of ours, or a writer on the share, gets in the way.
    pub(super) fn retry(&self, attempt: impl Fn() -> Result<(), Fault>) -> Result<(), Fault> {
        let mut paused = Duration::ZERO;
        loop {
            match attempt() {
                Err(Fault::Replan)
                    if paused < self.store.settings.timeout && self.store.has_threads() =>
                {
                    let pause = RETRY_PAUSE.max(paused / 2);
                    std::thread::sleep(pause);
                    paused += pause;
                }
                result => return result,
            }
        }
    }

    fn fetch_whole(&self, slot: &Slot, id: Id) -> Result<(), Fault> {
        let state = self.store.state();
        let is_partial = state
            .tree()
            .get(id)
            .is_some_and(|node| !node.ranges.is_empty());
        let is_behind = is_partial && state.listings.outdated.contains(&id);
        drop(state);
        if is_behind {
            self.follow(slot, id)?;
        }
        let Some(lease) = self.lister.lease_path(id)? else {
            return self.on_missing(id);
        };
        let Some(base) = &lease.node.base else {
            return Ok(());
        };
        if lease.node.place.is_none() {
            return Ok(());
        }
        {
            let mut state = self.store.state();
            let needs_renewal =
                state.listings.outdated.contains(&id) && may_replace(&state, &lease.node);
            if lease.node.cached.is_some() && !needs_renewal {
                return Ok(());
            }
            state.ready_to_grow()?;
        }
        if lease.node.cached.is_some() && self.fetch_tail(slot, &lease, base)? {
            return Ok(());
        }
        if let Some(arrived) = self.fetch_near(&lease, base)? {
            return self.take_whole(&lease, arrived);
        }
        if lease.node.cached.is_none() && base.stamp.size > WHOLE_LIMIT {
            return self.fetch_remaining_ranges(slot, id);
        }
        if base.stamp.size > WHOLE_LIMIT
            && let Some(parts) = self.read_parts(&lease, &[])?
        {
            return self.renew(slot, &lease, base, &parts.stat);
        }
        self.fetch_small(slot, &lease, base)
    }

    /// Somebody who writes while it is read may be saving it, which ends soon, or appending to it,
    /// which need not.
    fn fetch_small(&self, slot: &Slot, lease: &PathLease, base: &Base) -> Result<(), Fault> {
        let tries = if self.store.state().is_growing(&lease.node) {
            [Writer::Appending, Writer::None]
        } else {
            [Writer::None, Writer::Appending]
        };
        for tolerated in tries {
            match self.fetch_at_once(slot, lease, base, tolerated) {
                Ok(Some(arrived)) if tolerated == Writer::None || may_be_log(lease, &arrived)? => {
                    return self.take_whole(lease, arrived);
                }
                Ok(Some(_)) => {}
                Ok(None) => return self.on_missing(lease.node.id),
                Err(Fault::Replan) => self.store.clock.sleep(SAVE_PAUSE),
                Err(fault) => return Err(fault),
            }
        }
        Err(Fault::Replan)
    }

    fn fetch_at_once(
        &self,
        slot: &Slot,
        lease: &PathLease,
        base: &Base,
        tolerated: Writer,
    ) -> Result<Option<Arrived>, Fault> {
        let _awaited = self.admit(slot, base.stamp.size)?;
        let content = self.store.scratch()?;
        let mut hasher = blake3::Hasher::new();
        let mut sink = |bytes: &[u8]| {
            write_sparsely(&content.file, bytes, hasher.count())?;
            hasher.update(bytes);
            self.count_fetched(bytes.len() as u64);
            Ok(())
        };
        let all = 0..u64::MAX;
        let fetched = match tolerated {
            Writer::None => self.remote.read(&lease.path, all, &mut sink)?,
            Writer::Appending => self.remote.read_growing(&lease.path, &[all], &mut sink)?,
        };
        let Some(fetched) = fetched else {
            return Ok(None);
        };
        if content.file.metadata()?.len() != hasher.count() {
            content.file.set_len(hasher.count())?;
        }
        let base = Base::new(base.place.clone(), &fetched.stat, lease.began);
        Ok(Some(Arrived {
            content,
            hash: hasher.finalize().into(),
            base,
            xattrs: fetched.xattrs,
        }))
    }

    /// A large file that was fetched in pieces to `path`, under a name of its own.
    fn assembled(&self, path: &Path, base: Base) -> io::Result<Arrived> {
        let content = Scratch::link(path, &self.store.home.scratch())?;
        // Its size may have been set first, so after a loss of power nothing else would tell that
        // blocks are missing.
        content.sync()?;
        let mut hasher = blake3::Hasher::new();
        hasher.update_reader(&content.file)?;
        Ok(Arrived {
            content,
            hash: hasher.finalize().into(),
            base,
            xattrs: Xattrs::new(),
        })
    }

    /// The share has no such file. If the node stays all the same, there is still nothing to read.
    pub(super) fn on_missing(&self, id: Id) -> Result<(), Fault> {
        let place = self
            .store
            .state()
            .tree()
            .get(id)
            .and_then(|node| node.base_place().cloned());
        if let Some(place) = place {
            self.lister.refresh_name(&place)?;
        }
        let unread = self
            .store
            .state()
            .tree()
            .get(id)
            .is_some_and(|node| node.cached.is_none());
        if unread {
            Err(Fault::Refused(Errno::ENOENT))
        } else {
            Ok(())
        }
    }

    pub fn install(
        &self,
        lease: &PathLease,
        Arrived {
            content,
            hash,
            mut base,
            xattrs,
        }: Arrived,
    ) -> Result<(), Fault> {
        let mut state = self.store.state();
        // If the old file cannot even be looked at, it is only fit to be replaced.
        let _ = state.was_written_unseen(lease.node.id);
        let id = lease.node.id;
        let Some(node) = state.tree().get(id) else {
            return Ok(());
        };
        if node.place.is_none() || !may_replace(&state, node) {
            return Ok(());
        }
        let Some(old) = node.base.clone() else {
            return Err(Fault::Replan);
        };
        let is_as_leased = lease
            .node
            .base
            .as_ref()
            .is_some_and(|leased| leased.stamp == old.stamp && leased.hash == old.hash);
        if !lease.holds(&state) || !is_as_leased {
            return Err(Fault::Replan);
        }
        let same = match old.hash {
            Some(old_hash) => old_hash == hash,
            None => old.stamp == base.stamp,
        };
        if !same && !state.admit_database_change(&old.place, base.stamp.size)? {
            let why = "its database has unsent changes here, and has changed on the share";
            return if lease.node.cached.is_some() {
                Ok(())
            } else {
                Err(Fault::Local(io::Error::other(why)))
            };
        }

        let mut node = state.node(id)?;
        let mut items = Vec::new();
        base.hash = Some(hash);
        base.version = old.version;
        base.own = old.own && same;
        base.grown |= old.grown && same;
        if !same || old.hash.is_none() {
            let parent = if same { None } else { node.version };
            let mut version = state.version(Some(hash), base.stamp, Origin::Share, &[parent]);
            if same && let Some(known) = old.version {
                version.id = known;
            }
            base.version = Some(version.id);
            node.version = Some(version.id);
            items.push(Item::Version(id, version));
        }
        if base.grown && node.cached.is_none() {
            // The pause before it is read again is counted from here.
            node.attrs.ctime = self.store.clock.now();
        }
        let only_time_changed = old.stamp != base.stamp && !node.touched.mtime;
        if !same || only_time_changed {
            node.attrs.mtime = base.stamp.mtime;
            node.attrs.ctime = self.store.clock.now();
            node.touched.mtime = false;
        }
        if node.touched.xattrs.is_empty() && !xattrs.is_empty() {
            node.xattrs.extend(xattrs);
        }
        if !same {
            node.stale = state.stale_after(&state.node(id)?);
            items.push(state.event_on("updated", id, "on the share"));
        }
        node.rebase(base);
        if same && node.cached.is_some() {
            return Ok(state.put(By::Us, node)?);
        }
        let ino = node.ino;
        state.replace(node, content, hash, items)?;
        state.drop_second_copy(ino);
        Ok(())
    }
}

/// The job for a file that has changed on the share.
fn renewal_of(node: &Node) -> Job {
    if node.ranges.is_empty() {
        Job::Whole(node.id)
    } else {
        Job::Follow(node.id)
    }
}

/// Whether the share's content may take the place of what the node holds.
fn may_replace(state: &State, node: &Node) -> bool {
    let busy = node.is_edited()
        || node.conflict.is_some()
        || node.intent.is_some()
        || state.open_files.has_writers(node.ino);
    node.cached.is_none() || !busy
}

/// Writes into a new file, leaving holes where whole blocks are zero.
pub fn write_sparsely(file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
    const BLOCK: usize = 64 << 10;
    // Runs are written whole: the page cache then holds them in large pieces, which read back
    // faster.
    let mut from = 0;
    for (at, block) in (0..).step_by(BLOCK).zip(bytes.chunks(BLOCK)) {
        if block.len() >= 4096 && block.iter().all(|byte| *byte == 0) {
            file.write_all_at(&bytes[from..at], offset + from as u64)?;
            from = at + block.len();
        }
    }
    file.write_all_at(&bytes[from..], offset + from as u64)?;
    Ok(())
}
