//! Work that travels between devices. It arrives as ordinary changes, which the planner then sends like any other.
//!
//! `survey`, `stock`, `returns` and `custody` bring a book up to date with the tree. `twins` finds what another device's
//! changes are about; `intake`, `files`, `deletions`, `strangers`, `survivors`, `combine` and `bases` take them in, and
//! `settle` ends the conflicts that this leaves.

mod bases;
mod combine;
mod custody;
mod databases;
mod deletions;
mod files;
mod intake;
mod locate;
mod returns;
mod settle;
mod stock;
mod strangers;
mod survey;
mod survivors;
mod twins;

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::path::PathBuf;

use parking_lot::MutexGuard;

pub use self::locate::Source;
use super::engine::Engine;
use super::state::State;
use crate::cache::{Base, Node};
use crate::history::{Agreed, Book, Key, Shelf, Tick};
use crate::types::{Hash, Id, Kind};

/// One device's turn with a book. Meanwhile no step starts, and no directory leaves memory.
pub struct Exchange<'a> {
    engine: &'a Engine,
    pub book: Book,
    /// Contents that we took off the share, because an unsent file here had them.
    owed: BTreeSet<Hash>,
    /// How many mishaps there had been when the rows were last checked.
    mishaps: u64,
    _turn: MutexGuard<'a, ()>,
}

/// Where the content of another device's versions comes from.
pub trait Supply {
    fn has(&self, hash: &Hash) -> bool;
    fn copy(&self, hash: &Hash, out: &mut dyn Write) -> io::Result<()>;
}

/// What taking in changes did.
#[derive(Default)]
pub struct Taken {
    pub changed: u64,
    pub merged: u64,
    /// What arrived under another name, because its own was taken.
    pub aside: Vec<PathBuf>,
    /// What has to wait for a later pull, and why.
    pub held: Vec<(PathBuf, String)>,
}

impl Engine {
    pub fn exchange(&self, shelf: Shelf) -> io::Result<Exchange<'_>> {
        let turn = self.exchanging.lock();
        let book = self.history.book(shelf)?;
        self.state().agenda.hold(true);
        Ok(Exchange { engine: self, book, owed: BTreeSet::new(), mishaps: 0, _turn: turn })
    }
}

impl Drop for Exchange<'_> {
    fn drop(&mut self) {
        self.engine.state().agenda.hold(false);
    }
}

impl Exchange<'_> {
    fn is_for_share(&self) -> bool {
        self.book.shelf == Shelf::Share
    }
}

/// The node of a directory's row.
fn dir_of(book: &Book, key: Key) -> Option<Id> {
    if key == Key::TOP { Some(book.shelf.anchor()) } else { book.get(key).map(|row| row.node) }
}

/// The bits of a mode that travel. None of them lets a file run as somebody else.
fn plain_mode(kind: Kind, mode: u32) -> u32 {
    mode & if kind == Kind::Dir { 0o3777 } else { 0o777 }
}

/// What tells one link from another.
fn link_of(node: &Node) -> Option<Hash> {
    node.target.as_deref().map(Hash::of)
}

/// Whether a change or a row of this kind and link could be about the node.
fn fits(node: &Node, kind: Kind, link: Option<Hash>) -> bool {
    node.kind == kind && link_of(node) == link
}

impl State {
    /// A base, as other devices can use it.
    pub fn agreed(&self, id: Id) -> Option<Agreed> {
        let Base { stamp, mode, hash, version, unsettled, .. } =
            *self.tree.get(id).filter(|node| !node.is_guess())?.base.as_ref()?;
        Some(Agreed { path: self.tree.share_path(id)?.as_path().into(), stamp, mode, hash, version, unsettled })
    }

    fn new_key(&mut self) -> Key {
        Key(u128::from_le_bytes(self.unique()) as u64 | 1)
    }

    fn tick_after(&mut self, tick: Tick) -> Tick {
        Tick(tick.0.saturating_add(1), u128::from_le_bytes(self.unique()) as u32)
    }
}
