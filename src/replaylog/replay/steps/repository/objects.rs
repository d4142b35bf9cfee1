//! A repository's objects are a union. `git gc` on one side prunes by that side's refs, and the
//! other's may need what it drops.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashSet;

use super::Repository;
use super::versions::bytes_of;
use crate::cache::{Node, Place, Theirs};
use crate::replaylog::plan::git::GitPath;
use crate::replaylog::plan::git::formats::{loose_object, packed_objects};
use crate::replaylog::replay::steps::{Context, Fault};
use crate::replaylog::store::state::{By, State};
use crate::types::Id;

const PACKS: &[u8] = b"objects/pack";

/// Who has refs that the other side's `git gc` could not know of.
#[derive(Clone, Copy)]
pub struct Wanted {
    pub by_them: bool,
    pub by_us: bool,
}

/// The files of one loose object or one pack, by their path without its extension.
type Groups<'a> = BTreeMap<&'a [u8], Vec<&'a Node>>;

fn split_at_last(path: &[u8], separator: u8) -> (&[u8], &[u8]) {
    match path.iter().rposition(|byte| *byte == separator) {
        Some(at) => (&path[..at], &path[at + 1..]),
        None => (path, &[]),
    }
}

fn loose_id(path: &[u8]) -> Option<Vec<u8>> {
    let (dir, name) = split_at_last(path.strip_prefix(b"objects/")?, b'/');
    loose_object(dir, name)
}

impl Context {
    /// Keeps whatever one side has removed and the other may need, unless a pack that stays has it.
    pub(super) fn unite_objects(
        &self,
        repository: &Repository,
        wanted: Wanted,
        id_length: usize,
    ) -> Result<(), Fault> {
        if !wanted.by_them && !wanted.by_us {
            return Ok(());
        }
        let mut known = self.known_below(repository, b"objects")?;
        known.retain(|path, _| loose_id(path).is_some() || path.starts_with(b"objects/pack/pack-"));
        let is_deleted = |node: &Node| node.place.is_none() && node.intent.is_none();
        if !wanted.by_us && !known.values().any(is_deleted) {
            return Ok(());
        }
        let listed = self.list_objects(repository, &known)?;
        let mut removed = Groups::new();
        for (path, node) in &known {
            let is_listed = listed.contains(path);
            let is_held = node.cached.is_some() && node.base.is_some() && !node.is_displaced();
            let is_removed_here = wanted.by_them && is_listed && is_deleted(node);
            let is_removed_there = wanted.by_us && !is_listed && is_held;
            if is_removed_here || is_removed_there {
                let stem = split_at_last(path, b'.').0;
                removed.entry(stem).or_default().push(node);
            }
        }
        if removed.is_empty() {
            return Ok(());
        }
        let indexes = self.staying_indexes(repository, &known, &listed)?;
        let staying: FxHashSet<&[u8]> = indexes
            .iter()
            .filter_map(|index| packed_objects(index, id_length))
            .flatten()
            .collect();
        for (stem, nodes) in removed {
            let is_spare = match loose_id(stem) {
                Some(id) => staying.contains(&id[..]),
                None => self.is_spare_pack(repository, stem, &nodes, &staying, id_length)?,
            };
            if !is_spare {
                self.state().keep_objects(&nodes)?;
            }
        }
        Ok(())
    }

    /// What the share has in `objects/pack`, and in the directories that have something known.
    fn list_objects(
        &self,
        repository: &Repository,
        known: &BTreeMap<GitPath, Node>,
    ) -> Result<BTreeSet<GitPath>, Fault> {
        let mut dirs: BTreeSet<&[u8]> = known
            .iter()
            .filter(|(_, node)| node.base.is_some())
            .map(|(path, _)| split_at_last(path, b'/').0)
            .collect();
        dirs.remove(PACKS);
        let mut listed = BTreeSet::new();
        // Packs come last, since an object is packed before its file is removed.
        for dir in dirs.into_iter().chain([PACKS]) {
            let entries = self.list_in(repository, dir)?.unwrap_or_default();
            listed.extend(entries.iter().map(|(name, _)| [dir, b"/", name].concat()));
        }
        Ok(listed)
    }

