//! Making room: `uncache`, and evicting the least recently used files.

use std::collections::BinaryHeap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

use crate::cache::Node;
use crate::overlay::{Error, Uncached};
use crate::remote::{Link, Remote};
use crate::replaylog::{By, Engine, State, Store};
use crate::types::{Id, Time, shown};

/// One search of the cache finds this many of the oldest files.
const CANDIDATES: usize = 20_000;
/// A file that has just been fetched for a program must still be there when that opens it.
const IN_USE: Duration = Duration::from_secs(1);
const LOOK_EVERY: Duration = Duration::from_millis(250);
/// How soon to look again when nothing could go, at the least.
const STUCK_FOR: Duration = Duration::from_secs(2);

const STUCK: &str = "the cache is over its limit, and all that is in it is pinned, unsent or open";

pub struct Space {
    pub(super) store: Arc<Store>,
    remote: Arc<Remote>,
    /// Oldest last.
    candidates: Mutex<Vec<(Time, PathBuf)>>,
    stuck: Mutex<bool>,
    /// History is over its size, and all that is in it is protected.
    pub history_over: Mutex<bool>,
    /// Unasked eviction writes it, and never waits to. So whoever needs the cache to stay as it is
    /// may read it, under any other lock.
    evictor: RwLock<Evictor>,
}

/// Takes content out of the cache.
struct Evictor(Arc<Store>);

impl Evictor {
    /// Evicts a file if it is still as `seen`, and `may_go`. What a snapshot or a landmark protects,
    /// or a colleague has replaced, moves into history.
    fn evict(&self, seen: &Node, may_go: fn(&State, &Node) -> bool) -> io::Result<bool> {
        let history = &self.0.history;
        let is_protected = seen
            .hash()
            .is_some_and(|hash| history.is_held(&hash).unwrap_or(true));
        let mut state = self.0.state();
        let Ok(node) = state.node(seen.id) else {
            return Ok(false);
        };
        let is_as_seen =
            node.hash() == seen.hash() && node.used == seen.used && node.place.is_some();
        if !is_as_seen || !may_go(&state, &node) || state.was_written_unseen(node.id)? {
            return Ok(false);
        }
        let is_outdated = state.listings.outdated.remove(&node.id);
        state.evict(node, is_outdated || is_protected)?;
        Ok(true)
    }
}

impl Space {
    pub(in crate::overlay) fn new(engine: &Engine) -> Self {
        Self {
            store: engine.store.clone(),
            remote: engine.remote.clone(),
            candidates: Mutex::default(),
            stuck: Mutex::default(),
            history_over: Mutex::default(),
            evictor: RwLock::new(Evictor(engine.store.clone())),
        }
    }

