//! A content as any device knows it. Their versions of it may have different ids.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use super::Version;
use crate::types::{Hash, Stamp, Time};

/// The coarsest step of a file system's times, in nanoseconds.
pub(super) const COARSEST: i64 = 2_000_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Print {
    pub size: u64,
    /// `None` if never fetched.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hash: Option<Hash>,
    pub mtime: Time,
}

impl Print {
    pub fn new(Stamp { size, mtime }: Stamp, hash: Option<Hash>) -> Self {
        Self { size, mtime, hash }
    }

    /// Whether the two have the same bytes. Where either was never fetched, the stamps decide.
    pub fn has_bytes_of(&self, other: &Self) -> bool {
        self.hash.zip(other.hash).map_or_else(|| self.is_like(other), |(one, other)| one == other)
    }

    /// Empty files are nothing to lose, and are too much alike.
    pub fn is_like(&self, other: &Self) -> bool {
        let is_same = self.hash.zip(other.hash).is_none_or(|(one, other)| one == other);
        self.size > 0 && self.size == other.size && self.mtime.rounds_to(other.mtime) && is_same
    }

    /// Where the prints that may have its bytes lie.
    pub fn near(self) -> [RangeInclusive<Self>; 2] {
        let at = |hash, offset: i64| Self { hash, mtime: Time(self.mtime.0.saturating_add(offset)), ..self };
        let (least, most) = (self.hash.or(Some(Hash([0; 32]))), self.hash.or(Some(Hash([u8::MAX; 32]))));
        let ever = |hash, mtime| Self { hash, mtime: Time(mtime), ..self };
        [at(None, -COARSEST)..=at(None, COARSEST), ever(least, i64::MIN)..=ever(most, i64::MAX)]
    }
}

impl Version {
    pub fn print(&self) -> Print {
        Print { size: self.size, mtime: self.mtime, hash: self.hash }
    }
}
