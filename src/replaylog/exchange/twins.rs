//! Finding what another device's changes are about here.
//!
//! A wrong guess loses nothing: content is replaced or deleted only by a version that descends from it.

use std::io;
use std::path::{Path, PathBuf};

use rustc_hash::{FxHashMap, FxHashSet};

use super::locate::Source;
use super::{Exchange, dir_of, fits};
use crate::history::carrier::Manifest;
use crate::history::{Change, Key, Replica, Tick};
use crate::types::{Bytes, Id, Kind};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Twin {
    Row(Key),
    Node(Id),
}

/// By their keys. `None` is a file that cannot have a row while it is being written.
pub type Twins = FxHashMap<Key, Option<Key>>;

struct Search<'a> {
    exchange: &'a Exchange<'a>,
    offer: &'a Manifest,
    found: FxHashMap<Key, Twin>,
    taken: FxHashSet<Twin>,
}

impl Exchange<'_> {
    /// `changes` come parents first, each with its path on their device.
    pub(super) fn find_twins(&mut self, offer: &Manifest, changes: &[(&Change, PathBuf)]) -> io::Result<Twins> {
        let mut search = Search { exchange: self, offer, found: FxHashMap::default(), taken: FxHashSet::default() };
        search.by_keys(changes);
        if self.is_for_share() {
            search.by_share_paths(changes)?;
        }
        changes.iter().try_for_each(|(change, _)| search.by_name(change))?;
        let mut found: Vec<_> = search.found.into_iter().collect();
        found.sort_unstable_by_key(|(key, _)| *key);
        let rowless: Vec<Id> =
            found.iter().filter_map(|it| if let Twin::Node(id) = it.1 { Some(id) } else { None }).collect();
        if !rowless.is_empty() {
            self.take_stock(&rowless)?;
        }
        let row_of = |twin| match twin {
            Twin::Row(key) => self.book.get(key),
            Twin::Node(id) => self.book.of_node(id).filter(|row| row.change.is_alive()),
        };
        Ok(found.into_iter().map(|(key, twin)| (key, row_of(twin).map(|row| row.change.key))).collect())
    }
}

