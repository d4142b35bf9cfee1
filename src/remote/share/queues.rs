//! Our own queue for each directory's lock in the kernel.
//!
//! The kernel makes one change of names at a time in a directory, and one rename at a time between
//! directories. Left to it, a rename would wait behind all our other changes, long after its last
//! look. Waiting here comes before that look.

use std::hash::{BuildHasher, RandomState};
use std::path::Path;

use parking_lot::{ReentrantMutex, ReentrantMutexGuard};

/// Directories share this many locks.
const STRIPES: usize = 1024;

pub struct Queues {
    between_directories: ReentrantMutex<()>,
    directories: Vec<ReentrantMutex<()>>,
    hasher: RandomState,
}

impl Default for Queues {
    fn default() -> Self {
        Self {
            between_directories: ReentrantMutex::default(),
            directories: std::iter::repeat_with(ReentrantMutex::default)
                .take(STRIPES)
                .collect(),
            hasher: RandomState::new(),
        }
    }
}

impl Queues {
    /// Waits for the directories that hold these paths. A thread that has them may ask for the same
    /// or fewer again.
    pub fn enter(&self, paths: &[&Path]) -> Vec<ReentrantMutexGuard<'_, ()>> {
        let mut stripes: Vec<usize> = paths
            .iter()
            .map(|path| self.hasher.hash_one(path.parent()) as usize % STRIPES)
            .collect();
        stripes.sort_unstable();
        let mut held = Vec::new();
        if paths.iter().any(|path| path.parent() != paths[0].parent()) {
            held.push(self.between_directories.lock());
        }
        held.extend(
            stripes
                .into_iter()
                .map(|stripe| self.directories[stripe].lock()),
        );
        held
    }
}
