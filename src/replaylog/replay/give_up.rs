//! Giving up a change that has not been sent.

use std::io;

use super::resolve::refusal;
use crate::cache::{Intent, Node, ProblemKind, Theirs};
use crate::replaylog::store::Store;
use crate::replaylog::store::state::{By, State};
use crate::types::Id;

impl Store {
    /// Gives up the change that is a problem, and says what became of the file.
    pub fn skip(&self, id: Id) -> io::Result<&'static str> {
        // A new file stays, unless it is torn.
        if self
            .state()
            .tree()
            .get(id)
            .is_some_and(|node| node.base.is_some() || node.is_in_doubt())
        {
            self.secure(id)?;
        }
        let mut state = self.state();
        let mut node = state.node(id)?;
        if node.problem.is_none() || state.is_running(id) {
            return Err(refusal(
                "it is not a problem; `stashfs problems` lists what is",
            ));
        }
        let torn = node.has_problem(ProblemKind::TornByPowerLoss);
        node.problem = None;
        node.conflict = None;
        node.stale = None;
        // Should the change have landed after all, the next listing shows it. A torn file's rename
        // still stands.
        if !torn || matches!(node.intent.as_deref(), Some(Intent::Write { .. })) {
            node.intent = None;
        }
        let event = state.event_on("skipped", id, "the change was given up");
        let outcome = state.give_up_change(node, torn)?;
        state.commit(By::Us, vec![event])?;
        Ok(outcome)
    }
}

impl State {
    /// Says what became of the file.
    fn give_up_change(&mut self, mut node: Node, torn: bool) -> io::Result<&'static str> {
        let id = node.id;
        let outcome = match node.base.clone() {
            Some(base) if node.place.is_none() => {
                let theirs = Theirs {
                    kind: node.kind,
                    target: node.target.clone(),
                    base,
                };
                self.reappear(node, theirs, Vec::new())?;
                "it stays on the share, and shows here again"
            }
            Some(base) if node.is_displaced() && !torn => {
                self.move_back(node, base.place)?;
                "it has its old name again"
            }
            Some(_) if node.is_edited() && node.target.is_none() => {
                self.check_replaceable(id)?;
                self.evict(node, true)?;
                "the share's version shows again; this device's is in `stashfs log`"
            }
            Some(base) if node.is_edited() => {
                self.remove(By::Us, Node { base: None, ..node }, Vec::new())?;
                self.expire(base.place.parent);
                "the share's link shows again"
            }
            Some(base) => {
                node.attrs.mode = base.mode;
                node.attrs.uid = base.uid;
                node.attrs.gid = base.gid;
                self.put(
                    By::Us,
                    Node {
                        touched: Default::default(),
                        ..node
                    },
                )?;
                "its attributes are the share's again"
            }
            None if torn => {
                self.check_replaceable(id)?;
                self.expire(node.parent());
                self.remove(By::Us, node, Vec::new())?;
                "it is removed here; what was left of it is in `stashfs log`"
            }
            None => {
                self.return_moved_in(id)?;
                self.set_local(node, true)?;
                "it stays on this device only, until it is renamed"
            }
        };
        Ok(outcome)
    }
}
