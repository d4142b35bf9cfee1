//! A lock file says who has a document open now. Where it meets somebody else's, theirs stands.

use super::{Context, Done, Outcome};
use crate::cache::Node;
use crate::replaylog::store::state::By;

impl Context {
    /// Ours stays on this device for its program to remove, which then leaves theirs alone.
    pub(super) fn yield_lock(&self, planned: &Node) -> Done {
        self.abandon(planned)?;
        let (mut state, node) = self.confirm(planned)?;
        if node.is_displaced() {
            // It is sent as a new file from here on, and so comes back to this.
            state.split(node)?;
            return Ok(Outcome::Learned);
        }
        let ours = Node {
            base: None,
            local: true,
            conflict: None,
            ..node
        };
        state.expire(ours.parent());
        state.put(By::Us, ours)?;
        Ok(Outcome::Learned)
    }
}
