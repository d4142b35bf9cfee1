//! Pins: what is fetched unasked and kept current, so that it is there offline.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::Fetcher;
use super::jobs::{Job, Priority};
use super::space::Space;
use crate::cache::Node;
use crate::overlay::{Control, Error, Pinned, TICK};
use crate::remote::Remote;
use crate::replaylog::{By, Engine, Lister, State, Store, Throttle};
use crate::types::{Id, Kind, shown};

/// Pinned trees are listed again after this many times `fresh`, or times what the last pass took.
const PASS_AFTER_FRESH: u32 = 5;
const PASS_AFTER_COST: u32 = 50;
const LEAST_PAUSE: Duration = Duration::from_secs(2);

pub struct Pins {
    store: Arc<Store>,
    remote: Arc<Remote>,
    lister: Arc<Lister>,
    throttle: Arc<Throttle>,
    fetcher: Arc<Fetcher>,
    space: Arc<Space>,
    /// When the background pass next lists all that is pinned. A command holds the lock too, since
    /// a pin that may yet be taken back must not be fetched.
    next_pass: Mutex<Duration>,
    /// Commands that wait for that lock. The background pass gives way to them.
    waiting: AtomicU64,
    /// Files and bytes that the last look found missing.
    missing: Mutex<Tally>,
}

#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub files: u64,
    pub bytes: u64,
}

impl Tally {
    fn add(&mut self, bytes: u64) {
        self.files += 1;
        self.bytes += bytes;
    }

    pub fn less(self, other: Self) -> Self {
        Self {
            files: self.files.saturating_sub(other.files),
            bytes: self.bytes.saturating_sub(other.bytes),
        }
    }
}

/// What a look at pinned trees found.
#[derive(Default)]
pub struct Survey {
    all: Tally,
    pub missing: Tally,
    /// The first directory that is not wholly known.
    unlisted: Option<PathBuf>,
}

pub fn lacks_content(state: &State, node: &Node) -> bool {
    node.kind == Kind::File
        && node.place.is_some()
        && (node.cached.is_none() || state.listings.outdated.contains(&node.id))
}

impl Pins {
    pub(in crate::overlay) fn new(
        engine: &Engine,
        fetcher: Arc<Fetcher>,
        space: Arc<Space>,
    ) -> Self {
        Self {
            store: engine.store.clone(),
            remote: engine.remote.clone(),
            lister: engine.lister.clone(),
            throttle: engine.throttle.clone(),
            fetcher,
            space,
            next_pass: Mutex::default(),
            waiting: AtomicU64::default(),
            missing: Mutex::default(),
        }
    }

    /// What is pinned and was not here at the last look.
    pub fn unfetched(&self) -> Tally {
        *self.missing.lock()
    }

    /// Pins these nodes, and returns when they are here. Errors name `path`.
    pub(in crate::overlay) fn pin(
        &self,
        ids: &[Id],
        path: &Path,
        control: &Control,
    ) -> Result<Pinned, Error> {
        self.waiting.fetch_add(1, Ordering::Relaxed);
        let _no_pass = self.next_pass.lock();
        self.waiting.fetch_sub(1, Ordering::Relaxed);
        let pinned = self.pin_and_fetch(ids, path, control);
        // If it was cut short, the background pass carries on.
        let behind = if pinned.is_err() { ids } else { &[] };
        self.store.state().listings.pins_behind = behind.iter().copied().collect();
        self.store.signals.pinning.notify();
        pinned
    }

    /// Fetches what is known to be missing, if there is room for it.
    pub(in crate::overlay) fn fetch_missing(&self, control: &Control) -> io::Result<()> {
        let tops = self.pin_tops();
        let missing = self.survey(&tops, None)?.missing;
        control.plan(missing);
        *self.missing.lock() = missing;
        if missing.files > 0 && self.space.disk_room()? >= missing.bytes {
            self.fetch_pinned(&tops, Priority::Command, Some(control))?;
        }
        Ok(())
    }