    /// The `.idx` of each pack that neither side has removed.
    fn staying_indexes(
        &self,
        repository: &Repository,
        known: &BTreeMap<GitPath, Node>,
        listed: &BTreeSet<GitPath>,
    ) -> Result<Vec<Vec<u8>>, Fault> {
        let stays = |path: &GitPath| match known.get(path) {
            Some(node) => node.place.is_some() && (node.base.is_none() || listed.contains(path)),
            None => listed.contains(path),
        };
        let paths: BTreeSet<&GitPath> = known.keys().chain(listed).collect();
        let mut indexes = Vec::new();
        for path in paths {
            let (stem, extension) = split_at_last(path, b'.');
            if extension == b"idx" && stays(path) && stays(&[stem, b".pack"].concat()) {
                indexes.extend(self.read_index(repository, path, known.get(path))?);
            }
        }
        Ok(indexes)
    }

    fn read_index(
        &self,
        repository: &Repository,
        path: &[u8],
        node: Option<&Node>,
    ) -> Result<Option<Vec<u8>>, Fault> {
        if let Some(node) = node.filter(|node| node.cached.is_some()) {
            return Ok(Some(self.store.freeze(node.id)?.bytes()?));
        }
        let place = Place::new(repository.id, "index");
        let mut there = self.read_theirs(&repository.join(path), &place, None, true)?;
        Ok(there.as_mut().map(bytes_of).transpose()?)
    }

    /// Half a pack is of no use to anybody.
    fn is_spare_pack(
        &self,
        repository: &Repository,
        stem: &[u8],
        nodes: &[&Node],
        staying: &FxHashSet<&[u8]>,
        id_length: usize,
    ) -> Result<bool, Fault> {
        let part = |extension: &str| {
            nodes.iter().copied().find(|node| {
                node.base_place()
                    .is_some_and(|place| place.name.ends_with(extension.as_bytes()))
            })
        };
        let (Some(index), Some(_)) = (part(".idx"), part(".pack")) else {
            return Ok(true);
        };
        let index = self.read_index(repository, &[stem, b".idx"].concat(), Some(index))?;
        let ids = index
            .as_deref()
            .and_then(|index| packed_objects(index, id_length));
        Ok(ids.is_some_and(|mut ids| ids.all(|id| staying.contains(id))))
    }

    /// A repository in which somebody else has worked is not deleted, and neither is any part of it.
    pub(super) fn spare_repository(&self, repository: &Repository) -> Result<(), Fault> {
        let mut state = self.state();
        let files = state.tree().pending_files_below(repository.id);
        let deleted = files.filter(|node| node.place.is_none() && node.intent.is_none());
        let ids: Vec<Id> = deleted.map(|node| node.id).collect();
        if ids.is_empty() {
            return Ok(());
        }
        let detail = "it was not deleted: somebody changed its refs on the share";
        let event = state.event_on("restored", repository.id, detail);
        for id in ids {
            state.cancel_removal(id)?;
        }
        state.tally.brought_back += 1;
        Ok(state.commit(By::Us, vec![event])?)
    }
}

impl State {
    /// What was deleted here shows again, and what the share has lost is sent again.
    fn keep_objects(&mut self, nodes: &[&Node]) -> std::io::Result<()> {
        for planned in nodes {
            match self.tree().get(planned.id) {
                Some(node) if node.base != planned.base || node.intent.is_some() => {}
                Some(node) if planned.place.is_some() && node.place.is_some() => {
                    self.detach(node.clone(), true)?;
                }
                Some(_) if planned.place.is_none() => self.cancel_removal(planned.id)?,
                _ => {}
            }
        }
        Ok(())
    }

    fn cancel_removal(&mut self, id: Id) -> std::io::Result<()> {
        let node = self.node(id)?;
        let (None, None, Some(base)) = (&node.place, &node.intent, node.base.clone()) else {
            return Ok(());
        };
        let theirs = Theirs {
            kind: node.kind,
            target: None,
            base,
        };
        self.reappear(node, theirs, Vec::new())
    }
}
