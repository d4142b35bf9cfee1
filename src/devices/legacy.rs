//! Carriers of format 1, and the books that went with them, as revisions.
//!
//! Those followed each file through its renames by a random key, and did not say which of its
//! ancestors had only been moved away. An ancestor that is in doubt is left out here, which can
//! cost a conflict and never a version.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::carrier::{Agreed, Manifest, is_plain_name, is_target};
use super::exchange::{Graphs, file_of, plain_mode};
use super::ledger::{GRAFTED_FILE, Ledger, Scope};
use super::model::{File, Graph, Known, Mode, Revision, RevisionId, Value};
use crate::cache::Place;
use crate::history::{Origin, Version};
use crate::overlay::Overlay;
use crate::replaylog::By;
use crate::types::{Bytes, Hash, Kind, Name, Time, VersionId};

/// The key of the directory that everything else is below.
const TOP: u64 = 0;
const DEEPEST: usize = 512;
const MOST_EARLIER: usize = 32;

/// The newest state of one file, directory or link. Other fields are ignored.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Change {
    pub key: u64,
    parent: u64,
    name: Name,
    kind: Kind,
    mode: u32,
    /// A count and a random number, both zero if the mode was never changed.
    #[serde(default)]
    chmodded: (u32, u32),
    /// Odd while it is deleted.
    #[serde(default)]
    life: u32,
    version: Option<VersionId>,
    target: Option<Bytes>,
    /// The share has had it, at this version.
    #[serde(default)]
    shared: bool,
    base: Option<Agreed>,
}

type Changes = BTreeMap<u64, Change>;
type Versions<'a> = &'a dyn Fn(VersionId) -> Option<Version>;

impl Change {
    pub fn is_sound(&self) -> bool {
        is_plain_name(&self.name)
            && !self.kind.is_special()
            && self.target.as_ref().is_none_or(is_target)
            && self.base.as_ref().is_none_or(Agreed::is_sound)
    }

    fn is_alive(&self) -> bool {
        self.life.is_multiple_of(2)
    }

    fn path(&self, changes: &Changes) -> Option<Bytes> {
        let mut names = vec![self.name.as_path()];
        let mut parent = self.parent;
        while parent != TOP {
            let dir = changes
                .get(&parent)
                .filter(|dir| dir.kind == Kind::Dir && names.len() < DEEPEST)?;
            names.push(dir.name.as_path());
            parent = dir.parent;
        }
        Some(names.iter().rev().collect::<PathBuf>().as_path().into())
    }

    fn plain_mode(&self) -> Mode {
        Mode {
            bits: plain_mode(self.kind, self.mode),
            is_set: self.chmodded != (0, 0) || self.base.is_none(),
        }
    }

    /// What it is, or was before its deletion.
    fn value(&self, versions: Versions) -> Option<Value> {
        Some(match self.kind {
            Kind::Dir => Value::Dir {
                mode: self.plain_mode(),
            },
            Kind::Symlink => Value::Symlink {
                target: self.target.clone()?,
            },
            _ => Value::File(File {
                mode: self.plain_mode(),
                ..file_of(&versions(self.version?)?)
            }),
        })
    }

    /// What the share had of it.
    fn root(&self, now: Time) -> Option<Known> {
        let base = self.base.as_ref().filter(|base| !base.path.is_empty())?;
        let mode = Mode {
            bits: plain_mode(self.kind, base.mode),
            is_set: false,
        };
        let value = match self.kind {
            Kind::Dir => Value::Dir { mode },
            Kind::Symlink => Value::Symlink {
                target: self.target.clone()?,
            },
            _ => Value::File(File {
                hash: base.hash,
                size: base.stamp.size,
                mtime: base.stamp.mtime,
                mode,
            }),
        };
        Some(Known {
            revision: Revision::root(base.path.clone(), value),
            version: base.version,
            sent: Some(now),
        })
    }

    /// Adds the unsent versions that `version` was made from, and returns them. That is the root if
    /// there are none.
    fn add_parents(&self, line: &mut Line, version: Option<&Version>) -> Vec<RevisionId> {
        let base = self.base.as_ref().and_then(|base| base.version);
        let sure = version.filter(|it| it.parents.len() == 1 || it.origin == Origin::Merge);
        let mut parents = Vec::new();
        for id in sure.iter().flat_map(|version| &version.parents) {
            let is_unsent = |it: &Version| it.origin != Origin::Share && it.hash.is_some();
            let parent = (line.versions)(*id).filter(is_unsent);
            let Some(parent) = parent.filter(|_| Some(*id) != base && line.budget > 0) else {
                continue;
            };
            line.budget -= 1;
            let file = File {
                mode: self.plain_mode(),
                ..file_of(&parent)
            };
            let earlier = self.add_parents(line, Some(&parent));
            let revision = Revision::automatic(line.path.clone(), Value::File(file), earlier);
            parents.push(line.graph.insert(Known {
                version: Some(parent.id),
                ..revision.into()
            }));
        }
        if parents.is_empty() {
            parents.push(line.root);
        }
        parents
    }
}

