//! `DIR/.stashfs/inbox/`: content on its way from neighbours, each in a file named by its hash. What
//! a broken transfer leaves there is the beginning of its content.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::devices::keyring::DeviceId;
use crate::types::Hash;

/// A transfer that has not gone on for this long is given up.
const KEPT_FOR: Duration = Duration::from_secs(24 * 3600);

/// A damaged copy is not asked for again sooner.
const MENDED_AFTER: Duration = Duration::from_secs(600);

pub struct Inbox {
    dir: PathBuf,
    /// What some download is using.
    claimed: Mutex<BTreeSet<Hash>>,
    /// When a device's copy of a content did not match its hash.
    damaged: Mutex<BTreeMap<(DeviceId, Hash), Instant>>,
}

impl Inbox {
    pub fn open(home: &Path) -> io::Result<Self> {
        let inbox = Self {
            dir: home.join("inbox"),
            claimed: Mutex::default(),
            damaged: Mutex::default(),
        };
        fs::create_dir_all(&inbox.dir)?;
        inbox.sweep();
        Ok(inbox)
    }

    pub fn path(&self, hash: &Hash) -> PathBuf {
        self.dir.join(hash.to_string())
    }

    pub fn note_damaged(&self, device: DeviceId, hash: Hash) {
        self.damaged.lock().insert((device, hash), Instant::now());
    }

    pub fn is_damaged(&self, device: DeviceId, hash: Hash) -> bool {
        let mut damaged = self.damaged.lock();
        damaged.retain(|_, found| found.elapsed() < MENDED_AFTER);
        damaged.contains_key(&(device, hash))
    }

    /// All of them, or none.
    pub fn claim(&self, hashes: &BTreeSet<Hash>) -> bool {
        let mut claimed = self.claimed.lock();
        let is_free = claimed.is_disjoint(hashes);
        if is_free {
            claimed.extend(hashes);
        }
        is_free
    }

    pub fn release(&self, hashes: &BTreeSet<Hash>) {
        self.claimed.lock().retain(|hash| !hashes.contains(hash));
    }

    /// Removes what nobody has come back for. What cannot be removed now is at the next sweep.
    pub fn sweep(&self) {
        let claimed = self.claimed.lock();
        for entry in fs::read_dir(&self.dir).into_iter().flatten().flatten() {
            let age = entry
                .metadata()
                .ok()
                .and_then(|it| it.modified().ok()?.elapsed().ok());
            let hash = entry
                .file_name()
                .to_str()
                .and_then(|name| name.parse().ok());
            if age > Some(KEPT_FOR) && hash.is_none_or(|hash| !claimed.contains(&hash)) {
                let _ = fs::remove_file(entry.path());
            }
        }
    }
}
