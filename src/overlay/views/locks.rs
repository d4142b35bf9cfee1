//! A colleague's lock file is hidden while the share is out of reach. Nobody could see it go, so it
//! would keep its document read-only for the whole trip.

use std::io;

use crate::cache::{Node, Place, Tree};
use crate::overlay::Overlay;
use crate::replaylog::{By, State};
use crate::types::Id;

impl Overlay {
    pub(in crate::overlay) fn is_hidden(&self, tree: &Tree, node: &Node) -> bool {
        tree.is_colleagues_lock(node) && !self.remote.is_online()
    }

    /// Frees a name that a hidden lock has. The share keeps its file.
    pub(in crate::overlay) fn drop_hidden_at(
        &self,
        state: &mut State,
        place: &Place,
    ) -> io::Result<()> {
        let Some(node) = state.tree().at(place) else {
            return Ok(());
        };
        if !self.is_hidden(state.tree(), node) {
            return Ok(());
        }
        let forgotten = Node {
            base: None,
            ..node.clone()
        };
        state.remove(By::Us, forgotten, Vec::new())
    }

    /// Empties a directory that looks empty.
    pub(in crate::overlay) fn drop_hidden_in(&self, state: &mut State, dir: Id) -> io::Result<()> {
        let tree = state.tree();
        if !tree.children(dir).all(|node| self.is_hidden(tree, node)) {
            return Ok(());
        }
        let places: Vec<Place> = tree
            .children(dir)
            .filter_map(|node| node.place.clone())
            .collect();
        for place in places {
            self.drop_hidden_at(state, &place)?;
        }
        Ok(())
    }
}
