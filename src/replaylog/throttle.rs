//! Sharing a thin link: `bwlimit`, `transfers`, and programs before background work.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

/// The longest that one piece of background work stands back for programs, so that it is slowed and
/// not starved.
const COURTESY: Duration = Duration::from_secs(1);
/// Time is paid for in slices, so that a new limit or a waiting program takes effect at once.
const SLICE: Duration = Duration::from_millis(50);

pub struct Throttle {
    /// Bytes a second; zero for no limit.
    limit: AtomicU64,
    transfers: AtomicUsize,
    bytes_sent: AtomicU64,
    turn: Mutex<Turn>,
    state: Mutex<Paid>,
    served: Condvar,
}

/// Background transfers pay one after another, so that they also finish one after another.
struct Turn;

struct Paid {
    /// The link is spoken for until then.
    until: Instant,
    /// The same, counting only what programs wait for.
    urgent_until: Instant,
    /// Fetches that programs are waiting for.
    awaited: usize,
}

impl Paid {
    /// Takes `cost` of the link's time, and returns when that ends.
    fn pay(&mut self, cost: Duration, now: Instant, urgent: bool) -> Instant {
        // The moments between two slices are not lost.
        let from = now.checked_sub(SLICE).unwrap_or(now);
        self.until = from.max(self.until) + cost;
        if !urgent {
            return self.until;
        }
        self.urgent_until = from.max(self.urgent_until) + cost;
        self.urgent_until
    }
}

/// While it lives, background transfers stand back.
pub struct Awaited<'a>(&'a Throttle);

impl Throttle {
    pub fn new(limit: Option<u64>, transfers: usize) -> Self {
        let now = Instant::now();
        Self {
            limit: limit.unwrap_or(0).into(),
            transfers: transfers.into(),
            bytes_sent: AtomicU64::default(),
            turn: Mutex::new(Turn),
            state: Mutex::new(Paid {
                until: now,
                urgent_until: now,
                awaited: 0,
            }),
            served: Condvar::new(),
        }
    }

    pub fn limit(&self) -> Option<u64> {
        match self.limit.load(Ordering::Relaxed) {
            0 => None,
            limit => Some(limit),
        }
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

    /// Since the mount began.
    pub fn bytes_sent(&self) -> u64 {
        self.bytes_sent.load(Ordering::Relaxed)
    }

    pub(super) fn take_to_send(&self, bytes: u64) {
        self.take(bytes, &|| false);
        self.bytes_sent.fetch_add(bytes, Ordering::Relaxed);
    }

    /// Waits until `bytes` may cross the link. `is_awaited` says whether a program wants them,
    /// which can change.
    pub fn take(&self, mut bytes: u64, is_awaited: &dyn Fn() -> bool) {
        let mut state = self.state.lock();
        let patience = Instant::now() + COURTESY;
        while state.awaited > 0 && !is_awaited() && Instant::now() < patience {
            self.served.wait_for(&mut state, SLICE);
        }
        drop(state);
        // What is paid in one slice needs no turn, so a small file never waits out a piece of a
        // large one.
        let whole = bytes;
        let mut turn = None;
        while bytes > 0
            && let Some(limit) = self.limit()
        {
            let urgent = is_awaited();
            if !urgent && turn.is_none() && whole > limit / 20 {
                turn = self.turn.try_lock_for(SLICE);
                continue;
            }
            let slice = bytes.min((limit as f64 * SLICE.as_secs_f64()) as u64 + 1);
            let cost = Duration::from_secs_f64(slice as f64 / limit as f64);
            let now = Instant::now();
            let until = self.state.lock().pay(cost, now, urgent);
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
