//! What wakes the background threads, and tells them to end.

use std::sync::atomic::{AtomicBool, Ordering};

use super::threads::{Counter, Notifier};

#[derive(Default)]
pub struct Signals {
    /// Rises with each event.
    pub events: Counter,
    /// Rises with each commit, and each change of the link.
    pub changed: Counter,
    /// Rises whenever the last change that a `sync` waits for is done.
    pub drained: Counter,
    /// The log has a new record.
    pub(super) logged: Notifier,
    /// An old version waits to be stored in history.
    pub(super) keeping: Notifier,
    /// Too many nodes are in memory.
    pub(super) crowded: Notifier,
    /// A step may be able to start.
    pub(super) work: Notifier,
    /// Something pinned may be behind the share.
    pub pinning: Notifier,
    /// The cache has grown, or more of it may go.
    pub growing: Notifier,
    /// A file can be written without our knowing, and has to be looked at from time to time.
    pub watching: Notifier,
    /// A file has been opened for reading, or has grown on the share.
    pub following: Notifier,
    stopped: AtomicBool,
    #[cfg(test)]
    pub(super) crash_in: std::sync::atomic::AtomicU64,
}

impl Signals {
    pub fn is_stopped(&self) -> bool {
        self.stopped.load(Ordering::Acquire)
    }

    /// No more is committed, and every thread wakes to find that out.
    pub(super) fn stop(&self) {
        self.stopped.store(true, Ordering::Release);
        for notifier in [
            &self.logged,
            &self.keeping,
            &self.crowded,
            &self.work,
            &self.pinning,
            &self.growing,
            &self.watching,
            &self.following,
        ] {
            notifier.notify();
        }
    }
}
