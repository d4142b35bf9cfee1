//! A rename travels between devices as a creation and a deletion. Where the share allows, the two
//! are a rename again, which keeps the owner and takes along what colleagues have done meanwhile.

use super::look::Depth;
use super::stillness::MOMENT;
use super::{Context, Fault, Outcome};
use crate::cache::{Node, Place, Tree};
use crate::replaylog::log::record::Item;
use crate::replaylog::plan::verdict::{self, Shown};
use crate::replaylog::store::state::{By, State};
use crate::types::{Id, Kind, Time};

impl Context {
    /// Gives a new node the base of what it was renamed from, if the share shows that rename as not
    /// begun or as done. `None` where it shows anything else.
    pub(super) fn rejoin(&self, copy: &Node) -> Result<Option<Outcome>, Fault> {
        let original = original_of(self.state().tree(), copy).cloned();
        let Some(original) = original else {
            return Ok(None);
        };
        let Some(on_share) = self.find_renamed(&original, copy)? else {
            return Ok(None);
        };
        let (mut state, now) = self.confirm(copy)?;
        if now != *copy || state.tree().get(original.id) != Some(&original) {
            return Err(Fault::Replan);
        }
        let is_joined = state.rejoin(original, now, on_share)?;
        Ok(is_joined.then_some(Outcome::Learned))
    }

    /// The one of its two names under which the share has it.
    fn find_renamed(&self, original: &Node, copy: &Node) -> Result<Option<Place>, Fault> {
        let (Some(from), Some(to)) = (original.base_place(), &copy.place) else {
            return Ok(None);
        };
        let has_old_name = self.stat_of_kind(from, copy.kind)?.is_some();
        let has_new_name = self.stat_of_kind(to, copy.kind)?.is_some();
        let moved = Node {
            base: original.base.clone(),
            superseded: Default::default(),
            ..copy.clone()
        };
        let place = match (has_old_name, has_new_name) {
            (false, true) if !self.is_respelled(to)? => Some(to),
            (true, false) if copy.is_dir() && !self.is_respelled(from)? => Some(from),
            (true, false)
                if original.superseded.is_empty() && self.can_rename_once(&moved, to)? =>
            {
                Some(from)
            }
            _ => None,
        };
        Ok(place.cloned())
    }

    /// Whether the share shows a rename that has travelled as not yet begun.
    pub(super) fn can_rename_once(&self, node: &Node, to: &Place) -> Result<bool, Fault> {
        let base = node.base.as_ref().ok_or(Fault::Replan)?;
        if node.place.as_ref() != Some(to) || node.is_edited() || self.is_respelled(&base.place)? {
            return Ok(false);
        }
        let source = self
            .look(&base.place, Some(base), Depth::Verdict)?
            .map(|there| there.theirs);
        let is_base = verdict::compare(node.kind, Some(base), None, source.as_ref()) == Shown::Base;
        let is_reverted = source.is_some_and(|source| verdict::may_be_reverted(node, &source));
        Ok(is_base && !is_reverted && self.look(to, None, Depth::First)?.is_none())
    }
}

/// The tombstone that is the other half of a new node's rename.
fn original_of<'a>(tree: &'a Tree, copy: &Node) -> Option<&'a Node> {
    let original = tree.get(*copy.renamed_from.as_deref()?)?;
    let has_met_share = copy.conflict.is_some() && !copy.has_peer_conflict();
    let is_new = copy.base.is_none() && !has_met_share && !copy.removed_on_share;
    let is_its = original.place.is_none()
        && original.copied_to.as_deref() == Some(&copy.id)
        && original.kind == copy.kind;
    let is_sound = original.problem.is_none() && !original.is_guess();
    (is_new && is_its && is_sound && !copy.local).then_some(original)
}

/// The node that a rename's two halves make, with its base at `on_share`.
fn joined(original: &Node, mut copy: Node, on_share: Place, now: Time) -> Node {
    let mut base = original.base.clone();
    if let Some(base) = &mut base {
        base.place = on_share;
        copy.touched.mode = copy.kind != Kind::Symlink && base.mode != copy.attrs.mode;
        copy.superseded.extend(original.superseded.iter());
        copy.superseded.retain(|content| content.hash != base.hash);
    }
    copy.base = base;
    copy.copy_of = None;
    copy.renamed_from = None;
    copy.rewind();
    if !copy.superseded.is_empty() {
        copy.withdraw(now);
    } else if !copy.is_edited() && !copy.is_displaced() {
        copy.forget_travel();
    }
    copy
}

impl State {
    /// Joins the halves of a rename, and in a directory those of the entries that moved with it.
    /// False, with nothing changed, if both halves of a directory claim one name.
    fn rejoin(&mut self, original: Node, copy: Node, on_share: Place) -> Result<bool, Fault> {
        let is_sent = copy.place.as_ref() == Some(&on_share);
        let mut changed_dirs = vec![copy.parent()];
        let mut items = Vec::new();
        self.check_at_rest(&original)?;
        let mut pairs = vec![(original, copy, on_share)];
        while let Some((original, copy, on_share)) = pairs.pop() {
            if copy.is_dir() {
                self.load(copy.id)?;
                changed_dirs.push(copy.id);
                if !is_sent {
                    self.drop_guesses_in(copy.id, &mut items)?;
                }
            }
            for old in self.tree().claims_in(original.id) {
                self.check_at_rest(old)?;
                let name = &old.base_place().ok_or(Fault::Replan)?.name;
                let place = Place::new(copy.id, name.clone());
                if is_sent && self.tree().claims_on(&place).next().is_some() {
                    return Ok(false);
                }
                let is_its_copy = |new: &&Node| original_of(self.tree(), new) == Some(old);
                if let Some(new) = self.tree().at(&place).filter(is_its_copy) {
                    self.check_at_rest(new)?;
                    pairs.push((old.clone(), new.clone(), place));
                } else {
                    items.extend(self.rehomed([old].into_iter(), original.id, copy.id));
                }
            }
            items.push(Item::Drop(original.id));
            items.push(joined(&original, copy, on_share, self.clock.now()).into());
        }
        self.commit(By::Us, items)?;
        for dir in changed_dirs {
            self.expire(dir);
        }
        Ok(true)
    }

    /// The share lacks this directory, so nothing that was guessed to be in it is there.
    fn drop_guesses_in(&self, dir: Id, items: &mut Vec<Item>) -> Result<(), Fault> {
        for claim in self.tree().claims_in(dir) {
            self.check_at_rest(claim)?;
            if claim.is_guess() {
                self.drop_guesses_in(claim.id, items)?;
                items.push(Item::Drop(claim.id));
            }
        }
        Ok(())
    }

    fn check_at_rest(&self, node: &Node) -> Result<(), Fault> {
        if node.intent.is_some() {
            Err(Fault::Wait(node.id))
        } else if self.is_running(node.id) {
            Err(Fault::Later(MOMENT))
        } else {
            Ok(())
        }
    }
}
