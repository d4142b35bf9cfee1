//! Meeting a claim on the share: waiting for its device, or breaking it if that device has gone.
//!
//! A claim is a small file beside the name that it claims. It holds the name of its device's
//! upload, which says whose it is. Breaking it removes that upload first, so that a late rename
//! fails.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::steps::Fault;
use crate::remote::{self, Act, Expected, Guard, Remote};
use crate::replaylog::plan::{retry, verdict};
use crate::replaylog::replay::temporary;
use crate::replaylog::store::Store;
use crate::types::{CLAIM, Hash, Kind, Name, Stamp};

/// Another device's claim that stays the same for this long has been left behind.
const ABANDONED: Duration = Duration::from_secs(60);
/// A claim is filled in within a round trip. One that stays empty where we were cut off is ours.
const NEVER_FILLED: Duration = Duration::from_secs(3);
const FORGOTTEN: Duration = Duration::from_secs(3600);
const MAX_WATCHED: usize = 1024;
const LONGEST_HOLDER: u64 = 255;

/// Names that some share takes for one have the same claim.
pub fn claim_name(name: &[u8]) -> Name {
    format!("{CLAIM}{:.32}", Hash::of(&verdict::folded(name)))
        .as_str()
        .into()
}

fn claim_on(path: &Path) -> PathBuf {
    path.with_file_name(
        claim_name(path.file_name().unwrap_or_default().as_encoded_bytes()).as_path(),
    )
}

/// A claim, as it was read.
#[derive(Clone, PartialEq)]
struct Claim {
    holder: Name,
    stamp: Stamp,
}

struct Watched {
    claim: Claim,
    since: Duration,
    /// The share does not let us remove it.
    is_stuck: bool,
}

pub struct Claims {
    store: Arc<Store>,
    remote: Arc<Remote>,
    /// Those that were found, by their path. Time is this device's: the server's clock may be
    /// anywhere.
    watched: Mutex<FxHashMap<PathBuf, Watched>>,
}

impl Claims {
    pub fn new(store: Arc<Store>, remote: Arc<Remote>) -> Self {
        Self {
            store,
            remote,
            watched: Mutex::default(),
        }
    }

    /// How long it has been as it is now.
    fn age(&self, path: &Path, claim: &Claim, now: Duration) -> Duration {
        let mut watched = self.watched.lock();
        if let Some(known) = watched.get(path).filter(|known| known.claim == *claim) {
            return now.saturating_sub(known.since);
        }
        if watched.len() >= MAX_WATCHED {
            watched.retain(|_, known| now < known.since + FORGOTTEN);
        }
        watched.insert(
            path.into(),
            Watched {
                claim: claim.clone(),
                since: now,
                is_stuck: false,
            },
        );
        Duration::ZERO
    }

    /// The claim to take before changing `path`. Where one was left that cannot be broken, we go on
    /// without.
    pub fn needed_for(&self, path: &Path) -> Option<Name> {
        let claim = claim_on(path);
        let is_stuck = self
            .watched
            .lock()
            .get(&claim)
            .is_some_and(|known| known.is_stuck);
        if is_stuck {
            None
        } else {
            claim.file_name().map(Name::from)
        }
    }
    /// The claim on `path` was taken when a step of ours wanted it.
    pub fn meet_claim(&self, path: &Path) -> Result<(), Fault> {
        self.break_if_abandoned(&claim_on(path))
    }

    /// A listing has shown this claim.
    pub fn sweep_claim(&self, path: &Path) -> Result<(), Fault> {
        let is_held = {
            let state = self.store.state();
            let mut places = state
                .scheduler
                .running
                .keys()
                .filter_map(|id| state.tree().get(*id))
                .flat_map(|node| node.places());
            places.any(|place| path.ends_with(claim_name(&place.name).as_path()))
        };
        if is_held {
            Ok(())
        } else {
            self.break_if_abandoned(path)
        }
    }

    /// A step of ours on `path` was cut short, and may have left its claim.
    pub fn clear_own_claim(&self, path: &Path) -> Result<(), Fault> {
        let path = claim_on(path);
        let Some(claim) = self.read_claim(&path)? else {
            return Ok(());
        };
        if claim.holder.is_empty() {
            let age = self.age(&path, &claim, self.store.clock.elapsed());
            if age < NEVER_FILLED {
                return Err(Fault::Later(NEVER_FILLED - age));
            }
        } else if self.store.state().own_temporary(&claim.holder).is_none() {
            return Ok(());
        }
        self.remove_claim(&path, &claim, true)
    }

    fn break_if_abandoned(&self, path: &Path) -> Result<(), Fault> {
        let Some(claim) = self.read_claim(path)? else {
            return Ok(());
        };
        let age = self.age(path, &claim, self.store.clock.elapsed());
        let state = self.store.state();
        let is_ours = state.own_temporary(&claim.holder).is_some();
        let is_abandoned = if is_ours {
            !state.uses_temporary(&claim.holder)
        } else {
            age >= ABANDONED
        };
        drop(state);
        if !is_abandoned {
            return Ok(());
        }
        match self
            .fence(path, &claim)
            .and_then(|()| self.remove_claim(path, &claim, is_ours))
        {
            Err(Fault::Refused(errno)) if !retry::may_pass(errno) => {
                if let Some(known) = self.watched.lock().get_mut(path) {
                    known.is_stuck = true;
                }
                Ok(())
            }
            outcome => outcome,
        }
    }

    fn read_claim(&self, path: &Path) -> Result<Option<Claim>, Fault> {
        let Some(stat) = self.remote.stat(path)? else {
            return Ok(None);
        };
        let mut holder = Vec::new();
        match self.remote.read(path, 0..LONGEST_HOLDER, &mut |bytes| {
            holder.write_all(bytes)
        }) {
            // One that cannot be read still ages.
            Ok(_) | Err(remote::Error::Refused(nix::errno::Errno::EACCES)) => {}
            Err(remote::Error::Changed) => return Ok(None),
            Err(error) => return Err(error.into()),
        }
        Ok(Some(Claim {
            holder: holder.into(),
            stamp: stat.stamp,
        }))
    }

    /// Removes the holder's upload. Anybody can write a claim, so it is believed only if it names
    /// an upload.
    fn fence(&self, path: &Path, claim: &Claim) -> Result<(), Fault> {
        if temporary::is_upload(&claim.holder) {
            temporary::remove(&self.remote, &path.with_file_name(claim.holder.as_path()))?;
        }
        Ok(())
    }

    /// Another's is removed under a claim of its own, so that two devices that break it at once do
    /// not remove each other's new one.
    fn remove_claim(&self, path: &Path, claim: &Claim, is_ours: bool) -> Result<(), Fault> {
        let hash = (!claim.holder.is_empty()).then(|| Hash::of(&claim.holder));
        let expected = Expected {
            kind: Kind::File,
            stamp: claim.stamp,
            hash,
            access: None,
        };
        let mut state = self.store.state();
        let holder = state.temporary_name();
        let aside = state.temporary_name();
        drop(state);
        let claim = if is_ours { None } else { self.needed_for(path) };
        let guard = Guard {
            expected: Some(expected),
            claim,
            holder,
            aside,
        };
        match self.remote.guarded(path, guard, Act::Remove) {
            Err(remote::Error::Unexpected) => Ok(()),
            Err(remote::Error::Claimed) => self.meet_claim(path),
            outcome => Ok(outcome?),
        }
    }
}
