//! The base: what a node was when this device and the share last agreed. Its JSON form is a
//! released format.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Attrs, Place};
use crate::remote::Stat;
use crate::types::{Hash, Kind, Stamp, Time, VersionId, is_default};

/// Where, and at what, both sides last agreed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Base {
    pub place: Place,
    pub stamp: Stamp,
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    /// This user's `rwx` rights, where the share gives more than `mode` says.
    #[serde(default, skip_serializing_if = "is_default")]
    pub granted: u8,
    /// Of a file's content, once fetched or sent, or of a symbolic link's target.
    #[serde(default, skip_serializing_if = "is_default")]
    pub hash: Option<Hash>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub version: Option<VersionId>,
    /// The stamp was so young when read that another edit could leave it as it is.
    #[serde(default, skip_serializing_if = "is_default")]
    pub unsettled: bool,
    /// Somebody has appended to it, and may hold it open to go on.
    #[serde(default, skip_serializing_if = "is_default")]
    pub growing: bool,
    /// It was taken for an append to the base before it. If it is `unsettled` too, that may rest on
    /// samples.
    #[serde(default, skip_serializing_if = "is_default")]
    pub grown: bool,
    /// This device created the file.
    #[serde(default, skip_serializing_if = "is_default")]
    pub own: bool,
    /// It is their side of a conflict that was settled by removing `NAME:theirs`. `rm -r` does that
    /// too, so it may be replaced, but is not deleted.
    #[serde(default, skip_serializing_if = "is_default")]
    pub contested: bool,
    /// Only in a tombstone: the share has this if another device has sent it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub guessed: bool,
    /// An upload of ours that may have landed before their edit, and so may be the true base of a
    /// merge.
    #[serde(default, skip_serializing_if = "is_default", rename = "rival")]
    pub unconfirmed: Option<Box<Hash>>,
}

impl Base {
    pub fn new(place: Place, stat: &Stat, now: Time) -> Self {
        // A time in whole seconds may come from vfat, whose step is two. Finer ones follow the
        // kernel's tick.
        let step = if stat.stamp.mtime.nanos() == 0 {
            Duration::from_secs(2)
        } else {
            Duration::from_millis(10)
        };
        Self {
            granted: stat.granted,
            hash: stat.target.as_deref().map(Hash::of),
            unsettled: stat.kind == Kind::File && stat.stamp.mtime.distance(now) < 2 * step,
            ..Self::bare(place, stat.stamp, (stat.mode, stat.uid, stat.gid))
        }
    }

    /// Whether it is the result of an append at `since`, and more are to be expected. A larger file
    /// is given longer, so that reading it whole after each pause costs little on average.
    pub fn is_growing(&self, since: Time, now: Time) -> bool {
        const BYTES_A_SECOND: u64 = 16 << 10;
        const LEAST_SECONDS: u64 = 60;
        let pause = Duration::from_secs(LEAST_SECONDS.max(self.stamp.size / BYTES_A_SECOND));
        self.grown && since.distance(now) < pause
    }

    /// Whether a cached copy, last changed at `since`, is fetched again though its stamp is the same.
    pub fn is_to_be_read_again(&self, since: Time, now: Time) -> bool {
        self.unsettled && !self.is_growing(since, now)
    }

    pub fn access(&self) -> (u32, u32, u32) {
        (self.mode, self.uid, self.gid)
    }

    /// Whether this user owns it, or is one of several who may write to it.
    pub fn is_writable_by(&self, user: u32) -> bool {
        const WRITE: u8 = 2;
        user == 0 || user == self.uid || self.mode & 0o022 != 0 || self.granted & WRITE != 0
    }

    /// The finest step that the share's times are likely to have.
    pub fn least_step(&self) -> Duration {
        if self.stamp.mtime.nanos() == 0 {
            Duration::from_secs(1)
        } else {
            Duration::from_millis(10)
        }
    }

    /// With nothing known of the content.
    pub fn bare(place: Place, stamp: Stamp, (mode, uid, gid): (u32, u32, u32)) -> Self {
        Self {
            place,
            stamp,
            mode,
            uid,
            gid,
            granted: 0,
            hash: None,
            version: None,
            unconfirmed: None,
            unsettled: false,
            growing: false,
            grown: false,
            own: false,
            contested: false,
            guessed: false,
        }
    }

    pub fn attrs(&self) -> Attrs {
        let Stamp { size, mtime } = self.stamp;
        Attrs {
            mode: self.mode,
            uid: self.uid,
            gid: self.gid,
            size,
            atime: mtime,
            mtime,
            ctime: mtime,
            ..Attrs::default()
        }
    }
}
