//! The signs of a move other than a name that a listing lacks: a directory that does not answer,
//! and a new file that is like a cached one.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::search::unless_refused;
use crate::cache::Place;
use crate::remote::Stat;
use crate::replaylog::State;
use crate::replaylog::replay::observe::{Lister, PathLease};
use crate::replaylog::replay::steps::Fault;
use crate::types::{Id, Kind, Name};

/// Directories that one listing has looked at, in case its new files came from there.
const MOST_SOURCES: usize = 8;
/// Where more cached files than this have a stamp, the name must agree too.
const FEW_ALIKE: usize = 4;
const MOST_ALIKE: usize = 64;

/// What a look at the directories of a path has found.
#[derive(Clone, Copy, PartialEq)]
pub enum Above {
    AllThere,
    /// One has moved or gone, and the tree shows that now.
    Changed,
    /// One is missing, and it is too early to say why.
    Undecided,
}

impl Lister {
    /// Takes in what became of the outermost directory of a path that the share lacks. With
    /// `is_missing`, the innermost is known to be one.
    pub(in crate::replaylog::replay) fn check_dirs(
        &self,
        lease: &PathLease,
        is_missing: bool,
        lead: Option<&Path>,
    ) -> Result<Above, Fault> {
        let ids: Vec<Id> = {
            let state = self.store.state();
            let lineage = state.tree().share_lineage(lease.node.id);
            lineage.map(|dir| dir.id).collect()
        };
        let mut missing = None;
        for (id, path) in ids.into_iter().zip(lease.path.ancestors()) {
            let is_dir = |stat: Stat| stat.kind == Kind::Dir;
            let is_known_missing = is_missing && id == lease.node.id;
            if !is_known_missing && self.remote.stat(path)?.is_some_and(is_dir) {
                break;
            }
            missing = Some(id);
        }
        let Some(id) = missing else {
            return Ok(Above::AllThere);
        };
        self.verify_share(false)?;
        if !lease.holds(&self.store.state()) {
            return Ok(Above::Changed);
        }
        if !self.trace(&[id], None, lead)?.is_empty() {
            return Ok(Above::Undecided);
        }
        let mut state = self.store.state();
        // The lease's own directory may have followed without this one.
        let is_unmoved = |path: PathBuf| lease.path.starts_with(path);
        let is_gone = |state: &State| {
            let was_remade = state.listings.moved(lease.epoch, id);
            !was_remade && state.tree().share_path(id).is_some_and(is_unmoved)
        };
        if is_gone(&state) {
            State::remove_clean_entries(&mut state, id, is_gone)?;
        }
        if is_gone(&state) {
            state.on_removed(id)?;
        }
        Ok(Above::Changed)
    }

    /// Before new files are taken in and fetched: if they are like cached ones elsewhere, looks
    /// whether those are still there.
    pub(in crate::replaylog::replay) fn check_sources(
        &self,
        lease: &PathLease,
        entries: &[(Name, Stat)],
    ) -> Result<(), Fault> {
        for (dir, file) in self.sources(lease.node.id, entries)? {
            if unless_refused(self.remote.stat(&file))?.is_some() {
                continue;
            }
            match self.list(dir, Some(&lease.path)) {
                Ok(_) | Err(Fault::Replan | Fault::Refused(_)) => {}
                Err(fault) => return Err(fault),
            }
        }
        Ok(())
    }

    /// Other directories, each with the path of one such cached file.
    fn sources(&self, dir: Id, entries: &[(Name, Stat)]) -> Result<Vec<(Id, PathBuf)>, Fault> {
        let mut state = self.store.state();
        state.load(dir)?;
        let tree = state.tree();
        let mut seen = BTreeSet::from([dir]);
        let mut sources = Vec::new();
        for (name, stat) in entries.iter().filter(|(_, stat)| stat.kind == Kind::File) {
            let mut alike = tree.cached_with(stat.stamp).peekable();
            if alike.peek().is_none() || tree.owner(&Place::new(dir, name.clone())).is_some() {
                continue;
            }
            let mut alike: Vec<_> = alike.take(MOST_ALIKE).collect();
            if alike.len() > FEW_ALIKE {
                alike.retain(|node| node.base_place().is_some_and(|at| at.name == *name));
                alike.truncate(FEW_ALIKE);
            }
            for node in alike.into_iter().filter(|node| !node.is_pending()) {
                if seen.insert(node.parent()) {
                    sources.extend(tree.share_path(node.id).map(|path| (node.parent(), path)));
                }
            }
            if sources.len() >= MOST_SOURCES {
                break;
            }
        }
        Ok(sources)
    }
}
