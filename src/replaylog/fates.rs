//! Noting each content that somebody gives up.
//!
//! A file descends from whatever had its name before, so descent does not show that anybody gave the old content up: it
//! may only have been moved. Once work travels, a content's last copy goes only if such a note says that it may.

use std::collections::BTreeSet;
use std::io;

use super::engine::Engine;
use super::record::Item;
use super::state::{By, State};
use crate::cache::{Base, Node};
use crate::history::{Fate, Note, Print};
use crate::types::{Kind, Stamp, VersionId};

impl Base {
    pub(super) fn print(&self) -> Print {
        Print::new(self.stamp, self.hash)
    }
}

impl Node {
    /// The content that a file shows, unless it is being written.
    pub fn print(&self) -> Option<Print> {
        let is_known = self.kind == Kind::File && self.place.is_some() && !self.is_unhashed();
        let own = Print::new(Stamp { size: self.attrs.size, mtime: self.attrs.mtime }, self.hash());
        is_known.then(|| self.base.as_ref().filter(|_| self.cached.is_none()).map_or(own, Base::print))
    }

    /// For a record in which the user's command or choice does away with its content.
    pub fn given_up(&self) -> Option<Item> {
        self.print().map(Item::given_up)
    }
}

impl Item {
    pub(super) fn given_up(print: Print) -> Self {
        Self::Fate(Fate::GivenUp(print))
    }
}

impl State {
    /// The fates among a record's items, and what the others give up: a file that is written to, or that a program removes.
    pub(super) fn fates(&self, by: By, items: &[Item]) -> Vec<Fate> {
        let fate = |item: &Item| {
            let (old, new) = match item {
                Item::Fate(fate) => return Some(*fate),
                Item::Put(node) => (self.tree.get(node.id)?, Some(&**node).filter(|node| node.place.is_some())),
                Item::Drop(id) => (self.tree.get(*id)?, None),
                _ => return None,
            };
            let print = match new {
                None => old.print().filter(|_| by == By::Program),
                // It may only be torn. To send it all the same is to give up what it replaces.
                Some(new) if new.is_in_doubt() => None,
                Some(new) if old.is_in_doubt() && new.is_edited() => new.base.as_ref().map(Base::print),
                // Whoever put a file into DIR in the place of an uncached one had not seen that.
                Some(new) => old.print().filter(|_| new.is_unhashed() && (old.cached.is_some() || new.base.is_some())),
            };
            print.map(Fate::GivenUp)
        };
        let counts = |(Fate::GivenUp(print) | Fate::Owed(print)): &Fate| print.size > 0;
        items.iter().filter_map(fate).filter(counts).collect()
    }

    /// Changes that were logged before fates were have given up what they replace.
    pub(super) fn note_earlier_fates(&mut self) -> io::Result<()> {
        if self.facts.has_fates {
            return Ok(());
        }
        let held: BTreeSet<_> = self.tree.pending().filter(|node| node.is_edited()).filter_map(Node::hash).collect();
        let replacing = self.tree.pending().filter(|node| node.kind == Kind::File && !node.is_guess());
        let bases = replacing.filter(|node| node.place.is_none() || node.is_edited()).filter_map(|it| it.base.as_ref());
        let gone = bases.filter(|base| base.hash.is_none_or(|hash| !held.contains(&hash)));
        let items: Vec<_> = gone.map(|base| Item::given_up(base.print())).collect();
        items.chunks(super::load::BATCH).try_for_each(|items| self.commit(By::Us, items.to_vec()))
    }
}

impl Engine {
    /// Whether a content was given up, under this time or under that of its version. It writes nothing, so that a full
    /// disk does not stop replay.
    pub(super) fn is_given_up(&self, print: Print, version: Option<VersionId>) -> io::Result<bool> {
        let is_noted = |print| {
            let _steady = self.noting.lock();
            let gives_up = |note: &Note| matches!(note, Note::Fate(fate, time) if fate.gives_up(*time, print));
            io::Result::Ok(
                self.history.is_given_up(print)? || self.state().notes.iter().any(|it| it.1.iter().any(gives_up)),
            )
        };
        if is_noted(print)? {
            return Ok(true);
        }
        let version = version.map(|id| self.history.version(id)).transpose()?.flatten().map(|version| version.print());
        version.filter(|own| own.hash == print.hash && *own != print).map_or(Ok(false), is_noted)
    }
}
