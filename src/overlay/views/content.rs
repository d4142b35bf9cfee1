//! Finding a version's content: in history, on its way there, or still the cached file.

use std::io::{self, Write};

use nix::errno::Errno;

use crate::cache::{Frozen, UndoStore};
use crate::overlay::Overlay;
use crate::types::{Hash, Id};

pub enum Content {
    Cached(Frozen),
    Stored(Hash),
}

impl Overlay {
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
        if !has_content || state.watched.contains(&node.ino) {
            return Ok(None);
        }
        state
            .body(&node)?
            .freeze(UndoStore::Unnamed(self.home.scratch()))
            .map(Some)
    }

    pub(in crate::overlay) fn read_content(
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
}
