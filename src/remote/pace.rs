//! Whether the share has lately been slower than a neighbour on Wi-Fi would be.

use std::sync::atomic::{AtomicU8, Ordering};
use std::time::Duration;

const ROUND_TRIP: Duration = Duration::from_millis(10);
const NANOS_PER_BYTE: u64 = 100;

/// A bit for each of the last eight calls, set if it was slow.
#[derive(Default)]
pub struct Pace(AtomicU8);

impl Pace {
    pub fn note(&self, took: Duration, bytes: u64) {
        let is_slow =
            took > ROUND_TRIP + Duration::from_nanos(bytes.saturating_mul(NANOS_PER_BYTE));
        let shift = |bits: u8| Some(bits << 1 | u8::from(is_slow));
        let _ = self
            .0
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, shift);
    }

    /// Many calls on a slow share are answered from its client's cache.
    pub fn is_slow(&self) -> bool {
        self.0.load(Ordering::Relaxed) != 0
    }
}
