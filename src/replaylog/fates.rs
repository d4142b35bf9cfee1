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
use crate::history::{Fate, Note, Print, Version};
use crate::types::{Kind, Stamp, VersionId};

fn given_up(print: Print, version: Option<VersionId>) -> Item {
    Item::Fate(version.map_or(Fate::GivenUpLike(print), Fate::GivenUp))
}

impl Base {
    pub(super) fn print(&self) -> Print {
        Print::new(self.stamp, self.hash)
    }

    pub(super) fn given_up(&self) -> Item {
        given_up(self.print(), self.version)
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
    pub fn given_up(&self) -> Vec<Item> {
        let Some(own) = self.print().filter(|own| own.size > 0) else { return Vec::new() };
        let base = self.base.iter().filter(|base| base.version != self.version && own.has_bytes_of(&base.print()));
        // Another device's version may be what is known here under another id.
        let abroad = self.travelled.then(|| given_up(own, None));
        base.map(Base::given_up).chain([given_up(own, self.version)]).chain(abroad).collect()
    }
}

impl State {
    /// What a change of one file says of its content. `new` is `None` if it loses its name.
    fn implied(&self, by: By, old: &Node, new: Option<&Node>) -> Vec<Item> {
        match new {
            None if by == By::Us || self.tree.is_linked(old.ino) => Vec::new(),
            // It may only be torn. To send it all the same, or to remove it, is to give up what it replaces.
            Some(new) if new.is_in_doubt() => Vec::new(),
            _ if old.is_in_doubt() && old.is_unhashed() && new.is_none_or(Node::is_edited) => {
                new.unwrap_or(old).base.iter().map(Base::given_up).collect()
            }
            None => old.given_up(),
            // Whoever put a file into DIR in the place of an uncached one had not seen that.
            Some(new) if new.is_unhashed() && (old.cached.is_some() || new.base.is_some()) => old.given_up(),
            Some(_) => Vec::new(),
        }
    }

    /// The fates that a record's items imply, and those among them.
    pub(super) fn fates(&self, by: By, items: &[Item]) -> Vec<Fate> {
        let changes = items.iter().filter_map(|item| match item {
            Item::Put(node) => Some((self.tree.get(node.id)?, Some(&**node).filter(|node| node.place.is_some()))),
            Item::Drop(id) => Some((self.tree.get(*id)?, None)),
            _ => None,
        });
        let files = changes.filter(|(old, _)| old.kind == Kind::File);
        let implied: Vec<Item> = files.flat_map(|(old, new)| self.implied(by, old, new)).collect();
        let fate = |item: &Item| if let Item::Fate(fate) = item { Some(*fate) } else { None };
        implied.iter().chain(items).filter_map(fate).collect()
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
        // A file that was being written still has its last version, and so may its backup.
        let (written, whole): (Vec<_>, Vec<_>) = self.tree.pending().partition(|node| node.is_unhashed());
        let kept: BTreeSet<_> =
            whole.iter().filter(|node| node.place.is_some()).filter_map(|node| node.version).collect();
        let last = written.iter().filter_map(|node| node.version).filter(|id| !kept.contains(id));
        let items: Vec<_> = gone.map(Base::given_up).chain(last.map(|id| Item::Fate(Fate::GivenUp(id)))).collect();
        items.chunks(super::load::BATCH).try_for_each(|items| self.commit(By::Us, items.to_vec()))
    }
}

impl Engine {
    /// Whether a content was given up, as far as its own version shows. It writes nothing, so that a full disk does not
    /// stop replay.
    pub(super) fn is_given_up(&self, print: Print, version: Option<VersionId>) -> io::Result<bool> {
        let _steady = self.noting.lock();
        let says = |note: &Note| if let Note::Fate(fate) = note { fate.gives_up(print, version) } else { None };
        let noted = self.state().notes.iter().rev().find_map(|(_, notes)| notes.iter().rev().find_map(says));
        Ok(noted.map_or_else(|| self.history.is_given_up(print, version), Ok)?)
    }

    /// Whether it was given up as an ancestor of one of `heads`. A join, and each device's sighting, has an id of its own.
    pub(super) fn is_given_up_below(&self, print: Print, heads: &[Option<VersionId>]) -> io::Result<bool> {
        for head in BTreeSet::from_iter(heads.iter().flatten()) {
            let ancestry = self.history.ancestry(Some(*head))?;
            // A touch leaves it the same file.
            let parent = |it: &&Version| ancestry.get(*it.parents.first().filter(|_| it.is_later_sighting())?);
            let times = std::iter::successors(ancestry.head(), parent).take_while(|it| it.print().has_bytes_of(&print));
            let alike = ancestry.versions().iter().filter(|version| version.print().is_like(&print));
            for version in times.take(ancestry.versions().len()).chain(alike) {
                if self.is_given_up(version.print(), Some(version.id))? {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }
}
