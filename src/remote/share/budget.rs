//! How much data may be on its way at once.
//!
//! sshfs takes any amount of data at once, and every later call queues behind it. All transfers in
//! one direction therefore share a window, which follows what the link delivers in about a second.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::remote::wire::Stop;

const SMALLEST_GRANT: u64 = 16 << 10;
/// The most that one transfer may have on its way while the link is kept quiet.
const QUIET_GRANT: u64 = 64 << 10;
const FIRST_WINDOW: u64 = 128 << 10;
const LARGEST_WINDOW: u64 = 64 << 20;
/// After so long unused, the machine may be on another network.
const FORGET_AFTER: Duration = Duration::from_secs(10);

pub struct Budget {
    /// How long data may queue.
    target: Duration,
    state: Mutex<State>,
    freed: Condvar,
}

struct State {
    window: u64,
    /// Tickets of the transfers that wait, in order of arrival.
    queue: VecDeque<u64>,
    next_ticket: u64,
    /// Ticket and size of each grant in use.
    grants: Vec<(u64, u64)>,
    delivered: u64,
    /// The quickest delivery so far, which is the link's distance rather than its queue.
    quickest: Duration,
    last_use: Instant,
    /// How many callers want the link quiet.
    quiet: usize,
}

/// While it lives, no bulk data is queued in front of other calls.
pub struct Quiet<'a>(&'a Budget);

impl Drop for Quiet<'_> {
    fn drop(&mut self) {
        self.0.state.lock().quiet -= 1;
    }
}

/// Leave to send `size` bytes, given back when dropped.
pub struct Grant<'a> {
    budget: &'a Budget,
    ticket: u64,
    pub size: u64,
    begun: Instant,
    delivered_before: u64,
}

impl State {
    fn room(&self) -> u64 {
        self.window
            .saturating_sub(self.grants.iter().map(|(_, size)| size).sum())
    }

    /// Adapts to the news that all transfers together delivered `bytes` while one grant took
    /// `span`.
    fn learn(&mut self, bytes: u64, span: Duration, target: Duration) {
        self.quickest = self.quickest.min(span);
        let allowed = self.quickest + target;
        let fitting = (bytes as f64 * allowed.as_secs_f64() / span.as_secs_f64().max(1e-6)) as u64;
        let window = if span > allowed {
            fitting.clamp(self.window / 4, self.window)
        } else {
            fitting.min(bytes.saturating_mul(4)).max(self.window)
        };
        self.window = window.clamp(SMALLEST_GRANT, LARGEST_WINDOW);
    }
}

impl Budget {
    pub fn new(timeout: Duration) -> Self {
        let target = (timeout / 5).clamp(Duration::from_millis(1), Duration::from_secs(1));
        let state = State {
            window: FIRST_WINDOW,
            queue: VecDeque::new(),
            next_ticket: 0,
            grants: Vec::new(),
            delivered: 0,
            quickest: target,
            last_use: Instant::now(),
            quiet: 0,
        };
        Self {
            target,
            state: Mutex::new(state),
            freed: Condvar::new(),
        }
    }

    /// Waits for a turn, and calls `still_queued` now and then meanwhile.
    pub fn take(
        &self,
        wanted: u64,
        still_queued: impl Fn() -> Result<(), Stop>,
    ) -> Result<Grant<'_>, Stop> {
        let mut state = self.state.lock();
        if state.grants.is_empty() && state.last_use.elapsed() > FORGET_AFTER {
            state.window = FIRST_WINDOW;
            state.quickest = self.target;
        }
        let ticket = state.next_ticket;
        state.next_ticket += 1;
        state.queue.push_back(ticket);
        let mut outcome = Ok(());
        let mut reported = Instant::now();
        while outcome.is_ok() && (state.queue.front() != Some(&ticket) || state.room() == 0) {
            self.freed.wait_for(&mut state, self.target);
            if reported.elapsed() >= self.target {
                outcome = MutexGuard::unlocked(&mut state, &still_queued);
                reported = Instant::now();
            }
        }
        // An eighth stays free, so that a small file need not wait for a large one.
        let usable = state.window / 8 * 7;
        let transfers = (state.queue.len() + state.grants.len()) as u64;
        let fair = usable / transfers;
        let wanted = if state.quiet > 0 {
            wanted.min(QUIET_GRANT)
        } else {
            wanted
        };
        let size = wanted.min(fair.min(state.room()).max(SMALLEST_GRANT));
        state.queue.retain(|&queued| queued != ticket);
        self.freed.notify_all();
        outcome?;
        state.grants.push((ticket, size));
        Ok(Grant {
            budget: self,
            ticket,
            size,
            begun: Instant::now(),
            delivered_before: state.delivered,
        })
    }

    /// Waits until the large grants have arrived, or should have.
    pub fn quiet(&self) -> Quiet<'_> {
        let deadline = Instant::now() + self.target * 2;
        let mut state = self.state.lock();
        state.quiet += 1;
        let is_busy = |state: &mut State| state.grants.iter().any(|(_, size)| *size > QUIET_GRANT);
        self.freed.wait_while_until(&mut state, is_busy, deadline);
        Quiet(self)
    }

    /// Waits until what is on its way now has arrived, or should have.
    pub fn drain(&self) {
        let deadline = Instant::now() + self.target * 2;
        let mut state = self.state.lock();
        let later = state.queue.front().copied().unwrap_or(state.next_ticket);
        let is_busy = |state: &mut State| state.grants.iter().any(|(ticket, _)| *ticket < later);
        self.freed.wait_while_until(&mut state, is_busy, deadline);
    }
}

impl Grant<'_> {
    /// `bytes` of the grant have crossed the link.
    pub fn delivered(self, bytes: u64) {
        let mut state = self.budget.state.lock();
        state.delivered += bytes;
        let meanwhile = state.delivered - self.delivered_before;
        state.learn(meanwhile, self.begun.elapsed(), self.budget.target);
    }
}

impl Drop for Grant<'_> {
    fn drop(&mut self) {
        let mut state = self.budget.state.lock();
        state.grants.retain(|&(ticket, _)| ticket != self.ticket);
        state.last_use = Instant::now();
        self.budget.freed.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_window_settles_at_about_a_second_of_any_link() {
        for (rate, distance) in [
            (30e3, 0.2),
            (100e3, 0.2),
            (1e6, 0.2),
            (1e6, 1.2),
            (30e6, 0.2),
            (30e6, 0.001),
        ] {
            let budget = Budget::new(Duration::from_secs(5));
            let mut state = budget.state.lock();
            for _ in 0..20 {
                let bytes = state.window;
                state.learn(
                    bytes,
                    Duration::from_secs_f64(distance + bytes as f64 / rate),
                    budget.target,
                );
            }
            let seconds = state.window as f64 / rate;
            assert!(
                (0.7..2.0).contains(&seconds),
                "{seconds} s of data at {rate} B/s, {distance} s away"
            );
        }
    }
}