impl Search<'_> {
    fn claim(&mut self, change: &Change, twin: Option<Twin>) -> bool {
        let is_alike = |twin: &Twin| match *twin {
            Twin::Row(key) => self
                .exchange
                .book
                .get(key)
                .is_some_and(|row| (row.change.kind, row.change.link) == (change.kind, change.link)),
            Twin::Node(id) => {
                let state = self.exchange.engine.state();
                state
                    .tree
                    .get(id)
                    .is_some_and(|node| node.place.is_some() && !node.local && fits(node, change.kind, change.link))
            }
        };
        if let Some(twin) = twin.filter(|twin| !self.found.contains_key(&change.key) && is_alike(twin))
            && self.taken.insert(twin)
        {
            self.found.insert(change.key, twin);
        }
        self.found.contains_key(&change.key)
    }

    fn twin(&self, id: Option<Id>) -> Option<Twin> {
        let id = id.filter(|id| *id != Id::ROOT)?;
        Some(self.exchange.book.of_node(id).map_or(Twin::Node(id), |row| Twin::Row(row.change.key)))
    }

    fn by_keys(&mut self, changes: &[(&Change, PathBuf)]) {
        let rows = self.exchange.book.rows().map(|row| &row.change);
        let aliases: FxHashMap<Key, Key> = rows.flat_map(|ours| ours.keys().map(|key| (key, ours.key))).collect();
        changes.iter().for_each(|(change, _)| _ = self.claim(change, Some(Twin::Row(change.key))));
        for (change, _) in changes {
            change.keys().for_each(|key| _ = self.claim(change, aliases.get(&key).copied().map(Twin::Row)));
        }
    }

    fn by_share_paths(&mut self, changes: &[(&Change, PathBuf)]) -> io::Result<()> {
        let (engine, book) = (self.exchange.engine, &self.exchange.book);
        let is_moved = |change: &Change| change.moved != Tick::default();
        let left = |(change, path): &(&Change, PathBuf)| {
            Some(change.base.as_ref()?.path.clone()).filter(|it| it.as_path() != path)
        };
        let vacated: FxHashSet<Bytes> = changes.iter().filter(|it| is_moved(it.0)).filter_map(left).collect();
        let origins: FxHashMap<&Bytes, Key> =
            book.rows().filter_map(|row| Some((row.change.origin.as_ref()?, row.change.key))).collect();
        for (change, path) in changes {
            let Some(base) = change.base.as_ref().filter(|_| !self.found.contains_key(&change.key)) else { continue };
            // The rename may have reached us through the share already, or be on the share and not here yet.
            if is_moved(change) && !vacated.contains(&path.as_path().into()) {
                let arrived = self.twin(engine.state().find(path)?);
                if self.claim_related(change, arrived)? {
                    continue;
                }
            }
            if let Some(origin) = change.origin.as_ref().filter(|_| is_moved(change) && base.path.as_path() == path) {
                let behind = self.twin(engine.locate(origin.as_path(), Source::Nothing)?);
                if self.claim_related(change, behind)? {
                    continue;
                }
            }
            let seen = Replica { kind: change.kind, base: base.clone(), target: change.target.clone(), listed: false };
            let is_known = change.kind != Kind::Symlink || (seen.target.is_some() && base.hash == change.link);
            let hearsay = if is_known { Source::Hearsay(&seen) } else { Source::Nothing };
            let source = if engine.is_online() { Source::Share } else { hearsay };
            let owner = self.twin(engine.locate(Path::new(base.path.as_path()), source)?);
            if !self.claim(change, owner) {
                self.claim_related(change, origins.get(&base.path).copied().map(Twin::Row))?;
            }
        }
        // What was renamed and then saved over has a base no longer, or that of another file.
        for (change, _) in changes.iter().filter(|it| is_moved(it.0)) {
            if let Some(origin) = change.origin.as_ref().filter(|_| !self.found.contains_key(&change.key)) {
                let behind = self.twin(engine.locate(origin.as_path(), Source::Nothing)?);
                self.claim_related(change, behind)?;
            }
        }
        Ok(())
    }

    fn claim_related(&mut self, change: &Change, twin: Option<Twin>) -> io::Result<bool> {
        let (engine, history) = (self.exchange.engine, &self.exchange.engine.history);
        let (version, is_shared) = match twin {
            Some(Twin::Row(key)) => self.exchange.book.get(key).map(|row| (row.change.version, row.change.shared)),
            Some(Twin::Node(id)) => engine.state().tree.get(id).map(|node| (node.version, node.base.is_some())),
            None => None,
        }
        .unwrap_or_default();
        let is_related = match change.kind {
            Kind::File => history
                .ancestry(version)?
                .order(&history.ancestry_with(change.version, &self.offer.versions)?)
                .is_related(),
            _ => is_shared,
        };
        Ok(is_related && self.claim(change, twin))
    }

    fn by_name(&mut self, change: &Change) -> io::Result<()> {
        let book = &self.exchange.book;
        let (key, dir) =
            match self.found.get(&change.parent).or((change.parent == Key::TOP).then_some(&Twin::Row(Key::TOP))) {
                Some(Twin::Row(key)) => (Some(*key), dir_of(book, *key)),
                Some(Twin::Node(id)) => (None, Some(*id)),
                None => return Ok(()),
            };
        let mut state = self.exchange.engine.state();
        dir.map_or(Ok(()), |dir| state.load(dir))?;
        let shown = dir.and_then(|dir| Some(state.tree.child(dir, &change.name)?.id));
        drop(state);
        let dead = key.into_iter().flat_map(|key| book.at(key, &change.name)).filter(|row| !row.change.is_alive());
        for twin in self.twin(shown).into_iter().chain(dead.map(|row| Twin::Row(row.change.key))) {
            self.claim(change, Some(twin));
        }
        Ok(())
    }
}