    fn pin_and_fetch(&self, ids: &[Id], path: &Path, control: &Control) -> Result<Pinned, Error> {
        let failed = |error: io::Error| Error::at(path, error);
        let before: Vec<_> = ids
            .iter()
            .map(|id| self.set_pin(*id, Some(true)))
            .collect::<Result<_, _>>()
            .map_err(failed)?;
        self.store.durable.sync().map_err(failed)?;
        for id in ids {
            self.clear_pins_below(*id, |pin| !pin).map_err(failed)?;
        }
        let survey = self.survey(ids, Some(control)).map_err(failed)?;
        if let Some(why) = self.misfit(survey.missing.bytes).map_err(failed)? {
            for (id, pin) in ids.iter().zip(before) {
                self.set_pin(*id, pin).map_err(failed)?;
            }
            return Err(Error::Failed(format!(
                "{}: {why}; nothing was pinned, so pin less or make room",
                shown(path)
            )));
        }
        control.plan(survey.missing);
        *self.missing.lock() = survey.missing;
        let refused = self
            .fetch_pinned(ids, Priority::Command, Some(control))
            .map_err(failed)?;
        let left = self.survey(ids, None).map_err(failed)?;
        *self.missing.lock() = left.missing;
        // The train leaves now, and the lid may close on a battery that is flat.
        self.store.checkpoint().map_err(failed)?;
        match refused.or(left.unlisted.map(|dir| (dir, nix::Error::EACCES))) {
            None if left.missing.files == 0 => Ok(Pinned {
                files: left.all.files,
                bytes: left.all.bytes,
                fetched: survey.missing.files,
            }),
            Some((path, errno)) if self.remote.is_online() && !control.is_given_up() => {
                Err(Error::Failed(format!(
                    "{}: cannot be fetched: {}; all else is pinned",
                    shown(&path),
                    errno.desc()
                )))
            }
            _ => Err(Error::Unreachable(format!(
                "{}: it is pinned, but not all of it is here yet; the rest is fetched when the share can be reached",
                shown(path)
            ))),
        }
    }

    /// Returns what the node's own pin was.
    pub(super) fn set_pin(&self, id: Id, pin: Option<bool>) -> io::Result<Option<bool>> {
        let mut state = self.store.state();
        let node = state.node(id)?;
        let old = node.pin;
        if old != pin {
            state.put(By::Us, Node { pin, ..node })?;
        }
        Ok(old)
    }

    fn clear_pins_below(&self, top: Id, which: fn(bool) -> bool) -> io::Result<()> {
        // The search of DIR has met every pin, and those stay in memory.
        self.store.scan()?;
        let below: Vec<Id> = {
            let state = self.store.state();
            let tree = state.tree();
            let is_below = |node: &&Node| {
                node.id != top
                    && (top == Id::ROOT || tree.lineage(node.id).any(|dir| dir.id == top))
            };
            tree.pins()
                .filter(|node| node.pin.is_some_and(which))
                .filter(is_below)
                .map(|node| node.id)
                .collect()
        };
        for id in below {
            self.set_pin(id, None)?;
        }
        Ok(())
    }

    /// Stops keeping a node, and all below it. Nothing leaves the cache until the space is needed.
    pub(in crate::overlay) fn unpin(&self, node: &Node) -> io::Result<()> {
        let inherited = node.id != Id::ROOT && self.store.state().tree().is_pinned(node.parent());
        self.set_pin(node.id, inherited.then_some(false))?;
        let cleared = self.clear_pins_below(node.id, |_| true);
        *self.missing.lock() = Tally::default();
        self.store.signals.pinning.notify();
        self.store.signals.growing.notify();
        cleared
    }

