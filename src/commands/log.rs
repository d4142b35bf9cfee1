//! `log` and `cat`, and how every command finds a file's versions.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use nix::errno::Errno;

use super::{Commands, Logged};
use crate::cache::{Frozen, Node, UndoStore};
use crate::history::{Entry, Version};
use crate::overlay::{self, Error, unreadable};
use crate::types::{Kind, Time, shown};

impl Commands {
    pub fn log(&self, path: &Path) -> Result<Vec<Logged>, Error> {
        let overlay = &self.overlay;
        let versions =
            overlay::versions(&overlay.store, path).map_err(|error| Error::at(path, error))?;
        if versions.is_empty() {
            overlay
                .resolve_path(path)
                .map_err(|errno| Error::at(path, errno))?;
        }
        let row = |(path, version): (PathBuf, Version)| Logged {
            kept: version
                .hash
                .is_some_and(|hash| overlay.store.content(&hash, None).is_ok()),
            landmark: overlay
                .store
                .history
                .is_marked(&version.id)
                .unwrap_or(false),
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
        let hash = self
            .version_at(path, when)?
            .hash
            .ok_or_else(|| Error::at(path, Errno::ENODATA))?;
        self.overlay
            .store
            .copy_content(&hash, out)
            .map_err(|error| Error::at(path, error))
    }

    /// What was at `path`, with its version if it was a file.
    pub(super) fn entry_at(
        &self,
        path: &Path,
        time: Time,
    ) -> Result<Option<(Entry, Option<Version>)>, Error> {
        let history = &self.overlay.store.history;
        let Some(entry) = history.at(path, time).map_err(unreadable)? else {
            return Ok(None);
        };
        match history
            .child(entry.look.parent, &entry.look.name, time)
            .map_err(unreadable)?
        {
            Some(with_version) if entry.look.kind == Kind::File => Ok(Some(with_version)),
            _ => Ok(Some((entry, None))),
        }
    }

    pub(super) fn version_at(&self, path: &Path, when: &str) -> Result<Version, Error> {
        let moment = overlay::moment(&self.overlay.store, path, when)?;
        if let Some(version) = moment.version {
            return Ok(version);
        }
        match self.entry_at(path, moment.time)? {
            Some((_, Some(version))) => Ok(version),
            _ => Err(Error::Failed(format!(
                "{}: no such file is known at {when:?}; `stashfs log` lists its versions",
                shown(path)
            ))),
        }
    }

    /// The file at `path`, fetched if need be and made a version.
    pub(super) fn current_version(&self, path: &Path) -> io::Result<Node> {
        let node = self.overlay.resolve_path(path)?;
        if node.kind != Kind::File {
            return Err(io::Error::other(
                "it is not a file; `stashfs snapshot` protects a tree",
            ));
        }
        self.overlay.store.await_close(node.ino);
        self.overlay.block(|overlay, _| {
            let node = overlay.state().node(node.id)?;
            if node.cached.is_some() {
                Ok(())
            } else {
                Err(overlay.fetcher.need_whole(&node))
            }
        })?;
        Ok(self.overlay.store.freeze(node.id)?.node)
    }

    /// The cached file at `path`, as it is now, without making a version of it.
    pub(super) fn view_of(&self, path: &Path) -> io::Result<Option<(Node, Frozen)>> {
        let mut state = self.overlay.state();
        let Some(node) = state.find(path)?.and_then(|id| state.node(id).ok()) else {
            return Ok(None);
        };
        if node.cached.is_none() {
            return Ok(None);
        }
        let view = state
            .body(&node)?
            .freeze(UndoStore::Unnamed(self.overlay.store.home.scratch()))?;
        Ok(Some((node, view)))
    }
}
