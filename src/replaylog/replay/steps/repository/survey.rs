//! Reading a repository's refs on both sides.

use std::collections::{BTreeMap, BTreeSet};

use super::Repository;
use super::versions::Versions;
use crate::cache::{Node, Role};
use crate::remote::Stat;
use crate::replaylog::plan::git::formats::{Packed, Value, is_ref_name};
use crate::replaylog::plan::git::refs::Refs;
use crate::replaylog::plan::git::{GitPath, Three, bookkeeping};
use crate::replaylog::replay::steps::{Context, Fault};
use crate::types::{Kind, Name, Stamp};

/// No directory of refs is deeper. It bounds the walk on a share that has a loop.
const DEPTH_LIMIT: usize = 64;

pub struct Survey {
    pub refs: Three<Refs>,
    /// The loose refs that were read, and that parse on every side.
    pub loose: BTreeMap<GitPath, Versions>,
    pub packed: Versions,
    /// Other files that have changed here, and that git writes for its own use.
    pub bookkeeping: Vec<(GitPath, Node)>,
    listed: BTreeMap<GitPath, Stamp>,
    /// Loose refs that were read, or tried.
    tried: BTreeSet<GitPath>,
}

/// What is known here of the files below a directory, shown or deleted.
type Known = BTreeMap<GitPath, Node>;

impl Context {
    /// `None` if the share has no repository there, or its `packed-refs` does not parse on some
    /// side.
    pub(super) fn survey_refs(&self, repository: &Repository) -> Result<Option<Survey>, Fault> {
        let known = self.known_below(repository, b"refs")?;
        let Some(listed) = self.list_refs(repository)? else {
            return Ok(None);
        };
        let mut loose = Vec::new();
        for (name, node) in &known {
            if is_worth_reading(node, listed.get(name)) {
                // A client's cache of names may lack it, so only a new name is taken on trust.
                let may_be_there = node.base.is_some() || listed.contains_key(name);
                loose.push((name, self.read_versions(repository, name, may_be_there)?));
            }
        }
        // After the loose refs, as git reads them: `git gc` packs a ref before it removes its file.
        let Some(packed) = self.read_versions(repository, b"packed-refs", true)? else {
            return Ok(None);
        };
        let parse = |file: &Option<Vec<u8>>| Packed::parse(file.as_deref().unwrap_or_default());
        let Some(parsed) = packed.bytes.each(parse).whole() else {
            return Ok(None);
        };
        let mut survey = Survey {
            refs: parsed.each(|packed| Refs {
                loose: BTreeMap::new(),
                packed: packed.clone(),
            }),
            loose: BTreeMap::new(),
            packed,
            bookkeeping: self.pending_with_role(repository, Role::Bookkeeping),
            listed,
            tried: BTreeSet::new(),
        };
        for (name, versions) in loose {
            survey.add(name, versions);
        }
        self.read_what_matters(repository, &mut survey)?;
        survey.add_unread(&known);
        Ok(Some(survey))
    }

    /// Reads the loose refs that could hide a packed one that changed here, and those that decide
    /// about bookkeeping.
    fn read_what_matters(&self, repository: &Repository, survey: &mut Survey) -> Result<(), Fault> {
        let packed = survey.refs.each(|refs| &refs.packed.refs);
        let mut wanted: Vec<GitPath> = vec![b"HEAD".into()];
        for name in survey.listed.keys() {
            if packed.ours.get(name) != packed.base.get(name) {
                wanted.push(name.clone());
            }
        }
        let heads = self.pending_with_role(repository, Role::Ref);
        wanted.extend(heads.into_iter().map(|(path, _)| path));
        wanted.extend(
            survey
                .bookkeeping
                .iter()
                .map(|(path, _)| bookkeeping::subject(path)),
        );
        while let Some(name) = wanted.pop() {
            let is_head = !name.starts_with(b"refs/") && name.ends_with(b"HEAD");
            if survey.tried.contains(&name) || !(is_head || is_ref_name(&name)) {
                continue;
            }
            let may_be_there = is_head || survey.listed.contains_key(&name);
            survey.add(&name, self.read_versions(repository, &name, may_be_there)?);
            for refs in survey.refs.all() {
                if let Some(Value::Symbolic(target)) = refs.loose.get(&name) {
                    wanted.push(target.clone());
                }
            }
        }
        Ok(())
    }

