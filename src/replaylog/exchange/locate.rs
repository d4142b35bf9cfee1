//! Finding the node for a path on the share, in directories that this device may never have listed.

use std::io;
use std::path::Path;

use super::plain_mode;
use crate::cache::{Base, Node, Place, Theirs};
use crate::history::Replica;
use crate::replaylog::engine::Engine;
use crate::replaylog::record::Item;
use crate::replaylog::state::{By, State};
use crate::types::{Id, Kind, Stamp};

/// What to go by where a directory is not listed.
#[derive(Clone, Copy)]
pub enum Source<'a> {
    Nothing,
    Share,
    /// What another device saw at the path, which is as good as an old listing.
    Hearsay(&'a Replica),
}

impl Engine {
    /// The node, or tombstone, whose base is at `path`.
    pub fn locate(&self, path: &Path, source: Source) -> io::Result<Option<Id>> {
        let (mut id, mut names) = (Id::ROOT, path.iter().peekable());
        while let Some(name) = names.next() {
            let (place, mut state) = (Place::new(id, name), self.state());
            state.load(id)?;
            let is_open = |dir: &&Node| dir.is_dir() && !dir.listed && dir.place.is_some() && dir.base.is_some();
            let is_free = state.tree.at(&place).is_none() && state.tree.claims_on(&place).next().is_none();
            match (state.tree.get(id).filter(is_open).filter(|_| is_free && !state.tree.is_too_deep(id)), source) {
                (Some(_), Source::Share) => drop(parking_lot::MutexGuard::unlocked(&mut state, || self.refresh(id))),
                (Some(dir), Source::Hearsay(replica)) => {
                    let above = dir.attrs;
                    let mut base = Base::bare(place.clone(), Stamp::default(), (above.mode, above.uid, above.gid));
                    let (mut kind, mut target) = (Kind::Dir, None);
                    if names.peek().is_none() {
                        (kind, target) = (replica.kind, replica.target.clone());
                        (base.stamp, base.mode) = (replica.base.stamp, plain_mode(kind, replica.base.mode));
                        (base.hash, base.unsettled) = (replica.base.hash, replica.base.unsettled);
                    }
                    state.believe(Theirs { kind, target, base })?;
                }
                _ => {}
            }
            let Some(found) = state.tree.owner(&place) else { return Ok(None) };
            id = found.id;
        }
        Ok(Some(id))
    }
}

impl State {
    fn believe(&mut self, theirs: Theirs) -> io::Result<()> {
        let (id, mut items) = (self.new_id(), Vec::new());
        let node = self.node_for(id, theirs, None, &mut items);
        items.push(node.into());
        self.commit(By::Us, items)
    }

    /// Every entry that another device knew the directory to have is here now.
    pub fn believe_listed(&mut self, dir: Id) -> io::Result<()> {
        self.load(dir)?;
        match self.node(dir)? {
            node if node.listed || !node.is_dir() || node.place.is_none() => Ok(()),
            node => self.commit(By::Us, vec![Item::Begun(dir), Node { listed: true, ..node }.into()]),
        }
    }
}
