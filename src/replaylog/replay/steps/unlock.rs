//! Opening a read-only directory on the share for the changes that were made while it was open here.
//!
//! Only the net change of a mode is pending, so `chmod u+w`, a change and `chmod u-w` leave nothing
//! that says when to open it. Nothing is logged: the directory's own step comes after those of its
//! entries, and sets the mode that the mount shows or removes it.

use super::{Context, Fault};
use crate::cache::Node;
use crate::remote::{self, Meta};
use crate::replaylog::plan::locked::{self, OPEN};
use crate::types::Kind;

impl Context {
    /// Call before a step makes, renames or removes the node's name.
    pub(super) fn unlock_dirs(&self, node: &Node) -> Result<(), Fault> {
        let paths: Vec<_> = {
            let state = self.state();
            let dirs = locked::to_unlock(state.tree(), node).into_iter();
            dirs.filter_map(|id| state.tree().share_path(id)).collect()
        };
        for path in paths {
            let stat = self.remote.stat(&path)?;
            let is_locked =
                |stat: &remote::Stat| stat.kind == Kind::Dir && locked::is_locked(stat.mode);
            let Some(stat) = stat.filter(is_locked) else {
                continue;
            };
            // The pending mode is what locks it again.
            self.store.durable.sync()?;
            let meta = Meta {
                mode: Some(stat.mode | OPEN),
                ..Meta::default()
            };
            match self.remote.set_meta(&path, &meta) {
                // The step itself shows whether that matters.
                Ok(_) | Err(remote::Error::Refused(_)) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }
}
