//! Fetching ahead of a program that walks a tree or reads its files in turn.
//!
//! A window covers what comes next in the walk, and each guess that is used widens it by two. Guesses that are not used
//! take up room, so guessing stops when it misses.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use parking_lot::Mutex;

use super::jobs::{Job, Priority};
use crate::cache::{Node, Tree};
use crate::overlay::Overlay;
use crate::replaylog::State;
use crate::types::{Id, Kind};

const FIRST_WINDOW: usize = 8;
const WIDEST_WINDOW: usize = 192;
/// How many windows' worth of guesses may be unused. A walk that turns into a directory leaves those beyond it for later.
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
    /// Apart, because a listing is used long after it was guessed, and must not keep files from being guessed meanwhile.
    dirs: Window,
    files: Window,
}

#[derive(Default)]
struct Window {
    /// Guesses that have not been used.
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

    /// Says whether it was a guess.
    fn meet(&mut self, id: Id) -> bool {
        let hit = self.unused.remove(&id);
        self.hits += usize::from(hit);
        hit
    }
}

impl Overlay {
    fn trail(&self) -> parking_lot::MutexGuard<'_, Trail> {
        let (mut trail, now) = (self.prefetches.0.lock(), self.clock.elapsed());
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
        trail.walks |= !dir.listed && trail.listed.contains(&dir.parent());
        if trail.listed.len() == REMEMBERED_DIRS {
            // The directories above where it is are the last to go.
            let above = |id: &Id| *id == Id::ROOT || state.tree.lineage(dir.id).any(|up| up.id == *id);
            let oldest = trail.listed.iter().position(|id| !above(id)).unwrap_or(0);
            trail.listed.remove(oldest);
        }
        trail.listed.push_back(dir.id);
        if hit || !dir.listed {
            trail.at = Some(dir.id);
            if !hit || trail.dirs.hits >= trail.dirs.due {
                self.guess(state, &mut trail);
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
            // Two files of a directory that nobody has listed are two files that somebody asked for by name.
            let again =
                trail.missed.is_some_and(|(dir, last)| last != file.id && (trail.walks || dir == file.parent()));
            trail.reads |= again && trail.listed.contains(&file.parent());
            trail.missed = Some((file.parent(), file.id));
        }
        if hit || missed {
            trail.at = Some(file.id);
            if !hit || trail.files.hits >= trail.files.due {
                self.guess(state, &mut trail);
            }
        }
    }

    /// A directory has been listed, and there may be more to guess below it.
    pub(super) fn prefetch(&self, state: &mut State) {
        let mut trail = self.prefetches.0.lock();
        if self.clock.elapsed() < trail.last + FORGET_AFTER {
            self.guess(state, &mut trail);
        }
    }

    /// Asks for what comes next, in the order in which a walk would meet it.
    fn guess(&self, state: &mut State, trail: &mut Trail) {
        let Some(at) = trail
            .at
            .and_then(|id| state.tree.get(id))
            .filter(|_| (trail.walks && trail.dirs.has_room()) || (trail.reads && trail.files.has_room()))
        else {
            return;
        };
        let may_take = WIDEST_WINDOW as u64 * SMALL;
        let fits =
            self.settings.cache_size.is_none_or(|limit| state.totals.cached_bytes + may_take.min(limit / 2) <= limit);
        if state.metadata.paused || !self.is_online() || !fits || !self.disk_room().is_ok_and(|room| room > may_take) {
            return;
        }
        let after = |node: &Node| node.place.as_ref().map(|place| (place.parent, Tree::cookie(&place.name) + 1));
        // Innermost last. The rest of its own directory comes first, since not every program goes in our order.
        let within = |(dir, _): &(Id, u64)| trail.listed.contains(dir);
        let mut rest: Vec<_> = state.tree.lineage(at.id).filter_map(after).take_while(within).collect();
        rest.truncate(if trail.walks { usize::MAX } else { 1 });
        rest.reverse();
        rest.extend(if at.is_dir() {
            vec![(at.id, 0)]
        } else {
            [(at.parent(), 0)].into_iter().chain(after(at)).collect()
        });
        let Trail { listed, walks, reads, dirs, files, .. } = trail;
        // Each window with the guesses that lie ahead in it.
        let mut windows = [dirs, files].map(|window| (window, BTreeSet::new()));
        for _ in 0..8 * WIDEST_WINDOW {
            let (leading, ahead) = &windows[usize::from(*reads)];
            let Some((dir, from)) = rest.pop().filter(|_| ahead.len() < leading.width()) else { break };
            let Some((cookie, node)) = state.tree.children_from(dir, from).next() else { continue };
            rest.push((dir, cookie + 1));
            let job = match node.kind {
                Kind::Dir if *walks && !node.listed => Some(Job::List(node.id)),
                Kind::File if *reads && node.cached.is_none() && node.attrs.size <= SMALL => Some(Job::Whole(node.id)),
                _ => None,
            };
            rest.extend((node.is_dir() && *walks && node.listed && !listed.contains(&node.id)).then_some((node.id, 0)));
            let (window, ahead) = &mut windows[usize::from(!node.is_dir())];
            if let Some(job) = job.filter(|_| node.id != at.id && ahead.len() < window.width() && window.has_room())
                && window.unused.insert(node.id)
            {
                self.want(job, Priority::Ahead);
            }
            ahead.extend(window.unused.get(&node.id).copied());
        }
        windows.into_iter().for_each(|(window, _)| window.due = window.hits + window.width() / 4);
    }
}
