//! What replay has to know about a path that other devices may send too: its base, and the values
//! that it supersedes.

use std::io;

use super::Exchange;
use super::found::Found;
use super::install::new_node;
use super::stock::shows;
use crate::cache::{Base, Content, Node, Place};
use crate::devices::ledger::Entry;
use crate::devices::model::{Graph, Known, RevisionId, Value};
use crate::replaylog::guess;
use crate::replaylog::{By, Item, State};
use crate::types::{Bytes, Kind, Stamp};

/// So many of the newest values are recognised on the share. An older one is merged, or is a
/// conflict.
const MOST_SUPERSEDED: usize = 64;

fn content_of(known: &Known) -> Content {
    let stamp = known
        .value()
        .file()
        .map(|file| file.stamp())
        .unwrap_or_default();
    Content {
        stamp,
        hash: known.value().hash(),
        version: known.version,
    }
}

/// What another device may yet put on the share, and `current` replaces. That includes `current`
/// itself, for when it is edited here.
fn superseded(graph: &Graph, current: RevisionId) -> Vec<&Known> {
    let ancestors = graph.ancestry(current).into_iter().map(|id| &graph[id]);
    let sent = graph.last_sent(current);
    // A change of mode alone has the share's own content.
    let is_new = |known: &&Known| {
        !sent
            .iter()
            .any(|id| graph[*id].value().is_same(known.value()))
    };
    let unsent = ancestors.filter(|known| !known.is_sent() && *known.value() != Value::Absent);
    unsent.filter(is_new).take(MOST_SUPERSEDED).collect()
}

impl Exchange<'_> {
    /// Notes that the tree shows the path's current revision, in the ledger and on the nodes.
    pub(super) fn note_shown(&mut self, path: &Bytes) -> io::Result<()> {
        let state = &mut *self.fs.state();
        let found = self.find(state, path)?;
        let is_for_share = self.is_for_share();
        let entry = self.ledger.entry(path);
        entry.node = found
            .node
            .as_ref()
            .map(|node| node.id)
            .filter(|_| entry.current.is_some());
        // A step that was under way may have sent it since stock was taken, and its receipt is due.
        let is_still_shown = entry
            .shown()
            .is_some_and(|known| shows(&found, known.value()));
        entry.was_pending = found.is_unsent() || (entry.was_pending && is_still_shown);
        let Some(current) = entry
            .current
            .filter(|current| is_for_share && !entry.graph[*current].is_sent())
        else {
            return Ok(());
        };
        let superseded = superseded(&entry.graph, current);
        for old in found.node.iter().chain(found.tombstone()) {
            let of_its_kind = superseded
                .iter()
                .filter(|known| known.value().kind() == Some(old.kind));
            let mut contents: Vec<Content> = of_its_kind
                .map(|known| content_of(known))
                .filter(|it| it.hash.is_some())
                .collect();
            let is_taken_back = contents.iter().any(|content| content.hash != old.hash());
            if old.base.is_none() && old.place.is_some() {
                // What travelled under an earlier name can reach this one with its folder.
                let is_elsewhere = |content: &&Content| {
                    entry
                        .graph
                        .iter()
                        .all(|(_, it)| it.value().hash() != content.hash)
                };
                contents.extend(old.superseded.iter().filter(is_elsewhere).cloned());
                contents.truncate(MOST_SUPERSEDED);
            }
            let mut node = Node {
                superseded: contents.into(),
                travelled: found.is_unsent() || is_taken_back,
                ..old.clone()
            };
            if is_taken_back {
                node.withdraw(self.fs.clock.now());
            }
            entry.was_pending |= node.is_edited();
            if node != *old {
                state.put(By::Us, node)?;
            }
        }
        Ok(())
    }

    /// A deletion has arrived. If the share may have one of the values that it replaced, a
    /// tombstone has to look for those.
    pub(super) fn leave_tombstone(&self, path: &Bytes) -> io::Result<()> {
        let state = &mut *self.fs.state();
        let found = self.find(state, path)?;
        let Some(entry) = self.ledger.entries.get(path) else {
            return Ok(());
        };
        let Some(current) = entry
            .current
            .filter(|current| !entry.graph[*current].is_sent())
        else {
            return Ok(());
        };
        let moved_to = entry.graph[current].revision.moved_to.as_ref();
        let copy = moved_to
            .map(|to| self.find(state, to))
            .transpose()?
            .and_then(|found| found.node);
        let newest = superseded(&entry.graph, current).into_iter().next();
        let tombstone = match (found.tombstone(), &found.share_place, newest) {
            (Some(tombstone), ..) => tombstone.clone(),
            (None, Some(place), Some(newest)) if found.node.is_none() && found.owner.is_none() => {
                let node = new_node(state, place.clone(), newest.value())?;
                guess(
                    node.id,
                    node.kind,
                    place.clone(),
                    node.attrs,
                    newest.value().hash(),
                )
            }
            _ => return Ok(()),
        };
        let mut items = Vec::new();
        let copied_to = copy.as_ref().map(|copy| Box::new(copy.id));
        if let Some(copy) = copy.filter(|copy| copy.base.is_none() && !tombstone.is_guess()) {
            items.push(
                Node {
                    copy_of: (!copy.is_dir()).then(|| Box::new(path.clone())),
                    renamed_from: Some(Box::new(tombstone.id)),
                    ..copy
                }
                .into(),
            );
        }
        items.push(
            Node {
                copied_to,
                ..tombstone
            }
            .into(),
        );
        state.commit(By::Us, items)
    }

    /// For paths in sorted order. As on the share, a directory comes before what is in it, and goes
    /// after: its tombstone stays for as long as there is one inside.
    pub(super) fn advance_bases(&self, paths: Vec<&Bytes>) -> io::Result<()> {
        let is_dir = |path: &&Bytes| {
            let shown = self.ledger.entries.get(*path).and_then(Entry::shown);
            shown.is_some_and(|known| known.value().kind() == Some(Kind::Dir))
        };
        let (dirs, others): (Vec<_>, Vec<_>) = paths.into_iter().partition(is_dir);
        for path in dirs.into_iter().chain(others.into_iter().rev()) {
            self.advance_base(path)?;
        }
        Ok(())
    }

    /// Moves the base on to the last value that the share is known to have had of the current
    /// revision's ancestry.
    fn advance_base(&self, path: &Bytes) -> io::Result<()> {
        let Some(Entry {
            graph,
            current: Some(current),
            ..
        }) = self.ledger.entries.get(path)
        else {
            return Ok(());
        };
        let found = self.find(&mut self.fs.state(), path)?;
        if !shows(&found, graph[*current].value()) {
            return Ok(());
        }
        let mut base = found.base_value();
        let mut candidates = graph.last_sent(*current);
        let mut latest = None;
        while let Some(at) = self.position_of_later(graph, &candidates, &base)? {
            let later = candidates.swap_remove(at);
            base = graph[later].value().clone();
            latest = Some(later);
        }
        let Some(latest) = latest else { return Ok(()) };
        // If the current revision itself is sent, even a base with its content may lack its mode or
        // its time.
        let is_news = latest == *current || !base.may_be_same(&found.base_value());
        let state = &mut *self.fs.state();
        let now = self.find(state, path)?;
        if is_news && now.node == found.node && now.owner == found.owner && !now.is_busy(state) {
            set_base(state, now, &graph[latest])?;
        }
        Ok(())
    }

    /// The first of `candidates` that is `base` or descends from it, in the graph or in history.
    fn position_of_later(
        &self,
        graph: &Graph,
        candidates: &[RevisionId],
        base: &Value,
    ) -> io::Result<Option<usize>> {
        for (at, id) in candidates.iter().enumerate() {
            let in_graph = graph
                .ancestry(*id)
                .into_iter()
                .map(|ancestor| graph[ancestor].value().clone());
            let in_history = self
                .lineage(graph[*id].version)?
                .into_iter()
                .map(Value::File);
            if in_graph
                .chain(in_history)
                .any(|value| value.may_be_same(base))
            {
                return Ok(Some(at));
            }
        }
        Ok(None)
    }
}

