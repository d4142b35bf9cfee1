//! Deciding what to do with a file or a symbolic link that changed here, given what the share has.
//!
//! This is where a conflict is detected. An upload looks at its name on the share, and
//! [`verdict::for_upload`] compares what is there with the base. If it is still the base, only this
//! side has changed, and `send` replaces it. If it is somebody else's work, `diverge` merges the
//! two or stores a conflict. `send` checks once more as it acts, and comes back through
//! `look_again` if it then finds something else.

use nix::errno::Errno;

use super::look::{Depth, Sighting};
use super::repository::Cause;
use super::stillness::{MOMENT, Motion};
use super::{Context, Done, Fault, Outcome};
use crate::cache::{Base, Intent, Node, Place};
use crate::replaylog::plan::verdict::{self, ALWAYS_COMPARED, Shown, Upload};
use crate::replaylog::store::content::Mine;
use crate::replaylog::store::state::By;
use crate::types::{Hash, Kind, Name};

/// One attempt to put a node's content at a place.
pub struct Sending<'a> {
    pub node: &'a Node,
    pub hash: Hash,
    /// `None` for a symbolic link.
    pub file: Option<&'a Mine>,
    pub at: Place,
}

/// A temporary file on the share, and how much of it is synced.
pub type Resume = Option<(Name, u64)>;

impl Context {
    pub(super) fn upload(&self, planned: &Node, resume: Resume) -> Done {
        let has_file = planned.kind == Kind::File && planned.cached.is_some();
        let file = if has_file {
            Some(self.store.freeze(planned.id)?)
        } else {
            None
        };
        let node = file.as_ref().map_or(planned, |file| &file.node);
        if node.place != planned.place || node.base != planned.base {
            return Err(Fault::Replan);
        }
        // What the share has of the temporary file is the beginning of one version only.
        if let Some(Intent::Write { hash, .. }) = node.intent.as_deref()
            && node.hash() != Some(*hash)
        {
            self.abandon(node)?;
            return Err(Fault::Replan);
        }
        if let Some(done) = self.check_database(node)? {
            return Ok(done);
        }
        let at = node.base_place().or(node.place.as_ref());
        let (hash, at) = match (node.hash(), at) {
            (Some(hash), Some(at)) if node.is_edited() => (hash, at.clone()),
            _ => return self.on_nothing_to_send(node),
        };
        let sending = Sending {
            node,
            hash,
            file: file.as_ref(),
            at,
        };
        if !self.is_surely_new(&sending) {
            return self.look_and_decide(&sending, resume);
        }
        match self.send(&sending, None, resume) {
            Err(Fault::Refused(Errno::EEXIST)) => self.look_again(&sending, None),
            done => done,
        }
    }

    fn look_and_decide(&self, sending: &Sending, resume: Resume) -> Done {
        let Sending { node, at, .. } = sending;
        let conflict = node
            .conflict
            .as_ref()
            .filter(|conflict| conflict.theirs.base.place == *at);
        let known = conflict
            .map(|conflict| &conflict.theirs.base)
            .or(node.base.as_ref());
        let there = self.look(at, known, Depth::First)?;
        let stamp = there.as_ref().map(|there| there.theirs.base.stamp);
        let has_new_stamp = stamp != known.map(|known| known.stamp);

        // What has our size is most often our own content, which is not worth waiting for.
        let has_our_size = stamp.is_some_and(|stamp| stamp.size == node.attrs.size);
        let may_be_half_saved =
            has_new_stamp && node.kind == Kind::File && !has_our_size && !node.is_lock_file();
        if may_be_half_saved && self.await_stillness(at, stamp, MOMENT)? == Motion::Restless {
            let there = there.ok_or(Fault::Later(MOMENT))?;
            return self.conflict_while_written(node, there.theirs);
        }

        let Some(mut there) = there else {
            return match node.base {
                None => self.send(sending, None, resume),
                Some(_) => self.abandon_for_missing_base(node),
            };
        };
        if has_new_stamp || conflict.is_some() {
            there = self.look(at, known, Depth::Close)?.ok_or(Fault::Replan)?;
        }
        self.decide(sending, there, resume)
    }

