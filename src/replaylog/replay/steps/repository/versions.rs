//! Reading one of a repository's files as it was, as it is here, and as the share has it.

use std::ffi::OsStr;
use std::io::{Read, Seek};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::Repository;
use crate::cache::{Node, Place};
use crate::replaylog::plan::git::{GitPath, Three};
use crate::replaylog::plan::verdict::{self, Shown};
use crate::replaylog::replay::steps::look::{Depth, Sighting};
use crate::replaylog::replay::steps::{Context, Fault};
use crate::types::Kind;

/// A larger file is not understood, like one that does not parse.
const SIZE_LIMIT: u64 = 256 << 20;

pub struct Versions {
    pub path: GitPath,
    /// The file that is shown here, or its tombstone.
    pub node: Option<Node>,
    /// `None` where there is no file. A base that cannot be read counts as none, which makes both
    /// sides' values new, and so keeps both.
    pub bytes: Three<Option<Vec<u8>>>,
    pub there: Option<Sighting>,
}

impl Repository {
    pub(super) fn join(&self, path: &[u8]) -> PathBuf {
        self.path.join(OsStr::from_bytes(path))
    }
}

impl Versions {
    /// Whether the share's file is the one that the node's next step expects.
    pub fn is_based_on_theirs(&self) -> bool {
        let base = self.node.as_ref().and_then(|node| node.base.as_ref());
        match &self.there {
            None => base.is_none(),
            Some(there) => {
                verdict::compare(Kind::File, base, None, Some(&there.theirs)) == Shown::Base
            }
        }
    }
}

/// Whether it is a plain file whose name says all about it.
fn is_plain(node: &Node) -> bool {
    let is_renamed = node.place.is_some() && node.is_displaced();
    node.kind == Kind::File
        && node.attrs.size <= SIZE_LIMIT
        && !is_renamed
        && !node.local
        && !node.is_guess()
        && !node.has_peer_conflict()
}

impl Context {
    /// `None` if it is not a plain file on some side. Without `may_be_there`, the share is known
    /// not to have it.
    pub(super) fn read_versions(
        &self,
        repository: &Repository,
        path: &[u8],
        may_be_there: bool,
    ) -> Result<Option<Versions>, Fault> {
        let mut node = self.state().tree().descend(repository.id, path).cloned();
        if node.as_ref().is_some_and(|node| !is_plain(node)) {
            return Ok(None);
        }
        let mut bytes = Three::default();
        if let Some(id) = node.as_ref().and_then(|it| it.cached.map(|_| it.id)) {
            let mine = self.store.freeze(id)?;
            bytes.ours = Some(mine.bytes()?);
            node = Some(mine.node);
        }
        if let Some(node) = &node {
            bytes.base = self.base_bytes(node, bytes.ours.as_deref());
        }
        let mut versions = Versions {
            path: path.into(),
            node,
            bytes,
            there: None,
        };
        if may_be_there && !self.read_their_version(repository, &mut versions)? {
            return Ok(None);
        }
        let Some(node) = &versions.node else {
            return Ok(Some(versions));
        };
        let is_sent_by_another_device = versions
            .there
            .as_ref()
            .is_some_and(|there| verdict::superseded(node, &there.theirs).is_some());
        if versions.is_based_on_theirs() || is_sent_by_another_device {
            versions.bytes.base = versions.bytes.theirs.clone();
        }
        if node.place.is_some() && node.cached.is_none() {
            versions.bytes.ours = versions.bytes.base.clone();
        }
        Ok(Some(versions))
    }

    fn base_bytes(&self, node: &Node, ours: Option<&[u8]>) -> Option<Vec<u8>> {
        let hash = node.base.as_ref()?.hash?;
        match ours {
            Some(ours) if node.hash() == Some(hash) => Some(ours.into()),
            _ => self.store.version_bytes(&hash).ok(),
        }
    }

    /// Returns whether it is absent or a plain file.
    fn read_their_version(
        &self,
        repository: &Repository,
        versions: &mut Versions,
    ) -> Result<bool, Fault> {
        let path = repository.join(&versions.path);
        let node = versions.node.as_ref();
        let base = node.and_then(|node| node.base.as_ref());
        // Its directory may be unknown here. Whoever makes it a base gives it its true place.
        let place = base.map_or(Place::new(repository.id, "ref"), |base| base.place.clone());
        let Some(mut there) = self.look_at(&path, &place, base, Depth::Close)? else {
            return Ok(true);
        };
        if there.theirs.kind != Kind::File || there.theirs.base.stamp.size > SIZE_LIMIT {
            return Ok(false);
        }
        let is_base = there.theirs.base.hash == base.and_then(|base| base.hash);
        if is_base && versions.bytes.base.is_some() {
            versions.bytes.theirs = versions.bytes.base.clone();
        } else {
            if there.copy.is_none() {
                there = self
                    .read_theirs(&path, &place, base, true)?
                    .ok_or(Fault::Replan)?;
            }
            versions.bytes.theirs = Some(bytes_of(&mut there)?);
        }
        versions.there = Some(there);
        Ok(true)
    }
}

pub fn bytes_of(there: &mut Sighting) -> std::io::Result<Vec<u8>> {
    let copy = there.copy.as_mut().ok_or(nix::Error::ENOSPC)?;
    let mut bytes = Vec::new();
    copy.read_to_end(&mut bytes)?;
    copy.rewind()?;
    Ok(bytes)
}
