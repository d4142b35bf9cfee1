//! Keeping our own opens from leaving `.fuse_hidden` files.
//!
//! libfuse renames an open file aside instead of removing or replacing it, and hears of a close only after `close`
//! has returned. If the news comes during that rename, the hidden file stays for ever.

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
    /// Oldest first. No time means still open.
    files: Mutex<Vec<(PathBuf, Option<Instant>)>>,
    closed: Condvar,
}

/// Must outlive the open file that it stands for.
pub struct Opened<'a>(&'a Closes, &'a Path);

impl Drop for Opened<'_> {
    fn drop(&mut self) {
        let mut files = self.0.files.lock();
        if let Some(file) = files.iter_mut().rfind(|(path, closed)| closed.is_none() && path == self.1) {
            file.1 = Some(Instant::now());
        }
        let mut surplus = files.len().saturating_sub(MAX_REMEMBERED);
        files.retain(|(_, closed)| {
            let keep = closed.is_none_or(|at| surplus == 0 && at.elapsed() < RECENT);
            surplus = surplus.saturating_sub(usize::from(!keep));
            keep
        });
        self.0.closed.notify_all();
    }
}

impl Visit<'_> {
    pub(super) fn note_open<'a>(&'a self, path: &'a Path) -> Option<Opened<'a>> {
        self.family.is_fuse().then(|| {
            self.share.closes.files.lock().push((path.into(), None));
            Opened(&self.share.closes, path)
        })
    }

    /// Lets our closes of `path` reach the file system before the name is removed or replaced.
    pub(super) fn await_close(&self, path: &Path) {
        let closes = &self.share.closes;
        let mut files = closes.files.lock();
        // A long download is not waited for: libfuse removes the hidden file when that ends.
        closes.closed.wait_while_for(
            &mut files,
            |files| files.iter().any(|file| file.1.is_none() && file.0 == path),
            RECENT,
        );
        let last = files.iter().filter(|file| file.0 == path).filter_map(|file| file.1).max();
        files.retain(|file| file.0 != path || file.1.is_none());
        drop(files);
        if let Some(closed) = last.filter(|at| at.elapsed() < RECENT) {
            // The kernel queues a close behind read-ahead. After that, any answered request has followed it.
            self.share.downloads.drain();
            let _ = rustix::fs::fstatvfs(&self.root);
            thread::sleep(GRACE.saturating_sub(closed.elapsed()));
        }
    }
}
