//! `write=through`: while online, a call returns once the share has its change.

use std::time::Duration;

use nix::errno::Errno;

use super::wait::is_being_ended;
use crate::overlay::Overlay;
use crate::types::Id;

const POLL: Duration = Duration::from_millis(2);

impl Overlay {
    /// Sends what programs have just changed, apart from files that are still being written, and
    /// `closing`. Only a close can tell of a refusal: any other call has had its effect here, and
    /// returns success.
    pub(in crate::overlay) fn write_through(
        &self,
        closing: Option<Id>,
        caller: Option<u32>,
    ) -> Result<(), Errno> {
        let mut state = self.state();
        let closed: Vec<Id> = closing
            .iter()
            .flat_map(|ino| state.tree().names(*ino))
            .map(|node| node.id)
            .collect();
        let ids = state.expedite_recent(&closed);
        drop(state);
        for round in 0.. {
            if !self.store.has_threads() {
                self.engine.run_ready();
            }
            let is_unsent = self.state().is_urgent(&ids);
            if !is_unsent || !self.remote.is_online() || !self.store.has_threads() {
                break;
            }
            if round % 50 == 49 && caller.is_some_and(is_being_ended) {
                return Ok(());
            }
            std::thread::sleep(POLL);
        }
        let state = self.state();
        let refused = |id: &Id| {
            state
                .tree()
                .get(*id)
                .is_some_and(|node| node.problem.is_some() && !node.is_in_doubt())
        };
        if closed.iter().any(refused) {
            Err(Errno::EIO)
        } else {
            Ok(())
        }
    }
}
