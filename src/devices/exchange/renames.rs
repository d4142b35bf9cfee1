//! A rename that travels becomes a creation and a deletion. Each of those can be repeated safely,
//! which a rename cannot.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};

use super::Exchange;
use crate::cache::Node;
use crate::overlay::Overlay;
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
pub(super) fn is_whole(fs: &Overlay, top: Id) -> io::Result<bool> {
    let mut waiting = vec![top];
    while let Some(id) = waiting.pop() {
        let mut state = fs.state();
        if !is_here(&mut state, id)? {
            return Ok(false);
        }
        waiting.extend(state.tree().child_ids(id));
    }
    Ok(true)
}

/// As `is_whole`, for the node alone.
fn is_here(state: &mut State, id: Id) -> io::Result<bool> {
    state.load(id)?;
    let tree = state.tree();
    let Some(node) = tree.get(id) else {
        return Ok(false);
    };
    let has_content = match node.kind {
        _ if node.local => true,
        Kind::Dir => node.listed && tree.claims_in(id).all(|inside| inside.intent.is_none()),
        _ => node.cached.is_some() || node.target.is_some(),
    };
    let is_busy = node.intent.is_some() || state.is_running(id);
    Ok(has_content && !is_busy && node.conflict.is_none() && !node.is_in_doubt())
}

fn split(state: &mut State, id: Id) -> io::Result<()> {
    let node = state.node(id)?;
    let old_place = node.base_place().cloned();
    state.split(node)?;
    let tombstone = old_place.and_then(|place| state.tree().owner(&place));
    let renamed_from = tombstone.map(|tombstone| Box::new(tombstone.id));
    let node = Node {
        renamed_from,
        ..state.node(id)?
    };
    state.put(By::Us, node)
}

impl Exchange<'_> {
    pub(super) fn renamed(&self) -> Vec<Id> {
        let state = self.fs.state();
        let renamed = state.tree().pending().filter(|node| is_renamed(node));
        renamed.map(|node| node.id).collect()
    }

    pub(super) fn split_renames(&mut self) -> io::Result<()> {
        let _no_eviction = self.fs.space.hold();
        let mut waiting: Vec<_> = self.renamed().into_iter().map(|id| (id, false)).collect();
        while let Some((id, is_checked)) = waiting.pop() {
            if !self.fs.state().tree().get(id).is_some_and(is_renamed) {
                continue;
            }
            let is_ready = is_checked || is_whole(self.fs, id)?;
            let state = &mut *self.fs.state();
            if !is_ready || !state.tree().get(id).is_some_and(is_renamed) || !is_here(state, id)? {
                continue;
            }
            // Splitting a directory makes each of its entries a rename.
            let entries = state.tree().child_ids(id);
            waiting.extend(entries.into_iter().map(|entry| (entry, true)));
            split(state, id)?;
        }
        self.hold_renames(self.renamed());
        Ok(())
    }

    pub(super) fn hold_renames(&mut self, ids: Vec<Id>) {
        self.held = HeldRenames::default();
        for id in ids {
            let state = self.fs.state();
            let Some(old) = state.tree().get(id).and_then(Node::base_place) else {
                continue;
            };
            let target = state.tree().path(id);
            self.held
                .ends
                .extend([target.clone(), state.tree().path_of(old)]);
            self.held.ends.extend(state.tree().share_path(id));
            self.held.targets.push(target);
        }
    }
}
