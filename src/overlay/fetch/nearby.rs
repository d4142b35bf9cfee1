//! A source of the share's files that is closer than the share.

use std::io::Write;
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Weak};

use super::Fetcher;
use crate::cache::Scratch;
use crate::types::{Hash, Stamp};

/// A file is named by its path on the share, its stamp there, and its hash if that is `known`.
pub trait NearbySource: Send + Sync {
    /// Whether it has any version of the file.
    fn has(&self, path: &Path) -> bool;
    /// Writes out the whole file, verified, and returns its hash.
    fn copy(
        &self,
        path: &Path,
        stamp: Stamp,
        known: Option<Hash>,
        out: &mut dyn Write,
    ) -> Option<Hash>;
    fn range(
        &self,
        path: &Path,
        stamp: Stamp,
        known: Option<Hash>,
        range: Range<u64>,
    ) -> Option<Vec<u8>>;
    /// Any content that it has, verified.
    fn content(&self, hash: &Hash) -> Option<Scratch>;
    /// What the user should know about it.
    fn warning(&self) -> Option<String>;
}

impl Fetcher {
    pub fn set_nearby(&self, source: Weak<dyn NearbySource>) {
        let _ = self.nearby.set(source);
    }

    pub fn nearby(&self) -> Option<Arc<dyn NearbySource>> {
        self.nearby.get()?.upgrade()
    }
}