/// One path's graph, while a file's earlier versions are added to it.
struct Line<'a> {
    path: &'a Bytes,
    graph: &'a mut Graph,
    root: RevisionId,
    versions: Versions<'a>,
    /// So many more versions may be added.
    budget: usize,
}

fn add(
    graph: &mut Graph,
    path: &Bytes,
    value: Value,
    version: Option<VersionId>,
    parent: RevisionId,
) -> RevisionId {
    graph.insert(Known {
        version,
        ..Revision::automatic(path.clone(), value, [parent]).into()
    })
}

/// The revisions for unsent changes. A renamed file is among them if `is_at_hand` says so of its
/// content.
fn unsent_revisions(
    changes: &Changes,
    versions: Versions,
    is_at_hand: &dyn Fn(&Hash) -> bool,
    now: Time,
) -> Graphs {
    let roots: BTreeMap<Bytes, Known> = changes
        .values()
        .filter_map(|change| change.root(now))
        .map(|root| (root.revision.path.clone(), root))
        .collect();
    let start = |graphs: &mut Graphs, path: &Bytes| {
        let nothing = || Known {
            sent: Some(now),
            ..Revision::root(path.clone(), Value::Absent).into()
        };
        graphs
            .entry(path.clone())
            .or_default()
            .insert(roots.get(path).cloned().unwrap_or_else(nothing))
    };
    let mut graphs = Graphs::new();
    // The paths that were vacated, each with where its file went or with the unsent value that was
    // deleted.
    let mut vacated = Vec::new();
    for change in changes.values() {
        let (Some(path), Some(value)) = (change.path(changes), change.value(versions)) else {
            continue;
        };
        let old_path = change.base.as_ref().map(|base| base.path.clone());
        let is_renamed = old_path.as_ref().is_some_and(|old| *old != path);
        let is_sent = change
            .root(now)
            .is_some_and(|root| !value.changes(root.value()));
        if !change.is_alive() {
            if old_path.is_some() || !change.shared {
                vacated.push((
                    old_path.unwrap_or(path),
                    None,
                    Some(value).filter(|_| !is_sent),
                ));
            }
            continue;
        }
        let hash = value.file().and_then(|file| file.hash);
        let has_content = hash.is_some_and(|hash| is_at_hand(&hash));
        let travels = if is_renamed { has_content } else { !is_sent };
        if !travels {
            continue;
        }
        let root = start(&mut graphs, &path);
        let mut line = Line {
            path: &path,
            graph: graphs.entry(path.clone()).or_default(),
            root,
            versions,
            budget: if is_renamed { 0 } else { MOST_EARLIER },
        };
        let parents = change.add_parents(&mut line, change.version.and_then(versions).as_ref());
        line.graph.insert(Known {
            version: change.version,
            ..Revision::automatic(path.clone(), value, parents).into()
        });
        vacated.extend(
            old_path
                .filter(|_| is_renamed)
                .map(|old| (old, Some(path), None)),
        );
    }
    for (path, moved_to, deleted) in vacated {
        if !graphs.contains_key(&path) && !path.is_empty() {
            let mut parent = start(&mut graphs, &path);
            let graph = graphs.entry(path.clone()).or_default();
            if let Some(value) = deleted {
                parent = add(graph, &path, value, None, parent);
            }
            graph.insert(
                Revision {
                    moved_to,
                    ..Revision::automatic(path, Value::Absent, [parent])
                }
                .into(),
            );
        }
    }
    graphs
}

/// The revisions that a device pushed in format 1. A rename whose content is not at hand is made
/// here as it was there.
pub fn take_over_push(
    fs: &Overlay,
    manifest: &Manifest,
    is_at_hand: &dyn Fn(&Hash) -> bool,
) -> io::Result<Graphs> {
    let changes = &manifest.changes;
    let versions = |id| manifest.versions.get(&id).cloned();
    let mut renames: Vec<(Bytes, &Change)> = changes
        .values()
        .filter_map(|it| Some((it.path(changes)?, it)))
        .collect();
    renames.sort_by(|one, other| one.0.cmp(&other.0));
    for (path, change) in renames {
        let hash = change
            .version
            .and_then(versions)
            .and_then(|version| version.hash);
        if change.is_alive() && !hash.is_some_and(|hash| is_at_hand(&hash)) {
            repeat_rename(fs, change, path.as_path())?;
        }
    }
    Ok(unsent_revisions(
        changes,
        &versions,
        is_at_hand,
        fs.clock.now(),
    ))
}

