//! `peer=`: exchanging with a carrier whenever it is present, and reading from it what the share would be asked for.

use std::io::{self, Write};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};

use super::Dock;
use crate::history::carrier::{Carrier, Reader};
use crate::overlay::{Error, Overlay};
use crate::remote::{self, Link, Remote};
use crate::replaylog::{Bell, By};
use crate::types::{Bytes, Hash, Kind, Stamp};

const LOOK_EVERY: Duration = Duration::from_secs(2);
/// An exchange is followed by a pause of at least this many times its length.
const PAUSE_AFTER_COST: u32 = 10;
/// How long a read waits for the carrier before it asks the share.
const PATIENCE: Duration = Duration::from_secs(1);
const AFTER_FAILURE: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Peer {
    bell: Bell,
    /// Whom we trust has changed.
    is_stale: AtomicBool,
    nearby: Mutex<Option<Arc<Nearby>>>,
    warning: Mutex<Option<String>>,
}

/// The share's files that trusted devices have put on the carrier.
struct Nearby {
    carrier: Arc<Carrier>,
    quick: Arc<Remote>,
    files: FxHashMap<Bytes, Vec<(Stamp, Hash)>>,
}

/// What one look at the carrier leaves for the next.
#[derive(Default)]
pub struct Round {
    carrier: Option<Arc<Carrier>>,
    /// The log's last record when the last exchange began.
    record: u64,
    retry_at: Option<Duration>,
    verified: FxHashSet<Hash>,
}

/// One version of one of the share's files, on the carrier.
pub struct Near {
    nearby: Arc<Nearby>,
    pub hash: Hash,
}

impl Peer {
    pub fn reconsider(&self) {
        self.is_stale.store(true, Ordering::Relaxed);
        self.bell.ring();
    }
}

impl Near {
    fn reader(&self) -> Reader<'_> {
        Reader::through(&self.nearby.carrier, &self.nearby.quick)
    }

    pub fn copy(&self, out: &mut dyn Write) -> Option<()> {
        self.reader().copy(&self.hash, self.nearby.carrier.content(&self.hash)?, out).ok()
    }

    pub fn range(&self, range: Range<u64>) -> Option<Vec<u8>> {
        self.reader().range(self.nearby.carrier.content(&self.hash)?, range).ok()
    }
}

impl Overlay {
    pub(in crate::overlay) fn tend_peer(&self) {
        let Some(dock) = self.settings.peer.as_ref().map(|path| self.dock(path)) else { return };
        let dock = Dock { quick: self.reach(remote::worker(&dock.path, PATIENCE), PATIENCE), ..dock };
        let mut round = Round::default();
        let _ = self.scan();
        while !self.is_stopped() {
            let began = self.clock.elapsed();
            self.meet_peer(&dock, &mut round);
            self.devices.peer.bell.wait(Some(LOOK_EVERY.max((self.clock.elapsed() - began) * PAUSE_AFTER_COST)));
        }
    }

    /// Exchanges if the carrier is there, and either it or this device has changed.
    pub(in crate::overlay) fn meet_peer(&self, dock: &Dock, round: &mut Round) {
        let peer = &self.devices.peer;
        let carrier = match dock.scan(round.carrier.as_ref()) {
            Ok(carrier) => carrier,
            Err(error) => {
                (*peer.nearby.lock(), round.carrier) = (None, None);
                return self.warn_of_peer(Some(error).filter(|_| dock.remote.link() == Link::Online));
            }
        };
        if dock.quick.link() != Link::Online {
            let _ = dock.quick.reconnect(true);
        }
        let is_due =
            round.retry_at.is_some_and(|at| self.clock.elapsed() >= at) | peer.is_stale.swap(false, Ordering::Relaxed);
        let is_new = is_due || round.carrier.replace(carrier.clone()).is_none_or(|last| !Arc::ptr_eq(&last, &carrier));
        if is_new {
            *peer.nearby.lock() = self.nearby_in(dock, &carrier).ok().map(Arc::new);
        }
        let (record, is_paused) =
            Some(self.state()).map_or((0, true), |state| (state.record_number(), state.facts.paused));
        if is_paused || (!is_new && record == round.record) {
            return;
        }
        round.record = record;
        let pull = || self.pull_from(dock, &carrier, Default::default(), Some(&mut round.verified), &|| false);
        let pulled = (!self.settings.read_only).then(pull).transpose();
        let pushed = self.push_to(dock, Some(&carrier), Default::default(), &|| false);
        let failure = pushed.err().or_else(|| match pulled {
            Ok(pulled) => pulled?.held.first().map(|it| Error::Failed(format!("{} waits: {}", it.path, it.error))),
            Err(error) => Some(error),
        });
        round.retry_at = failure.as_ref().map(|_| self.clock.elapsed() + AFTER_FAILURE);
        self.warn_of_peer(failure);
    }

