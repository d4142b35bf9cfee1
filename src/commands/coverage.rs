//! How much of a tree is here for use offline: `pins`, and `whole` in `ls`.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use super::{Commands, PinRow};
use crate::cache::Node;
use crate::overlay::Error;
use crate::types::{Id, Kind};

/// Whether the node itself can be read offline.
fn is_here(node: &Node) -> bool {
    match node.kind {
        Kind::File => node.cached.is_some(),
        Kind::Dir => node.listed,
        _ => true,
    }
}

impl Commands {
    /// Whether every byte at and below the node is here.
    pub(super) fn is_whole(&self, node: &Node) -> io::Result<bool> {
        if !node.is_dir() || !node.listed {
            return Ok(is_here(node));
        }
        let is_whole = AtomicBool::new(true);
        self.overlay.store.walk(node.id, 1, &|dir| {
            if !self.overlay.state().tree().children(dir).all(is_here) {
                is_whole.store(false, Ordering::Relaxed);
            }
            Ok(is_whole.load(Ordering::Relaxed))
        })?;
        Ok(is_whole.into_inner())
    }

    pub fn pins(&self) -> Result<Vec<PinRow>, Error> {
        // The search of DIR meets every pin.
        self.overlay.store.scan().map_err(Error::of_cache)?;
        let state = self.overlay.state();
        let pinned = state.tree().pins().filter(|node| node.pin == Some(true));
        let ids: Vec<Id> = pinned.map(|node| node.id).collect();
        drop(state);
        let mut rows = Vec::new();
        for id in ids {
            rows.push(self.pin_row(id).map_err(Error::of_cache)?);
        }
        rows.sort_by(|one, other| one.path.cmp(&other.path));
        Ok(rows)
    }

    fn pin_row(&self, top: Id) -> io::Result<PinRow> {
        let row = Mutex::new(PinRow {
            path: self.overlay.state().tree().path(top).as_path().into(),
            bytes: 0,
            missing_bytes: 0,
            whole: true,
        });
        self.overlay.store.walk(top, 1, &|id| {
            let state = self.overlay.state();
            let tree = state.tree();
            if !tree.is_pinned(id) {
                return Ok(false);
            }
            let mut row = row.lock();
            let entries = tree.children(id).chain(tree.get(id));
            for node in entries.filter(|node| node.pin != Some(false)) {
                if !is_here(node) {
                    row.whole = false;
                }
                if node.kind == Kind::File {
                    row.bytes += node.attrs.size;
                    if node.cached.is_none() {
                        row.missing_bytes += node.attrs.size.saturating_sub(node.cached_bytes());
                    }
                }
            }
            Ok(true)
        })?;
        Ok(row.into_inner())
    }
}
