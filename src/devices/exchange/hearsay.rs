//! Believing what another device saw on the share, in directories that this one has never listed.

use std::io;
use std::path::Path;

use super::found::plain_mode;
use crate::cache::{Base, Node, Place, Theirs};
use crate::devices::carrier::Replica;
use crate::overlay::Overlay;
use crate::replaylog::{By, Item, State};
use crate::types::{Id, Kind, Stamp};

/// What to go by where a directory is not listed.
#[derive(Clone, Copy)]
pub enum Source<'a> {
    Nothing,
    Share,
    /// What another device saw at the path, which is as good as an old listing.
    Hearsay(&'a Replica),
}

/// The node, or tombstone, whose base is at `path`.
pub fn locate(fs: &Overlay, path: &Path, source: Source) -> io::Result<Option<Id>> {
    let mut id = Id::ROOT;
    let mut names = path.iter().peekable();
    while let Some(name) = names.next() {
        let place = Place::new(id, name);
        let mut state = fs.state();
        state.load(id)?;
        match source {
            _ if !is_unknown(&state, &place) => {}
            Source::Nothing => {}
            Source::Share => {
                _ = parking_lot::MutexGuard::unlocked(&mut state, || fs.engine.lister.refresh(id))
            }
            Source::Hearsay(_) if names.peek().is_some() => believe_dir(&mut state, place.clone())?,
            Source::Hearsay(replica) => believe_replica(&mut state, place.clone(), replica)?,
        }
        let Some(found) = state.tree().owner(&place) else {
            return Ok(None);
        };
        id = found.id;
    }
    Ok(Some(id))
}

/// Whether the share may have something there that no listing has shown.
fn is_unknown(state: &State, place: &Place) -> bool {
    let is_unlisted =
        |dir: &Node| dir.is_dir() && !dir.listed && dir.place.is_some() && dir.base.is_some();
    let is_free =
        state.tree().at(place).is_none() && state.tree().claims_on(place).next().is_none();
    is_free
        && state.tree().get(place.parent).is_some_and(is_unlisted)
        && !state.tree().is_too_deep(place.parent)
}

/// With the owner and mode of its directory.
fn bare_base(state: &State, place: Place) -> io::Result<Base> {
    let parent = state.node(place.parent)?.attrs;
    Ok(Base::bare(
        place,
        Stamp::default(),
        (parent.mode, parent.uid, parent.gid),
    ))
}

pub fn believe_dir(state: &mut State, place: Place) -> io::Result<()> {
    let base = bare_base(state, place)?;
    believe(
        state,
        Theirs {
            kind: Kind::Dir,
            target: None,
            base,
        },
    )
}

fn believe_replica(state: &mut State, place: Place, replica: &Replica) -> io::Result<()> {
    let base = Base {
        stamp: replica.base.stamp,
        mode: plain_mode(replica.kind, replica.base.mode),
        hash: replica.base.hash,
        unsettled: replica.base.unsettled,
        ..bare_base(state, place)?
    };
    believe(
        state,
        Theirs {
            kind: replica.kind,
            target: replica.target.clone(),
            base,
        },
    )
}

fn believe(state: &mut State, theirs: Theirs) -> io::Result<()> {
    let id = state.new_id();
    let mut items = Vec::new();
    let node = state.node_for(id, theirs, None, &mut items);
    items.push(node.into());
    state.commit(By::Us, items)
}

/// Every entry that another device knew the directory to have is here now.
pub fn believe_listed(state: &mut State, dir: Id) -> io::Result<()> {
    state.load(dir)?;
    let node = state.node(dir)?;
    if node.listed || !node.is_dir() || node.place.is_none() {
        return Ok(());
    }
    state.commit(
        By::Us,
        vec![
            Item::Begun(dir),
            Node {
                listed: true,
                ..node
            }
            .into(),
        ],
    )
}

/// Lets a directory and those above it be browsed offline, although they were never listed.
pub fn note_arrival_in(state: &mut State, dir: Id) -> io::Result<()> {
    let mut ids: Vec<Id> = state.tree().lineage(dir).map(|dir| dir.id).collect();
    ids.push(Id::ROOT);
    for id in ids {
        let mut dir = state.node(id)?;
        if !dir.listed && !dir.has_arrivals {
            dir.has_arrivals = true;
            state.put(By::Us, dir)?;
        }
    }
    Ok(())
}
