//! Visiting a tree of directories, several at a time, while it is in use.

use std::io;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::state::State;
use crate::cache::Node;
use crate::replaylog::store::Store;
use crate::types::{Id, Time};

/// Does the work for one directory, and says whether to go on below it.
pub type Visit<'a> = &'a (dyn Fn(Id) -> io::Result<bool> + Sync);

/// A walk of no more directories than this never waits for memory to be freed.
const SHORT_WALK_DIRS: u64 = 16;

#[derive(Default)]
struct Walk {
    /// Each is held, so that it stays in memory until its turn.
    waiting: Vec<Id>,
    visiting: usize,
    threads: usize,
    visited: u64,
    failure: Option<io::Error>,
}

struct Walker<'a> {
    store: &'a Store,
    visit: Visit<'a>,
    width: usize,
    walk: Mutex<Walk>,
    changed: Condvar,
}

impl Store {
    /// Brings a node into memory, if it still exists. History knows the way to it.
    pub fn recall(&self, id: Id) -> io::Result<()> {
        let mut above = Vec::new();
        let mut next = id;
        while self.state().tree().get(next).is_none() {
            match self
                .history
                .node_at(next, Time(i64::MAX - 1))?
                .map(|entry| entry.look.parent)
            {
                Some(parent) if !above.contains(&parent) => next = parent,
                _ => return Ok(()),
            }
            above.push(next);
        }
        for dir in above.into_iter().rev() {
            State::load_yielding(&mut self.state(), dir)?;
        }
        Ok(())
    }

    /// Visits `top` and the directories below it. A failure ends only its own branch, and the first
    /// is returned.
    pub fn walk(&self, top: Id, width: usize, visit: Visit) -> io::Result<()> {
        self.walk_all(&[top], width, visit)
    }

    /// Visits every known file at or below `top`, under the lock.
    pub fn each_file(
        &self,
        top: Id,
        visit: &(dyn Fn(&mut State, Node) -> io::Result<()> + Sync),
    ) -> io::Result<()> {
        self.walk(top, 1, &|dir| {
            State::each_file_in(&mut self.state(), dir, visit)?;
            Ok(true)
        })
    }

    pub fn walk_all(&self, tops: &[Id], width: usize, visit: Visit) -> io::Result<()> {
        for top in tops {
            self.state().open_files.hold(*top);
        }
        let walk = Mutex::new(Walk {
            waiting: tops.to_vec(),
            threads: 1,
            ..Walk::default()
        });
        let width = if self.has_threads() { width } else { 1 };
        let walker = Walker {
            store: self,
            visit,
            width,
            walk,
            changed: Condvar::new(),
        };
        std::thread::scope(|scope| walker.work(scope));
        walker.walk.into_inner().failure.map_or(Ok(()), Err)
    }
}

impl Walker<'_> {
    fn work<'scope>(&'scope self, scope: &'scope std::thread::Scope<'scope, '_>) {
        let mut walk = self.walk.lock();
        loop {
            let Some(dir) = walk.waiting.pop() else {
                if walk.visiting == 0 {
                    return;
                }
                self.changed.wait(&mut walk);
                continue;
            };
            walk.visiting += 1;
            walk.visited += 1;
            let all_are_busy = walk.visiting == walk.threads;
            if !walk.waiting.is_empty() && all_are_busy && walk.threads < self.width {
                let spawned = std::thread::Builder::new().spawn_scoped(scope, || self.work(scope));
                if spawned.is_ok() {
                    walk.threads += 1;
                }
            }
            let is_long = walk.visited > SHORT_WALK_DIRS;
            match MutexGuard::unlocked(&mut walk, || self.step(dir, is_long)) {
                Ok(below) => walk.waiting.extend(below),
                Err(error) => {
                    walk.failure.get_or_insert(error);
                }
            }
            walk.visiting -= 1;
            self.changed.notify_all();
        }
    }

    fn step(&self, dir: Id, is_long: bool) -> io::Result<Vec<Id>> {
        if is_long {
            self.store.keep_memory_down();
        }
        let entered = {
            let mut state = self.store.state();
            let loaded = if self.store.is_stopped() {
                Err(nix::Error::ESHUTDOWN.into())
            } else {
                State::load_yielding(&mut state, dir)
            };
            state.listings.enter(dir);
            loaded
        };
        let deeper = entered.and_then(|()| (self.visit)(dir));
        self.store.keep_history_abreast();
        let mut state = self.store.state();
        state.listings.leave(dir);
        state.open_files.forget(dir, 1);
        if !deeper? {
            return Ok(Vec::new());
        }
        let below =
            State::pick_entries(&mut state, dir, |_, node| node.is_dir().then_some(node.id))?;

        for id in &below {
            state.open_files.hold(*id);
        }

        // Background walks must not starve the programs that wait for the lock.
        MutexGuard::unlock_fair(state);
        Ok(below)
    }
}
