//! A content on the share that our change descends from, but that was only moved away and never given up.
//!
//! It may be replaced under its old name only while the file that it was moved to still has it.

use std::io;

use super::Fault;
use crate::cache::{Base, Node};
use crate::history::{Ancestry, Print, Row};
use crate::replaylog::engine::Engine;
use crate::types::{Id, Kind};

#[derive(Clone, Copy, PartialEq)]
pub enum Holding {
    /// Nothing needs the content to stay where it is.
    Free,
    /// Another file has it on the share. Asking took time.
    Elsewhere,
    Last,
}

impl Engine {
    /// Whether what the share shows in a node's place may be all that is left of another file. With `is_hearsay`, the
    /// node never had it as its base.
    pub(super) fn holding(&self, node: &Node, shown: &Base, is_hearsay: bool) -> Result<Holding, Fault> {
        if node.kind != Kind::File || !self.history.has_books() {
            return Ok(Holding::Free);
        }
        let print = Print::new(shown.stamp, shown.hash);
        let spared = self.history.spared(Some(print)).map_err(io::Error::from)?;
        if spared.has(print) && (is_hearsay || self.has_gone_on_from(node, print)?) {
            let holding = spared.holder(print).map(|holder| self.holding_of(holder, node, print)).transpose()?;
            return Ok(holding.flatten().unwrap_or(Holding::Last));
        }
        // A file that was moved since stock was last taken is not spared yet.
        let mut verdict = Holding::Free;
        let holders = is_hearsay.then(|| self.history.last_holders(print)).transpose().map_err(io::Error::from)?;
        let is_shown = |id: &Id| self.state().tree.get(*id).is_some_and(|holder| holder.place.is_some());
        for holder in holders.into_iter().flatten().filter(is_shown) {
            match self.holding_of(holder, node, print)? {
                Some(Holding::Last) => verdict = Holding::Last,
                Some(holding) => return Ok(holding),
                None => {}
            }
        }
        Ok(verdict)
    }

    /// Whether a node replaces this content for another reason than that the user changed it since stock was last taken.
    fn has_gone_on_from(&self, node: &Node, print: Print) -> io::Result<bool> {
        self.flush_notes()?;
        let has_it = |ancestry: &Ancestry| ancestry.versions().iter().any(|version| version.print().is_like(&print));
        let mut was_shown = !node.travelled || has_it(&self.history.ancestry(node.version)?);
        for Row { change, .. } in self.exchanged(node) {
            let ancestry = self.history.ancestry(change.version)?;
            if change.is_alive() && ancestry.head().is_some_and(|head| head.print().is_like(&print)) {
                was_shown = true;
            } else if has_it(&ancestry) {
                return Ok(true);
            }
        }
        Ok(!was_shown)
    }

    /// What has become of a content in the node that had it. `None` if that is not known.
    fn holding_of(&self, id: Id, node: &Node, print: Print) -> Result<Option<Holding>, Fault> {
        self.recall(id)?;
        let holder = self.state().node(id).ok().filter(|holder| holder.place.is_some());
        if let Some(holder) = holder.as_ref().filter(|it| it.print().is_some_and(|own| own.is_like(&print))) {
            let base = holder.base.as_ref().filter(|_| !holder.is_edited());
            let Some(base) = base else { return Ok(Some(Holding::Free).filter(|_| id != node.id)) };
            let stat = self.path_of(&base.place).map(|path| self.remote.stat(&path)).transpose()?.flatten();
            let is_there = stat.is_some_and(|stat| stat.stamp.rounds_to(base.stamp));
            return Ok(Some(if is_there { Holding::Elsewhere } else { Holding::Last }));
        }
        self.flush_notes()?;
        Ok(self.fate_in(id, print)?)
    }

    /// The node no longer has the content. If it had when stock was last taken, the user has given it up, or else the
    /// share has lost it.
    fn fate_in(&self, id: Id, print: Print) -> io::Result<Option<Holding>> {
        let row =
            self.history.exchanged(id, "".as_ref())?.into_iter().find(|row| row.node == id && row.change.is_alive());
        let last = self.history.ancestry(row.and_then(|row| row.change.version))?;
        if !last.head().is_some_and(|head| head.print().is_like(&print)) {
            return Ok(None);
        }
        let now = self.history.ancestry(self.history.last_version_of(id)?)?;
        let is_lost = self.history.has_vanished(id)? || now.has_only_lost(&last);
        Ok(Some(if is_lost { Holding::Last } else { Holding::Free }))
    }
}
