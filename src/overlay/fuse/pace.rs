//! Polling `/dev/fuse` inside a burst of requests, and never outside one.
//!
//! A round trip costs several times more when both sides sleep in between. So in a burst one thread
//! polls, and the others keep out of `read`, where the kernel would wake them instead.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

/// Requests closer together than this are a burst, once there are a few of them.
const GAP: Duration = Duration::from_micros(150);
const BURST: u64 = 8;
/// How soon a thread that stands back helps with requests that are piling up.
const STAND_BACK: Duration = Duration::from_millis(2);

pub struct Pace {
    fuse: OwnedFd,
    born: Instant,
    /// With one core, polling would only keep the caller from running.
    wanted: bool,
    polling: AtomicBool,
    /// When the last request ended, in microseconds, and how many have come close together.
    last: AtomicU64,
    run: AtomicU64,
}

/// Held while a request is answered.
pub struct Busy<'a>(&'a Pace);

impl Pace {
    pub fn new(fuse: OwnedFd) -> Self {
        let wanted = std::thread::available_parallelism().is_ok_and(|cores| cores.get() > 1);
        Self {
            fuse,
            born: Instant::now(),
            wanted,
            polling: false.into(),
            last: 0.into(),
            run: 0.into(),
        }
    }

    fn quiet_for(&self) -> Duration {
        self.born
            .elapsed()
            .saturating_sub(Duration::from_micros(self.last.load(Ordering::Relaxed)))
    }

    pub fn turn(&self) -> Busy<'_> {
        let run = if self.quiet_for() < GAP {
            self.run.load(Ordering::Relaxed) + 1
        } else {
            0
        };
        self.run.store(run, Ordering::Relaxed);
        Busy(self)
    }

    /// An error counts too: `read` will report it.
    fn is_asked(&self) -> bool {
        poll(
            &mut [PollFd::new(self.fuse.as_fd(), PollFlags::POLLIN)],
            PollTimeout::ZERO,
        ) != Ok(0)
    }
}

impl Drop for Busy<'_> {
    fn drop(&mut self) {
        let pace = self.0;
        pace.last
            .store(pace.born.elapsed().as_micros() as u64, Ordering::Relaxed);
        if !pace.wanted || pace.run.load(Ordering::Relaxed) < BURST {
            return;
        }
        if !pace.polling.swap(true, Ordering::Relaxed) {
            while !pace.is_asked() && pace.quiet_for() < GAP {
                // Not a yield: on a busy machine that gives up a whole time slice, and the caller
                // waits it out.
                std::hint::spin_loop();
            }
            pace.polling.store(false, Ordering::Relaxed);
            return;
        }
        // One request that waits is often the poller's next. Two looks in a row that find one mean
        // a queue.
        let mut queued = 0;
        while queued < 2 && pace.quiet_for() < STAND_BACK {
            std::thread::sleep(STAND_BACK);
            queued = if !pace.polling.load(Ordering::Relaxed) && pace.is_asked() {
                queued + 1
            } else {
                0
            };
        }
    }
}
