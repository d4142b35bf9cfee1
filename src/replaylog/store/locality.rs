//! What stays on this device: by a `sync=no` rule, by `skip`, by its kind, or because it was thrown
//! away before it was sent.

use std::io;

use super::state::{By, State};
use crate::cache::{Node, Place, Rules};
use crate::replaylog::{Item, Store};
use crate::types::Id;

impl State {
    /// Whether something at this place is never sent.
    pub fn is_local(&self, place: &Place, is_dir: bool) -> bool {
        self.tree().get(place.parent).is_some_and(|dir| dir.local)
            || (self.rules.has("sync") && self.rules.is_local(&self.tree().path_of(place), is_dir))
    }

    pub fn set_rules(&mut self, rules: Rules) -> io::Result<()> {
        rules.save(&self.home.path(), &self.home.scratch())?;
        self.rules = rules;
        Ok(())
    }

    /// What may not travel stays so when a directory above it is renamed, by whomever.
    pub fn carry_travel_rules(&mut self, dir: Id, to: &Place) -> io::Result<()> {
        let tree = self.tree();
        let patterns = self
            .rules
            .travel_patterns_for(&tree.path(dir), &tree.path_of(to));
        if patterns.is_empty() {
            return Ok(());
        }
        let mut rules = self.rules.clone();
        for pattern in patterns {
            let settings = [("travel".into(), "no".into())];
            rules.set(&pattern, &settings).map_err(io::Error::other)?;
        }
        self.set_rules(rules)
    }

    /// As `carry_travel_rules`, for each directory that is about to move.
    pub(super) fn carry_rules_for(&mut self, items: &[Item]) -> io::Result<()> {
        for item in items {
            if let Item::Put(node) = item
                && let Some(to) = &node.place
                && node.is_dir()
                && let Some(from) = self.tree().get(node.id).and_then(|old| old.place.as_ref())
                && from != to
                && self.rules.has("travel")
            {
                self.carry_travel_rules(node.id, to)?;
            }
        }
        Ok(())
    }

    /// Makes a node that was renamed, and what is below it, local or pending as its place now says.
    pub(super) fn settle_locality(&mut self, id: Id) -> io::Result<()> {
        let node = self.node(id)?;
        let Some(place) = &node.place else {
            return Ok(());
        };
        // A rename that the share has yet to hear of is always sent.
        let local =
            node.kind.is_special() || (!node.is_displaced() && self.is_local(place, node.is_dir()));
        if local != node.local {
            self.set_local(node, local)
        } else if node.is_dir() && self.rules.has_anchored("sync") {
            self.settle_locality_below(id)
        } else {
            Ok(())
        }
    }

    /// Whether a rename to `to` throws away something that the share has never had.
    pub(super) fn is_unsent_trash(&mut self, node: &Node, to: &Place) -> io::Result<bool> {
        let tree = self.tree();
        // What a program saves by rename inside the trash is not thrown away.
        let is_thrown_away =
            tree.is_in_trash(to.parent) && (node.local || !tree.is_in_trash(node.parent()));
        if !is_thrown_away || tree.owner(to).is_some() {
            return Ok(false);
        }
        let mut waiting = vec![node.id];
        while let Some(id) = waiting.pop() {
            self.load(id)?;
            let inner = self.node(id)?;
            if inner.base.is_some() || inner.intent.is_some() || inner.travelled {
                return Ok(false);
            }
            waiting.extend(self.tree().child_ids(id));
        }
        Ok(true)
    }

    /// It stays on this device until it is taken out again, and so does the desktop's note of where
    /// it came from.
    pub(super) fn keep_trash_here(&mut self, id: Id) -> io::Result<()> {
        let node = self.node(id)?;
        let tree = self.tree();
        let note = node.place.as_ref().and_then(|place| {
            let path = [b"info/", &*place.name, b".trashinfo"].concat();
            tree.descend(tree.get(place.parent)?.parent(), &path)
        });
        if let Some(note) = note.filter(|note| note.base.is_none() && note.intent.is_none()) {
            self.set_local(note.clone(), true)?;
        }
        self.set_local(node, true)
    }

    pub(in crate::replaylog) fn set_local(&mut self, node: Node, local: bool) -> io::Result<()> {
        let id = node.id;
        let problem = node.problem.clone().filter(|problem| problem.is_doubt());
        self.put(
            By::Program,
            Node {
                local,
                conflict: None,
                problem,
                ..node
            },
        )?;
        self.settle_locality_below(id)
    }

    fn settle_locality_below(&mut self, dir: Id) -> io::Result<()> {
        self.load(dir)?;
        for child in self.tree().child_ids(dir) {
            self.settle_locality(child)?;
        }
        Ok(())
    }
}

impl Store {
    /// Applies the current rules to what is already here, where they differ from `old`.
    pub fn apply_sync_rules(&self, old: &Rules) -> io::Result<()> {
        self.walk(Id::ROOT, 1, &|dir| {
            let mut state = self.state();
            state.load(dir)?;
            for id in state.tree().child_ids(dir) {
                let path = state.tree().path(id);
                let is_dir = state.node(id)?.is_dir();
                if old.is_local(&path, is_dir) != state.rules.is_local(&path, is_dir) {
                    state.settle_locality(id)?;
                }
            }
            Ok(true)
        })
    }
}
