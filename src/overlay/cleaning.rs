//! Looking after history: retention, `gc`, `forget` and `check`.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use parking_lot::Mutex;

use super::snapshots::unreadable;
use super::{Checked, Damaged, Error, Forgotten, Overlay};
use crate::cache::Node;
use crate::history::{self, Cleaned, Keep};
use crate::types::{Hash, Id, shown};

/// While the cache is in use, retention is applied this often, and sooner when history is over its size.
const CLEAN_EVERY: Duration = Duration::from_secs(600);
const WHEN_OVER: Duration = Duration::from_secs(5);

impl Overlay {
    /// `history-size`, or less where the disk is short of `min-free` and history can make up for it.
    fn history_limit(&self) -> io::Result<u64> {
        let limit = self.settings.history_size.unwrap_or((self.disk_size()? / 10).min(20 << 30));
        let short = if self.space.warning().is_some() { self.disk_shortage()? } else { 0 };
        // Somebody else's large download is no reason to give up all of it.
        let (bytes, helps) = (self.history.bytes(), short > 0 && !self.may_be_only_copy());
        Ok(if helps && short <= bytes / 2 { limit.min(bytes - short) } else { limit })
    }

    fn clean(&self) -> io::Result<Cleaned> {
        self.flush_notes()?;
        let rules = self.state().rules.clone();
        let policy = history::Policy {
            now: self.clock.now(),
            limit: self.history_limit()?,
            keep: &|path| rules.keep(path).unwrap_or(Keep::Landmarks),
            has_rules: rules.has("keep"),
            needed: &|| self.needed_content(true),
            stop: &|| self.is_stopped(),
        };
        let cleaned = self.history.clean(&policy)?;
        *self.space.history_over.lock() = cleaned.over_limit;
        Ok(cleaned)
    }

    /// Applies retention if it is due. `last` is when it was last applied, and how long that took.
    pub(super) fn clean_if_due(&self, last: &mut Option<(Duration, Duration)>) -> io::Result<bool> {
        let (began, over) = (self.clock.elapsed(), self.history.bytes() > self.history_limit()?);
        let pause = |took: Duration| if over { WHEN_OVER.max(10 * took) } else { CLEAN_EVERY.max(100 * took) };
        if last.is_none_or(|(at, took)| began >= at + pause(took)) {
            *last = Some((began, Duration::ZERO));
            let cleaned = self.clean()?;
            *last = Some((began, self.clock.elapsed() - began));
            return Ok(cleaned.over_limit || self.history.bytes() <= self.history_limit()?);
        }
        Ok(!over || *self.space.history_over.lock())
    }

    /// Finishes chunking, and applies retention now.
    pub fn gc(&self) -> Result<Cleaned, Error> {
        // On a full disk, cleaning is what lets the rest be stored.
        let stored = self.store_kept();
        let cleaned = self.clean().map_err(unreadable)?;
        stored.or_else(|_| self.store_kept()).map_err(unreadable).map(|()| cleaned)
    }

    /// Erases the content of every version of what is or was at `path`, here alone.
    pub fn forget_content(&self, path: &Path) -> Result<Forgotten, Error> {
        let failed = |error: io::Error| Error::at(path, error);
        if self.may_be_only_copy() {
            return Err(self.unreachable());
        }
        self.make_versions().map_err(failed)?;
        let history::Forgotten { hashes, others } = self.history.to_forget(path).map_err(unreadable)?;
        let top = self.state().find(path).map_err(failed)?;
        if top.is_none() && self.versions(path).map_err(failed)?.is_empty() {
            return Err(Error::at(path, nix::Error::ENOENT));
        }
        let refuse = |path: &Path, why: &str| Error::Failed(format!("{}: {why}, so nothing is forgotten", shown(path)));
        let each = |visit: &(dyn Fn(&mut crate::replaylog::State, Node) -> io::Result<()> + Sync)| {
            top.map_or(Ok(()), |top| self.each_file(top, visit)).map_err(failed)
        };
        let obstacle = Mutex::new(None);
        each(&|state, node| {
            let why =
                super::fetch::space::obstacle(state, &node).filter(|_| node.cached.is_some() || node.is_pending());
            why.inspect(|why| *obstacle.lock() = Some(refuse(&state.tree.path(node.id), why)));
            Ok(())
        })?;
        obstacle.into_inner().map_or(Ok(()), Err)?;
        if !self.needed_content(false).is_disjoint(&hashes) {
            return Err(refuse(
                path,
                "a pending change or a conflict needs one of its versions; sync or resolve first",
            ));
        }
        each(&|state, node| match super::fetch::space::obstacle(state, &node) {
            None if node.cached.is_some() || !node.ranges.is_empty() => match state.was_written_unseen(node.id)? {
                true => Err(io::Error::other("a program is writing to it; close it first")),
                false => state.evict(node, false),
            },
            _ => Ok(()),
        })?;
        self.erase(&hashes).map_err(unreadable)?;
        Ok(Forgotten {
            contents: hashes.len() as u64,
            others: others.iter().map(|path| path.as_path().into()).collect(),
        })
    }

