//! Finding what another device's changes are about here.
//!
//! A wrong guess loses nothing: content is replaced or deleted only by a version that descends from it.

use std::collections::BTreeMap;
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
        if self.is_for_share() {
            self.forget_doubles(changes)?;
        }
        let mut search = Search { exchange: self, offer, found: FxHashMap::default(), taken: FxHashSet::default() };
        search.by_keys(changes);
        if self.is_for_share() {
            search.by_share_paths(changes)?;
        }
        let (files, others): (Vec<_>, Vec<_>) = changes.iter().map(|it| it.0).partition(|it| it.kind == Kind::File);
        others.into_iter().try_for_each(|change| search.by_name(change, false))?;
        // A file that the share has lost knows its own past, which a new one under its name does not.
        let (lost, files): (Vec<_>, Vec<_>) = files.into_iter().partition(|change| change.is_lost());
        lost.iter().try_for_each(|change| search.by_name(change, true))?;
        files.into_iter().chain(lost).try_for_each(|change| search.by_name(change, false))?;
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

    /// Where each device has sent a new directory under another name, the share has both. The rows here then go, so that
    /// their changes find what they sent.
    fn forget_doubles(&mut self, changes: &[(&Change, PathBuf)]) -> io::Result<()> {
        let is_sent =
            |(change, path): &&(&Change, PathBuf)| change.base.as_ref().is_some_and(|it| it.path.as_path() == path);
        for (change, path) in changes.iter().filter(|it| it.0.kind == Kind::Dir && it.0.is_alive()).filter(is_sent) {
            let row =
                self.book.get(change.key).filter(|row| row.change.moved < change.moved && row.change.origin.is_none());
            let Some(node) = row.map(|row| row.node) else { continue };
            let there =
                self.engine.locate(path, if self.engine.is_online() { Source::Share } else { Source::Nothing })?;
            let state = self.engine.state();
            let is_shared = |id| state.tree.get(id).is_some_and(|dir| dir.is_dir() && !dir.is_pending());
            let is_new = |id| {
                self.book.of_node(id).is_none() && changes.iter().all(|it| it.0.origin != Some(path.as_path().into()))
            };
            if there.is_some_and(|there| there != node && is_shared(there) && is_shared(node) && is_new(there)) {
                let mut gone = FxHashSet::from_iter([change.key]);
                for key in self.book.top_down() {
                    if gone.contains(&key) || self.book.get(key).is_some_and(|row| gone.contains(&row.change.parent)) {
                        gone.insert(key);
                        self.book.remove(key);
                    }
                }
            }
        }
        Ok(())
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
        // Where two files have come to share their keys, three devices could pair them in a circle, and move them aside for
        // ever. So the row that has had this very rename comes first.
        let moved = self.exchange.book.rows().map(|row| &row.change).filter(|ours| ours.moved != Tick::default());
        let renames: BTreeMap<Tick, &Change> = moved.map(|ours| (ours.moved, ours)).collect();
        for (change, _) in changes.iter().filter(|it| it.0.moved != Tick::default()) {
            let own = self.exchange.book.get(change.key).filter(|row| row.change.moved == change.moved);
            self.claim(change, own.map(|_| Twin::Row(change.key)));
        }
        for (change, _) in changes {
            let is_akin = |ours: &&&Change| ours.keys().any(|key| change.keys().any(|theirs| theirs == key));
            self.claim(change, renames.get(&change.moved).filter(is_akin).map(|ours| Twin::Row(ours.key)));
        }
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
        let reused: FxHashSet<&Path> = changes.iter().filter(|it| it.0.is_lost()).map(|it| &*it.1).collect();
        let deleted = |change: &Change| change.kind == Kind::File && !change.is_alive();
        let mut deletions = FxHashMap::<&Bytes, usize>::default();
        for base in changes.iter().filter(|it| deleted(it.0)).filter_map(|it| it.0.base.as_ref()) {
            *deletions.entry(&base.path).or_default() += 1;
        }
        for (change, path) in changes {
            let Some(base) = change.base.as_ref().filter(|_| !self.found.contains_key(&change.key)) else { continue };
            // The rename may have reached us through the share already, or be on the share and not here yet.
            if is_moved(change) && !vacated.contains(&path.as_path().into()) {
                engine.is_online().then(|| engine.locate(path, Source::Share)).transpose()?;
                let arrived = self.twin(engine.state().find(path)?);
                if self.claim_related(change, arrived)? {
                    continue;
                }
            }
            if let Some(origin) = change.origin.as_ref().filter(|_| is_moved(change) && base.path.as_path() == path)
                && self.claim_origin(change, origin)?
            {
                continue;
            }
            let seen = Replica { kind: change.kind, base: base.clone(), target: change.target.clone(), listed: false };
            let is_known = change.kind != Kind::Symlink || (seen.target.is_some() && base.hash == change.link);
            let hearsay = if is_known { Source::Hearsay(&seen) } else { Source::Nothing };
            let source = if engine.is_online() { Source::Share } else { hearsay };
            let owner = engine.locate(Path::new(base.path.as_path()), source)?;
            let stamp = owner.and_then(|id| Some(engine.state().tree.get(id)?.base.as_ref()?.stamp));
            // A rename may be long done, and its old name another file's by now.
            let is_moving = is_moved(change) && change.kind == Kind::File && base.path.as_path() != path;
            let is_it = !is_moving || stamp.is_some_and(|stamp| stamp.rounds_to(base.stamp));
            let is_it = is_it && !(change.kind == Kind::File && reused.contains(base.path.as_path()));
            // Of several deletions of one name, ours belongs to the one that knows its version.
            let is_it = is_it && !(deleted(change) && deletions.get(&base.path) > Some(&1));
            let owner = self.twin(owner);
            if !(self.claim(change, owner.filter(|_| is_it)) || self.claim_related(change, owner)?) {
                self.claim_related(change, origins.get(&base.path).copied().map(Twin::Row))?;
            }
        }
        // What was renamed and then saved over has a base no longer, or that of another file.
        for (change, _) in changes.iter().filter(|it| is_moved(it.0)) {
            if let Some(origin) = change.origin.as_ref().filter(|_| !self.found.contains_key(&change.key)) {
                self.claim_origin(change, origin)?;
            }
        }
        Ok(())
    }

    /// Claims what still has the name that it was renamed from, unless that may have been made since.
    fn claim_origin(&mut self, change: &Change, origin: &Bytes) -> io::Result<bool> {
        let engine = self.exchange.engine;
        let behind = engine.locate(origin.as_path(), Source::Nothing)?;
        let time = behind.and_then(|id| Some(engine.state().tree.get(id)?.base.as_ref()?.stamp.mtime));
        let is_later = time.zip(change.dated).is_some_and(|(ours, theirs)| ours > theirs && !ours.rounds_to(theirs));
        Ok(!is_later && self.claim_related(change, self.twin(behind))?)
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

    fn by_name(&mut self, change: &Change, only_related: bool) -> io::Result<()> {
        if self.found.contains_key(&change.key) {
            return Ok(());
        }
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
        // A living file and a lost one are not the same for having one name.
        let shown = self.twin(shown).map(|twin| (twin, change.is_lost()));
        let dead = dead.map(|row| (Twin::Row(row.change.key), row.closed && change.is_alive()));
        for (twin, needs_proof) in shown.into_iter().chain(dead) {
            let is_claimed = match only_related || needs_proof {
                true => !self.taken.contains(&twin) && self.claim_related(change, Some(twin))?,
                false => self.claim(change, Some(twin)),
            };
            if is_claimed {
                break;
            }
        }
        Ok(())
    }
}
