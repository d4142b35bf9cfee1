//! Which paths may go to another device: those that were asked for, and that no rule keeps here.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::model::{Graph, Value};
use crate::cache::{Node, Rules, Tree, is_lock_name};
use crate::replaylog::database;
use crate::types::{Bytes, Id};

#[derive(Default)]
pub struct Selection {
    rules: Rules,
    /// Only what is at or below these. With none, everything.
    tops: Vec<Bytes>,
}

impl Selection {
    pub fn new(rules: Rules, tops: Vec<Bytes>) -> Self {
        Self { rules, tops }
    }

    pub fn is_partial(&self) -> bool {
        !self.tops.is_empty()
    }

    /// A lock file is about now, and the other device would keep it after the two have parted.
    pub fn is_allowed(&self, path: &Bytes, is_dir: bool) -> bool {
        let name = path.as_path().file_name().unwrap_or_default();
        (is_dir || !is_lock_name(name.as_bytes()))
            && self.rules.may_travel(path.as_path(), is_dir)
            && self.rules.may_travel(database_of(path).as_path(), is_dir)
    }

    /// A directory also goes for the sake of what is below it.
    pub fn covers(&self, path: &Bytes, is_dir: bool) -> bool {
        let is_reached = |top: &Bytes| {
            path.as_path().starts_with(top.as_path())
                || database_of(path) == database_of(top)
                || (is_dir && top.as_path().starts_with(path.as_path()))
        };
        self.is_allowed(path, is_dir) && (!self.is_partial() || self.tops.iter().any(is_reached))
    }

    /// Whether every entry of this directory is asked for.
    pub fn covers_entries(&self, dir: &Path) -> bool {
        !self.is_partial() || self.tops.iter().any(|top| dir.starts_with(top.as_path()))
    }

    /// The deletion that is half of a rename goes only with the other half.
    pub fn covers_graph(&self, path: &Bytes, graph: &Graph) -> bool {
        let is_dir = is_directory(graph);
        let heads = graph.heads().into_iter();
        let mut destinations = heads.filter_map(|head| graph[head].revision.moved_to.as_ref());
        self.covers(path, is_dir)
            && self.allows_graph(path, graph)
            && destinations.all(|to| self.covers(to, is_dir))
    }

    /// Its earlier revisions would show where it was moved to, and what it held.
    pub fn allows_graph(&self, path: &Bytes, graph: &Graph) -> bool {
        let is_dir = is_directory(graph);
        let moves = graph
            .iter()
            .filter_map(|(_, known)| known.revision.moved_to.as_ref());
        moves
            .chain([path])
            .all(|path| self.is_allowed(path, is_dir))
    }

    /// Whether a rule keeps an entry of this directory here.
    pub fn withholds_entry(&self, tree: &Tree, dir: Id) -> bool {
        let is_kept = |node: &Node| !self.rules.may_travel(&tree.path(node.id), node.is_dir());
        self.has_rules() && tree.children(dir).any(is_kept)
    }

    pub fn has_rules(&self) -> bool {
        self.rules.has("travel")
    }
}

/// A journal goes, or stays, with its database.
fn database_of(path: &Bytes) -> Bytes {
    database::stem(path).unwrap_or(path).into()
}

/// Whether the path has never been anything else.
fn is_directory(graph: &Graph) -> bool {
    let mut values = graph.iter().map(|(_, known)| known.value());
    values.all(|value| matches!(value, Value::Dir { .. } | Value::Absent))
}
