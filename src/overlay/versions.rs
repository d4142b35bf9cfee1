//! `log`, `cat` and `diff`.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use parking_lot::Mutex;

use super::snapshots::unreadable;
use super::{Error, Logged, Overlay};
use crate::cache::{Frozen, Node, UndoStore};
use crate::history::Version;
use crate::merge::{self, SIZE_LIMIT, Unmerged};
use crate::types::{Hash, Id, Kind, Time, VersionId, shown};

/// The most rows that `log` gives.
const LOG_LIMIT: usize = 100_000;

/// The side that a file is compared with.
#[derive(Clone)]
struct Old {
    label: String,
    /// Its hash, if it was ever fetched, and its size. `None` if there was no such file.
    content: Option<(Option<Hash>, u64)>,
    version: Option<VersionId>,
}

impl Old {
    fn of(node: &Node) -> Self {
        let (label, base) = match &node.conflict {
            Some(conflict) => ("theirs", Some(&conflict.theirs.base).filter(|_| conflict.theirs.kind == Kind::File)),
            None => ("base", node.base.as_ref()),
        };
        Self { label: label.into(), content: base.map(|base| (base.hash, base.stamp.size)), version: None }
    }

    fn at(when: &str, version: Option<Version>) -> Self {
        Self {
            label: when.into(),
            content: version.as_ref().map(|it| (it.hash, it.size)),
            version: version.map(|it| it.id),
        }
    }
}

impl Overlay {
    pub(super) fn versions(&self, path: &Path) -> io::Result<Vec<(PathBuf, Version)>> {
        self.flush_notes()?;
        Ok(self.history.versions(path, LOG_LIMIT)?)
    }

    /// The cached file at `path`, as it is now, without making a version of it.
    pub(super) fn view_of(&self, path: &Path) -> io::Result<Option<(Node, Frozen)>> {
        let mut state = self.state();
        let node = state.find(path)?.and_then(|id| state.node(id).ok()).filter(|node| node.cached.is_some());
        node.map(|node| Ok((node.clone(), state.body(&node)?.freeze(UndoStore::Unnamed(self.home.scratch()))?)))
            .transpose()
    }

    pub fn log(&self, path: &Path) -> Result<Vec<Logged>, Error> {
        let versions = self.versions(path).map_err(|error| Error::at(path, error))?;
        if versions.is_empty() {
            self.resolve_path(path).map_err(|errno| Error::at(path, errno))?;
        }
        let row = |(path, version): (PathBuf, Version)| Logged {
            kept: version.hash.is_some_and(|hash| self.content(&hash, None).is_ok()),
            landmark: self.history.is_marked(&version.id).unwrap_or(false),
            path: path.as_path().into(),
            version: format!("{:.12}", version.id),
            time: version.time,
            size: version.size,
            origin: version.origin.to_string(),
            device: version.device,
        };
        Ok(versions.into_iter().map(row).collect())
    }

    pub fn cat(&self, path: &Path, when: &str, out: &mut dyn Write) -> Result<(), Error> {
        let hash = self.version_at(path, when)?.hash.ok_or_else(|| Error::at(path, Errno::ENODATA))?;
        self.copy_content(&hash, out).map_err(|error| Error::at(path, error))
    }

    pub fn diff(&self, path: &Path, when: Option<&str>, out: &mut dyn Write) -> Result<(), Error> {
        let changed = match when {
            Some(when) => self.changed_since(path, when)?,
            None => {
                let tree = &self.state().tree;
                let differs = |node: &&Node| {
                    node.kind == Kind::File && (node.is_edited() || node.place.is_none() || node.conflict.is_some())
                };
                let below = tree.pending().filter(differs).map(|node| (tree.path(node.id), Old::of(node)));
                below.filter(|(found, _)| found.starts_with(path)).collect()
            }
        };
        if changed.is_empty() {
            self.resolve_path(path).map_err(|errno| Error::at(path, errno))?;
        }
        changed
            .into_iter()
            .try_for_each(|(path, old)| self.diff_file(&path, old, out).map_err(|error| Error::at(&path, error)))
    }

