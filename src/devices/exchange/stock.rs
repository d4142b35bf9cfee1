//! Taking stock: each path that has changed since the last exchange gets a new revision, and each
//! that was sent a receipt.

use std::collections::BTreeSet;
use std::io;

use super::Exchange;
use super::found::Found;
use crate::cache::Node;
use crate::devices::ledger::{Entry, GRAFTED_FILE, Scope};
use crate::devices::model::{Graph, Known, RevisionId, Value};
use crate::history::Origin;
use crate::replaylog::database;
use crate::replaylog::{By, Item, State};
use crate::types::{Bytes, Id, Kind, Stamp};

impl Exchange<'_> {
    /// Brings the ledger up to date, and makes both it and the tree that it describes durable.
    pub fn take_stock(&mut self) -> io::Result<()> {
        let fs = self.fs;
        if self.is_for_share() {
            fs.state().note_offered();
            self.split_renames()?;
        }
        let paths = self.paths_to_review()?;
        for path in &paths {
            let state = &mut *fs.state();
            // Loading a directory can find damage, which has to be known before anything counts as
            // deleted.
            let place = self.find(state, path)?.node.and_then(|node| node.place);
            // A new file where a tombstone is becomes an edit.
            place.map_or(Ok(()), |place| state.fold(&place))?;
        }
        fs.store.flush_notes()?;
        let mishap = fs.store.history.last_mishap()?;
        for path in &paths {
            self.review(path, mishap != self.ledger.mishap)?;
        }
        self.ledger.mishap = mishap;
        self.ledger.expire(fs.clock.now());
        self.ledger.save(|| fs.store.sync_disk())
    }

    pub(super) fn paths_to_review(&self) -> io::Result<BTreeSet<Bytes>> {
        let mut paths: BTreeSet<Bytes> = self.ledger.entries.keys().cloned().collect();
        let mut dirs = Vec::new();
        match self.scope {
            Scope::Share => {
                let state = self.fs.state();
                let tree = state.tree();
                for node in tree
                    .pending()
                    .filter(|node| node.id != Id::ROOT && !node.local)
                {
                    let group = node
                        .place
                        .iter()
                        .flat_map(|place| database::group(tree, place));
                    paths.extend(
                        group
                            .chain([node])
                            .map(|node| Bytes::from(tree.path(node.id).as_path())),
                    );
                }
            }
            Scope::Tree(top) => dirs.push((top, Bytes::default())),
            Scope::File(..) => _ = paths.insert(GRAFTED_FILE.into()),
        }
        while let Some((dir, above)) = dirs.pop() {
            let mut state = self.fs.state();
            state.load(dir)?;
            for node in state.tree().children(dir).filter(|node| !node.local) {
                let Some(place) = &node.place else { continue };
                let path = Bytes::from(above.as_path().join(place.name.as_path()).as_path());
                paths.insert(path.clone());
                if node.is_dir() {
                    dirs.push((node.id, path));
                }
            }
        }
        Ok(paths)
    }

    /// After a mishap, the tree may lack something that nobody chose to remove.
    fn review(&mut self, path: &Bytes, after_mishap: bool) -> io::Result<()> {
        let mut state = self.fs.state();
        let found = self.find(&mut state, path)?;
        let is_unsettled = found.is_unsettled(&state);
        let is_in_database = found
            .node
            .as_ref()
            .is_some_and(|node| is_in_database(&state, node));
        drop(state);
        let value = found.value();
        let is_held = self.held.cover(path.as_path())
            || (value == Value::Absent && self.held.lie_below(path.as_path()));
        let is_for_share = self.is_for_share();
        let is_unsent = !is_for_share || found.is_unsent();
        let is_decided = self.is_decided(path, &found)?;
        let entry = self.ledger.entry(path);
        let last = entry.shown().map(|known| known.value().clone());
        let is_unchanged = last.as_ref().is_some_and(|last| shows(&found, last)) && !is_decided;
        let is_lost = !found.is_known
            || (after_mishap && !is_unchanged && !self.carries_on(&found, last.as_ref())?);
        if found.is_private() || (is_lost && last.is_some()) {
            self.ledger.entries.remove(path);
            return Ok(());
        }
        if is_unsettled || is_held {
            return Ok(());
        }
        let entry = self.ledger.entry(path);
        let was_dealt_with = entry.was_pending || entry.shown().is_some_and(Known::is_sent);
        if !is_unchanged {
            if let Some(last) = entry.current
                && is_for_share
                && entry.was_pending
                && has_left_since(&entry.graph, last, &found)
            {
                entry.graph.mark_sent(last, self.fs.clock.now());
            }
            let is_news = match last {
                Some(_) => is_unsent || was_dealt_with,
                None => is_unsent && (found.node.is_some() || found.owner.is_some()),
            };
            let current = if is_news {
                Some(self.add_revision(path, found, is_decided)?)
            } else {
                // The other device has to know which database a journal belongs to.
                is_in_database
                    .then(|| self.add_root(path, found.base_value(), found.base_version()))
            };
            self.ledger.entry(path).current = current;
        }
        let entry = self.ledger.entry(path);
        if let Some(current) = entry.current.filter(|_| !is_unsent && was_dealt_with) {
            entry.graph.mark_sent(current, self.fs.clock.now());
        }
        entry.was_pending = is_for_share && is_unsent;
        self.note_shown(path)
    }

    /// Whether somebody has settled the path's conflict with another device.
    fn is_decided(&self, path: &Bytes, found: &Found) -> io::Result<bool> {
        let Some(Entry {
            graph,
            rival: Some(rival),
            ..
        }) = self.ledger.entries.get(path)
        else {
            return Ok(false);
        };
        let ancestry = self.fs.store.history.ancestry(found.version())?;
        Ok(ancestry
            .iter()
            .any(|version| Some(version.id) == graph[*rival].version))
    }

    /// Whether what is there now was plainly made from `last`.
    fn carries_on(&self, found: &Found, last: Option<&Value>) -> io::Result<bool> {
        let Some(last) = last.and_then(Value::file) else {
            return Ok(found.node.is_some() || found.owner.is_some());
        };
        Ok(found.is_unsent()
            && self
                .lineage(found.version())?
                .iter()
                .any(|file| file.is_same(&last)))
    }

    fn add_revision(
        &mut self,
        path: &Bytes,
        mut found: Found,
        is_decided: bool,
    ) -> io::Result<RevisionId> {
        // Whoever decides has seen both sides. With one left out, they would meet again.
        let replaced = if is_decided {
            self.ledger.entry(path).current
        } else {
            self.replaced_revision(path, &found)
        };
        let entry = self.ledger.entry(path);
        let mut parents = Vec::from_iter(replaced);
        parents.extend(entry.rival.take_if(|_| is_decided));
        let ancestry = parents
            .iter()
            .flat_map(|parent| entry.graph.ancestry(*parent));
        let mut earlier: Vec<Value> = ancestry.map(|id| entry.graph[id].value().clone()).collect();
        let takes_back_mode = parents
            .iter()
            .any(|parent| takes_back_mode(&entry.graph, *parent, &found.value()));
        let moved_from = entry.node;
        let base = found.base_value();
        if self.is_for_share()
            && found.is_unsent()
            && !earlier.iter().any(|value| value.may_be_same(&base))
        {
            let root = self.add_root(path, base.clone(), found.base_version());
            if parents.is_empty() && !found.value().changes(&base) && found.tombstone().is_none() {
                return Ok(root);
            }
            parents.push(root);
            earlier.push(base);
        }
        let value = found.value();
        let is_put_back = value.file().is_some()
            && !earlier.first().is_some_and(|last| last.is_same(&value))
            && earlier.iter().any(|earlier| earlier.is_same(&value));
        if is_put_back && !is_decided && found.is_unsent() {
            self.redate(&mut found)?;
        }
        if self.is_for_share() && found.is_unsent() && takes_back_mode {
            self.choose_mode(&mut found)?;
        }
        let mut revision = self.own_revision(path, found.value(), parents);
        if revision.value == Value::Absent {
            let copy = found
                .tombstone()
                .and_then(|tombstone| tombstone.copied_to.as_deref().copied());
            revision.moved_to = copy.or(moved_from).and_then(|id| self.destination_of(id));
        }
        let version = found.node.and_then(|node| node.version);
        let graph = &mut self.ledger.entry(path).graph;
        let id = graph.insert(Known {
            revision,
            version,
            sent: None,
        });
        tracing::debug!("{path}: {id} is new, in {graph}");
        Ok(id)
    }

    /// What a change replaces. That is the current revision, unless the share has gone on from
    /// that, or an editor has saved a buffer from before it arrived. The save then replaces only
    /// what the editor had read, and the two are merged.
    fn replaced_revision(&self, path: &Bytes, found: &Found) -> Option<RevisionId> {
        let Entry { graph, current, .. } = self.ledger.entries.get(path)?;
        let current = (*current)?;
        let base = found.base_value();
        let is_base = |id: RevisionId| graph[id].value().may_be_same(&base);
        if found.is_unsent() && graph[current].is_sent() {
            return is_base(current).then_some(current);
        }
        if found.is_unsent()
            && base == Value::Absent
            && graph.last_sent(current).into_iter().any(|id| !is_base(id))
        {
            // It has lost its base, and so replaces nothing on the share.
            return None;
        }
        let Some(node) = found.travelled().filter(|node| node.kind == Kind::File) else {
            return Some(current);
        };
        let is_replaced = |known: &Known| match known.value().file().and_then(|file| file.hash) {
            Some(hash) => {
                base.hash() == Some(hash)
                    || node
                        .superseded
                        .iter()
                        .any(|content| content.hash == Some(hash))
            }
            None => true,
        };
        graph
            .ancestry(current)
            .into_iter()
            .find(|id| is_replaced(&graph[*id]) || graph[*id].is_sent())
    }

    /// Gives a file that was put back a new time. Under its old one, a device that knows only of
    /// its replacement would replace it again.
    fn redate(&self, found: &mut Found) -> io::Result<()> {
        let mut state = self.fs.state();
        let Some(node) = found
            .node
            .as_mut()
            .filter(|node| node.cached.is_some() && state.tree().get(node.id) == Some(node))
        else {
            return Ok(());
        };
        node.attrs.mtime = self.fs.clock.now();
        node.touched.mtime = true;
        let stamp = Stamp {
            size: node.attrs.size,
            mtime: node.attrs.mtime,
        };
        let version = state.version(node.hash(), stamp, Origin::Local, &[node.version]);
        node.version = Some(version.id);
        let mut items = vec![Item::Version(node.id, version)];
        items.extend(state.with_links(node.clone()));
        state.commit(By::Us, items)
    }

    /// Makes the mode a change, although the base has it too. Another device may show, or send, the
    /// one that it replaced.
    fn choose_mode(&self, found: &mut Found) -> io::Result<()> {
        let mut state = self.fs.state();
        let Some(node) = &mut found.node else {
            return Ok(());
        };
        if state.tree().get(node.id) != Some(node) {
            return Ok(());
        }
        node.touched.mode = true;
        let items = state.with_links(node.clone());
        state.commit(By::Us, items)
    }

    /// The ledger's path for where something has moved. Nobody's work is to follow it into a trash
    /// folder.
    fn destination_of(&self, id: Id) -> Option<Bytes> {
        let state = self.fs.state();
        let tree = state.tree();
        let place = tree.get(id)?.place.as_ref()?;
        if matches!(self.scope, Scope::File(..)) || tree.is_in_trash(place.parent) {
            return None;
        }
        let top = tree.path(self.scope.anchor());
        Some(tree.path(id).strip_prefix(top).ok()?.into())
    }
}

