//! Guesses: tombstones for what another device may have put on the share.
//!
//! Work that has travelled may reach the share from any device. If it is deleted or renamed here
//! before we know, its old name would come back. A guess removes that name, if the share has our
//! version there or one that it superseded.

use std::io;

use super::state::State;
use crate::cache::{Attrs, Base, Node, Place};
use crate::replaylog::log::record::Item;
use crate::types::{Hash, Id, Kind, Stamp};

/// Without a hash, only what it superseded is known to be ours.
pub fn guess(id: Id, kind: Kind, place: Place, attrs: Attrs, hash: Option<Hash>) -> Node {
    let stamp = Stamp {
        size: attrs.size,
        mtime: attrs.mtime,
    };
    let bare = Base::bare(place.clone(), stamp, (attrs.mode, attrs.uid, attrs.gid));
    let hash = if kind == Kind::Dir {
        None
    } else {
        Some(hash.unwrap_or(Hash([0; 32])))
    };
    let base = Base {
        hash,
        unsettled: true,
        guessed: true,
        ..bare
    };
    Node {
        place: None,
        base: Some(base),
        travelled: true,
        ..Node::new(id, kind, place, attrs)
    }
}

impl State {
    /// The guesses that a node leaves behind when it is about to lose its name, or with `lives_on`
    /// to change it.
    pub fn guesses(&mut self, id: Id, lives_on: bool) -> io::Result<Vec<Item>> {
        let is_unsent = |node: &Node| {
            node.base.is_none() || (!lives_on && node.is_displaced() && node.cached.is_some())
        };
        let counts = |node: &&Node| {
            let is_calm =
                node.intent.is_none() && (node.conflict.is_none() || node.has_peer_conflict());
            node.travelled && is_unsent(node) && is_calm && !node.local && !node.removed_on_share
        };
        let mut items = Vec::new();
        let mut waiting = Vec::new();
        if let Some(top) = self.tree().get(id).filter(counts)
            && let Some(place) = &top.place
            && self.tree().claims_on(place).next().is_none()
        {
            waiting.push((id, place.clone()));
        }
        while let Some((next, place)) = waiting.pop() {
            let node = self.node(next)?;
            let left = self.new_id();
            let guess = guess(left, node.kind, place, node.attrs, node.hash());
            let is_moved_file = lives_on && !node.is_dir();
            let guess = Node {
                version: node.version,
                superseded: node.superseded.clone(),
                replaced: is_moved_file,
                copied_to: is_moved_file.then(|| Box::new(next)),
                ..guess
            };
            items.push(guess.into());
            if node.is_dir() {
                self.load(next)?;
                for child in self.tree().children(next).filter(counts) {
                    if let Some(at) = &child.place
                        && self.tree().claims_on(at).next().is_none()
                    {
                        waiting.push((child.id, Place::new(left, at.name.clone())));
                    }
                }
                items.extend(self.rehomed(
                    self.tree().claims_in(next).filter(|it| it.is_guess()),
                    next,
                    left,
                ));
            }
            if next != id {
                items.push(
                    Node {
                        travelled: false,
                        superseded: Default::default(),
                        ..node
                    }
                    .into(),
                );
            }
        }
        Ok(items)
    }
}