    /// Nothing is evicted unasked while the result lives.
    pub fn hold(&self) -> impl Drop + '_ {
        self.evictor.read()
    }

    pub fn warning(&self) -> Option<String> {
        self.stuck
            .lock()
            .then(|| format!("{STUCK}; unpin something, sync, or make room"))
    }

    /// Evicts every file at or below `top`, which is at `path`. It fails if any had to stay.
    pub(in crate::overlay) fn uncache(&self, top: &Node, path: &Path) -> Result<Uncached, Error> {
        self.store.await_close(top.ino);
        let freed = Mutex::new(Uncached::default());
        let stayed = Mutex::new(Vec::new());
        let walked = self.store.walk(top.id, 1, &|dir| {
            let going =
                State::pick_files(&mut self.store.state(), dir, |state, node| {
                    match obstacle(state, node) {
                        Some(why) if node.cached.is_some() || node.id == top.id => {
                            let path = state.tree().path(node.id);
                            stayed.lock().push(format!("{}: {why}", shown(&path)));
                            None
                        }
                        _ => {
                            (node.cached.is_some() || !node.ranges.is_empty()).then(|| node.clone())
                        }
                    }
                })?;
            for node in going {
                let may_go = |state: &State, node: &Node| {
                    node.cached.is_none() || obstacle(state, node).is_none()
                };
                if self.evictor.read().evict(&node, may_go)? {
                    let mut freed = freed.lock();
                    freed.files += 1;
                    freed.bytes += node.cached_bytes();
                }
            }
            Ok(true)
        });
        walked.map_err(|error| Error::at(path, error))?;
        match &stayed.into_inner()[..] {
            [] => Ok(freed.into_inner()),
            [only] => Err(Error::Failed(format!(
                "{only}, so it stays; anything else was freed. See `stashfs ls`"
            ))),
            [first, more @ ..] => Err(Error::Failed(format!(
                "{first}, so it stays, as do {} more; anything else was freed. See `stashfs ls`",
                more.len()
            ))),
        }
    }

    /// The share is held or being refilled, and may lack all that is clean here.
    pub fn may_be_only_copy(&self) -> bool {
        self.remote.link() == Link::Held || self.store.state().metadata().refilling
    }

    /// Bytes of the disk that the cache may still take.
    pub fn disk_room(&self) -> io::Result<u64> {
        self.disk_space()
            .map(|(free, least)| free.saturating_sub(least))
    }

    pub fn disk_free(&self) -> io::Result<u64> {
        self.disk_space().map(|(free, _)| free)
    }

    pub(in crate::overlay) fn disk_size(&self) -> io::Result<u64> {
        Ok(nix::sys::statvfs::fstatvfs(&self.store.home.dir)
            .map(|disk| disk.blocks() * disk.fragment_size())?)
    }

    pub(in crate::overlay) fn disk_shortage(&self) -> io::Result<u64> {
        self.disk_space()
            .map(|(free, least)| least.saturating_sub(free))
    }

    /// Bytes that are free, and that should be.
    fn disk_space(&self) -> io::Result<(u64, u64)> {
        let disk = nix::sys::statvfs::fstatvfs(&self.store.home.dir)?;
        let free = disk.blocks_available() * disk.fragment_size();
        let total = disk.blocks() * disk.fragment_size();
        Ok((
            free,
            self.store
                .settings
                .min_free
                .unwrap_or((total / 20).min(2 << 30)),
        ))
    }

    /// Bytes by which the cache is over a limit. With `margin`, over nine tenths of it, so that one
    /// search lasts.
    pub(super) fn excess(&self, margin: bool) -> io::Result<u64> {
        let (free, least) = self.disk_space()?;
        let cached = self.store.state().totals().cached_bytes;
        let slack = |limit: u64| if margin { limit / 10 } else { 0 };
        let over = self
            .store
            .settings
            .cache_size
            .map_or(0, |limit| cached.saturating_sub(limit - slack(limit)));
        Ok(over.max(least.saturating_add(slack(least)).saturating_sub(free)))
    }

    /// Evicts until the cache is within its limits, and says whether it is.
    pub(in crate::overlay) fn make_room(&self) -> io::Result<bool> {
        let mut candidates = self.candidates.lock();
        let mut searched = false;
        let mut young = false;
        let mut wanted = if self.excess(false)? > 0 {
            self.excess(true)?
        } else {
            0
        };
        while wanted > 0 && !self.may_be_only_copy() {
            let Some((used, path)) = candidates.pop() else {
                if searched {
                    break;
                }
                searched = true;
                *candidates = self.oldest()?;
                continue;
            };
            let Some(evictor) = self.evictor.try_write() else {
                return Ok(false);
            };
            let mut state = self.store.state();
            let Some(node) = state.find(&path)?.and_then(|id| state.node(id).ok()) else {
                continue;
            };
            drop(state);
            if used.distance(self.store.clock.now()) < IN_USE {
                young = true;
            }
            if !young && node.used == used && evictor.evict(&node, may_evict)? {
                wanted = wanted.saturating_sub(node.cached_bytes());
                if candidates.is_empty() {
                    // The search was of use to the last, so another may find more.
                    searched = false;
                }
            }
        }
        let fits = self.excess(false)? == 0;
        if !young {
            self.note_stuck(!fits)?;
        }
        Ok(fits)
    }

    /// Getting stuck is an event. Staying stuck is not.
    fn note_stuck(&self, is_stuck: bool) -> io::Result<()> {
        let was_stuck = std::mem::replace(&mut *self.stuck.lock(), is_stuck);
        if is_stuck && !was_stuck {
            let mut state = self.store.state();
            let event = state.event("space", Path::new(""), STUCK);
            state.commit(By::Us, vec![event])?;
        }
        Ok(())
    }

    fn oldest(&self) -> io::Result<Vec<(Time, PathBuf)>> {
        let oldest = Mutex::new(BinaryHeap::<(Time, PathBuf)>::new());
        self.store.each_file(Id::ROOT, &|state, node| {
            let mut oldest = oldest.lock();
            let is_old = oldest.len() < CANDIDATES
                || oldest.peek().is_some_and(|(newest, _)| node.used < *newest);
            if is_old && may_evict(state, &node) {
                oldest.push((node.used, state.tree().path(node.id)));
                if oldest.len() > CANDIDATES {
                    oldest.pop();
                }
            }
            Ok(())
        })?;
        Ok(oldest
            .into_inner()
            .into_sorted_vec()
            .into_iter()
            .rev()
            .collect())
    }

    /// Watches the limits for as long as the mount runs. It wakes only when the cache has changed.
    pub(in crate::overlay) fn tend(&self) {
        let mut pause = STUCK_FOR;
        let mut cleaned = None;
        while !self.store.is_stopped() {
            let began = self.store.clock.elapsed();
            let fits = self
                .make_room()
                .inspect_err(|error| tracing::warn!("cannot make room: {error}"))
                .unwrap_or(false);
            let clean = self
                .clean_if_due(&mut cleaned)
                .inspect_err(|error| tracing::warn!("cannot clean history: {error}"));
            let fits = fits && clean.unwrap_or(true);
            // Searching a large cache in vain must not keep a core busy.
            std::thread::sleep(if fits {
                LOOK_EVERY
            } else {
                LOOK_EVERY.max(10 * (self.store.clock.elapsed() - began))
            });
            let notified = self.store.signals.growing.wait((!fits).then_some(pause));
            pause = if notified {
                STUCK_FOR
            } else {
                (2 * pause).min(Duration::from_secs(3600))
            };
        }
    }
}

/// Why a file's content may not leave the cache.
pub fn obstacle(state: &State, node: &Node) -> Option<&'static str> {
    let unsent = node.base.is_none() || node.is_edited() || node.conflict.is_some();
    if unsent || node.is_pending() || state.tree().names(node.ino).any(Node::is_pending) {
        Some("the share does not have it as it is here")
    } else if state.tree().is_pinned(node.id) {
        Some("it is pinned")
    } else if state.open_files.has_writers(node.ino) {
        Some("it is open for writing")
    } else {
        None
    }
}

fn may_evict(state: &State, node: &Node) -> bool {
    node.cached_bytes() > 0
        && !state.open_files.is_open(node.ino)
        && obstacle(state, node).is_none()
}
