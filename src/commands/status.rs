//! Commands that report: `status`, `probe`, `ls`, `pending`, `events`, `conflicts` and `problems`.

use std::path::Path;
use std::time::Duration;

use super::{Commands, ConflictRow, Doubt, Listed, Pending, Resting, SetbackRow, Side, Status};
use crate::cache::{ConflictKind, Node, Tree};
use crate::history::Event;
use crate::overlay::{Error, Overlay, Problem, Seen, Undecided, changes, state_of};
use crate::remote::Link;
use crate::replaylog::{State, is_over_delete_limit};
use crate::types::{Bytes, Id};

const HISTORY_OVER: &str = "history is over history-size, and all of it is protected; see `stashfs snapshots` and `stashfs purge`";
/// How long `status` waits for the search of DIR that follows a mount.
const SEARCH_PATIENCE: Duration = Duration::from_millis(200);

impl Commands {
    pub fn status(&self) -> Status {
        status_of(&self.overlay)
    }

    /// Asks the share first. The status says how that went, and why.
    pub fn probe(&self) -> Status {
        let _ = self.overlay.remote.check();
        self.status()
    }

    pub fn ls(&self, path: &Path) -> Result<Vec<Listed>, Error> {
        let mut rows = Vec::new();
        for node in self.entries(path)? {
            let whole = self
                .is_whole(&node)
                .map_err(|error| Error::at(path, error))?;
            let state = self.overlay.state();
            rows.push(Listed {
                path: node
                    .place
                    .as_ref()
                    .map(|place| state.tree().path_of(place))
                    .unwrap_or_default()
                    .as_path()
                    .into(),
                kind: node.kind,
                size: self.overlay.entry(&state, &node).attrs.size,
                state: state_of(&node).into(),
                pinned: node
                    .pin
                    .unwrap_or_else(|| state.tree().is_pinned(node.parent())),
                whole,
            });
        }
        Ok(sorted(rows, |row| &row.path))
    }

    /// What a directory holds, or else the file itself.
    pub(super) fn entries(&self, path: &Path) -> Result<Vec<Node>, Error> {
        let top = self.overlay.node_at(path)?;
        if !top.is_dir() {
            return Ok(vec![top]);
        }
        let entries = self.overlay.block(|overlay, turn| {
            let mut state = overlay.state();
            overlay.list(&mut state, turn, top.id)?;
            Ok(state.tree().children(top.id).cloned().collect())
        });
        entries.map_err(|errno| Error::at(path, errno))
    }

    pub fn pending(&self) -> Vec<Pending> {
        let state = self.overlay.state();
        let tree = state.tree();
        let rows = changes(tree).map(|node| pending_row(tree, node)).collect();
        sorted(rows, |row| &row.path)
    }

    /// The events after this number. If there are none, it waits up to `wait` for one.
    pub fn events(&self, after: u64, wait: Duration) -> Result<Vec<(u64, Event)>, Error> {
        let overlay = &self.overlay;
        let read = || {
            let events = overlay
                .store
                .flush_notes()
                .and_then(|()| Ok(overlay.store.history.events(after)?));
            events.map_err(|error| Error::Failed(format!("cannot read the events: {error}")))
        };
        let seen = overlay.store.signals.events.get();
        let events = read()?;
        if !events.is_empty() || wait.is_zero() {
            return Ok(events);
        }
        overlay.store.signals.events.wait_past(seen, wait);
        if overlay.store.signals.events.get() == seen {
            Ok(events)
        } else {
            read()
        }
    }

    pub fn conflicts(&self) -> Vec<ConflictRow> {
        let state = self.overlay.state();
        let rows = state
            .tree()
            .pending()
            .filter_map(|node| conflict_row(&self.overlay, &state, node))
            .collect();
        sorted(rows, |row| &row.path)
    }

    /// All the deletions that are over the delete limit are one problem, under the first of their
    /// names.
    pub fn problems(&self) -> Vec<Problem> {
        let state = self.overlay.state();
        let tree = state.tree();
        let mut rows = Vec::new();
        let mut deletions = Vec::new();
        for node in tree.pending() {
            let Some(problem) = &node.problem else {
                continue;
            };
            let row = Problem {
                path: tree.path(node.id).as_path().into(),
                error: problem.error.clone(),
            };
            if is_over_delete_limit(node) {
                deletions.push(row);
            } else {
                rows.push(row);
            }
        }
        if let Some(Problem { path, error }) = deletions
            .into_iter()
            .min_by(|one, other| one.path.cmp(&other.path))
        {
            let count = tree.deleted_files();
            let error = format!(
                "{error}: {count} wait; `retry` deletes them all, and `skip` brings them back"
            );
            rows.push(Problem { path, error });
        }
        sorted(rows, |row| &row.path)
    }
}

