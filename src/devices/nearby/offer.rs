//! What this device offers to its neighbours: what `push` would write, in packs without chunks. A
//! neighbour asks for the content that it lacks.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::wire::garbled;
use crate::devices::cargo::Cargo;
use crate::devices::carrier::Manifest;
use crate::devices::carrier::pack::{self, Flaw, Index};
use crate::devices::keyring::DeviceId;
use crate::devices::model::Known;

/// The longest pack.
pub const PACK_LIMIT: usize = pack::INDEX_LIMIT as usize + pack::TRAILER;

#[derive(Default)]
pub struct Offers {
    latest: Mutex<Latest>,
    /// The last pack that each device was given, and what it has added up to.
    given: Mutex<BTreeMap<DeviceId, (u64, Arc<Cargo>)>>,
}

#[derive(Default)]
struct Latest {
    cargo: Option<Arc<Cargo>>,
    withdrawals: u64,
}

impl Offers {
    pub fn latest(&self) -> Option<Arc<Cargo>> {
        self.latest.lock().cargo.clone()
    }

    /// Whether all that is offered has its receipt. Devices that reach the share then have nothing
    /// to tell each other.
    pub fn is_all_sent(&self) -> bool {
        self.latest()
            .is_some_and(|cargo| cargo.manifest.revisions.values().all(Known::is_sent))
    }

    /// Returns whether the new one says anything new. If the offer is withdrawn while it is made, it
    /// may have gone by old rules, and is dropped.
    pub fn renew(&self, make: impl FnOnce() -> io::Result<Cargo>) -> io::Result<bool> {
        let withdrawals = self.latest.lock().withdrawals;
        let cargo = Arc::new(make()?);
        let mut latest = self.latest.lock();
        if latest.withdrawals != withdrawals {
            return Ok(false);
        }
        let old = latest.cargo.replace(cargo.clone());
        drop(latest);
        Ok(old.is_none_or(|old| old.manifest != cargo.manifest))
    }

    pub fn withdraw(&self) {
        let mut latest = self.latest.lock();
        latest.cargo = None;
        latest.withdrawals += 1;
    }

    /// What follows the pack `after`. Unless that is the last one given, it begins again.
    pub fn index_for(&self, device: DeviceId, after: Option<u64>) -> Option<Index> {
        let latest = self.latest()?;
        let mut given = self.given.lock();
        let last = given
            .get(&device)
            .filter(|(sequence, _)| Some(*sequence) == after);
        let nothing = Manifest::default();
        let known = last.map_or(&nothing, |(_, cargo)| &cargo.manifest);
        let records: Vec<_> = latest.manifest.since(known).collect();
        if last.is_some() && records.is_empty() {
            return None;
        }
        let previous = last.map(|(sequence, _)| *sequence);
        // A number from before a restart must not pass for one of this chain.
        let first = || getrandom::u64().unwrap_or_default() >> 4;
        let sequence = previous.map_or_else(first, |previous| previous + 1);
        given.insert(device, (sequence, latest.clone()));
        Some(Index {
            sequence,
            previous,
            records,
            ..Index::default()
        })
    }
}

/// What a neighbour's packs add up to.
#[derive(Default)]
pub struct Received {
    pub sequence: Option<u64>,
    pub manifest: Manifest,
}

impl Received {
    /// Fails, and takes nothing, unless `device` has signed it as the first or the next.
    pub fn take(&mut self, pack: &[u8], device: DeviceId) -> io::Result<()> {
        let index = match Index::open(pack) {
            Ok((signer, index)) if signer == device => index,
            Ok(_) => return Err(garbled("a pack is signed by another device")),
            Err(Flaw::Damaged(cause)) => {
                return Err(garbled(&format!("a pack is damaged: {cause}")));
            }
            Err(Flaw::Newer(_)) => {
                return Err(garbled("its packs have a newer format; upgrade stashfs"));
            }
        };
        match index.previous {
            None => self.manifest = Manifest::default(),
            previous if previous == self.sequence => {}
            Some(_) => return Err(garbled("a pack is repeated, or out of order")),
        }
        self.sequence = Some(index.sequence);
        for record in index.records {
            self.manifest.take(record);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::devices::Keyring;
    use crate::devices::model::{Revision, Value};
    use crate::types::Time;

    fn keyring() -> Keyring {
        let dir = tempfile::tempdir().unwrap();
        std::fs::create_dir(dir.path().join("tmp")).unwrap();
        Keyring::open(dir.path(), Time(0)).unwrap()
    }

    fn cargo(paths: &[&str]) -> Cargo {
        let mut cargo = Cargo::default();
        for path in paths {
            let revision = Revision::root((*path).into(), Value::Absent);
            cargo
                .manifest
                .revisions
                .insert(revision.id(), Known::from(revision));
        }
        cargo
    }

    #[test]
    fn a_pack_holds_only_the_news_and_counts_only_once_and_from_its_signer() {
        let (ann, bob) = (keyring(), keyring());
        let offers = Offers::default();
        let mut received = Received::default();
        offers.renew(|| Ok(cargo(&["a", "b"]))).unwrap();
        let first = offers
            .index_for(bob.id(), None)
            .unwrap()
            .seal(&ann)
            .unwrap();
        assert!(received.take(&first, bob.id()).is_err());
        received.take(&first, ann.id()).unwrap();
        assert_eq!(offers.index_for(bob.id(), received.sequence), None);

        assert!(offers.renew(|| Ok(cargo(&["a", "b", "c"]))).unwrap());
        let before = received.sequence;
        let second = offers.index_for(bob.id(), before).unwrap();
        assert_eq!(second.records.len(), 1);
        let second = second.seal(&ann).unwrap();
        received.take(&second, ann.id()).unwrap();
        assert_eq!(received.manifest, cargo(&["a", "b", "c"]).manifest);
        assert!(received.take(&second, ann.id()).is_err());

        // As if the second had been lost on the way.
        let again = offers.index_for(bob.id(), before).unwrap();
        assert_eq!((again.previous, again.records.len()), (None, 3));
    }
}
