//! The revisions of one path that a device knows.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fmt;
use std::ops::Index;

use serde::{Deserialize, Serialize};

use super::{Revision, RevisionId, Value};
use crate::types::{Time, VersionId, is_default};

/// A revision, and what has been learnt about it. Its JSON form is part of the carrier's format.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Known {
    pub revision: Revision,
    /// A file's version in history.
    #[serde(default, skip_serializing_if = "is_default")]
    pub version: Option<VersionId>,
    /// The receipt: when the share was first known to have had it, or something that replaced it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub sent: Option<Time>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Graph(BTreeMap<RevisionId, Known>);

impl Known {
    pub fn value(&self) -> &Value {
        &self.revision.value
    }

    pub fn is_sent(&self) -> bool {
        self.sent.is_some()
    }
}

impl From<Revision> for Known {
    fn from(revision: Revision) -> Self {
        Self {
            revision,
            version: None,
            sent: None,
        }
    }
}

/// For an id that this graph has given out.
impl Index<RevisionId> for Graph {
    type Output = Known;

    fn index(&self, id: RevisionId) -> &Known {
        &self.0[&id]
    }
}

/// For the log: a line for each revision.
impl fmt::Display for Graph {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        for (id, known) in self.iter() {
            let parents: Vec<String> = known
                .revision
                .parents
                .iter()
                .map(RevisionId::to_string)
                .collect();
            let receipt = if known.is_sent() { ", sent" } else { "" };
            write!(
                out,
                "\n  {id} [{}] {}{receipt}",
                parents.join(" "),
                known.value()
            )?;
        }
        Ok(())
    }
}

/// The lesser of those that are known, so that devices agree in whatever order they learn them.
fn least<T: Ord>(one: Option<T>, other: Option<T>) -> Option<T> {
    one.into_iter().chain(other).min()
}

impl Graph {
    pub fn insert(&mut self, new: Known) -> RevisionId {
        let id = new.revision.id();
        self.learn(id, &new);
        id
    }

    /// Set union.
    pub fn absorb(&mut self, other: &Self) {
        for (id, new) in other.iter() {
            self.learn(id, new);
        }
    }

    fn learn(&mut self, id: RevisionId, new: &Known) {
        let known = self.0.entry(id).or_insert_with(|| new.clone());
        known.version = least(known.version, new.version);
        known.sent = least(known.sent, new.sent);
    }

    pub fn contains(&self, id: RevisionId) -> bool {
        self.0.contains_key(&id)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = (RevisionId, &Known)> {
        self.0.iter().map(|(id, known)| (*id, known))
    }

    /// The revisions that nothing has replaced.
    pub fn heads(&self) -> Vec<RevisionId> {
        self.newest(self.0.keys().copied().collect())
    }

    /// The revision itself and all that it descends from, nearest first.
    pub fn ancestry(&self, id: RevisionId) -> Vec<RevisionId> {
        self.reachable_from([id])
    }

    fn reachable_from(&self, starts: impl IntoIterator<Item = RevisionId>) -> Vec<RevisionId> {
        let mut waiting = VecDeque::from_iter(starts);
        let mut seen = BTreeSet::new();
        let mut found = Vec::new();
        while let Some(id) = waiting.pop_front() {
            // An ancestor may have expired.
            if let Some(known) = self.0.get(&id)
                && seen.insert(id)
            {
                found.push(id);
                waiting.extend(&known.revision.parents);
            }
        }
        found
    }

    /// Those of `ids` that none of the others descends from.
    pub fn newest(&self, mut ids: Vec<RevisionId>) -> Vec<RevisionId> {
        let parents = ids
            .iter()
            .flat_map(|id| self[*id].revision.parents.iter().copied());
        let replaced = BTreeSet::from_iter(self.reachable_from(parents));
        ids.retain(|id| !replaced.contains(id));
        ids
    }

    /// The newest that the share is known to have had of a revision's ancestry.
    pub fn last_sent(&self, id: RevisionId) -> Vec<RevisionId> {
        let mut sent = self.ancestry(id);
        sent.retain(|id| self[*id].is_sent());
        self.newest(sent)
    }

    /// What the share had before a revision, as far as that is remembered.
    pub fn start_of(&self, id: RevisionId) -> &Value {
        let mut earlier = self.ancestry(id).into_iter().skip(1).map(|id| &self[id]);
        earlier
            .find(|known| known.is_sent())
            .map_or(&Value::Absent, Known::value)
    }

    /// Neither the revision nor anything that it replaced needs to be sent any more.
    pub fn mark_sent(&mut self, id: RevisionId, now: Time) {
        for ancestor in self.ancestry(id) {
            if let Some(known) = self.0.get_mut(&ancestor) {
                known.sent.get_or_insert(now);
            }
        }
    }

    /// Whether no two devices have changed the path at once. An edit follows a rename only to such
    /// a path: the device that made the edit may have put something there too, which it means to
    /// keep.
    pub fn is_linear(&self) -> bool {
        let mut parents = BTreeSet::new();
        let changes = self
            .0
            .values()
            .filter(|known| !known.revision.parents.is_empty());
        let starts = changes
            .clone()
            .filter(|known| known.revision.parents.iter().all(|id| self.is_root(*id)));
        starts.count() <= 1
            && changes
                .flat_map(|known| &known.revision.parents)
                .all(|id| parents.insert(id))
    }

    fn is_root(&self, id: RevisionId) -> bool {
        self.0
            .get(&id)
            .is_none_or(|known| known.revision.parents.is_empty())
    }

    /// Whether both settle one conflict.
    pub fn are_rival_decisions(&self, one: RevisionId, other: RevisionId) -> bool {
        let parents = &self[one].revision.parents;
        parents.len() > 1 && *parents == self[other].revision.parents
    }

    /// Forgets what was sent before `cutoff`, unless unsent work starts from it.
    pub fn expire(&mut self, cutoff: Time) {
        let unsent = self.0.values().filter(|known| !known.is_sent());
        let needed: BTreeSet<RevisionId> = unsent
            .flat_map(|known| known.revision.parents.iter().copied())
            .collect();
        self.0.retain(|id, known| {
            known.sent.is_none_or(|sent| sent >= cutoff) || needed.contains(id)
        });
    }
}