    fn decide(&self, sending: &Sending, there: Sighting, resume: Resume) -> Done {
        let Sending { node, hash, at, .. } = sending;
        match verdict::for_upload(node, *hash, &there.theirs) {
            // Another device may have changed the case of the old file's name, which makes it a
            // file of its own.
            Upload::Replace if node.travelled && self.is_respelled(at)? => {
                self.abandon_for_missing_base(node)
            }
            Upload::Replace => self.send(sending, Some(there), resume),
            Upload::AlreadyThere => {
                self.abandon_and_check_name(sending)?;
                self.agree(node, there.theirs.base)
            }
            Upload::BothChanged => {
                self.abandon_and_check_name(sending)?;
                self.diverge(sending, there)
            }
            Upload::BaseMissing => self.abandon_for_missing_base(node),
            Upload::Superseded(base) => {
                self.abandon_and_check_name(sending)?;
                if self.is_respelled(at)? {
                    self.diverge(sending, there)
                } else {
                    self.advance_base(node, *base)
                }
            }
            Upload::MaybeReverted => {
                self.abandon(node)?;
                self.conflict_over_revert(node, there)
            }
        }
    }

    /// The last look has found something other than `expected`, and nothing was changed.
    pub(super) fn look_again(&self, sending: &Sending, expected: Option<&Base>) -> Done {
        self.abandon(sending.node)?;
        let doubted = expected.map(|base| Base {
            unsettled: true,
            ..base.clone()
        });
        let there = self
            .look(&sending.at, doubted.as_ref(), Depth::Close)?
            .ok_or(Fault::Replan)?;
        match verdict::compare(
            sending.node.kind,
            expected,
            Some(sending.hash),
            Some(&there.theirs),
        ) {
            // Only its time or its access has changed, and the next first look finds that.
            Shown::Base => Err(Fault::Replan),
            _ => self.decide(sending, there, None),
        }
    }

    /// A small new file goes without a look first: the rename that refuses to replace is its check.
    fn is_surely_new(&self, Sending { node, at, .. }: &Sending) -> bool {
        let state = self.state();
        let listed = state.tree().get(at.parent).is_some_and(|dir| dir.listed);
        let shadows = state
            .listings
            .dir(at.parent)
            .is_none_or(|dir| dir.shadowed.contains(&at.name));
        let is_new = node.base.is_none() && node.conflict.is_none() && !node.travelled;
        let seems_free = listed && !shadows;
        is_new && seems_free && node.attrs.size < ALWAYS_COMPARED
    }

    /// What answers to a new file's name may be another name that the share folds to it, which is
    /// no conflict.
    fn abandon_and_check_name(&self, Sending { node, at, .. }: &Sending) -> Result<(), Fault> {
        self.abandon(node)?;
        if node.base.is_none() {
            self.check_name(node, at)?;
        }
        Ok(())
    }

    fn abandon_for_missing_base(&self, node: &Node) -> Done {
        self.abandon(node)?;
        if let Some(outcome) = self.check_repository(node, Cause::Surprise)? {
            return Ok(outcome);
        }
        if node.is_lock_file() {
            // Nothing follows a lock file: whatever has its content now is another document's.
            self.lister.verify_share(false)?;
            let (mut state, node) = self.confirm(node)?;
            state.detach(node, true)?;
            return Ok(Outcome::Learned);
        }
        self.on_base_missing(node)
    }

    /// Its content has turned out to be the base's.
    fn on_nothing_to_send(&self, planned: &Node) -> Done {
        self.abandon(planned)?;
        let (mut state, node) = self.confirm(planned)?;
        state.expire(node.parent());
        state.put(
            By::Us,
            Node {
                conflict: None,
                ..node
            },
        )?;
        Ok(Outcome::Learned)
    }

    /// The node stays pending, and its next upload replaces this base.
    fn advance_base(&self, planned: &Node, base: Base) -> Done {
        let (mut state, mut node) = self.confirm(planned)?;
        node.rebase(base);
        state.put(
            By::Us,
            Node {
                conflict: None,
                ..node
            },
        )?;
        Ok(Outcome::Learned)
    }

    /// The share already has our content.
    fn agree(&self, planned: &Node, base: Base) -> Done {
        let (mut state, mut node) = self.confirm(planned)?;
        if node.base.is_none() && !node.touched.mode {
            node.attrs.mode = base.mode;
        }
        node.rebase(Base {
            version: planned.version,
            ..base
        });
        node.forget_how_it_was_saved();
        state.put(
            By::Us,
            Node {
                conflict: None,
                withheld: 0,
                ..node
            },
        )?;
        Ok(Outcome::Learned)
    }
}