    fn pending_with_role(&self, repository: &Repository, role: Role) -> Vec<(GitPath, Node)> {
        let state = self.state();
        let tree = state.tree();
        let with_path = |node: &Node| {
            let member = tree.member_of(node)?;
            let is_wanted = member.repository == repository.id && member.role == role;
            is_wanted.then(|| (member.path, node.clone()))
        };
        let objects = tree.child(repository.id, b"objects").map(|dir| dir.id);
        // A fetch leaves very many of those, and this is under the tree's lock.
        let is_loose_object = |node: &Node| {
            let dir = tree.get(node.parent()).and_then(|dir| dir.place.as_ref());
            dir.is_some_and(|dir| Some(dir.parent) == objects && dir.name.len() == 2)
        };
        tree.pending_files_below(repository.id)
            .filter(|node| !is_loose_object(node))
            .filter_map(with_path)
            .collect()
    }

    pub(super) fn known_below(&self, repository: &Repository, top: &[u8]) -> Result<Known, Fault> {
        let mut known = Known::new();
        let mut waiting = vec![top.to_vec()];
        self.state().load(repository.id)?;
        while let Some(path) = waiting.pop() {
            let mut state = self.state();
            let Some(dir) = state.tree().descend(repository.id, &path).map(|it| it.id) else {
                continue;
            };
            state.load(dir)?;
            let tree = state.tree();
            let deleted = tree.claims_in(dir).filter(|node| node.place.is_none());
            for node in deleted.chain(tree.children(dir)) {
                let Some(place) = node.place.as_ref().or(node.base_place()) else {
                    continue;
                };
                let inner = [&path[..], b"/", &place.name].concat();
                if node.is_dir() {
                    waiting.push(inner);
                } else {
                    known.insert(inner, node.clone());
                }
            }
        }
        Ok(known)
    }

    pub(super) fn list_in(
        &self,
        repository: &Repository,
        dir: &[u8],
    ) -> Result<Option<Vec<(Name, Stat)>>, Fault> {
        self.lister.list_and_sweep(&repository.join(dir))
    }

    fn list_refs(
        &self,
        repository: &Repository,
    ) -> Result<Option<BTreeMap<GitPath, Stamp>>, Fault> {
        let mut listed = BTreeMap::new();
        let mut waiting = vec![(b"refs".to_vec(), 0)];
        while let Some((dir, depth)) = waiting.pop() {
            let entries = match self.list_in(repository, &dir)? {
                None if depth == 0 => return Ok(None),
                entries => entries.unwrap_or_default(),
            };
            for (name, stat) in entries {
                let path = [&dir[..], b"/", &name].concat();
                if stat.kind == Kind::Dir && depth < DEPTH_LIMIT {
                    waiting.push((path, depth + 1));
                } else if is_ref_name(&path) {
                    listed.insert(path, stat.stamp);
                }
            }
        }
        Ok(Some(listed))
    }
}

/// Whether either side may have changed a loose ref whose value is known here.
fn is_worth_reading(node: &Node, listed: Option<&Stamp>) -> bool {
    let is_unmoved = node
        .base
        .as_ref()
        .is_some_and(|base| Some(&base.stamp) == listed && !base.unsettled);
    node.is_pending() || (node.cached.is_some() && !is_unmoved)
}

impl Survey {
    /// A ref that is not understood is left to its own step, and so to an ordinary conflict.
    fn add(&mut self, name: &GitPath, versions: Option<Versions>) {
        self.tried.insert(name.clone());
        let is_legal = !name.starts_with(b"refs/") || is_ref_name(name);
        let (Some(versions), true) = (versions, is_legal) else {
            return;
        };
        let parse = |file: &Option<Vec<u8>>| match file {
            Some(file) => Value::parse(file).map(Some),
            None => Some(None),
        };
        if let Some(values) = versions.bytes.each(parse).whole() {
            self.set(name, values);
            self.loose.insert(name.clone(), versions);
        }
    }

    fn add_unread(&mut self, known: &Known) {
        let names = known.keys().chain(self.listed.keys());
        // One of theirs could not be read if this device has a directory of its name.
        let is_unread = |name: &GitPath| {
            !self.tried.contains(name)
                || !(known.contains_key(name) || self.loose.contains_key(name))
        };
        let unread: BTreeSet<GitPath> = names
            .filter(|name| is_unread(name) && is_ref_name(name))
            .cloned()
            .collect();
        for name in unread {
            let base = known.get(&name).and_then(|node| node.base.as_ref());
            let base = base.map(|base| Value::Unread(base.stamp));
            let values = Three {
                ours: base.clone(),
                base,
                theirs: self.listed.get(&name).copied().map(Value::Unread),
            };
            self.set(&name, values);
        }
    }

    fn set(&mut self, name: &GitPath, values: Three<Option<Value>>) {
        let sides = [
            (&mut self.refs.base, values.base),
            (&mut self.refs.ours, values.ours),
            (&mut self.refs.theirs, values.theirs),
        ];
        for (refs, value) in sides {
            if let Some(value) = value {
                refs.loose.insert(name.clone(), value);
            }
        }
    }
}
