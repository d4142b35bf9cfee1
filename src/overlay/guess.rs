//! Fetching ahead of a program that walks a tree or reads its files in turn.
//!
//! Each guess that is used allows two more, and each that is not takes up room. So guessing stops when it misses.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use parking_lot::Mutex;

use super::Overlay;
use super::jobs::{Job, Priority};
use crate::cache::{Node, Tree};
use crate::replaylog::State;
use crate::types::{Id, Kind};

const FIRST_WINDOW: usize = 8;
const WIDEST_WINDOW: usize = 192;
const SMALL: u64 = 256 << 10;
/// After this long without a sign of the program, the next one starts afresh.
const FORGET_AFTER: Duration = Duration::from_secs(3);
const REMEMBERED_DIRS: usize = 64;

#[derive(Default)]
pub struct Guesses(Mutex<Trail>);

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
    /// Guesses that have not been used.
    unused: BTreeSet<Id>,
    hits: usize,
}

impl Trail {
    fn window(&self) -> usize {
        (FIRST_WINDOW + 2 * self.hits).min(WIDEST_WINDOW)
    }
}

impl Overlay {
    fn trail(&self) -> parking_lot::MutexGuard<'_, Trail> {
        let (mut trail, now) = (self.guesses.0.lock(), self.clock.elapsed());
        if now > trail.last + FORGET_AFTER {
            *trail = Trail::default();
        }
        trail.last = now;
        trail
    }

    /// A program begins to list a directory.
    pub(super) fn saw_listing(&self, state: &mut State, dir: &Node) {
        let mut trail = self.trail();
        if trail.listed.back() == Some(&dir.id) {
            return;
        }
        let hit = trail.unused.remove(&dir.id);
        trail.walks |= !dir.listed && trail.listed.contains(&dir.parent());
        if trail.listed.len() == REMEMBERED_DIRS {
            // The directories above where it is are the last to go.
            let above = |id: &Id| *id == Id::ROOT || state.tree.lineage(dir.id).any(|up| up.id == *id);
            let oldest = trail.listed.iter().position(|id| !above(id)).unwrap_or(0);
            trail.listed.remove(oldest);
        }
        trail.listed.push_back(dir.id);
        self.follow(state, &mut trail, dir.id, hit, !dir.listed);
    }

    /// A program opens a file.
    pub(super) fn saw_open(&self, state: &mut State, file: &Node) {
        let missed = file.cached.is_none() && file.attrs.size <= SMALL;
        if !missed && self.guesses.0.lock().unused.is_empty() {
            return;
        }
        let mut trail = self.trail();
        let hit = trail.unused.remove(&file.id);
        if missed && !hit {
            // Two files of a directory that nobody has listed are two files that somebody asked for by name.
            let again =
                trail.missed.is_some_and(|(dir, last)| last != file.id && (trail.walks || dir == file.parent()));
            trail.reads |= again && trail.listed.contains(&file.parent());
            trail.missed = Some((file.parent(), file.id));
        }
        self.follow(state, &mut trail, file.id, hit, missed);
    }

    fn follow(&self, state: &mut State, trail: &mut Trail, at: Id, hit: bool, missed: bool) {
        trail.hits += usize::from(hit);
        if hit || missed {
            trail.at = Some(at);
            if trail.unused.len() <= trail.window() / 4 * 3 {
                self.guess(state, trail);
            }
        }
    }

    /// A directory has been listed, and there may be more to guess below it.
    pub(super) fn guess_on(&self, state: &mut State) {
        let mut trail = self.guesses.0.lock();
        if self.clock.elapsed() < trail.last + FORGET_AFTER {
            self.guess(state, &mut trail);
        }
    }

    /// Asks for what comes next, in the order in which a walk would meet it.
    fn guess(&self, state: &mut State, trail: &mut Trail) {
        let Some(at) = trail.at.and_then(|id| state.tree.get(id)).filter(|_| trail.walks || trail.reads) else {
            return;
        };
        let may_take = WIDEST_WINDOW as u64 * SMALL;
        let fits =
            self.settings.cache_size.is_none_or(|limit| state.totals.cached_bytes + may_take.min(limit / 2) <= limit);
        if state.facts.paused || !self.is_online() || !fits || !self.disk_room().is_ok_and(|room| room > may_take) {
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
        let mut allowance = 8 * WIDEST_WINDOW;
        while let Some((dir, from)) = rest.pop().filter(|_| allowance > 0 && trail.unused.len() < trail.window()) {
            allowance -= 1;
            let Some((cookie, node)) = state.tree.children_from(dir, from).next() else { continue };
            rest.push((dir, cookie + 1));
            let job = match node.kind {
                Kind::Dir if trail.walks && !trail.listed.contains(&node.id) && node.listed => {
                    rest.push((node.id, 0));
                    continue;
                }
                Kind::Dir if trail.walks && !node.listed => Job::List(node.id),
                Kind::File if trail.reads && node.cached.is_none() && node.attrs.size <= SMALL => Job::Whole(node.id),
                _ => continue,
            };
            if Some(node.id) != trail.at && trail.unused.insert(node.id) {
                self.want(job, Priority::Ahead);
            }
        }
    }
}
