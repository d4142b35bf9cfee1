//! The background thread: first contact, and probing while the link is down.

use std::fs::File;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::eventfd::{EfdFlags, EventFd};

use super::mounts::MOUNTINFO;
use super::{Link, Remote};

const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// A link that drops sooner than this after coming up has flapped.
const STEADY: Duration = Duration::from_secs(60);
/// Mounts come in bursts, and one probe serves the whole burst.
const MOUNT_BURST: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Backoff {
    flaps: u32,
    failures: u32,
    up_since: Option<Duration>,
    last_try: Duration,
}

impl Backoff {
    pub fn came_up(&mut self, now: Duration) {
        self.up_since = Some(now);
    }

    pub fn went_down(&mut self, now: Duration) {
        let flapped = self
            .up_since
            .is_some_and(|since| now.saturating_sub(since) < STEADY);
        let flaps = if flapped {
            self.flaps.saturating_add(1)
        } else {
            0
        };
        *self = Self {
            flaps,
            failures: 0,
            up_since: None,
            last_try: now,
        };
    }

    pub fn failed(&mut self, now: Duration) {
        self.failures = self.failures.saturating_add(1);
        self.last_try = now;
    }

    fn left(&self, now: Duration) -> Duration {
        let doublings = self.flaps.saturating_add(self.failures).min(16);
        let pause = FIRST_PAUSE * 2_u32.pow(doublings);
        (self.last_try + pause.min(LONGEST_PAUSE)).saturating_sub(now)
    }
}

/// A sleep that a change of the link or of the mount table cuts short.
pub struct Alarm {
    notifier: EventFd,
    mounts: File,
}

impl Alarm {
    fn new() -> io::Result<Self> {
        let notifier = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        Ok(Self {
            notifier,
            mounts: File::open(MOUNTINFO)?,
        })
    }

    pub fn notify(&self) {
        // Fails only on a full counter, which wakes the sleeper as well.
        let _ = self.notifier.write(1);
    }

    /// Returns whether the mount table has changed.
    fn sleep(&self, span: Duration) -> bool {
        let mut sources = [
            PollFd::new(self.mounts.as_fd(), PollFlags::POLLPRI),
            PollFd::new(self.notifier.as_fd(), PollFlags::POLLIN),
        ];
        let timeout =
            PollTimeout::try_from(span + Duration::from_millis(1)).unwrap_or(PollTimeout::MAX);
        let woken = poll(&mut sources, timeout).is_ok();
        let _ = self.notifier.read();
        woken && sources[0].any() == Some(true)
    }
}

impl Remote {
    /// Starts the thread, which runs until [`Self::stop`].
    pub fn start(self: &Arc<Self>) {
        let remote = Arc::clone(self);
        let started = Alarm::new().map(Arc::new).and_then(|alarm| {
            self.state.lock().alarm = Some(Arc::clone(&alarm));
            thread::Builder::new()
                .name("link".into())
                .spawn(move || remote.keep_link(&alarm))
        });
        if let Err(error) = started {
            tracing::error!(
                "cannot reconnect automatically: {error}; run `stashfs reconnect` after an outage"
            );
        }
    }

    fn keep_link(&self, alarm: &Alarm) {
        // Outcomes reach the listener through the link's state.
        let _ = self.admit();
        let mut remounted = false;
        loop {
            let mut state = self.state.lock();
            if state.stopped || !self.settings.auto_reconnect {
                return;
            }
            if state.asleep || matches!(state.link, Link::Online | Link::Disconnected) {
                self.changed.wait(&mut state);
                continue;
            }
            let left = state.backoff.left(self.clock.elapsed());
            drop(state);
            if std::mem::take(&mut remounted) || left.is_zero() {
                let _ = self.check();
            } else if alarm.sleep(left) {
                thread::sleep(MOUNT_BURST);
                remounted = true;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_grow_with_failures_and_flaps_until_the_link_has_been_steady() {
        let mut backoff = Backoff::default();
        let now = Duration::ZERO;
        backoff.went_down(now);
        assert_eq!(backoff.left(now), FIRST_PAUSE);
        for _ in 0..100 {
            backoff.failed(now);
        }
        assert_eq!(backoff.left(now), LONGEST_PAUSE);
        for factor in [2, 4] {
            backoff.came_up(now);
            backoff.went_down(now);
            assert_eq!(backoff.left(now), FIRST_PAUSE * factor);
        }
        backoff.came_up(now);
        backoff.went_down(STEADY);
        assert_eq!(backoff.left(STEADY), FIRST_PAUSE);
    }
}
