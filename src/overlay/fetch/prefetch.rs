//! Fetching ahead of a program that walks a tree or reads its files in turn.
//!
//! A window covers what comes next in the walk, and each prefetch that is used widens it by two.
//! Those that are not used take up room, so prefetching stops when it misses.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use parking_lot::Mutex;

use super::Fetcher;
use super::jobs::{Job, Priority};
use crate::cache::{Node, Tree};
use crate::replaylog::State;
use crate::types::{Id, Kind};

const FIRST_WINDOW: usize = 8;
const WIDEST_WINDOW: usize = 192;
/// How many windows' worth of prefetches may be unused. A walk that enters a directory leaves the
/// rest for later.
const WINDOWS: usize = 4;
const SMALL: u64 = 256 << 10;
/// After this long without a sign of the program, the next one starts afresh.
const FORGET_AFTER: Duration = Duration::from_secs(3);
const REMEMBERED_DIRS: usize = 64;

#[derive(Default)]
pub struct Prefetches(Mutex<Trail>);

#[derive(Default)]
struct Trail {
    last: Duration,
    /// Directories that programs have listed, and the one in which a file last had to be fetched.
    listed: VecDeque<Id>,
    missed: Option<(Id, Id)>,
    /// It goes into subdirectories; it reads files.
    walks: bool,
    reads: bool,
    /// Where it is.
    at: Option<Id>,
    /// Apart, because a listing is used long after it was prefetched, and must not take the files'
    /// room meanwhile.
    dirs: Window,
    files: Window,
}

#[derive(Default)]
struct Window {
    /// Prefetches that have not been used.
    unused: BTreeSet<Id>,
    hits: usize,
    /// At so many hits it is time to look ahead again.
    due: usize,
}

impl Window {
    fn width(&self) -> usize {
        (FIRST_WINDOW + 2 * self.hits).min(WIDEST_WINDOW)
    }

    fn has_room(&self) -> bool {
        self.unused.len() < WINDOWS * self.width()
    }

    /// Says whether it was prefetched.
    fn meet(&mut self, id: Id) -> bool {
        let hit = self.unused.remove(&id);
        if hit {
            self.hits += 1;
        }
        hit
    }
}

/// A window during one look ahead.
struct Filling<'a> {
    window: &'a mut Window,
    /// Its unused prefetches that the walk has yet to reach.
    ahead: BTreeSet<Id>,
}

impl<'a> Filling<'a> {
    fn new(window: &'a mut Window) -> Self {
        Self {
            window,
            ahead: BTreeSet::new(),
        }
    }

    fn is_full(&self) -> bool {
        self.ahead.len() >= self.window.width()
    }

    /// Says whether the node is new to the window and has got a place in it.
    fn admit(&mut self, id: Id) -> bool {
        if self.is_full() || !self.window.has_room() {
            return false;
        }
        self.window.unused.insert(id)
    }

    fn pass(&mut self, id: Id) {
        if self.window.unused.contains(&id) {
            self.ahead.insert(id);
        }
    }

    fn finish(self) {
        self.window.due = self.window.hits + self.window.width() / 4;
    }
}

impl Trail {
    /// The directories that a walk at this node has yet to finish, each with the cookie to go on
    /// from. Innermost last.
    fn rest_of_walk(&self, tree: &Tree, at: &Node) -> Vec<(Id, u64)> {
        let after = |node: &Node| {
            node.place
                .as_ref()
                .map(|place| (place.parent, Tree::cookie(&place.name) + 1))
        };
        let is_in_walk = |(dir, _): &(Id, u64)| self.listed.contains(dir);
        let mut rest: Vec<_> = tree
            .lineage(at.id)
            .filter_map(after)
            .take_while(is_in_walk)
            .collect();
        if !self.walks {
            rest.truncate(1);
        }
        rest.reverse();
        if at.is_dir() {
            rest.push((at.id, 0));
        } else {
            // All of its own directory comes first, since not every program goes in our order.
            rest.push((at.parent(), 0));
            if let Some(next) = after(at) {
                rest.push(next);
            }
        }
        rest
    }
}

