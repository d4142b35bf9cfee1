//! The last check before a content is taken off the share: it was given up, or another file has it.

use std::io;
use std::path::Path;

use super::Fault;
use crate::cache::{Base, Node, Theirs};
use crate::history::Fate;
use crate::replaylog::engine::Engine;
use crate::replaylog::record::Item;
use crate::replaylog::state::By;
use crate::replaylog::verdict::folded_path;
use crate::types::Kind;

/// How many files with the content are asked about.
const HOLDERS: usize = 16;

#[derive(Clone, Copy, PartialEq)]
pub enum Holding {
    /// Somebody has given it up.
    Free,
    /// Another file has it, on the share or here. Making sure of that took time.
    Elsewhere,
    Last,
}

impl Engine {
    /// Whether what the share shows in a node's place may be all that is left of another file.
    pub(super) fn holding(&self, node: &Node, shown: &Base) -> Result<Holding, Fault> {
        let print = shown.print();
        if node.kind != Kind::File || !self.history.has_books() || self.is_given_up(print, shown.version)? {
            return Ok(Holding::Free);
        }
        self.flush_notes()?;
        // Each device gives a merge its own time.
        let own = self.own_ancestor(node, &Theirs { kind: Kind::File, target: None, base: shown.clone() })?;
        let own = own.and_then(|own| own.version);
        let base = node.base.as_ref().and_then(|base| base.version);
        if self.is_given_up(print, own)? || self.is_given_up_below(print, &[own, shown.version, base, node.version])? {
            return Ok(Holding::Free);
        }
        let known = print.hash.map(|hash| self.history.holders_of(&hash)).transpose().map_err(io::Error::from)?;
        let holds = |other: &&Node| other.id != node.id && other.print().is_some_and(|own| own.has_bytes_of(&print));
        for id in known.into_iter().flatten() {
            self.recall(id)?;
            let holder = self.state().tree.get(id).filter(holds).cloned();
            if holder.map_or(Ok(false), |holder| self.rely_on(&holder, shown))? {
                return Ok(Holding::Elsewhere);
            }
        }
        // History cannot find a file that was never fetched.
        let holders: Vec<Node> = self.state().tree.nodes().filter(holds).take(HOLDERS).cloned().collect();
        for holder in holders {
            if self.rely_on(&holder, shown)? {
                return Ok(Holding::Elsewhere);
            }
        }
        Ok(Holding::Last)
    }

    /// Whether `holder` keeps the content once `doomed` has gone. If it has yet to be sent, the content is owed.
    fn rely_on(&self, holder: &Node, doomed: &Base) -> Result<bool, Fault> {
        if !self.has_same_bytes(holder, doomed)? {
            return Ok(false);
        }
        let Some(base) = holder.base.as_ref().filter(|_| !holder.is_edited()) else {
            let Some(hash) = holder.hash() else { return Ok(false) };
            // An exchange that is under way has read what is owed already, and may be about to drop the holder.
            let Some(no_exchange) = self.exchanging.try_lock() else { return Err(Fault::Replan) };
            let mut state = self.state();
            if !state.tree.get(holder.id).is_some_and(|now| now.print() == holder.print() && now.is_edited()) {
                return Err(Fault::Replan);
            }
            state.commit(By::Us, vec![Item::Fate(Fate::Owed(hash, None))])?;
            drop((state, no_exchange));
            return Ok(self.sync_disk().map(|()| true)?);
        };
        let Some(path) = self.path_of(&base.place) else { return Ok(false) };
        if let Some(doomed) = self.path_of(&doomed.place).filter(|doomed| folded_path(doomed) == folded_path(&path))
            && !self.are_two_files(&path, &doomed)?
        {
            return Ok(false);
        }
        Ok(self.remote.stat(&path)?.is_some_and(|stat| stat.stamp.rounds_to(base.stamp)))
    }

    /// Files that were unpacked together can have one stamp, so what was never fetched is read.
    fn has_same_bytes(&self, holder: &Node, doomed: &Base) -> Result<bool, Fault> {
        let hash_of = |base: &Base| -> Result<_, Fault> {
            let Some(path) = self.path_of(&base.place).filter(|_| base.hash.is_none()) else { return Ok(base.hash) };
            Ok(self.read_theirs(&path, &base.place, None, false)?.and_then(|there| there.theirs.base.hash))
        };
        let held = match (holder.hash(), &holder.base) {
            (None, Some(base)) => hash_of(base)?,
            (hash, _) => hash,
        };
        Ok(held.is_some() && held == hash_of(doomed)?)
    }

    /// Of two paths that a share which folds names takes for one.
    fn are_two_files(&self, one: &Path, other: &Path) -> Result<bool, Fault> {
        let Some((at, names)) = one.iter().zip(other).enumerate().find(|(_, (one, other))| one != other) else {
            return Ok(false);
        };
        let listing = self.remote.list(&one.iter().take(at).collect::<std::path::PathBuf>())?.unwrap_or_default();
        Ok([names.0, names.1].iter().all(|name| listing.iter().any(|(listed, _)| listed.as_path() == *name)))
    }
}
