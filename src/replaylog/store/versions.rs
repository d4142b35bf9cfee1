//! Finding a version's content: in history, on its way there, or still the cached file.

use std::io::{self, Write};

use nix::errno::Errno;

use super::Store;
use crate::cache::Frozen;
use crate::history;
use crate::types::{Hash, Id};

const PIECE: usize = 1 << 20;

pub enum Content {
    Cached(Frozen),
    Stored(Hash),
}

impl Store {
    /// `ENODATA` for a gap. `likely` is the node most likely to hold it still.
    pub fn content(&self, hash: &Hash, likely: Option<Id>) -> io::Result<Content> {
        if let Some(id) = likely
            && let Some(cached) = self.cached_view(id, hash)?
        {
            return Ok(Content::Cached(cached));
        }
        let stored = || self.holds(hash).then_some(Content::Stored(*hash));
        match stored() {
            Some(stored) => Ok(stored),
            // A file that is overwritten meanwhile is kept first.
            None => self
                .cached_content(hash)?
                .map(Content::Cached)
                .or_else(stored)
                .ok_or(Errno::ENODATA.into()),
        }
    }

    pub fn cached_content(&self, hash: &Hash) -> io::Result<Option<Frozen>> {
        for id in self.history.holders(hash)? {
            if let Some(view) = self.cached_view(id, hash)? {
                return Ok(Some(view));
            }
        }
        Ok(None)
    }

    fn cached_view(&self, id: Id, hash: &Hash) -> io::Result<Option<Frozen>> {
        self.recall(id)?;
        let mut state = self.state();
        let Ok(node) = state.node(id) else {
            return Ok(None);
        };
        let has_content = node.cached.is_some() && node.hash() == Some(*hash);
        if !has_content || state.open_files.is_watched(node.ino) {
            return Ok(None);
        }
        state.view(&node).map(Some)
    }

    pub fn read_content(
        &self,
        content: &Content,
        offset: u64,
        length: usize,
    ) -> io::Result<Vec<u8>> {
        match content {
            Content::Stored(hash) => self.read_version(hash, offset, length),
            Content::Cached(view) => {
                let mut bytes =
                    vec![0; view.size.saturating_sub(offset).min(length as u64) as usize];
                view.read_exact_at(&mut bytes, offset).map(|()| bytes)
            }
        }
    }

    pub fn copy_content(&self, hash: &Hash, out: &mut dyn Write) -> io::Result<()> {
        match self.content(hash, None)? {
            Content::Cached(view) => io::copy(&mut view.reader(), out).map(drop),
            Content::Stored(hash) => self.copy_version(&hash, out),
        }
    }

    /// Whether an old version's content is here.
    pub fn holds(&self, hash: &Hash) -> bool {
        self.kept.get(hash).is_ok_and(|kept| kept.is_some())
            || self.history.has(hash).unwrap_or(false)
    }

    /// Reads an old version's content, wherever it is on its way into history. The result is short
    /// at its end.
    pub fn read_version(&self, hash: &Hash, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let stored = || self.history.read_at(hash, offset, length);
        match stored() {
            Err(history::Error::Missing) => {}
            read => return Ok(read?),
        }
        // A kept file is released only once it is stored, so asking in this order cannot miss both.
        let Some(kept) = self.kept.get(hash)? else {
            return Ok(stored()?);
        };
        let mut bytes = vec![0; kept.size.saturating_sub(offset).min(length as u64) as usize];
        kept.read_exact_at(&mut bytes, offset)?;
        Ok(bytes)
    }

    /// Writes out an old version's content, and fails if it is not what its hash says.
    pub fn copy_version(&self, hash: &Hash, out: &mut dyn Write) -> io::Result<()> {
        let mut hasher = blake3::Hasher::new();
        loop {
            let piece = self.read_version(hash, hasher.count(), PIECE)?;
            hasher.update(&piece);
            out.write_all(&piece)?;
            if piece.len() < PIECE {
                let whole = Hash::from(hasher.finalize()) == *hash;
                return if whole {
                    Ok(())
                } else {
                    Err(nix::Error::ENODATA.into())
                };
            }
        }
    }

    pub fn version_bytes(&self, hash: &Hash) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.copy_version(hash, &mut bytes).map(|()| bytes)
    }
}
