//! Sharing a thin link: `bwlimit`, `transfers`, and programs before background work.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

/// The longest that one piece of background work stands back for programs, so that it is slowed and not starved.
const COURTESY: Duration = Duration::from_secs(1);
/// Time is paid for in slices, so that a new limit or a waiting program takes effect at once.
const SLICE: Duration = Duration::from_millis(50);

pub struct Throttle {
    /// Bytes a second; zero for no limit.
    limit: AtomicU64,
    transfers: AtomicUsize,
    /// Background transfers pay one after another, so that they also finish one after another.
    turn: Mutex<()>,
    state: Mutex<Paid>,
    served: Condvar,
}

struct Paid {
    /// The link is spoken for until then: by everybody, and by programs alone.
    until: [Instant; 2],
    /// Fetches that programs are waiting for.
    awaited: usize,
}

/// While it lives, background transfers stand back.
pub struct Awaited<'a>(&'a Throttle);

impl Throttle {
    pub fn new(limit: Option<u64>, transfers: usize) -> Self {
        Self {
            limit: limit.unwrap_or(0).into(),
            transfers: transfers.into(),
            turn: Mutex::default(),
            state: Mutex::new(Paid { until: [Instant::now(); 2], awaited: 0 }),
            served: Condvar::new(),
        }
    }

    pub fn limit(&self) -> Option<u64> {
        Some(self.limit.load(Ordering::Relaxed)).filter(|limit| *limit > 0)
    }

    pub fn transfers(&self) -> usize {
        self.transfers.load(Ordering::Relaxed).max(1)
    }

    pub fn set_limit(&self, limit: Option<u64>) {
        self.limit.store(limit.unwrap_or(0), Ordering::Relaxed);
    }

    pub fn set_transfers(&self, transfers: usize) {
        self.transfers.store(transfers, Ordering::Relaxed);
    }

    pub fn awaited(&self) -> Awaited<'_> {
        self.state.lock().awaited += 1;
        Awaited(self)
    }

    /// Waits until `bytes` may cross the link. `is_awaited` says whether a program wants them, which can change.
    pub fn take(&self, mut bytes: u64, is_awaited: &dyn Fn() -> bool) {
        let mut state = self.state.lock();
        let patience = Instant::now() + COURTESY;
        while state.awaited > 0 && !is_awaited() && Instant::now() < patience {
            self.served.wait_for(&mut state, SLICE);
        }
        drop(state);
        // What is paid in one slice needs no turn, so a small file never waits out a piece of a large one.
        let (mut turn, whole) = (None, bytes);
        while let Some(limit) = self.limit().filter(|_| bytes > 0) {
            let urgent = is_awaited();
            if !urgent && turn.is_none() && whole > limit / 20 {
                turn = self.turn.try_lock_for(SLICE);
                continue;
            }
            let slice = bytes.min((limit as f64 * SLICE.as_secs_f64()) as u64 + 1);
            let (cost, now) = (Duration::from_secs_f64(slice as f64 / limit as f64), Instant::now());
            let until = {
                let Paid { until, .. } = &mut *self.state.lock();
                // The moments between two slices are not lost.
                let from = now.checked_sub(SLICE).unwrap_or(now);
                until.iter_mut().take(1 + usize::from(urgent)).for_each(|until| *until = from.max(*until) + cost);
                until[usize::from(urgent)]
            };
            std::thread::sleep(until.saturating_duration_since(now));
            bytes -= slice;
        }
    }
}

impl Drop for Awaited<'_> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.awaited -= 1;
        if state.awaited == 0 {
            self.0.served.notify_all();
        }
    }
}