    /// Verifies every hash, in history and in the cache.
    pub fn check(&self, repair: bool) -> Result<Checked, Error> {
        self.flush_notes().and_then(|()| self.store_kept()).map_err(unreadable)?;
        let stored = self.history.check(&|| self.is_stopped()).map_err(unreadable)?;
        let mut checked = Checked { contents: stored.contents, bytes: stored.bytes, damaged: Vec::new() };
        let files = Mutex::new(Vec::new());
        let found = self.each_file(Id::ROOT, &|state, node| {
            files
                .lock()
                .extend(node.cached.and_then(|cached| cached.hash).map(|hash| (state.tree.path(node.id), hash)));
            Ok(())
        });
        found.map_err(unreadable)?;
        for (path, hash) in files.into_inner() {
            let Some((node, view)) =
                self.view_of(&path).map_err(|error| Error::at(&path, error))?.filter(|it| it.0.hash() == Some(hash))
            else {
                continue;
            };
            (checked.contents, checked.bytes) = (checked.contents + 1, checked.bytes + view.size);
            if view.hash().ok() != Some(hash) && view.is_current() && !self.state().watched.contains(&node.ino) {
                let (version, repaired) =
                    (node.version.map(|id| format!("{id:.12}")), repair && self.repair_cached(&path, hash).is_ok());
                checked.damaged.push(Damaged {
                    path: path.as_path().into(),
                    version: version.unwrap_or_default(),
                    repaired,
                });
            }
        }
        for history::Damage { hash, versions } in stored.damaged {
            let repaired = repair && self.repair_stored(&hash).unwrap_or(false);
            let row = |(path, version): (PathBuf, history::Version)| Damaged {
                path: path.as_path().into(),
                version: format!("{:.12}", version.id),
                repaired,
            };
            checked.damaged.extend(versions.into_iter().map(row));
        }
        Ok(checked)
    }

    /// From history or the carrier, or else by fetching it again.
    fn repair_cached(&self, path: &Path, hash: Hash) -> io::Result<()> {
        let mut content = self.scratch()?;
        let is_stored = self.copy_version(&hash, &mut content.file).is_ok();
        let content = if is_stored { Some(content) } else { self.nearby().and_then(|nearby| nearby.content(&hash)) };
        let mut state = self.state();
        let node = state.find(path)?.and_then(|id| state.node(id).ok());
        let node = node
            .filter(|node| node.hash() == Some(hash) && !state.inodes.has_writers(node.ino))
            .ok_or(nix::Error::EBUSY)?;
        if let Some(content) = content {
            // Kept as it is, the damaged file is dropped: history has that hash already.
            return state.replace(node, content, hash, Vec::new());
        } else if node.is_edited() || !self.is_online() {
            return Err(nix::Error::ENODATA.into());
        }
        state.evict(node, false)?;
        drop(state);
        self.current_version(path).map(drop)
    }

    /// From the carrier, from a cached file, or from one that the share still has.
    fn repair_stored(&self, hash: &Hash) -> io::Result<bool> {
        if let Some(mut content) = self.nearby().and_then(|nearby| nearby.content(hash)) {
            return Ok(self.history.store(&mut content.file)? == *hash && self.history.sync().is_ok());
        }
        for id in self.history.holders(hash)? {
            self.recall(id)?;
            let on_share =
                |node: &Node| node.cached.is_none() && node.base.as_ref().is_some_and(|base| base.hash == Some(*hash));
            let path = Some(self.state())
                .and_then(|state| state.tree.get(id).filter(|node| on_share(node)).map(|_| state.tree.path(id)));
            path.map(|path| self.current_version(&path)).transpose()?;
        }
        let Some(view) = self.cached_content(hash)? else { return Ok(false) };
        Ok(self.history.store(&mut view.reader())? == *hash && self.history.sync().is_ok())
    }
}