impl Fetcher {
    fn trail(&self) -> parking_lot::MutexGuard<'_, Trail> {
        let mut trail = self.prefetches.0.lock();
        let now = self.store.clock.elapsed();
        if now > trail.last + FORGET_AFTER {
            *trail = Trail::default();
        }
        trail.last = now;
        trail
    }

    /// A program begins to list a directory.
    pub(in crate::overlay) fn saw_listing(&self, state: &mut State, dir: &Node) {
        let mut trail = self.trail();
        if trail.listed.back() == Some(&dir.id) {
            return;
        }
        let hit = trail.dirs.meet(dir.id);
        if !dir.listed && trail.listed.contains(&dir.parent()) {
            trail.walks = true;
        }
        if trail.listed.len() == REMEMBERED_DIRS {
            // The directories above where it is are the last to go.
            let above =
                |id: &Id| *id == Id::ROOT || state.tree().lineage(dir.id).any(|up| up.id == *id);
            let oldest = trail.listed.iter().position(|id| !above(id)).unwrap_or(0);
            trail.listed.remove(oldest);
        }
        trail.listed.push_back(dir.id);
        if hit || !dir.listed {
            trail.at = Some(dir.id);
            if !hit || trail.dirs.hits >= trail.dirs.due {
                self.look_ahead(state, &mut trail);
            }
        }
    }

    /// A program opens a file.
    pub(in crate::overlay) fn saw_open(&self, state: &mut State, file: &Node) {
        let missed = file.cached.is_none() && file.attrs.size <= SMALL;
        if !missed && self.prefetches.0.lock().files.unused.is_empty() {
            return;
        }
        let mut trail = self.trail();
        let hit = trail.files.meet(file.id);
        if missed && !hit {
            // Two files of a directory that nobody has listed are two files that somebody asked for
            // by name.
            let again = trail.missed.is_some_and(|(dir, last)| {
                last != file.id && (trail.walks || dir == file.parent())
            });
            if again && trail.listed.contains(&file.parent()) {
                trail.reads = true;
            }
            trail.missed = Some((file.parent(), file.id));
        }
        if hit || missed {
            trail.at = Some(file.id);
            if !hit || trail.files.hits >= trail.files.due {
                self.look_ahead(state, &mut trail);
            }
        }
    }

    /// A directory has been listed, and there may be more to prefetch below it.
    pub(super) fn prefetch(&self, state: &mut State) {
        let mut trail = self.prefetches.0.lock();
        if self.store.clock.elapsed() < trail.last + FORGET_AFTER {
            self.look_ahead(state, &mut trail);
        }
    }

    /// Asks for what comes next, in the order in which a walk would meet it.
    fn look_ahead(&self, state: &State, trail: &mut Trail) {
        let Some(at) = trail.at.and_then(|id| state.tree().get(id)) else {
            return;
        };
        let wants_dirs = trail.walks && trail.dirs.has_room();
        let wants_files = trail.reads && trail.files.has_room();
        if !(wants_dirs || wants_files) || !self.may_prefetch(state) {
            return;
        }
        let mut rest = trail.rest_of_walk(state.tree(), at);
        let mut dirs = Filling::new(&mut trail.dirs);
        let mut files = Filling::new(&mut trail.files);
        for _ in 0..8 * WIDEST_WINDOW {
            let leading = if trail.reads { &files } else { &dirs };
            if leading.is_full() {
                break;
            }
            let Some((dir, from)) = rest.pop() else { break };
            let Some((cookie, node)) = state.tree().children_from(dir, from).next() else {
                continue;
            };
            rest.push((dir, cookie + 1));
            if trail.walks && node.is_dir() && node.listed && !trail.listed.contains(&node.id) {
                rest.push((node.id, 0));
            }
            let job = match node.kind {
                _ if node.id == at.id => None,
                Kind::Dir if trail.walks && !node.listed => Some(Job::List(node.id)),
                Kind::File if trail.reads && node.cached.is_none() && node.attrs.size <= SMALL => {
                    Some(Job::Whole(node.id))
                }
                _ => None,
            };
            let filling = if node.is_dir() { &mut dirs } else { &mut files };
            if let Some(job) = job
                && filling.admit(node.id)
            {
                self.want(job, Priority::Ahead);
            }
            filling.pass(node.id);
        }
        dirs.finish();
        files.finish();
    }

    fn may_prefetch(&self, state: &State) -> bool {
        let may_take = WIDEST_WINDOW as u64 * SMALL;
        let cached = state.totals().cached_bytes;
        let fits_cache = self
            .store
            .settings
            .cache_size
            .is_none_or(|limit| cached + may_take.min(limit / 2) <= limit);
        if state.metadata().paused || !self.remote.is_online() || !fits_cache {
            return false;
        }
        self.space.disk_room().is_ok_and(|room| room > may_take)
    }
}
