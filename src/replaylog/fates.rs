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

    pub(super) fn given_up(&self) -> Item {
        Item::Fate(Fate::GivenUp(self.print(), self.version))
    }
}

impl Node {
    /// The content that a file shows, unless it is being written.
    pub fn print(&self) -> Option<Print> {
        let is_known = self.kind == Kind::File && self.place.is_some() && !self.is_unhashed();
        let own = Print::new(Stamp { size: self.attrs.size, mtime: self.attrs.mtime }, self.hash());
        is_known.then(|| self.base.as_ref().filter(|_| self.cached.is_none()).map_or(own, Base::print))
    }

    /// Its content as it shows here, and as the share has it under another time.
    fn guises(&self) -> impl Iterator<Item = (Print, Option<VersionId>)> {
        let own = self.print();
        let is_alike = |base: &&Base| own.is_some_and(|own| own != base.print() && own.has_bytes_of(&base.print()));
        let base = self.base.as_ref().filter(is_alike).map(|base| (base.print(), base.version));
        own.map(|own| (own, self.version)).into_iter().chain(base)
    }

    /// For a record in which the user's command or choice does away with its content.
    pub fn given_up(&self) -> Vec<Item> {
        self.guises().map(|(print, version)| Item::Fate(Fate::GivenUp(print, version))).collect()
    }
}

/// What a change of one node says of its content. `new` is `None` if it loses its name.
fn implied(by: By, old: &Node, new: Option<&Node>) -> Vec<Item> {
    match new {
        None if by == By::Us => Vec::new(),
        // It may only be torn. To send it all the same, or to remove it, is to give up what it replaces.
        Some(new) if new.is_in_doubt() => Vec::new(),
        _ if old.is_in_doubt() && old.is_unhashed() && new.is_none_or(Node::is_edited) => {
            new.unwrap_or(old).base.iter().map(Base::given_up).collect()
        }
        None => old.given_up(),
        // Whoever put a file into DIR in the place of an uncached one had not seen that.
        Some(new) if new.is_unhashed() && (old.cached.is_some() || new.base.is_some()) => old.given_up(),
        Some(new) if by == By::Program && old.place != new.place => {
            old.guises().map(|(print, version)| Item::Fate(Fate::Wanted(print, version))).collect()
        }
        Some(_) => Vec::new(),
    }
}

impl State {
    /// The fates that a record's items imply, and those among them.
    pub(super) fn fates(&self, by: By, items: &[Item]) -> Vec<Fate> {
        let changes = items.iter().filter_map(|item| match item {
            Item::Put(node) => Some((self.tree.get(node.id)?, Some(&**node).filter(|node| node.place.is_some()))),
            Item::Drop(id) => Some((self.tree.get(*id)?, None)),
            _ => None,
        });
        let files = changes.filter(|(old, _)| old.kind == Kind::File);
        let implied: Vec<Item> = files.flat_map(|(old, new)| implied(by, old, new)).collect();
        let fate = |item: &Item| if let Item::Fate(fate) = item { Some(*fate) } else { None };
        let counts = |(Fate::GivenUp(print, _) | Fate::Wanted(print, _) | Fate::Owed(print)): &Fate| print.size > 0;
        let mut fates: Vec<Fate> = implied.iter().chain(items).filter_map(fate).filter(counts).collect();
        // A file may be renamed over one that cannot be told from it.
        fates.sort_by_key(|fate| !matches!(fate, Fate::Wanted(..)));
        fates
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
        let items: Vec<_> = gone.map(Base::given_up).collect();
        items.chunks(super::load::BATCH).try_for_each(|items| self.commit(By::Us, items.to_vec()))
    }
}

impl Engine {
    /// Whether a content was given up, under this time or under that of its version. It writes nothing, so that a full
    /// disk does not stop replay.
    pub(super) fn is_given_up(&self, print: Print, version: Option<VersionId>) -> io::Result<bool> {
        let is_noted = |print| {
            let _steady = self.noting.lock();
            let says = |note: &Note| if let Note::Fate(fate) = note { fate.gives_up(print) } else { None };
            let noted = self.state().notes.iter().rev().find_map(|(_, notes)| notes.iter().rev().find_map(says));
            noted.map_or_else(|| io::Result::Ok(self.history.is_given_up(print)?), Ok)
        };
        if print.size == 0 || is_noted(print)? {
            return Ok(true);
        }
        let version = version.map(|id| self.history.version(id)).transpose()?.flatten().map(|version| version.print());
        version
            .filter(|own| {
                own.size == print.size && own.hash.zip(print.hash).is_none_or(|(a, b)| a == b) && *own != print
            })
            .map_or(Ok(false), is_noted)
    }
}
