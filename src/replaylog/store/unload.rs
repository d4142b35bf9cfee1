//! Letting directories leave memory.

use parking_lot::MutexGuard;

use super::state::State;
use crate::cache::Node;
use crate::types::Id;

/// Below this many nodes, memory is not worth the cost of loading a directory again.
const TRIM_ABOVE: usize = 20_000;
/// Above this many, the kernel is asked to forget names, since each keeps its directory here.
const CROWDED_ABOVE: usize = 250_000;
/// The directories with the latest opens are not pruned, up to this many entries in all.
const RETAINED_ENTRIES: usize = CROWDED_ABOVE / 2;
/// A directory with more entries is never pruned: one listing could load it many times.
const LARGE_DIR: usize = 10_000;

impl State {
    fn is_crowded(&self) -> bool {
        self.tree().len() > CROWDED_ABOVE
    }

    pub(super) fn notify_if_crowded(&self) {
        if self.is_crowded() {
            self.signals.crowded.notify();
        }
    }

    /// Lets go of the directories that nobody uses and whose status files are current.
    pub(in crate::replaylog) fn trim_if_large(state: &mut MutexGuard<Self>) {
        if state.tree().len() <= TRIM_ABOVE {
            return;
        }
        let depth = |id| state.tree().lineage(id).count();
        let mut dirs = Vec::from_iter(state.listings.loaded().map(|id| (depth(id), id)));
        dirs.sort_unstable_by(|one, other| other.cmp(one));
        for (_, dir) in dirs {
            if state.may_unload(dir) {
                state.namespace.unload(dir);
                state.listings.unload(dir);
            }
            MutexGuard::bump(state);
        }
    }

    pub(super) fn prune_if_crowded(state: &mut MutexGuard<Self>) {
        if state.is_crowded() && state.open_files.can_prune() {
            Self::prune_kernel(state, RETAINED_ENTRIES);
        }
    }

    /// Asks the kernel to forget the names in the directories whose files were opened longest ago. It
    /// keeps those that a program uses, and a later trim frees the rest.
    pub fn prune_kernel(state: &mut MutexGuard<Self>, retained: usize) {
        let mut dirs = Vec::new();
        for dir in Vec::from_iter(state.listings.loaded()) {
            let count = state.tree().count_children(dir);
            if count <= LARGE_DIR && state.tree().pending_in(dir).next().is_none() {
                let used = state.tree().children(dir).map(|node| node.used).max();
                dirs.push((used, dir, count));
            }
            MutexGuard::bump(state);
        }
        dirs.sort_unstable();
        let mut newer = 0;
        for (_, dir, count) in dirs.into_iter().rev() {
            newer += count;
            if newer > retained {
                let inos = state.tree().children(dir).map(|node| node.ino);
                state.open_files.prune(inos);
                MutexGuard::bump(state);
            }
        }
    }

    fn may_unload(&self, dir: Id) -> bool {
        let tree = self.tree();
        let in_use = |node: &Node| {
            node.is_pending()
                || node.pin.is_some()
                || self.open_files.get(node.ino).is_some()
                || self.listings.dir(node.id).is_some()
                || self.listings.outdated.contains(&node.id)
                || tree.is_linked(node.ino)
                || (node.is_dir() && tree.claims_in(node.id).next().is_some())
        };
        self.listings.dir(dir).is_some_and(|dir| dir.visitors == 0)
            && !self.scheduler.is_held()
            && !self.journal.is_status_file_behind(dir)
            && tree.claims_in(dir).next().is_none()
            && !tree.children(dir).any(in_use)
    }
}
