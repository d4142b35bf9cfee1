//! `diff`: how files differ from the share's, or from what they were.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use parking_lot::Mutex;

use super::Commands;
use super::document_diff::Document;
use crate::cache::Node;
use crate::history::{Entry, Version};
use crate::merge::{self, SIZE_LIMIT, Unmerged};
use crate::overlay::{self, Error, Overlay, unreadable};
use crate::replaylog::State;
use crate::types::{Hash, Kind, Time, VersionId, shown};

/// The side that a file is compared with.
struct Old {
    label: String,
    /// Its hash, if it was ever fetched, and its size. `None` if there was no such file.
    content: Option<(Option<Hash>, u64)>,
    version: Option<VersionId>,
    /// In a conflict, what both sides started from, unless it is too large to compare.
    common_base: Option<Hash>,
}

impl Old {
    fn of(node: &Node) -> Self {
        let label = if node.conflict.is_some() {
            "theirs"
        } else {
            "base"
        };
        let base = match &node.conflict {
            Some(conflict) if conflict.theirs.kind == Kind::File => Some(&conflict.theirs.base),
            Some(_) => None,
            None => node.base.as_ref(),
        };
        let common_base = node
            .conflict_base()
            .filter(|base| base.stamp.size <= SIZE_LIMIT);
        Self {
            label: label.into(),
            content: base.map(|base| (base.hash, base.stamp.size)),
            version: None,
            common_base: common_base.and_then(|base| base.hash),
        }
    }
}

/// The files of an earlier moment that may differ from the present ones.
struct Past<'a> {
    when: &'a str,
    time: Time,
    files: BTreeMap<PathBuf, Old>,
    /// What these directories held is not known, so nothing in them counts as new.
    unlisted: Vec<PathBuf>,
}

impl Past<'_> {
    fn add_file(&mut self, path: PathBuf, version: Option<Version>) {
        let content = version.as_ref().map(|version| (version.hash, version.size));
        let version = version.map(|version| version.id);
        self.files.insert(
            path,
            Old {
                label: self.when.into(),
                content,
                version,
                common_base: None,
            },
        );
    }

    fn add_dir(&mut self, overlay: &Overlay, path: &Path, dir: &Entry) -> Result<(), Error> {
        if !dir.look.listed {
            self.unlisted.push(path.to_owned());
        }
        for (entry, version) in overlay
            .store
            .history
            .children(dir.node, self.time)
            .map_err(unreadable)?
        {
            let path = path.join(entry.look.name.as_path());
            if entry.look.kind == Kind::Dir {
                self.add_dir(overlay, &path, &entry)?;
            } else if version.is_some() {
                self.add_file(path, version);
            }
        }
        Ok(())
    }

    /// Leaves out a file that has not changed, and takes in one that is new.
    fn compare_with(&mut self, path: PathBuf, node: &Node) {
        match self.files.get(&path) {
            Some(old) if old.version == node.version && !node.is_unhashed() => {
                self.files.remove(&path);
            }
            None if !node.local && !self.unlisted.iter().any(|dir| path.starts_with(dir)) => {
                self.add_file(path, None)
            }
            _ => {}
        }
    }
}

impl Commands {
    pub fn diff(&self, path: &Path, when: Option<&str>, out: &mut dyn Write) -> Result<(), Error> {
        let changed = match when {
            Some(when) => self.changed_since(path, when)?,
            None => self.changed_here(path),
        };
        if changed.is_empty() {
            self.overlay
                .resolve_path(path)
                .map_err(|errno| Error::at(path, errno))?;
        }
        for (path, old) in changed {
            self.diff_file(&path, &old, out)
                .map_err(|error| Error::at(&path, error))?;
        }
        Ok(())
    }

    /// The files at or below `path` whose content the share does not have.
    fn changed_here(&self, path: &Path) -> BTreeMap<PathBuf, Old> {
        let state = self.overlay.state();
        let tree = state.tree();
        let differs =
            |node: &&Node| node.is_edited() || node.place.is_none() || node.conflict.is_some();
        let files = tree
            .pending()
            .filter(|node| node.kind == Kind::File)
            .filter(differs);
        files
            .map(|node| (tree.path(node.id), Old::of(node)))
            .filter(|(found, _)| found.starts_with(path))
            .collect()
    }