    /// The files at or below `path` that may differ from what they were.
    fn changed_since(&self, path: &Path, when: &str) -> Result<BTreeMap<PathBuf, Old>, Error> {
        let (moment, mut files, mut gaps) = (self.moment(path, when)?, BTreeMap::new(), Vec::new());
        match (moment.version, self.entry_at(path, moment.time)?) {
            (version @ Some(_), _) | (None, Some((_, version @ Some(_)))) => {
                drop(files.insert(path.into(), Old::at(when, version)))
            }
            (None, Some((dir, None))) => {
                gaps.extend((!dir.look.listed).then(|| path.to_owned()));
                self.files_at(path, dir.node, (when, moment.time), &mut files, &mut gaps)?;
            }
            (None, None) => {}
        }
        let (files, top) = (Mutex::new(files), self.state().find(path).map_err(unreadable)?);
        let visit = |state: &mut crate::replaylog::State, node: Node| {
            let (path, mut files) = (state.tree.path(node.id), files.lock());
            match files.get(&path) {
                Some(old) if old.version == node.version && !node.is_unhashed() => drop(files.remove(&path)),
                // What a directory held before it was first listed is not known, so nothing there counts as new.
                None if !node.local && !gaps.iter().any(|gap| path.starts_with(gap)) => {
                    drop(files.insert(path, Old::at(when, None)))
                }
                _ => {}
            }
            Ok(())
        };
        top.map_or(Ok(()), |top| self.each_file(top, &visit)).map_err(unreadable)?;
        Ok(files.into_inner())
    }

    fn files_at(
        &self,
        path: &Path,
        dir: Id,
        (when, time): (&str, Time),
        files: &mut BTreeMap<PathBuf, Old>,
        gaps: &mut Vec<PathBuf>,
    ) -> Result<(), Error> {
        for (entry, version) in self.history.children(dir, time).map_err(unreadable)? {
            let path = path.join(entry.look.name.as_path());
            if entry.look.kind == Kind::Dir {
                gaps.extend((!entry.look.listed).then(|| path.clone()));
                self.files_at(&path, entry.node, (when, time), files, gaps)?;
            } else if version.is_some() {
                files.insert(path, Old::at(when, version));
            }
        }
        Ok(())
    }

    fn diff_file(&self, path: &Path, old: Old, out: &mut dyn Write) -> io::Result<()> {
        let (name, now) = (shown(path), self.resolve_path(path).ok().filter(|node| node.kind == Kind::File));
        if old.content.map_or(0, |(_, size)| size).max(now.as_ref().map_or(0, |node| node.attrs.size)) > SIZE_LIMIT {
            return writeln!(out, "{name}: not compared: {}", Unmerged::TooLarge);
        }
        let (mut old_bytes, mut new_bytes) = (Vec::new(), Vec::new());
        let read = old.content.map(|(hash, _)| self.copy_content(&hash.ok_or(Errno::ENODATA)?, &mut old_bytes));
        let fetch =
            || now.as_ref().filter(|node| node.cached.is_none()).map(|_| self.current_version(path)).transpose();
        match read.transpose().and_then(|_| fetch()) {
            Err(error) if matches!(error.raw_os_error(), Some(libc::ENODATA | libc::EHOSTDOWN)) => {
                return writeln!(out, "{name}: not compared: one side is not on this device");
            }
            read => drop(read?),
        }
        let new = self.view_of(path)?.map(|(_, view)| view);
        new.as_ref()
            .map(|new| io::copy(&mut io::Read::take(new.reader(), SIZE_LIMIT + 1), &mut new_bytes))
            .transpose()?;
        match merge::unified_diff(&old_bytes, &new_bytes) {
            _ if old_bytes == new_bytes => Ok(()),
            Err(_) => writeln!(
                out,
                "Binary file {name} differs ({}: {} bytes, mine: {} bytes)",
                old.label,
                old_bytes.len(),
                new_bytes.len()
            ),
            Ok(hunks) => {
                let side =
                    |exists: bool, prefix: &str| if exists { format!("{prefix}/{name}") } else { "/dev/null".into() };
                writeln!(
                    out,
                    "--- {}\t{}\n+++ {}\tmine",
                    side(old.content.is_some(), "a"),
                    old.label,
                    side(new.is_some(), "b")
                )?;
                out.write_all(&hunks)
            }
        }
    }
}
