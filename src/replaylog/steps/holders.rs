//! A version on the share that ours descends from, but that was moved here and never given up.
//!
//! It may be replaced under its old name only while the file that it was moved to still has it.

use super::Fault;
use crate::cache::{Base, Node};
use crate::replaylog::engine::Engine;

impl Engine {
    /// Whether what the share shows in a node's place may be all that is left of another file of this device.
    pub(super) fn is_last_of_another(&self, node: &Node, shown: &Base) -> Result<bool, Fault> {
        let Some(hash) = shown.hash.filter(|_| shown.stamp.size > 0) else { return Ok(false) };
        let mut is_last = false;
        for (id, version) in self.history.last_holders(&hash, shown.stamp.mtime).map_err(std::io::Error::from)? {
            let holder = self.state().node(id).ok().filter(|holder| holder.id != node.id && holder.place.is_some());
            let Some(holder) = holder else { continue };
            let is_based = holder.base.as_ref().is_some_and(|base| base.hash == Some(hash));
            match (holder.hash().is_some_and(|own| own != hash) && holder.is_edited(), &holder.base) {
                (true, _) => {}
                (false, Some(base)) if is_based => {
                    let stat = self.path_of(&base.place).map(|path| self.remote.stat(&path)).transpose()?.flatten();
                    if stat.is_some_and(|stat| stat.stamp.rounds_to(base.stamp)) {
                        return Ok(false);
                    }
                    is_last = true;
                }
                _ if holder.hash() == Some(hash) => return Ok(false),
                _ => {
                    let ancestry = |id| self.history.ancestry(id).map_err(std::io::Error::from);
                    is_last |= ancestry(holder.version)?.has_only_lost(&ancestry(Some(version))?);
                }
            }
        }
        Ok(is_last)
    }
}