pub(super) fn status_of(overlay: &Overlay) -> Status {
    overlay.look_for_writes(false);
    let doubt = doubt(overlay);
    let link = overlay.remote.link();
    let why = overlay.remote.why();
    let warnings = warnings(overlay);
    let unfetched = overlay.pins.unfetched();
    let state = overlay.state();
    let edited = changes(state.tree()).filter(|node| node.is_edited());
    let undecided = Undecided::of(state.tree());
    Status {
        link,
        why,
        pending: changes(state.tree()).count() as u64,
        pending_bytes: edited
            .map(|node| overlay.entry(&state, node).attrs.size)
            .sum(),
        conflicts: undecided.conflicts,
        problems: undecided.problems,
        paused: state.metadata().paused,
        unfetched: unfetched.files,
        unfetched_bytes: unfetched.bytes,
        cached_bytes: state.totals().cached_bytes,
        history_bytes: overlay.store.history.bytes(),
        warnings,
        local: state.local_files(),
        deletions: changes(state.tree())
            .filter(|node| node.place.is_none())
            .count() as u64,
        doubt,
        resting: state.resting_deletions().map(|resting| Resting {
            path: resting.path.as_path().into(),
            deletions: resting.count,
            seconds_left: resting.left.as_secs(),
        }),
        setback: setback_row(&state),
    }
}

fn warnings(overlay: &Overlay) -> Vec<String> {
    let mut warnings = overlay.engine.warnings();
    if let Some(warning) = overlay.space.warning() {
        warnings.push(warning);
    }
    if *overlay.space.history_over.lock() {
        warnings.push(HISTORY_OVER.to_owned());
    }
    if let Some(nearby) = overlay.fetcher.nearby() {
        warnings.extend(nearby.warnings());
    }
    warnings
}

fn doubt(overlay: &Overlay) -> Option<Doubt> {
    if overlay.remote.link() == Link::Held {
        Some(Doubt::Held)
    } else if overlay.state().metadata().refilling {
        Some(Doubt::Refilling)
    } else if overlay.remote.is_provisional() {
        Some(Doubt::MaybeUnmounted)
    } else if overlay.doubts_share() {
        Some(Doubt::NeverReached)
    } else if !overlay.store.has_scanned(SEARCH_PATIENCE) {
        Some(Doubt::Searching)
    } else {
        None
    }
}

pub(super) fn setback_row(state: &State) -> Option<SetbackRow> {
    state.setback().map(|setback| SetbackRow {
        path: setback.path.clone(),
        removed: setback.removed,
        older: setback.older,
        at: setback.when(),
    })
}

pub(super) fn pending_row(tree: &Tree, node: &Node) -> Pending {
    let change = match node {
        _ if node.place.is_none() => "delete",
        _ if node.base.is_none() => "create",
        _ if node.is_displaced() => "rename",
        _ if node.is_edited() || node.conflict.is_some() => "edit",
        _ => "attributes",
    };
    let from = if change == "rename" {
        tree.share_path(node.id)
    } else {
        None
    };
    // What was deleted while it was first being sent has only the name that it was sent to.
    let path = match node.places().next() {
        Some(place) if node.id != Id::ROOT => tree.path_of(place),
        _ => Default::default(),
    };
    Pending {
        path: path.as_path().into(),
        change: change.into(),
        from: from.as_deref().map(Bytes::from),
    }
}

fn conflict_row(overlay: &Overlay, state: &State, node: &Node) -> Option<ConflictRow> {
    let conflict = node.conflict.as_ref()?;
    let mine = overlay.entry(state, node).attrs;
    let theirs = &conflict.theirs.base;
    let kind = match conflict.kind {
        ConflictKind::Edit => "edit",
        ConflictKind::Create => "create",
        ConflictKind::Rename => "rename",
        ConflictKind::Type => "type",
    };
    Some(ConflictRow {
        path: state.tree().path(node.id).as_path().into(),
        kind: kind.into(),
        reason: conflict.reason.to_string(),
        mine: Side {
            kind: node.kind,
            size: mine.size,
            mtime: mine.mtime,
            // A file keeps its owner when somebody else edits it.
            uid: if overlay.settings.allow_other {
                mine.uid
            } else {
                overlay.user
            },
        },
        theirs: Side {
            kind: conflict.theirs.kind,
            size: theirs.stamp.size,
            mtime: theirs.stamp.mtime,
            uid: theirs.uid,
        },
        seen: Seen::of(node),
    })
}

fn sorted<T>(mut rows: Vec<T>, path: fn(&T) -> &Bytes) -> Vec<T> {
    rows.sort_by(|one, other| path(one).cmp(path(other)));
    rows
}
