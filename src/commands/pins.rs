//! `pin`, `unpin` and `uncache`. The overlay does the work, since programs ask the same through
//! `user.stashfs.state`.

use std::path::PathBuf;
use std::time::Duration;

use super::Commands;
use crate::overlay::{Error, Pinned, Uncached, Watch};
use crate::types::Bytes;

impl Commands {
    /// With no paths, it pins the whole mount.
    pub fn pin(
        &self,
        mut paths: Vec<PathBuf>,
        recent: Option<Duration>,
        watch: Watch,
    ) -> Result<Pinned, Error> {
        if paths.is_empty() {
            paths.push(PathBuf::new());
        }
        self.overlay.pin(paths, recent, watch)
    }

    pub fn unpin_each(&self, paths: &[Bytes]) -> Result<(), Error> {
        for path in paths {
            self.overlay.unpin(path.as_path())?;
        }
        Ok(())
    }

    /// One that has to stay does not keep the others.
    pub fn uncache_each(&self, paths: &[Bytes]) -> Result<Vec<Uncached>, Error> {
        let results: Vec<_> = paths
            .iter()
            .map(|path| self.overlay.uncache(path.as_path()))
            .collect();
        results.into_iter().collect()
    }
}
