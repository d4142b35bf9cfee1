//! A rename that travels becomes a creation and a deletion. Each of those can be repeated safely,
//! which a rename cannot.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};

use super::Exchange;
use crate::cache::Node;
use crate::replaylog::{By, State};
use crate::types::{Id, Kind};

/// Renames that stay with this device, because what they move is not wholly here.
#[derive(Default)]
pub struct HeldRenames {
    /// Their new paths.
    pub targets: Vec<PathBuf>,
    /// Their old paths and their new ones.
    ends: BTreeSet<PathBuf>,
}

impl HeldRenames {
    pub fn cover(&self, path: &Path) -> bool {
        path.ancestors().any(|above| self.ends.contains(above))
    }

    pub fn lie_below(&self, dir: &Path) -> bool {
        self.ends
            .range(dir.to_owned()..)
            .next()
            .is_some_and(|end| end.starts_with(dir))
    }
}

fn is_renamed(node: &Node) -> bool {
    node.place.is_some() && node.is_displaced() && !node.local
}

/// Whether all at and below the node could be sent again from here.
fn is_whole(state: &mut State, top: Id) -> io::Result<bool> {
    let mut waiting = vec![top];
    while let Some(id) = waiting.pop() {
        state.load(id)?;
        let node = state.node(id)?;
        let is_here = match node.kind {
            _ if node.local => true,
            Kind::Dir => {
                node.listed
                    && state
                        .tree
                        .claims_in(id)
                        .all(|inside| inside.intent.is_none())
            }
            _ => node.cached.is_some() || node.target.is_some(),
        };
        if !is_here
            || node.intent.is_some()
            || node.conflict.is_some()
            || node.is_in_doubt()
            || state.is_running(id)
        {
            return Ok(false);
        }
        waiting.extend(state.tree.child_ids(id));
    }
    Ok(true)
}

fn split(state: &mut State, id: Id) -> io::Result<()> {
    let node = state.node(id)?;
    let old_place = node.base_place().cloned();
    state.split(node)?;
    let tombstone = old_place.and_then(|place| state.tree.owner(&place));
    let renamed_from = tombstone.map(|tombstone| Box::new(tombstone.id));
    let node = Node {
        renamed_from,
        ..state.node(id)?
    };
    state.put(By::Us, node)
}

impl Exchange<'_> {
    pub(super) fn split_renames(&mut self) -> io::Result<()> {
        let renamed = || -> Vec<Id> {
            self.fs
                .state()
                .tree
                .pending()
                .filter(|node| is_renamed(node))
                .map(|node| node.id)
                .collect()
        };
        let mut waiting = renamed();
        while let Some(id) = waiting.pop() {
            let state = &mut *self.fs.state();
            if !state.tree.get(id).is_some_and(is_renamed) || !is_whole(state, id)? {
                continue;
            }
            // Splitting a directory makes each of its entries a rename.
            waiting.extend(state.tree.child_ids(id));
            split(state, id)?;
        }
        self.held = HeldRenames::default();
        for id in renamed() {
            let state = self.fs.state();
            let Some(old) = state.tree.get(id).and_then(Node::base_place) else {
                continue;
            };
            let target = state.tree.path(id);
            self.held
                .ends
                .extend([target.clone(), state.tree.path_of(old)]);
            self.held.ends.extend(state.tree.share_path(id));
            self.held.targets.push(target);
        }
        Ok(())
    }
}
