//! `DIR/.stashfs/inbox/`: content on its way from neighbours, each in a file named by its hash. What
//! a broken transfer leaves there is the beginning of its content.

use std::collections::BTreeSet;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use parking_lot::Mutex;

use crate::devices::keyring::DeviceId;
use crate::types::Hash;

/// A transfer that has not gone on for this long is given up.
const KEPT_FOR: Duration = Duration::from_secs(24 * 3600);

pub struct Inbox {
    dir: PathBuf,
    /// What some download is using.
    claimed: Mutex<BTreeSet<Hash>>,
    /// A device's copy of a content that did not match its hash, and is not asked for again.
    pub damaged: Mutex<BTreeSet<(DeviceId, Hash)>>,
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
