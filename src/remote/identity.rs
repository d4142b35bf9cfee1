//! Whether what is at the share's path is the share.

use serde::{Deserialize, Serialize};

use super::backend::{Family, Probed};
use crate::types::{Bytes, is_default};

/// An empty root is suspect once this many files were known.
pub const MANY_FILES: u64 = 10;

/// What must outlive the daemon. This is a stored format: add fields with defaults, and never
/// rename one.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Memory {
    pub(super) identity: Option<Identity>,
    pub(super) disconnected: bool,
    /// Why the link is held.
    pub(super) held: Option<String>,
    /// The root was accepted while empty, and has not been seen with an entry since.
    pub(super) empty_accepted: bool,
    /// First contact found an empty, plain directory, which may only be where the share is to be
    /// mounted.
    #[serde(skip_serializing_if = "is_default")]
    pub(super) provisional: bool,
    /// Where other file systems were seen mounted below the share.
    #[serde(skip_serializing_if = "is_default")]
    pub(super) volumes: Vec<Bytes>,
}

/// What stays the same across reboots and remounts. Part of [`Memory`]'s format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Identity {
    pub mount_point: Bytes,
    pub fs_type: String,
    pub source: Source,
    /// The share's directory, from the root of its file system.
    pub root: Bytes,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Source {
    /// As the mount table has it, such as `server:/export`.
    Name(Bytes),
    /// A device's name depends on the order of plugging in. Its size stands in where no UUID can be
    /// read.
    Disk { uuid: Option<String>, size: u64 },
}

impl Identity {
    fn matches(&self, seen: &Self) -> bool {
        let same_source = match (&self.source, &seen.source) {
            // The UUID decides even if another driver has mounted the disk.
            (
                Source::Disk {
                    uuid: Some(known), ..
                },
                Source::Disk { uuid, .. },
            ) => uuid.as_ref() == Some(known),
            (Source::Disk { size: known, .. }, Source::Disk { size, .. }) => {
                known == size && self.fs_type == seen.fs_type
            }
            (known, source) => known == source && self.fs_type == seen.fs_type,
        };
        same_source && self.root == seen.root
    }

    /// Whether this is mounted over the directory that `earlier` was.
    fn covers(&self, earlier: &Self) -> bool {
        let now = self.mount_point.as_path();
        let then = earlier.mount_point.as_path();
        now != then && now.starts_with(then) && !earlier.matches(self)
    }

    /// Whether the probe found the directory that this was mounted on.
    fn is_uncovered(&self, seen: &Probed) -> bool {
        let then = &self.mount_point;
        let now = &seen.identity.mount_point;
        then != now
            && then.as_path().starts_with(now.as_path())
            && seen.path.as_path().starts_with(then.as_path())
    }

    fn describe(&self) -> String {
        let source = match &self.source {
            Source::Name(name) => name.to_string(),
            Source::Disk {
                uuid: Some(uuid), ..
            } => format!("UUID={uuid}"),
            Source::Disk { uuid: None, size } => format!("a disk of {size} bytes"),
        };
        format!("{} of {source} ({})", self.root, self.fs_type)
    }
}

pub enum Verdict {
    Approved,
    Offline(String),
    Held(String),
}

impl Memory {
    /// Whether the share is mounted over what `earlier` took for it. What was sent there has then
    /// never arrived.
    pub fn covers(&self, earlier: &Self) -> bool {
        self.identity
            .as_ref()
            .zip(earlier.identity.as_ref())
            .is_some_and(|(now, then)| now.covers(then))
    }

    /// Judges what a probe found and learns from it. `expect_files` says that an empty root would
    /// be a surprise.
    pub(super) fn judge(&mut self, seen: &Probed, expect_files: bool, accept: bool) -> Verdict {
        let path = &seen.path;
        let known = self.identity.as_ref();
        let is_awaited_share =
            self.provisional && known.is_some_and(|known| seen.identity.covers(known));
        let accept = accept || is_awaited_share;
        if !known.is_some_and(|known| known.matches(&seen.identity)) {
            let uncovered = known
                .filter(|known| known.is_uncovered(seen))
                .map(|known| &known.mount_point);
            if let Some(point) = uncovered.or(seen.awaited.as_ref()) {
                return Verdict::Offline(format!("nothing is mounted on {point}"));
            }
            if !accept && let Some(known) = known {
                return self.hold(format!(
                    "{path} is now {}, but the share was {}",
                    seen.identity.describe(),
                    known.describe()
                ));
            }
        }
        if seen.empty && expect_files && !accept && !self.empty_accepted {
            return self.hold(format!("{path} is empty, but the share held many files"));
        }
        self.approve(seen, accept);
        Verdict::Approved
    }

    fn approve(&mut self, seen: &Probed, accept: bool) {
        self.empty_accepted = seen.empty && (accept || self.empty_accepted);
        if self.identity.is_none() {
            self.provisional =
                seen.empty && !seen.is_mount_point && seen.mount.family == Family::Local;
        }
        if accept {
            self.provisional = false;
            self.volumes.clear();
        }
        for volume in &seen.volumes {
            if !self.volumes.contains(volume) {
                self.volumes.push(volume.clone());
            }
        }
        self.identity = Some(seen.identity.clone());
        self.held = None;
    }

    fn hold(&mut self, why: String) -> Verdict {
        self.held = Some(why.clone());
        Verdict::Held(why)
    }
}
