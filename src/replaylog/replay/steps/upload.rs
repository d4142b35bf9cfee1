//! Deciding what to do with a file or a symbolic link that changed here, given what the share has.

use nix::errno::Errno;

use super::look::{Depth, Sighting};
use super::stillness::{MOMENT, Motion};
use super::{Done, Fault, Outcome};
use crate::cache::{Base, Intent, Node, Place};
use crate::replaylog::engine::Engine;
use crate::replaylog::plan::verdict::{self, ALWAYS_COMPARED, Shown};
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

impl Engine {
    pub(super) fn upload(&self, planned: &Node, resume: Resume) -> Done {
        let file =
            (planned.kind == Kind::File && planned.cached.is_some()).then(|| self.freeze(planned.id)).transpose()?;
        let node = file.as_ref().map_or(planned, |file| &file.node);
        if (&node.place, &node.base) != (&planned.place, &planned.base) {
            return Err(Fault::Replan);
        }
        // What the share has of the temporary file is the beginning of one version only.
        if matches!(node.intent.as_deref(), Some(Intent::Write { hash, .. }) if Some(*hash) != node.hash()) {
            return self.abandon(node).and(Err(Fault::Replan));
        }
        if let Some(done) = self.check_database(node)? {
            return Ok(done);
        }
        let (Some(hash), Some(at)) =
            (node.hash().filter(|_| node.is_edited()), node.base_place().or(node.place.as_ref()))
        else {
            // It turned out clean.
            self.abandon(node)?;
            let (mut state, node) = self.confirm(node)?;
            state.expire(node.parent());
            state.put(By::Us, Node { conflict: None, ..node })?;
            return Ok(Outcome::Learned);
        };
        let sending = Sending { node, hash, file: file.as_ref(), at: at.clone() };
        if self.is_surely_new(&sending) {
            match self.send(&sending, None, resume.clone()) {
                Err(Fault::Refused(Errno::EEXIST)) => return self.look_again(&sending, None),
                done => return done,
            }
        }
        let conflict = node.conflict.as_ref().filter(|conflict| conflict.theirs.base.place == *at);
        let known = conflict.map(|conflict| &conflict.theirs.base).or(node.base.as_ref());
        let mut there = self.look(at, known, Depth::First)?;
        let stamp = there.as_ref().map(|there| there.theirs.base.stamp);
        let has_moved = stamp != known.map(|known| known.stamp);
        // What has our size is most often our own content, which is not worth waiting for.
        let may_be_half_saved =
            has_moved && node.kind == Kind::File && stamp.is_none_or(|stamp| stamp.size != node.attrs.size);
        if may_be_half_saved && self.await_stillness(at, stamp, MOMENT)? == Motion::Restless {
            return self.conflict_while_written(node, there.ok_or(Fault::Later(MOMENT))?.theirs);
        }
        if there.is_some() && (has_moved || conflict.is_some()) {
            there = self.look(at, known, Depth::Close)?.ok_or(Fault::Replan).map(Some)?;
        }
        self.decide(&sending, there, resume)
    }

    /// The last look has found something other than `expected`, and nothing was changed.
    pub(super) fn look_again(&self, sending: &Sending, expected: Option<&Base>) -> Done {
        self.abandon(sending.node)?;
        let doubted = expected.map(|base| Base { unsettled: true, ..base.clone() });
        let there = self.look(&sending.at, doubted.as_ref(), Depth::Close)?.ok_or(Fault::Replan)?;
        match verdict::compare(sending.node.kind, expected, Some(sending.hash), Some(&there.theirs)) {
            // Only its time or its access has changed, and the next first look finds that.
            Shown::Base => Err(Fault::Replan),
            _ => self.decide(sending, Some(there), None),
        }
    }

    /// A small new file goes without a look first: the rename that refuses to replace is its check.
    fn is_surely_new(&self, Sending { node, at, .. }: &Sending) -> bool {
        let state = self.state();
        let listed = state.tree.get(at.parent).is_some_and(|dir| dir.listed);
        let shadows = state.listings.dir(at.parent).is_none_or(|dir| dir.shadowed.contains(&at.name));
        node.base.is_none()
            && node.conflict.is_none()
            && !node.travelled
            && node.attrs.size < ALWAYS_COMPARED
            && listed
            && !shadows
    }

    fn decide(&self, sending: &Sending, mut there: Option<Sighting>, resume: Resume) -> Done {
        let Sending { node, hash, at, .. } = sending;
        let shown = verdict::compare(node.kind, node.base.as_ref(), Some(*hash), there.as_ref().map(|it| &it.theirs));
        let is_reverted = |there: &mut Sighting| shown == Shown::Base && verdict::may_be_reverted(node, &there.theirs);
        if let Some(there) = there.take_if(is_reverted) {
            return self.abandon(node).and_then(|()| self.conflict_over_revert(node, there));
        }
        // Another device may have changed the case of the old file's name, which makes it a file of its own.
        if shown == Shown::Base && node.travelled && self.is_respelled(at)? {
            return self.abandon(node).and_then(|()| self.on_base_missing(node));
        }
        if shown == Shown::Base || (shown == Shown::Nothing && node.base.is_none()) {
            return self.send(sending, there, resume);
        }
        self.abandon(node)?;
        if node.base.is_none() {
            self.check_name(node, at)?;
        }
        if shown == Shown::Theirs
            && let Some(base) = there.as_ref().and_then(|there| verdict::superseded(node, &there.theirs))
            && !self.is_respelled(at)?
        {
            let (mut state, mut node) = self.confirm(node)?;
            node.rebase(base);
            return Ok(state.put(By::Us, Node { conflict: None, ..node }).map(|()| Outcome::Learned)?);
        }
        match there {
            Some(there) if shown == Shown::Mine => self.agree(node, there.theirs.base),
            Some(there) if shown == Shown::Theirs || node.base.is_none() => self.diverge(sending, there),
            _ => self.on_base_missing(node),
        }
    }

    /// The share already has our content.
    fn agree(&self, planned: &Node, base: Base) -> Done {
        let (mut state, mut node) = self.confirm(planned)?;
        if node.base.is_none() && !node.touched.mode {
            node.attrs.mode = base.mode;
        }
        node.rebase(Base { version: planned.version, ..base });
        node.forget_how_it_was_saved();
        state.put(By::Us, Node { conflict: None, withheld: 0, ..node })?;
        Ok(Outcome::Learned)
    }
}
