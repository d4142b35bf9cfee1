//! What the overlay can get from the `peer=` carrier and from neighbours, in place of the share.

use std::io;
use std::path::Path;

use super::Devices;
use crate::cache::Scratch;
use crate::overlay::{NearbyCopy, NearbySource};
use crate::types::Hash;

impl NearbySource for Devices {
    fn copies_on_carrier(&self, path: &Path) -> Vec<Box<dyn NearbyCopy>> {
        self.copies_on_peer(path)
    }

    fn content(&self, hash: &Hash) -> Option<Scratch> {
        self.content_on_peer(hash)
    }

    fn has_neighbours(&self) -> bool {
        self.network()
            .is_some_and(|network| !network.paired().is_empty())
    }

    fn copies_at_neighbours(&self, path: &Path) -> Vec<Box<dyn NearbyCopy>> {
        self.network()
            .map_or_else(Vec::new, |network| network.copies(path))
    }

    fn list_from_neighbours(&self, dir: &Path) -> io::Result<()> {
        self.network().map_or(Ok(()), |network| network.list(dir))
    }

    fn warnings(&self) -> Vec<String> {
        let mut warnings = self.nearby_warnings();
        warnings.extend(self.peer.warning.lock().clone());
        warnings
    }
}
