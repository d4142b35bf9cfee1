//! What one device put into a folder while another renamed it. It follows the folder.

use std::mem;

use super::intake::{Hold, Intake};
use crate::cache::{Node, Place};
use crate::devices::model::{Known, Value};
use crate::replaylog::By;
use crate::types::Bytes;

impl Intake<'_, '_> {
    /// A folder stays, or comes back, in spite of `deletion`, because something is in it.
    pub(super) fn note_kept_folder(&mut self, deletion: &Known) {
        if *deletion.value() == Value::Absent && deletion.revision.moved_to.is_some() {
            let path = deletion.revision.path.clone();
            self.kept_folders.insert(path, deletion.clone());
        }
    }

    /// Empties each of those into its new name, the deepest first, and takes its deletion.
    pub(super) fn move_stragglers(&mut self) -> Result<(), Hold> {
        for (path, deletion) in mem::take(&mut self.kept_folders).into_iter().rev() {
            let below = self.exchange.mount_path(&path);
            let is_held = self.taken.held.keys().any(|held| held.starts_with(&below));
            let Some(to) = deletion.revision.moved_to.as_ref().filter(|_| !is_held) else {
                continue;
            };
            // What has just arrived must be known to have travelled before it loses its name.
            let offered = self.offer.graphs.keys();
            for inside in
                offered.filter(|it| **it != path && it.as_path().starts_with(path.as_path()))
            {
                self.exchange.note_shown(inside)?;
            }
            if self.move_entries(&path, to)? {
                self.exchange.ledger.entry(&path).current = None;
                self.show(&path, &deletion, None)?;
            }
        }
        Ok(())
    }

    /// Whether all could be moved. What is in use, or has a namesake there, stays.
    fn move_entries(&self, from: &Bytes, to: &Bytes) -> Result<bool, Hold> {
        let state = &mut *self.fs.state();
        let old = self.exchange.find(state, from)?.node.filter(Node::is_dir);
        let new = self.exchange.find(state, to)?.node.filter(Node::is_dir);
        let (Some(old), Some(new)) = (old, new) else {
            return Ok(false);
        };
        if state.tree().lineage(new.id).any(|dir| dir.id == old.id) {
            return Ok(false);
        }
        if let Some(place) = &new.place {
            state.carry_travel_rules(old.id, place)?;
        }
        state.load(old.id)?;
        state.load(new.id)?;
        for id in state.tree().child_ids(old.id) {
            let node = state.node(id)?;
            let Some(place) = &node.place else { continue };
            let target = Place::new(new.id, place.name.clone());
            let is_idle = node.intent.is_none() && node.conflict.is_none() && !state.is_running(id);
            if is_idle && state.tree().at(&target).is_none() {
                let items = state.guesses(id, true)?;
                state.rename(By::Us, state.node(id)?, target, items)?;
            }
        }
        Ok(state.tree().is_empty(old.id))
    }
}