fn repeat_rename(fs: &Overlay, change: &Change, path: &Path) -> io::Result<()> {
    let Some(base) = change
        .base
        .as_ref()
        .filter(|base| base.path.as_path() != path)
    else {
        return Ok(());
    };
    let (Some(dir), Some(name)) = (path.parent(), path.file_name()) else {
        return Ok(());
    };
    let state = &mut *fs.state();
    let (Some(id), Some(dir)) = (state.find(base.path.as_path())?, state.find(dir)?) else {
        return Ok(());
    };
    let node = state.node(id)?;
    let to = Place::new(dir, name);
    state.load(dir)?;
    let is_it = node
        .base
        .as_ref()
        .is_some_and(|ours| node.is_dir() || ours.stamp.rounds_to(base.stamp));
    let is_idle =
        !node.is_displaced() && node.intent.is_none() && node.conflict.is_none() && !node.local;
    let is_free = state.node(dir)?.is_dir()
        && state.tree().at(&to).is_none()
        && state.tree().lineage(dir).all(|it| it.id != id);
    if node.kind == change.kind && is_it && is_idle && is_free {
        state.rename(By::Us, node, to, Vec::new())?;
    }
    Ok(())
}

#[derive(Deserialize)]
struct Row {
    change: Change,
    /// The share had lost its file.
    #[serde(default)]
    closed: bool,
}

/// Starts a ledger with what the book of that scope says was last exchanged.
pub fn fill_ledger(fs: &Overlay, scope: &Scope, ledger: &mut Ledger) -> io::Result<()> {
    let name = match scope {
        Scope::Share => Vec::new(),
        Scope::Tree(dir) => dir.0.to_string().into(),
        Scope::File(dir, name) => [format!("{}/", dir.0).as_bytes(), name].concat(),
    };
    fs.store.flush_notes()?;
    let Some((mishap, rows)) = fs
        .store
        .history
        .read_if_table("books", |db| read_book(db, &name))?
        .flatten()
    else {
        return Ok(());
    };
    ledger.mishap = mishap;
    let rows = rows
        .iter()
        .filter_map(|json| serde_json::from_str::<Row>(json).ok());
    let changes: Changes = rows
        .filter(|row| !row.closed)
        .map(|row| (row.change.key, row.change))
        .collect();
    let versions = |id| fs.store.history.version(id).ok().flatten();
    let graphs = match scope {
        // The tree itself has the renames.
        Scope::Share => unsent_revisions(&changes, &versions, &|_| false, fs.clock.now()),
        _ => grafted_revisions(&changes, &versions, scope),
    };
    for (path, graph) in graphs {
        let entry = ledger.entry(&path);
        entry.current = graph.heads().first().copied();
        entry.was_pending = true;
        entry.graph = graph;
    }
    Ok(())
}

fn read_book(
    db: &rusqlite::Connection,
    name: &[u8],
) -> rusqlite::Result<Option<(u64, Vec<String>)>> {
    let mut book = db.prepare("SELECT mishap FROM books WHERE name = ?")?;
    let Some(mishap) = book
        .query_map([name], |row| row.get::<_, i64>(0))?
        .next()
        .transpose()?
    else {
        return Ok(None);
    };
    let mut rows = db.prepare("SELECT json FROM exchanged WHERE book = ?")?;
    let rows = rows
        .query_map([name], |row| row.get(0))?
        .collect::<Result<_, _>>()?;
    Ok(Some((mishap.cast_unsigned(), rows)))
}

/// What both ends of a graft had. Each end gives it the same id, so it is their common ancestor.
fn grafted_revisions(changes: &Changes, versions: Versions, scope: &Scope) -> Graphs {
    let mut graphs = Graphs::new();
    // What lives at a path has the last word on it.
    let (living, deleted): (Vec<&Change>, Vec<&Change>) =
        changes.values().partition(|change| change.is_alive());
    for change in deleted.into_iter().chain(living) {
        let (Some(path), Some(value)) = (change.path(changes), change.value(versions)) else {
            continue;
        };
        let path = if matches!(scope, Scope::File(..)) {
            GRAFTED_FILE.into()
        } else {
            path
        };
        let mut graph = Graph::default();
        let last = graph.insert(Known {
            version: change.version,
            ..Revision::root(path.clone(), value).into()
        });
        if !change.is_alive() {
            add(&mut graph, &path, Value::Absent, None, last);
        }
        graphs.insert(path, graph);
    }
    graphs
}