    /// Counts what is pinned at and below `tops`. With `listing`, the share is asked first.
    pub(in crate::overlay) fn survey(
        &self,
        tops: &[Id],
        listing: Option<&Control>,
    ) -> io::Result<Survey> {
        let survey = Mutex::new(Survey::default());
        self.each_pinned(tops, &|id| {
            let is_dir = self.store.state().tree().get(id).is_some_and(Node::is_dir);
            if is_dir
                && listing.is_some_and(|control| !control.is_given_up())
                && self.fetcher.can_fetch()
            {
                // One that cannot be listed shows below.
                let _ = self.fetcher.retry(|| self.fetcher.list(id));
            }
            let mut state = self.store.state();
            let files = pick_pinned(&mut state, id, |state, node| {
                Some((node.attrs.size, missing_bytes(state, node)))
            })?;
            let mut survey = survey.lock();
            if is_dir && state.tree().get(id).is_some_and(|dir| !dir.listed) {
                survey.unlisted.get_or_insert_with(|| state.tree().path(id));
            }
            drop(state);
            for (size, missing) in files {
                survey.all.add(size);
                if let Some(bytes) = missing {
                    survey.missing.add(bytes);
                }
            }
            Ok(())
        })?;
        Ok(survey.into_inner())
    }

    /// Visits `tops` and the pinned directories below them, in parallel.
    fn each_pinned(
        &self,
        tops: &[Id],
        visit: &(dyn Fn(Id) -> io::Result<()> + Sync),
    ) -> io::Result<()> {
        self.store.walk_all(tops, self.throttle.transfers(), &|id| {
            let wanted = self.store.state().tree().is_pinned(id);
            if wanted {
                visit(id).map(|()| true)
            } else {
                Ok(false)
            }
        })
    }

    /// Fetches what is pinned and not here. Returns the first file that could not be fetched.
    pub(in crate::overlay) fn fetch_pinned(
        &self,
        tops: &[Id],
        priority: Priority,
        control: Option<&Control>,
    ) -> io::Result<Option<(PathBuf, nix::Error)>> {
        let refused = Mutex::new(None);
        let is_wanted = || match control {
            Some(control) => !control.is_given_up(),
            None => self.waiting.load(Ordering::Relaxed) == 0,
        };
        let going = || self.fetcher.can_fetch() && is_wanted();
        self.each_pinned(tops, &|id| {
            let mut missing = pick_pinned(&mut self.store.state(), id, |state, node| {
                lacks_content(state, node).then_some((node.id, node.attrs.size))
            })?;
            // History's tables are in this order, and any other rewrites a page for each file.
            missing.sort_unstable();
            let want = |(id, size)| {
                (
                    id,
                    size,
                    self.fetcher.want_sized(Job::Whole(id), priority, size),
                )
            };
            let tickets = Vec::from_iter(missing.into_iter().take_while(|_| going()).map(want));
            self.fetcher.run_jobs_if_threadless();
            for (id, size, ticket) in tickets {
                match ticket.wait_while(going) {
                    Some(Ok(())) => {
                        let mut missing = self.missing.lock();
                        *missing = missing.less(Tally {
                            files: 1,
                            bytes: size,
                        });
                    }
                    Some(Err(errno)) => {
                        refused
                            .lock()
                            .get_or_insert_with(|| (self.store.state().tree().path(id), errno));
                    }
                    None => break,
                }
            }
            Ok(())
        })?;
        Ok(refused.into_inner())
    }

    /// The pinned nodes that are not inside a pinned directory.
    pub(in crate::overlay) fn pin_tops(&self) -> Vec<Id> {
        let state = self.store.state();
        let tree = state.tree();
        let is_top = |node: &&Node| {
            node.pin == Some(true) && (node.id == Id::ROOT || !tree.is_pinned(node.parent()))
        };
        tree.pins().filter(is_top).map(|node| node.id).collect()
    }

    /// Keeps pinned trees current for as long as the mount runs. With no pins it never wakes.
    pub(in crate::overlay) fn tend(&self) {
        let _ = self.store.scan();
        while !self.store.is_stopped() {
            let pause = self.pass_if_online();
            self.store.signals.pinning.wait(pause);
            std::thread::sleep(TICK);
        }
    }

