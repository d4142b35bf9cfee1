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
        if node.cached.is_some() && (moved || old.unsettled) {
            // The old copy stays until the new one is whole.
            self.listings.outdate(node.id);
        }
        if node.kind == Kind::File && node.cached.is_none() && moved {
            self.commit(By::Us, std::mem::take(items))?;
            if self.admit_database_change(&new.place, new.stamp.size)? {
                self.outdate(node, new)?;
            }
            return Ok(());
        }
        let before = node.clone();
        if node.kind == Kind::File {
            let unsettled = old.unsettled
                && (node.cached.is_some() || !node.ranges.is_empty() || new.unsettled);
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
        let version = self.version(None, base.stamp, Origin::Share, &[node.version]);
        base.version = Some(version.id);
        node.stale = self.stale_after(&node);
        self.part_from_content(&mut node);
        node.rebase(base);
        node.uncache();
        node.attrs.ctime = self.clock.now();
        node.touched.mtime = false;
        let event = self.event_on("updated", node.id, "on the share");
        self.commit(
            By::Us,
            vec![Item::Version(node.id, version), event, node.into()],
        )
    }
}
