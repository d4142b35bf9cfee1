//! Moments, and the clock that tells them.

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

const NANOS: i64 = 1_000_000_000;

/// Nanoseconds since 1970. Times outside the years 1678 to 2262 are clamped.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Time(pub i64);

impl Time {
    pub fn new(seconds: i64, nanos: i64) -> Self {
        Self(seconds.saturating_mul(NANOS).saturating_add(nanos))
    }

    pub fn seconds(self) -> i64 {
        self.0.div_euclid(NANOS)
    }

    pub fn nanos(self) -> i64 {
        self.0.rem_euclid(NANOS)
    }

    /// Whether one could be the other, as a file system with coarser times keeps it.
    pub fn rounds_to(self, other: Self) -> bool {
        self.0.abs_diff(other.0) < self.step().max(other.step()).unsigned_abs()
    }

    /// The next time that any file system which can keep this one tells apart from it.
    pub fn next_step(self) -> Self {
        Self(self.0.saturating_add(self.step()))
    }

    /// The coarsest step, in nanoseconds, of the file systems that can keep this time.
    fn step(self) -> i64 {
        match self.nanos() {
            0 if self.seconds() % 2 == 0 => 2 * NANOS,
            nanos => [NANOS, 10_000_000, 1_000_000, 1000, 100]
                .into_iter()
                .find(|step| nanos % step == 0)
                .unwrap_or(1),
        }
    }

    pub fn distance(self, other: Self) -> Duration {
        Duration::from_nanos(self.0.abs_diff(other.0))
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        let clamped = |span: Duration| i64::try_from(span.as_nanos()).unwrap_or(i64::MAX);
        Self(
            time.duration_since(UNIX_EPOCH)
                .map_or_else(|before| -clamped(before.duration()), clamped),
        )
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> Self {
        let span = time.distance(Time(0));
        if time.0 < 0 {
            UNIX_EPOCH - span
        } else {
            UNIX_EPOCH + span
        }
    }
}

pub trait Clock: Send + Sync {
    /// The wall clock, which can step back.
    fn now(&self) -> Time;
    /// Time since some fixed moment, which cannot.
    fn elapsed(&self) -> Duration;
    fn sleep(&self, span: Duration);
    /// Whether a time server agrees with `now`.
    fn is_confirmed(&self) -> bool {
        false
    }
}

pub struct SystemClock(Instant);

impl Default for SystemClock {
    fn default() -> Self {
        Self(Instant::now())
    }
}

impl Clock for SystemClock {
    fn now(&self) -> Time {
        SystemTime::now().into()
    }

    fn elapsed(&self) -> Duration {
        self.0.elapsed()
    }

    fn sleep(&self, span: Duration) {
        std::thread::sleep(span);
    }

    fn is_confirmed(&self) -> bool {
        // SAFETY: all zeroes are a valid `timex`, and with no modes set the call only fills it in.
        let (state, kernel) = unsafe {
            let mut kernel: libc::timex = std::mem::zeroed();
            (libc::adjtimex(&mut kernel), kernel)
        };
        let is_synchronized = state >= 0 && state != libc::TIME_ERROR;
        is_synchronized
            && Time::new(kernel.time.tv_sec, 0)
                .distance(self.now())
                .as_secs()
                < 2
    }
}

/// A clock that moves a microsecond at each reading, and otherwise only when told to.
#[cfg(test)]
#[derive(Default)]
pub struct ManualClock(std::sync::atomic::AtomicU64);

#[cfg(test)]
thread_local! {
    /// Nanoseconds that each reading takes.
    static READING: std::cell::Cell<u64> = const { std::cell::Cell::new(1000) };
}

#[cfg(test)]
impl ManualClock {
    /// Looks at things without moving any clock.
    pub fn standing<T>(look: impl FnOnce() -> T) -> T {
        let reading = READING.replace(0);
        let seen = look();
        READING.set(reading);
        seen
    }

    pub fn advance(&self, span: Duration) {
        self.0
            .fetch_add(span.as_nanos() as u64, std::sync::atomic::Ordering::Relaxed);
    }
}

#[cfg(test)]
impl Clock for ManualClock {
    fn now(&self) -> Time {
        Time::new(1_700_000_000, self.elapsed().as_nanos() as i64)
    }

    fn elapsed(&self) -> Duration {
        Duration::from_nanos(
            self.0
                .fetch_add(READING.get(), std::sync::atomic::Ordering::Relaxed),
        )
    }

    fn sleep(&self, span: Duration) {
        self.advance(span);
    }
}