    /// Returns how long it is until the next full pass, if there is to be one.
    fn pass_if_online(&self) -> Option<Duration> {
        let mut next_pass = self.next_pass.lock();
        let tops = self.pin_tops();
        if tops.is_empty() || !self.remote.is_online() || self.store.state().metadata().paused {
            *next_pass = Duration::ZERO;
            return None;
        }
        let began = self.store.clock.elapsed();
        let is_due = began >= *next_pass;
        if let Err(error) = self.pass(&tops, is_due) {
            tracing::warn!("cannot keep the pins current: {error}");
        }
        let now = self.store.clock.elapsed();
        if is_due {
            let by_fresh = self.store.settings.fresh * PASS_AFTER_FRESH;
            let by_cost = (now - began) * PASS_AFTER_COST;
            *next_pass = now + by_fresh.max(by_cost).max(LEAST_PAUSE);
        }
        Some(next_pass.saturating_sub(now))
    }

    /// Lists and fetches everything pinned, or only the directories in which something is known to
    /// have changed.
    pub(in crate::overlay) fn pass(&self, tops: &[Id], everything: bool) -> io::Result<()> {
        let changed: Vec<Id> = std::mem::take(&mut self.store.state().listings.pins_behind)
            .into_iter()
            .collect();
        let tops = if everything { tops } else { &changed };
        if everything {
            for id in tops {
                self.refresh_if_file(*id);
            }
        }
        let missing = self.survey(tops, Some(&Control::default()))?.missing;
        if everything || missing.files > 0 {
            *self.missing.lock() = missing;
        }
        if missing.files > 0 && self.space.disk_room()? >= missing.bytes {
            self.fetch_pinned(tops, Priority::Background, None)?;
        }
        Ok(())
    }

    /// A file that is pinned by itself is in no listing that a pass asks for.
    fn refresh_if_file(&self, id: Id) {
        let place = self
            .store
            .state()
            .tree()
            .get(id)
            .filter(|node| !node.is_dir())
            .and_then(Node::base_place)
            .cloned();
        if let Some(place) = place {
            let _ = self.fetcher.retry(|| self.lister.refresh_name(&place));
        }
    }

    /// Why pins that lack this many bytes would not fit, even with everything else evicted.
    fn misfit(&self, needed: u64) -> io::Result<Option<String>> {
        let size = |bytes: u64| format!("{:.1} MiB", bytes as f64 / f64::from(1 << 20));
        let room = self.space.disk_room()?;
        let cached = self.store.state().totals().cached_bytes;
        let fits_cache = self
            .store
            .settings
            .cache_size
            .is_none_or(|limit| cached + needed <= limit);
        if needed == 0 || (needed <= room && fits_cache) {
            return Ok(None);
        }
        let spare = AtomicU64::new(0);
        self.store.each_file(Id::ROOT, &|state, node| {
            if super::space::obstacle(state, &node).is_none() {
                spare.fetch_add(node.cached_bytes(), Ordering::Relaxed);
            }
            Ok(())
        })?;
        let spare = spare.into_inner();
        let in_cache = self
            .store
            .settings
            .cache_size
            .map(|limit| limit.saturating_sub(cached.saturating_sub(spare)));
        Ok(match in_cache {
            Some(left) if needed > left => Some(format!(
                "it will not fit: it needs {}, and cache-size leaves {}",
                size(needed),
                size(left)
            )),
            _ if needed > room + spare => Some(format!(
                "it will not fit: it needs {}, and the disk has {}",
                size(needed),
                size(room + spare)
            )),
            _ => None,
        })
    }
}

/// Picks from the pinned files in a pinned directory, or from the pinned file itself.
fn pick_pinned<T>(
    state: &mut MutexGuard<State>,
    id: Id,
    pick: impl Fn(&State, &Node) -> Option<T>,
) -> io::Result<Vec<T>> {
    State::pick_files(state, id, |state, node| {
        if node.pin == Some(false) {
            None
        } else {
            pick(state, node)
        }
    })
}

/// How much of the file has yet to be fetched, unless it is here.
fn missing_bytes(state: &State, node: &Node) -> Option<u64> {
    let is_missing = lacks_content(state, node);
    match node.cached {
        // A copy that is fetched again only because its stamp proves nothing is here all the same.
        Some(_) if node.base.as_ref().is_some_and(|base| base.unsettled) => None,
        Some(_) => is_missing.then_some(node.attrs.size),
        None => is_missing.then(|| node.attrs.size.saturating_sub(node.cached_bytes())),
    }
}
