//! `log`, `cat` and `diff`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use nix::errno::Errno;

use super::jobs::{Job, Priority};
use super::{Error, Logged, Overlay};
use crate::cache::{Frozen, Node, UndoStore};
use crate::history::Version;
use crate::merge::{self, SIZE_LIMIT, Unmerged};
use crate::types::{Hash, Kind, shown};

/// The most rows that `log` gives.
const LOG_LIMIT: usize = 100_000;
/// Hexadecimal digits that name a version.
const SHORT: usize = 12;

impl Overlay {
    fn versions(&self, path: &Path) -> io::Result<Vec<(PathBuf, Version)>> {
        self.flush_notes()?;
        Ok(self.history.versions(path, LOG_LIMIT)?)
    }

    fn cached_node(&self, path: &Path) -> Option<Node> {
        let mut state = self.state();
        let id = state.find(path).ok()??;
        state.node(id).ok().filter(|node| node.cached.is_some())
    }

    /// The file at `path`, as it is now, without making a version of it.
    fn view(&self, path: &Path, hash: Option<&Hash>) -> io::Result<Option<Frozen>> {
        let mut state = self.state();
        let node = state.find(path)?.map(|id| state.node(id)).transpose()?;
        let node = node.filter(|node| node.cached.is_some() && hash.is_none_or(|hash| node.hash() == Some(*hash)));
        node.map(|node| state.body(&node)?.freeze(UndoStore::Unnamed(self.home.scratch()))).transpose()
    }

    /// A version that is still the cached file is stored nowhere else.
    fn copy_content(&self, path: &Path, hash: &Hash, out: &mut dyn Write) -> io::Result<()> {
        match self.view(path, Some(hash))? {
            Some(cached) => io::copy(&mut cached.reader(), out).map(drop),
            None => self.copy_version(hash, out),
        }
    }

    pub fn log(&self, path: &Path) -> Result<Vec<Logged>, Error> {
        let versions = self.versions(path).map_err(|error| Error::at(path, error))?;
        if versions.is_empty() {
            self.resolve_path(path).map_err(|errno| Error::at(path, errno))?;
        }
        let row = |(path, version): (PathBuf, Version)| Logged {
            kept: version.hash.is_some_and(|hash| {
                self.holds(&hash) || self.cached_node(&path).is_some_and(|it| it.hash() == Some(hash))
            }),
            path: path.as_path().into(),
            version: format!("{:.SHORT$}", version.id),
            time: version.time,
            size: version.size,
            origin: version.origin.to_string(),
            device: version.device,
        };
        Ok(versions.into_iter().map(row).collect())
    }

    fn version_at(&self, path: &Path, when: &str) -> Result<Version, Error> {
        let mut versions = self.versions(path).map_err(|error| Error::at(path, error))?;
        versions.retain(|(of, version)| of == path && when.len() >= 4 && version.id.to_string().starts_with(when));
        match <[_; 1]>::try_from(versions) {
            Ok([(_, version)]) => Ok(version),
            Err(several) if !several.is_empty() => {
                Err(Error::Usage(format!("{when:?} begins several versions; give more of it")))
            }
            Err(_) => Err(Error::Failed(format!(
                "{}: it has no version {when:?}; `stashfs log` lists its versions",
                shown(path)
            ))),
        }
    }

    pub fn cat(&self, path: &Path, when: &str, out: &mut dyn Write) -> Result<(), Error> {
        let hash = self.version_at(path, when)?.hash.ok_or_else(|| Error::at(path, Errno::ENODATA))?;
        self.copy_content(path, &hash, out).map_err(|error| Error::at(path, error))
    }

    pub fn diff(&self, path: &Path, when: Option<&str>, out: &mut dyn Write) -> Result<(), Error> {
        if let Some(when) = when {
            let version = self.version_at(path, when)?;
            let old = Old { label: format!("version {when}"), content: Some((version.hash, version.size)) };
            return self.diff_file(path, old, out).map_err(|error| Error::at(path, error));
        }
        let mut changed: Vec<_> = {
            let tree = &self.state().tree;
            let differs = |node: &&Node| {
                node.kind == Kind::File && (node.is_edited() || node.place.is_none() || node.conflict.is_some())
            };
            let below = tree.pending().filter(differs).map(|node| (tree.path(node.id), Old::of(node)));
            below.filter(|(found, _)| found.starts_with(path)).collect()
        };
        if changed.is_empty() {
            self.resolve_path(path).map_err(|errno| Error::at(path, errno))?;
        }
        changed.sort_by(|one, other| one.0.cmp(&other.0));
        changed
            .into_iter()
            .try_for_each(|(path, old)| self.diff_file(&path, old, out).map_err(|error| Error::at(&path, error)))
    }

    fn diff_file(&self, path: &Path, old: Old, out: &mut dyn Write) -> io::Result<()> {
        let name = shown(path);
        if self.cached_node(path).is_none() && self.resolve_path(path).is_ok_and(|node| node.kind == Kind::File) {
            let id = self.resolve_path(path)?.id;
            self.wait(&self.want(Job::Whole(id), Priority::Program), None, None)?;
        }
        let new = self.view(path, None)?;
        let (mut old_bytes, mut new_bytes) = (Vec::new(), Vec::new());
        if old.content.map_or(0, |(_, size)| size).max(new.as_ref().map_or(0, |new| new.size)) > SIZE_LIMIT {
            return writeln!(out, "{name}: not compared: {}", Unmerged::TooLarge);
        }
        let read = old.content.map(|(hash, _)| self.copy_content(path, &hash.ok_or(Errno::ENODATA)?, &mut old_bytes));
        match read.transpose() {
            Err(error) if error.raw_os_error() == Some(libc::ENODATA) => {
                return writeln!(out, "{name}: not compared: the other side ({}) is not on this device", old.label);
            }
            read => drop(read?),
        }
        new.as_ref().map(|new| io::copy(&mut new.reader(), &mut new_bytes)).transpose()?;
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

/// The side that a file is compared with.
struct Old {
    label: String,
    /// Its hash, if it was ever fetched, and its size. `None` if there was no such file.
    content: Option<(Option<Hash>, u64)>,
}

impl Old {
    fn of(node: &Node) -> Self {
        let (label, base) = match &node.conflict {
            Some(conflict) => ("theirs", Some(&conflict.theirs.base).filter(|_| conflict.theirs.kind == Kind::File)),
            None => ("base", node.base.as_ref()),
        };
        Self { label: label.into(), content: base.map(|base| (base.hash, base.stamp.size)) }
    }
}