/// Whether a revision that was pending reached the share before the path was changed again.
fn has_left_since(graph: &Graph, last: RevisionId, found: &Found) -> bool {
    let base = found.base_value();
    let has_new_base = !graph
        .last_sent(last)
        .iter()
        .any(|id| graph[*id].value().may_be_same(&base));
    has_new_base && found.travelled().is_none()
}

/// Whether `value` has the share's mode, in place of another that `parent` or an ancestor has yet
/// to send.
fn takes_back_mode(graph: &Graph, parent: RevisionId, value: &Value) -> bool {
    let has_shares_mode = value.mode().is_some_and(|mode| !mode.is_set);
    let sets_another = |known: &Known| {
        !known.is_sent()
            && known.value().kind() == value.kind()
            && known.value().changes_mode_of(value)
    };
    has_shares_mode
        && graph
            .ancestry(parent)
            .iter()
            .any(|id| sets_another(&graph[*id]))
}

fn is_in_database(state: &State, node: &Node) -> bool {
    node.place
        .as_ref()
        .is_some_and(|place| !database::group(state.tree(), place).is_empty())
}

/// Whether the tree still has this value.
pub(super) fn shows(found: &Found, value: &Value) -> bool {
    let shown = found.value();
    // Fetching a file tells its hash, and changes nothing.
    let is_same = if found.is_unsent() && shown.hash() != found.base_value().hash() {
        shown.is_same(value)
    } else {
        shown.may_be_same(value)
    };
    is_same && !shown.changes_mode_of(value)
}