/// Has replay take it that the share has this value.
fn set_base(state: &mut State, found: Found, known: &Known) -> io::Result<()> {
    let Some(place) = found.share_place.clone() else {
        return Ok(());
    };
    let value = known.value();
    let mut items = Vec::new();
    if let Some(tombstone) = found.tombstone() {
        if state.tree().claims_in(tombstone.id).next().is_some() {
            return Ok(());
        }
        items.push(Item::Drop(tombstone.id));
    }
    match found.node {
        Some(node) if node.conflict.is_some() && !node.has_peer_conflict() => return Ok(()),
        Some(node) if Some(node.kind) == value.kind() => {
            let rebased = rebased(state, node, place, known);
            items.push(rebased.into());
            return state.commit(By::Us, items);
        }
        // What is in it has its own bases. A listing shows whether it is still there.
        Some(node) if node.is_dir() && node.base.is_some() => return Ok(()),
        Some(node) if node.kind == Kind::File && node.cached.is_none() => {
            state.remove(By::Us, Node { base: None, ..node }, Vec::new())?;
        }
        Some(node) => items.push(Node { base: None, ..node }.into()),
        None => {}
    }
    if *value != Value::Absent {
        let node = new_node(state, place.clone(), value)?;
        let base = base_of(&node, place, known);
        items.push(
            Node {
                place: None,
                base: Some(base),
                version: known.version,
                ..node
            }
            .into(),
        );
    }
    state.commit(By::Us, items)
}

fn rebased(state: &mut State, mut node: Node, place: Place, known: &Known) -> Node {
    let base = base_of(&node, place, known);
    if node.is_dir() && node.base.is_some() {
        node.touched.mode &= node.attrs.mode != base.mode;
        return node;
    }
    // A mode that the node has, and the share has not, is still to be sent.
    node.touched.mode = (node.touched.mode || node.base.is_none())
        && node.attrs.mode != base.mode
        && node.target.is_none();
    node.touched.mtime &= !node.attrs.mtime.rounds_to(base.stamp.mtime);
    node.base = None;
    node.rebase(base);
    if node.kind == Kind::File && node.cached.is_none() {
        state.part_from_content(&mut node);
        node.uncache();
    }
    if !node.is_edited() {
        node.forget_how_it_was_saved();
        node.problem.take_if(|problem| !problem.is_doubt());
    }
    node
}

pub fn base_of(node: &Node, place: Place, known: &Known) -> Base {
    let Content {
        stamp,
        hash,
        version,
    } = content_of(known);
    let stamp = if node.kind == Kind::File {
        stamp
    } else {
        Stamp {
            size: node.attrs.size,
            mtime: node.attrs.mtime,
        }
    };
    let shown_mode = node.base.as_ref().map_or(node.attrs.mode, |base| base.mode);
    let mode = known
        .value()
        .mode()
        .filter(|mode| mode.is_set)
        .map_or(shown_mode, |mode| mode.bits);
    // This device has not seen the stamp itself.
    let unsettled = node.kind == Kind::File;
    Base {
        hash,
        version,
        unsettled,
        ..Base::bare(place, stamp, (mode, node.attrs.uid, node.attrs.gid))
    }
}
