//! Taking in a change that the share shows of a clean node.

use std::io;

use crate::cache::{Base, Node, Theirs};
use crate::history::Origin;
use crate::replaylog::log::record::Item;
use crate::replaylog::store::listings::ListingEpoch;
use crate::replaylog::store::state::{By, State};
use crate::types::Kind;

impl State {
    /// A clean node differs from what the share has.
    pub(super) fn update(
        &mut self,
        mut node: Node,
        theirs: Theirs,
        epoch: ListingEpoch,
        items: &mut Vec<Item>,
    ) -> io::Result<()> {
        let Some(old) = node.base.clone() else {
            return Ok(());
        };
        let mut new = theirs.base;
        let moved = old.stamp != new.stamp;
        let is_in_doubt = old.is_to_be_read_again(node.attrs.ctime, self.clock.now());
        if node.cached.is_some() && (moved || is_in_doubt) {
            // The old copy stays until the new one is whole.
            self.listings.outdate(node.id);
        }
        // A listing from the share's cache can show a growing file shorter than it was last read.
        let may_have_grown = new.stamp.size > old.stamp.size || old.grown;
        if moved && may_have_grown && !node.ranges.is_empty() && !node.is_pending() {
            // Its ranges stay until they have been compared.
            self.listings.outdate(node.id);
        } else if node.kind == Kind::File && node.cached.is_none() && moved {
            self.commit(By::Us, std::mem::take(items))?;
            if self.admit_database_change(&new.place, new.stamp.size)? {
                self.outdate(node, new)?;
            }
            return Ok(());
        }
        let before = node.clone();
        if node.kind == Kind::File {
            // A hash that rests on samples stays in doubt after its content is evicted.
            let has_content = node.cached.is_some() || !node.ranges.is_empty() || old.grown;
            let unsettled = old.unsettled && (has_content || new.unsettled);
            node.rebase(Base {
                mode: new.mode,
                uid: new.uid,
                gid: new.gid,
                granted: new.granted,
                unsettled,
                ..old
            });
        } else {
            // Sending an entry gives its directory a new time on the share, for a change that
            // programs saw long ago.
            let acting = self
                .tree()
                .pending_in(node.id)
                .any(|entry| entry.intent.is_some());
            if moved && !self.listings.take_echo(epoch, node.id, acting) && !node.touched.mtime {
                node.attrs.size = new.stamp.size;
                node.attrs.mtime = new.stamp.mtime;
            }
            // The share hides the link's target. The one known here holds while the stamp does.
            if node.target.is_some() && theirs.target.is_none() {
                if moved {
                    self.disk().remove(&node)?;
                    self.part_from_content(&mut node);
                    node.target = None;
                } else {
                    new.hash = old.hash;
                }
            }
            if old.hash != new.hash
                && let Some(target) = theirs.target
                && let Some(place) = node.place.clone()
            {
                self.disk().symlink(&place, &target)?;
                node.target = Some(target);
                self.part_from_content(&mut node);
            }
            node.rebase(new);
        }
        if node.attrs != before.attrs {
            node.attrs.ctime = self.clock.now();
        }
        if node != before {
            items.push(node.into());
        }
        Ok(())
    }

    /// A file that is not cached has a new version on the share. What was fetched of the old one is
    /// dropped.
    pub fn outdate(&mut self, mut node: Node, mut base: Base) -> io::Result<()> {
        let is_longer = base.stamp.size > node.attrs.size;
        let mut items = if is_longer {
            self.version_of_append(&node, &mut base)
        } else {
            let version = self.version(None, base.stamp, Origin::Share, &[node.version]);
            base.version = Some(version.id);
            let event = self.event_on("updated", node.id, "on the share");
            vec![Item::Version(node.id, version), event]
        };
        node.stale = self.stale_after(&node);
        self.part_from_content(&mut node);
        node.rebase(base);
        node.uncache();
        node.attrs.ctime = self.clock.now();
        node.touched.mtime = false;
        items.push(node.into());
        self.commit(By::Us, items)
    }
}
