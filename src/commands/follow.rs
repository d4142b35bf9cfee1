//! Following a mount: its status as it changes, and its new events.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use super::{Commands, Doubt, News};

/// The least time between two looks at the status.
const LEAST_GAP: Duration = Duration::from_millis(500);
/// A look locks the tree while it counts what is pending. The gap after it is this many times as
/// long, so that a follower takes at most 2% of the file system's time.
const GAP_PER_LOOK: u32 = 50;
/// Past this, a look was slow because it waited, and not because it counted.
const LONGEST_GAP: Duration = Duration::from_secs(10);

impl Commands {
    /// Calls `tell` at once, and then after each change, until it returns false or
    /// [`Self::end_following`] sets `ended`. It does not wake while nothing changes.
    pub fn follow(&self, ended: &AtomicBool, tell: &mut dyn FnMut(Vec<News>) -> bool) {
        let signals = &self.overlay.store.signals;
        let mut events_seen = signals.events.get();
        let past = self.events(0, Duration::ZERO).unwrap_or_default();
        let mut last_event = past.last().map_or(0, |(number, _)| *number);
        drop(past);
        let mut told = None;
        loop {
            // Read before all else, so that no change and no end falls between a look and the wait.
            let changes_seen = signals.changed.get();
            if ended.load(Ordering::Acquire) {
                return;
            }
            let mut news = Vec::new();
            let events_now = signals.events.get();
            // The status matters most when history is full or damaged, so that ends nothing.
            if events_now != events_seen
                && let Ok(events) = self.events(last_event, Duration::ZERO)
            {
                events_seen = events_now;
                for (number, event) in events {
                    last_event = number;
                    news.push(News::Event(event));
                }
            }
            let begun = Instant::now();
            let status = self.status();
            let cost = begun.elapsed();
            let is_searching = status.doubt == Some(Doubt::Searching);
            if told.as_ref() != Some(&status) {
                news.push(News::Status(Box::new(status.clone())));
                told = Some(status);
            }
            if !news.is_empty() && !tell(news) {
                return;
            }
            if is_searching {
                // The search may end without a commit.
                thread::sleep(LEAST_GAP);
            } else {
                thread::sleep((cost * GAP_PER_LOOK).clamp(LEAST_GAP, LONGEST_GAP));
                signals.changed.wait_past_without_limit(changes_seen);
            }
        }
    }

    pub fn end_following(&self, ended: &AtomicBool) {
        ended.store(true, Ordering::Release);
        self.overlay.store.signals.changed.raise();
    }
}
