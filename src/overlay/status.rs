//! Commands that report: `status`, `ls`, `pending`, `events`, `conflicts` and `problems`.

use std::path::Path;
use std::time::Duration;

use super::{ConflictRow, Error, Listed, Overlay, Pending, Problem, Seen, Side, Status};
use crate::cache::{ConflictKind, Node, Tree};
use crate::history::Event;
use crate::replaylog::is_over_delete_limit;
use crate::types::{Bytes, Id, Kind};

/// A change that a user made, not a directory that is only there for what is in it.
fn changes(tree: &Tree) -> impl Iterator<Item = &Node> {
    tree.pending()
        .filter(|node| !node.removed_on_share && (node.place.is_some() || node.base.is_some() || node.intent.is_some()))
}

pub fn state_of(node: &Node) -> &'static str {
    match node {
        _ if node.conflict.is_some() => "conflict",
        _ if node.local && (node.base.is_none() || node.is_edited()) => "local",
        _ if node.is_pending() => "pending",
        _ if node.cached.is_some() || node.listed || node.kind == Kind::Symlink => "cached",
        _ if !node.ranges.is_empty() => "partial",
        _ => "remote",
    }
}

impl Overlay {
    pub fn status(&self) -> Status {
        self.look_for_writes(false);
        let over =
            "history is over history-size, and all of it is protected; see `stashfs snapshots` and `stashfs purge`";
        let over = self.space.history_over.lock().then(|| over.to_owned());
        let (link, why, warnings) = (self.remote.link(), self.remote.why(), self.warnings());
        let (warnings, missing) = (
            [
                warnings,
                self.space
                    .warning()
                    .into_iter()
                    .chain(over)
                    .chain(self.nearby().and_then(|nearby| nearby.warning()))
                    .collect(),
            ]
            .concat(),
            *self.pins.missing.lock(),
        );
        let state = self.state();
        let count = |which: fn(&&Node) -> bool| changes(&state.tree).filter(which).count() as u64;
        Status {
            pending: count(|_| true),
            pending_bytes: changes(&state.tree)
                .filter(|it| it.is_edited())
                .map(|it| self.entry(&state, it).attrs.size)
                .sum(),
            conflicts: count(|node| node.conflict.is_some()),
            problems: problems(&state.tree).len() as u64,
            paused: state.metadata.paused,
            unfetched: missing.files,
            unfetched_bytes: missing.bytes,
            cached_bytes: state.totals.cached_bytes,
            history_bytes: self.history.bytes(),
            link,
            why,
            warnings,
        }
    }

    pub fn ls(&self, path: &Path) -> Result<Vec<Listed>, Error> {
        let listed = self.resolve_path(path).and_then(|top| {
            self.block(|overlay, turn| {
                let mut state = overlay.state();
                if top.is_dir() {
                    overlay.list(&mut state, turn, top.id)?;
                }
                let row = |node: &Node| Listed {
                    path: state.tree.path(node.id).as_path().into(),
                    kind: node.kind,
                    size: overlay.entry(&state, node).attrs.size,
                    state: state_of(node).into(),
                    pinned: state.tree.is_pinned(node.id),
                };
                Ok(if top.is_dir() { state.tree.children(top.id).map(row).collect() } else { vec![row(&top)] })
            })
        });
        Ok(sorted(listed.map_err(|errno| Error::at(path, errno))?, |row| &row.path))
    }

    pub fn pending(&self) -> Vec<Pending> {
        let tree = &self.state().tree;
        let row = |node: &Node| {
            let change = match node {
                _ if node.place.is_none() => "delete",
                _ if node.base.is_none() => "create",
                _ if node.is_displaced() => "rename",
                _ if node.is_edited() || node.conflict.is_some() => "edit",
                _ => "attributes",
            };
            let from = tree.share_path(node.id).filter(|_| change == "rename").as_deref().map(Bytes::from);
            // What was deleted while it was first being sent has only the name that it was sent to.
            let path = node.places().next().filter(|_| node.id != Id::ROOT).map(|place| tree.path_of(place));
            Pending { path: path.unwrap_or_default().as_path().into(), change: change.into(), from }
        };
        sorted(changes(tree).map(row).collect(), |row| &row.path)
    }

    /// The events after this number. If there are none, it waits up to `wait` for one.
    pub fn events(&self, after: u64, wait: Duration) -> Result<Vec<(u64, Event)>, Error> {
        let read = || {
            let events = self.flush_notes().and_then(|()| Ok(self.history.events(after)?));
            events.map_err(|error| Error::Failed(format!("cannot read the events: {error}")))
        };
        let seen = self.events.get();
        let events = read()?;
        if !events.is_empty() || wait.is_zero() {
            return Ok(events);
        }
        self.events.wait_past(seen, wait);
        if self.events.get() == seen { Ok(events) } else { read() }
    }

    pub fn conflicts(&self) -> Vec<ConflictRow> {
        let state = self.state();
        let row = |node: &Node| {
            let (conflict, mine) = (node.conflict.as_ref()?, self.entry(&state, node).attrs);
            let (kind, theirs) = (conflict.theirs.kind, &conflict.theirs.base);
            let word = match conflict.kind {
                ConflictKind::Edit => "edit",
                ConflictKind::Create => "create",
                ConflictKind::Rename => "rename",
                ConflictKind::Type => "type",
            };
            Some(ConflictRow {
                path: state.tree.path(node.id).as_path().into(),
                kind: word.into(),
                reason: conflict.reason.clone(),
                mine: Side { kind: node.kind, size: mine.size, mtime: mine.mtime, uid: mine.uid },
                theirs: Side { kind, size: theirs.stamp.size, mtime: theirs.stamp.mtime, uid: theirs.uid },
                seen: Seen::of(node),
            })
        };
        sorted(state.tree.pending().filter_map(row).collect(), |row| &row.path)
    }

    pub fn problems(&self) -> Vec<Problem> {
        problems(&self.state().tree)
    }
}

/// A batch of deletions that the brake holds is one problem, under the first of its names.
fn problems(tree: &Tree) -> Vec<Problem> {
    let row = |node: &Node| {
        Some(Problem { error: node.problem.as_ref()?.error.clone(), path: tree.path(node.id).as_path().into() })
    };
    let mut rows: Vec<_> = tree.pending().filter(|node| !is_over_delete_limit(node)).filter_map(row).collect();
    let batch = tree
        .pending()
        .filter(|node| is_over_delete_limit(node))
        .filter_map(row)
        .min_by(|one, other| one.path.cmp(&other.path));
    rows.extend(batch.map(|Problem { path, error }| Problem {
        path,
        error: format!("{error}: {} wait; `retry` deletes them all, and `skip` brings them back", tree.deleted_files()),
    }));
    sorted(rows, |row| &row.path)
}

fn sorted<T>(mut rows: Vec<T>, path: fn(&T) -> &Bytes) -> Vec<T> {
    rows.sort_by(|one, other| path(one).cmp(path(other)));
    rows
}