    fn warn_of_peer(&self, error: Option<Error>) {
        let text = error.filter(|_| !self.is_stopped()).map(|error| error.to_string());
        let old = std::mem::replace(&mut *self.devices.peer.warning.lock(), text.clone());
        if let Some(text) = text.filter(|text| Some(text) != old.as_ref()) {
            let mut state = self.state();
            let event = state.event("peer", Path::new(""), text);
            let _ = state.commit(By::Us, vec![event]);
        }
    }

    pub(in crate::overlay) fn peer_warning(&self) -> Option<String> {
        self.devices.peer.warning.lock().clone()
    }

    fn nearby_in(&self, dock: &Dock, carrier: &Arc<Carrier>) -> Result<Nearby, Error> {
        let (keyring, mut files) = (self.keyring()?, FxHashMap::<_, Vec<_>>::default());
        let authors: Vec<_> =
            carrier.authors.iter().filter(|it| it.id == keyring.id() || keyring.trusts(it.id)).collect();
        self.check_shares(dock, &authors, false)?;
        for manifest in authors.iter().map(|author| &author.manifest) {
            let replicas = manifest.replicas.values().filter(|it| it.kind == Kind::File).map(|it| &it.base);
            let bases = manifest.changes.values().filter(|it| it.kind == Kind::File).filter_map(|it| it.base.as_ref());
            for base in replicas.chain(bases).filter(|base| !base.unsettled) {
                let is_whole =
                    |hash: &Hash| carrier.content(hash).is_some_and(|it| carrier.size_of(it) == base.stamp.size);
                if let Some(hash) = base.hash.filter(is_whole) {
                    files.entry(base.path.clone()).or_default().push((base.stamp, hash));
                }
            }
        }
        Ok(Nearby { carrier: carrier.clone(), quick: dock.quick.clone(), files })
    }

    /// Whether the carrier has any version of the share's file.
    pub(in crate::overlay) fn is_near(&self, path: &Path) -> bool {
        self.devices.peer.nearby.lock().as_ref().is_some_and(|nearby| nearby.files.contains_key(&path.into()))
    }

    /// The share's file with this stamp, unless devices disagree on what that is.
    pub(in crate::overlay) fn near(&self, path: &Path, stamp: Stamp, known: Option<Hash>) -> Option<Near> {
        let nearby = self.devices.peer.nearby.lock().clone()?;
        let mut hashes =
            nearby.files.get(&path.into())?.iter().filter(|it| it.0.rounds_to(stamp)).map(|it| it.1).chain(known);
        let hash = hashes.next().filter(|first| hashes.all(|other| other == *first))?;
        Some(Near { nearby: nearby.clone(), hash })
    }

    /// A content from the carrier, whoever put it there: its hash vouches for it.
    pub(in crate::overlay) fn copy_from_peer(&self, hash: &Hash) -> io::Result<crate::cache::Scratch> {
        let nearby = self.devices.peer.nearby.lock().clone().map(|nearby| nearby.carrier.clone());
        let mut content = self.scratch()?;
        let copy = |carrier: Arc<Carrier>| {
            content.file.set_len(0).and_then(|()| io::Seek::rewind(&mut content.file)).ok()?;
            Reader::new(&carrier).copy(hash, carrier.content(hash)?, &mut content.file).ok()
        };
        let afresh = std::iter::once_with(|| self.dock(self.settings.peer.as_ref()?).scan(None).ok()).flatten();
        nearby.into_iter().chain(afresh).find_map(copy).ok_or(nix::Error::ENODATA)?;
        io::Seek::rewind(&mut content.file).map(|()| content)
    }
}
