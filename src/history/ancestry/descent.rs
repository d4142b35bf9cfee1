//! How one version came after another: made from it, put under its name, or only seen there later.

use std::collections::VecDeque;

use super::Ancestry;
use crate::history::{Origin, Version};
use crate::types::{Time, VersionId};

/// How a version came after one of its parents.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Step {
    /// By an edit, a merge or a choice.
    Made,
    /// It was put under the parent's name. The parent was discarded, or moved away.
    Replaced,
    /// The share showed it under the parent's name.
    Seen,
}

impl Ancestry {
    /// Whether somebody put `old`, unchanged, in the place of another file, and `other` does not know of that.
    /// Unless `counts_return`, it is nothing that `old` was put back in its own place.
    pub fn moves_in(&self, old: &Version, other: &Self, counts_return: bool) -> bool {
        let is_return = |at: &usize| {
            let hash = self.versions[*at].hash;
            !self.versions[*at].is_sighted() && self.parents(*at).all(|parent| self.versions[parent].hash == hash)
        };
        let later = self.beyond(other).map(|it| self.index[&it.id]).filter(|at| counts_return || !is_return(at));
        let moved = later.filter_map(|at| self.moved(at));
        moved.map(|at| &self.versions[at]).any(|it| it.id == old.id || it.is_sighting_of(old))
    }

    /// Whether the head put `old` back in the place of a device's work that `old` knows nothing of.
    pub fn returns_to(&self, old: &Self) -> bool {
        let is_same = self.head().zip(old.head()).is_some_and(|(new, old)| new.hash.is_some() && new.hash == old.hash);
        let Some(moved) = is_same.then(|| self.moved(0)).flatten() else { return false };
        let mut replaced = self.parents(0).filter(|at| *at != moved).map(|at| &self.versions[at]);
        old.moved(0).is_none()
            && replaced
                .any(|it| !old.index.contains_key(&it.id) && !old.versions.iter().any(|known| known.is_sighting_of(it)))
    }

    /// Whether the head is `old`, joined to what it replaces on the share by nobody's act.
    pub fn only_adds_base_to(&self, old: Option<VersionId>) -> bool {
        let is_join =
            |head: &&Version| head.origin != Origin::Merge && head.id == Version::joint_id(&head.parents, head.hash);
        let first = self.head().filter(is_join).and_then(|head| Some((head, &self.versions[self.parents(0).next()?])));
        first.is_some_and(|(head, first)| Some(first.id) == old && first.hash == head.hash)
    }

    /// The positions here of the other's head.
    fn positions_of(&self, other: &Self) -> Vec<usize> {
        self.pairs(other).into_iter().filter(|pair| pair.1 == 0).map(|pair| pair.0).collect()
    }

    /// The versions that it was made through since `old`, newest first. `None` if it only took the name of `old`.
    pub fn line_from(&self, old: &Self) -> Option<Vec<&Version>> {
        let own = self.positions_of(old);
        let (mut line, mut is_found) = (Vec::new(), false);
        let (mut seen, mut waiting) = (self.closure(own.iter().copied()), VecDeque::from_iter(self.head().map(|_| 0)));
        while let Some(at) = waiting.pop_front() {
            is_found |= own.contains(&at);
            if !std::mem::replace(&mut seen[at], true) {
                line.push(&self.versions[at]);
                waiting.extend(self.parents(at).filter(|parent| self.moved(at).is_none_or(|it| it == *parent)));
            }
        }
        is_found.then_some(line)
    }

    /// Whether an ancestor may only have lost a conflict, which can leave it as a copy.
    pub fn may_be_copied(&self, id: VersionId) -> bool {
        let (mut seen, mut waiting) = (vec![false; self.versions.len()], Vec::from_iter(self.head().map(|_| 0)));
        while let Some(at) = waiting.pop() {
            if !std::mem::replace(&mut seen[at], true) {
                let version = &self.versions[at];
                let is_source = |parent: &usize| self.versions[*parent].hash == version.hash;
                // An imported merge may not be known by its id, but a file that was moved is always the first parent.
                let may_choose = version.is_sighted() || version.is_merge() || self.moved(at).is_none();
                let is_choice = may_choose && self.parents(at).any(|parent| is_source(&parent));
                waiting.extend(self.parents(at).filter(|parent| !is_choice || is_source(parent)));
            }
        }
        self.index.get(&id).is_some_and(|at| !seen[*at])
    }

    /// Whether it comes from the copy that a conflict left of `old`, and `other` is no edit of `old`.
    pub fn is_copy_apart_from(&self, other: &Self, old: &Self) -> bool {
        let Some(head) = old.head() else { return false };
        let is_copy = |it: &Version| it.hash == head.hash && !it.is_sighted() && !it.mtime.rounds_to(head.mtime);
        let has_won = || other.positions_of(old).into_iter().any(|at| other.may_be_copied(other.versions[at].id));
        self.beyond(other).any(|it| it.parents.len() == 1 && is_copy(it)) && (other.only_follows(old) || has_won())
    }

    /// When the share was last seen to have gone on from `old` to something else, unless it came back.
    pub fn overtook(&self, old: &Self) -> Option<Time> {
        let head = old.head()?;
        // Joins give one content several versions, and a sighting follows only one of them.
        let alike = (0..self.versions.len()).filter(|at| head.hash.is_some() && self.versions[*at].hash == head.hash);
        let own: Vec<_> = self.positions_of(old).into_iter().chain(alike).collect();
        let known = self.closure(self.pairs(old).into_iter().map(|pair| pair.0));
        let is_later = |at: &usize| {
            let below = self.closure(self.parents(*at));
            !known[*at] && own.iter().any(|own| below[*own])
        };
        let is_same = |it: &Version| (it.hash.is_some() && it.hash == head.hash) || it.is_sighting_of(head);
        let sightings = (0..self.versions.len()).filter(|at| self.versions[*at].is_later_sighting());
        let later: Vec<_> = sightings.filter(is_later).map(|at| &self.versions[at]).collect();
        later.iter().map(|it| it.time).max().filter(|_| !later.iter().copied().any(is_same))
    }

    /// How its ancestors come straight after the content of `old`, if that is among the ancestors.
    fn steps_after(&self, old: &Self) -> Vec<Step> {
        let own = self.positions_of(old);
        let Some(head) = old.head().filter(|_| !own.is_empty()) else { return Vec::new() };
        let is_old = |at: usize| own.contains(&at) || (head.hash.is_some() && self.versions[at].hash == head.hash);
        let step = |at: usize| match self.moved(at) {
            Some(moved) if !is_old(moved) => Step::Replaced,
            _ if self.versions[at].is_later_sighting() => Step::Seen,
            _ => Step::Made,
        };
        let next = (0..self.versions.len()).filter(|at| !is_old(0) && !is_old(*at) && self.parents(*at).any(is_old));
        next.map(step).collect()
    }

    /// Whether it comes after `old` only under a name, with nothing made from that.
    pub fn only_follows(&self, old: &Self) -> bool {
        let next = self.steps_after(old);
        !next.is_empty() && next.iter().all(|step| *step != Step::Made)
    }

    /// Whether it comes after `old` only because the share showed something else in its place. Nobody need have seen it.
    pub fn has_only_lost(&self, old: &Self) -> bool {
        let next = self.steps_after(old);
        !next.is_empty() && next.iter().all(|step| *step == Step::Seen)
    }
}