    /// The files at or below `path` that may differ from what they were.
    fn changed_since(&self, path: &Path, when: &str) -> Result<BTreeMap<PathBuf, Old>, Error> {
        let moment = overlay::moment(&self.overlay.store, path, when)?;
        let mut past = Past {
            when,
            time: moment.time,
            files: BTreeMap::new(),
            unlisted: Vec::new(),
        };
        match (moment.version, self.entry_at(path, moment.time)?) {
            (Some(version), _) | (None, Some((_, Some(version)))) => {
                past.add_file(path.into(), Some(version))
            }
            (None, Some((dir, None))) => past.add_dir(&self.overlay, path, &dir)?,
            (None, None) => {}
        }
        let top = self.overlay.state().find(path).map_err(unreadable)?;
        let past = Mutex::new(past);
        if let Some(top) = top {
            let visit = |state: &mut State, node: Node| {
                past.lock().compare_with(state.tree().path(node.id), &node);
                Ok(())
            };
            self.overlay
                .store
                .each_file(top, &visit)
                .map_err(unreadable)?;
        }
        Ok(past.into_inner().files)
    }

    fn diff_file(&self, path: &Path, old: &Old, out: &mut dyn Write) -> io::Result<()> {
        let name = shown(path);
        let present = self
            .overlay
            .resolve_path(path)
            .ok()
            .filter(|node| node.kind == Kind::File);
        let old_size = old.content.map_or(0, |(_, size)| size);
        let new_size = present.as_ref().map_or(0, |node| node.attrs.size);
        if old_size.max(new_size) > SIZE_LIMIT {
            return writeln!(out, "{name}: not compared: {}", Unmerged::TooLarge);
        }
        let mut old_bytes = Vec::new();
        let mut read = self.read_old(old, &mut old_bytes);
        if read.is_ok() && present.is_some_and(|node| node.cached.is_none()) {
            read = self.current_version(path).map(drop);
        }
        match read {
            Err(error) if matches!(error.raw_os_error(), Some(libc::ENODATA | libc::EHOSTDOWN)) => {
                return writeln!(out, "{name}: not compared: one side is not on this device");
            }
            read => read?,
        }
        let new = self.view_of(path)?;
        let mut new_bytes = Vec::new();
        if let Some((_, view)) = &new {
            view.reader()
                .take(SIZE_LIMIT + 1)
                .read_to_end(&mut new_bytes)?;
        }
        if old_bytes == new_bytes {
            return Ok(());
        }
        let label = &old.label;
        let old_name = if old.content.is_some() {
            format!("a/{name}")
        } else {
            "/dev/null".into()
        };
        let new_name = if new.is_some() {
            format!("b/{name}")
        } else {
            "/dev/null".into()
        };
        // Whatever is text, such as a notebook, gets a diff that can be applied.
        if let Ok(hunks) = merge::unified_diff(&old_bytes, &new_bytes) {
            writeln!(out, "--- {old_name}\t{label}\n+++ {new_name}\tmine")?;
            return out.write_all(&hunks);
        }
        if let Some(before) = Document::read(path, label, &old_bytes)
            && let Some(mine) = Document::read(path, "mine", &new_bytes)
        {
            let Some(base) = self.common_base(path, old) else {
                return before.write_changes(&mine, [&old_name, &new_name], out);
            };
            base.write_changes(&before, [&old_name, &new_name], out)?;
            return base.write_changes(&mine, [&old_name, &new_name], out);
        }
        let sizes = format!(
            "{label}: {} bytes, mine: {} bytes",
            old_bytes.len(),
            new_bytes.len()
        );
        writeln!(out, "Binary file {name} differs ({sizes})")
    }

    /// Without it, the two sides are still compared with each other.
    fn common_base(&self, path: &Path, old: &Old) -> Option<Document> {
        let content = self.overlay.store.version_bytes(&old.common_base?).ok()?;
        Document::read(path, "base", &content)
    }

    fn read_old(&self, old: &Old, out: &mut Vec<u8>) -> io::Result<()> {
        let Some((hash, _)) = old.content else {
            return Ok(());
        };
        self.overlay
            .store
            .copy_content(&hash.ok_or(Errno::ENODATA)?, out)
    }
}
