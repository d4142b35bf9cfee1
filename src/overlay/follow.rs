//! `tail -f`: asking the share about a file that a program holds open and waits on.
//!
//! Such a program walks no path, and the kernel answers its `fstat` from memory. So the attributes of
//! a file that stays open are invalidated. If the kernel then asks for them, somebody is watching,
//! and the share is asked. A file that is merely open costs the link nothing.

use std::time::Duration;

use super::Overlay;
use super::fetch::jobs::{Job, Priority};
use crate::cache::Node;
use crate::replaylog::State;
use crate::types::Id;

const EVERY: Duration = Duration::from_secs(1);
/// A file with an older time is taken to be finished, where nothing shows who waits on it.
const RECENT: Duration = Duration::from_secs(3600);

impl Overlay {
    /// It wakes only while files are open for reading, or a growing file's version is to be closed.
    pub(super) fn tend_followers(&self) {
        while !self.store.is_stopped() {
            let newest = self.handles.newest();
            std::thread::sleep(EVERY);
            let any = self.prompt_followers(newest);
            let next = self.state().close_versions(false);
            if !any {
                self.store.signals.following.wait(next.unwrap_or(None));
            }
        }
    }

    /// Has the kernel ask again about what is read through handles up to `newest`. Returns whether
    /// there are any.
    pub(super) fn prompt_followers(&self, newest: u64) -> bool {
        let readers = self.handles.readers(newest);
        let state = &mut *self.state();
        for &(ino, is_passed) in &readers {
            let Some(node) = followed(state, ino) else {
                continue;
            };
            // A read at the end of a file that is passed through never comes to us.
            let is_live = node.attrs.mtime.distance(self.clock.now()) < RECENT;
            if is_passed && (is_live || state.is_growing(node)) {
                self.look_for_growth(state, ino);
            }
            if let Some(held) = state.open_files.get_mut(ino)
                && !held.is_prompted
            {
                held.is_prompted = true;
                state.open_files.invalidate_attributes(ino);
            }
        }
        !readers.is_empty()
    }

    /// The kernel has asked for a file's attributes.
    pub(super) fn note_getattr(&self, ino: Id) {
        let state = &mut *self.state();
        if let Some(held) = state.open_files.get_mut(ino)
            && std::mem::take(&mut held.is_prompted)
            && held.opens > 0
        {
            self.look_for_growth(state, ino);
        }
    }

    fn look_for_growth(&self, state: &mut State, ino: Id) {
        let Some(node) = followed(state, ino) else {
            return;
        };
        let id = node.id;
        let pause = if state.is_growing(node) {
            EVERY / 2
        } else {
            self.settings.fresh
        };
        let now = self.clock.elapsed();
        if let Some(held) = state.open_files.get_mut(ino)
            && held.looked.is_none_or(|looked| looked + pause <= now)
            && self.remote.is_online()
        {
            held.looked = Some(now);
            self.fetcher.want(Job::Follow(id), Priority::Ahead);
        }
    }
}

/// The node, if it takes on what the share has.
fn followed(state: &State, ino: Id) -> Option<&Node> {
    let node = state.tree().first_name(ino)?;
    let is_clean = node.base.is_some() && !node.is_pending() && !node.is_edited();
    (is_clean && !state.open_files.has_writers(ino)).then_some(node)
}
