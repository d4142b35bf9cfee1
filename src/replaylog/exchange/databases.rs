//! A database and its journals are taken from another device together, or not at all.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;

use rustc_hash::FxHashSet;

use super::dir_of;
use super::intake::Intake;
use crate::cache::{Node, Place};
use crate::history::{Change, Key, Order};
use crate::replaylog::database;
use crate::types::Kind;

pub const TORN: &str = "both devices changed this database or its journal, or it is open here; the share settles that";

impl Intake<'_, '_> {
    /// The changes that would leave parts from both sides.
    pub(super) fn torn_databases(&self, changes: &[(&Change, PathBuf)]) -> io::Result<FxHashSet<Key>> {
        let mut groups: BTreeMap<(Key, &[u8]), Vec<&Change>> = BTreeMap::new();
        for (change, _) in changes.iter().filter(|(change, _)| change.kind == Kind::File) {
            groups
                .entry((change.parent, database::stem(&change.name).unwrap_or(&change.name)))
                .or_default()
                .push(change);
        }
        let mut torn = FxHashSet::default();
        for ((parent, stem), theirs) in groups {
            let parent = if parent == Key::TOP { Some(parent) } else { self.twins.get(&parent).copied().flatten() };
            let Some(dir) = parent.and_then(|key| dir_of(&self.exchange.book, key)) else { continue };
            if self.would_tear(&Place::new(dir, stem), &theirs)? {
                torn.extend(theirs.iter().map(|change| change.key));
            }
        }
        Ok(torn)
    }

    fn would_tear(&self, place: &Place, theirs: &[&Change]) -> io::Result<bool> {
        let engine = self.exchange.engine;
        let state = engine.state();
        let Some(main) = state.tree.at(place).filter(|main| main.kind == Kind::File).cloned() else { return Ok(false) };
        let mut ours: Vec<Node> = database::journals(place).filter_map(|at| state.tree.at(&at).cloned()).collect();
        let mut keeps = ours.iter().chain([&main]).any(|node| node.is_unhashed() || state.inodes.has_writers(node.ino));
        drop(state);
        if (ours.is_empty() && theirs.iter().all(|change| change.name == place.name))
            || !engine.is_database(&main, true)
        {
            return Ok(false);
        }
        ours.retain(|node| node.place.as_ref().is_some_and(|at| database::matters(at, node.attrs.size)));
        ours.push(main);
        let mut takes = false;
        for change in theirs.iter().filter(|change| !change.name.ends_with(b"-shm")) {
            let Some(row) = self.twins.get(&change.key).copied().flatten().and_then(|key| self.row(key).ok()) else {
                takes |= change.is_alive();
                continue;
            };
            ours.retain(|node| node.id != row.node);
            let later = change.life.cmp(&row.change.life);
            let (ahead, behind) = match (self.order(&row, change)?, row.change.is_alive(), change.is_alive()) {
                (_, false, false) | (Order::Same, true, true) => (false, false),
                (Order::Same, ..) => (later.is_lt(), later.is_gt()),
                (Order::Ahead, ..) => (true, false),
                (Order::Behind(_), ..) => (false, true),
                (Order::Apart(_), ..) => (true, true),
            };
            (keeps, takes) = (keeps || ahead, takes || behind);
        }
        Ok(takes && (keeps || !ours.is_empty()))
    }
}
