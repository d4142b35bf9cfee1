//! Keeping our own opens from leaving `.fuse_hidden` files.
//!
//! libfuse renames an open file aside instead of removing or replacing it, and hears of a close
//! only after `close` has returned. If the news comes during that rename, the hidden file stays for
//! ever.

use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::Visit;

/// A close older than this has arrived.
const RECENT: Duration = Duration::from_secs(2);
/// Time for the file system's thread to act on a close that it has received.
const GRACE: Duration = Duration::from_millis(3);
const MAX_REMEMBERED: usize = 1024;

#[derive(Default)]
pub struct Closes {
    /// Oldest first.
    files: Mutex<Vec<Use>>,
    closed: Condvar,
}

struct Use {
    path: PathBuf,
    /// `None` while it is open.
    closed: Option<Instant>,
}

impl Use {
    fn has_open(&self, path: &Path) -> bool {
        self.closed.is_none() && self.path == path
    }
}

/// Must outlive the open file that it stands for.
pub struct Opened<'a> {
    closes: &'a Closes,
    path: &'a Path,
}

impl Drop for Opened<'_> {
    fn drop(&mut self) {
        let mut files = self.closes.files.lock();
        if let Some(file) = files.iter_mut().rfind(|file| file.has_open(self.path)) {
            file.closed = Some(Instant::now());
        }
        let mut surplus = files.len().saturating_sub(MAX_REMEMBERED);
        files.retain(|file| {
            let Some(closed) = file.closed else {
                return true;
            };
            if surplus > 0 {
                surplus -= 1;
                return false;
            }
            closed.elapsed() < RECENT
        });
        self.closes.closed.notify_all();
    }
}

impl Visit<'_> {
    pub(super) fn note_open<'a>(&'a self, path: &'a Path) -> Option<Opened<'a>> {
        if !self.family.is_fuse() {
            return None;
        }
        let closes = &self.share.closes;
        closes.files.lock().push(Use {
            path: path.into(),
            closed: None,
        });
        Some(Opened { closes, path })
    }

    /// Lets our closes of `path` reach the file system before the name is removed or replaced.
    pub(super) fn await_close(&self, path: &Path) {
        let closes = &self.share.closes;
        let mut files = closes.files.lock();
        // A long download is not waited for: libfuse removes the hidden file when that ends.
        closes.closed.wait_while_for(
            &mut files,
            |files| files.iter().any(|file| file.has_open(path)),
            RECENT,
        );
        let last = files
            .iter()
            .filter(|file| file.path == path)
            .filter_map(|file| file.closed)
            .max();
        files.retain(|file| file.path != path || file.closed.is_none());
        drop(files);
        if let Some(closed) = last
            && closed.elapsed() < RECENT
        {
            // The kernel queues a close behind read-ahead. After that, any answered request has
            // followed it.
            self.share.downloads.drain();
            let _ = rustix::fs::fstatvfs(&self.root);
            thread::sleep(GRACE.saturating_sub(closed.elapsed()));
        }
    }
}
