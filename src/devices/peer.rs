//! `peer=`: exchanging with a carrier whenever it is present, and reading from it what the share
//! would be asked for.

use std::io::{self, Seek, Write};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};

use super::carrier::{Carrier, Reader};
use super::{Devices, Dock};
use crate::cache::Scratch;
use crate::overlay::{Error, NearbySource};
use crate::remote::{self, Link, Remote};
use crate::replaylog::{By, Notifier};
use crate::types::{Bytes, Hash, Kind, Stamp};

const LOOK_EVERY: Duration = Duration::from_secs(2);
/// An exchange is followed by a pause of at least this many times its length.
const PAUSE_AFTER_COST: u32 = 10;
/// How long a read waits for the carrier before it asks the share.
const PATIENCE: Duration = Duration::from_secs(1);
const AFTER_FAILURE: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Peer {
    bell: Notifier,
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

impl Peer {
    pub fn reconsider(&self) {
        self.is_stale.store(true, Ordering::Relaxed);
        self.bell.notify();
    }
}

impl Devices {
    /// Starts to look for the `peer=` carrier, if there is one.
    pub fn start(self: &Arc<Self>) {
        let devices = self.clone();
        self.fs.spawn(move |_| devices.tend_peer());
    }

    /// Has the overlay ask here before it fetches from the share.
    pub fn serve_reads(self: &Arc<Self>) {
        self.fs.fetcher.set_nearby(Arc::downgrade(self) as _);
    }

    fn tend_peer(&self) {
        let Some(dock) = self.fs.settings.peer.as_ref().map(|path| self.dock(path)) else {
            return;
        };
        let dock = Dock {
            quick: self.reach(remote::worker(&dock.path, PATIENCE), PATIENCE),
            ..dock
        };
        let mut round = Round::default();
        let _ = self.fs.store.scan();
        while !self.fs.store.is_stopped() {
            let began = self.fs.clock.elapsed();
            self.meet_peer(&dock, &mut round);
            self.peer.bell.wait(Some(
                LOOK_EVERY.max((self.fs.clock.elapsed() - began) * PAUSE_AFTER_COST),
            ));
        }
    }

    /// Exchanges if the carrier is there, and either it or this device has changed.
    pub fn meet_peer(&self, dock: &Dock, round: &mut Round) {
        let peer = &self.peer;
        let carrier = match dock.scan(round.carrier.as_ref()) {
            Ok(carrier) => carrier,
            Err(error) => {
                (*peer.nearby.lock(), round.carrier) = (None, None);
                return self
                    .warn_of_peer(Some(error).filter(|_| dock.remote.link() == Link::Online));
            }
        };
        if dock.quick.link() != Link::Online {
            let _ = dock.quick.reconnect(true);
        }
        let is_due = round
            .retry_at
            .is_some_and(|at| self.fs.clock.elapsed() >= at)
            | peer.is_stale.swap(false, Ordering::Relaxed);
        let is_new = is_due
            || round
                .carrier
                .replace(carrier.clone())
                .is_none_or(|last| !Arc::ptr_eq(&last, &carrier));
        if is_new {
            *peer.nearby.lock() = self.nearby_in(dock, &carrier).ok().map(Arc::new);
        }
        let (record, is_paused) = Some(self.fs.state()).map_or((0, true), |state| {
            (state.record_number(), state.metadata().paused)
        });
        if is_paused || (!is_new && record == round.record) {
            return;
        }
        round.record = record;
        let pull = || {
            self.pull_from(
                dock,
                &carrier,
                Default::default(),
                Some(&mut round.verified),
                &|| false,
            )
        };
        let pulled = (!self.fs.settings.read_only).then(pull).transpose();
        let pushed = self.push_to(dock, Some(&carrier), Default::default(), &|| false);
        let failure = pushed.err().or_else(|| match pulled {
            Ok(pulled) => pulled?
                .held
                .first()
                .map(|it| Error::Failed(format!("{} waits: {}", it.path, it.error))),
            Err(error) => Some(error),
        });
        round.retry_at = failure
            .as_ref()
            .map(|_| self.fs.clock.elapsed() + AFTER_FAILURE);
        self.warn_of_peer(failure);
    }

    fn warn_of_peer(&self, error: Option<Error>) {
        let text = error
            .filter(|_| !self.fs.store.is_stopped())
            .map(|error| error.to_string());
        let old = std::mem::replace(&mut *self.peer.warning.lock(), text.clone());
        if let Some(text) = text.filter(|text| Some(text) != old.as_ref()) {
            let mut state = self.fs.state();
            let event = state.event("peer", Path::new(""), text);
            let _ = state.commit(By::Us, vec![event]);
        }
    }

    fn nearby_in(&self, dock: &Dock, carrier: &Arc<Carrier>) -> Result<Nearby, Error> {
        let (keyring, mut files) = (self.keyring()?, FxHashMap::<_, Vec<_>>::default());
        let authors: Vec<_> = carrier
            .authors
            .iter()
            .filter(|it| it.id == keyring.id() || keyring.trusts(it.id))
            .collect();
        self.check_shares(dock, &authors, false)?;
        for manifest in authors.iter().map(|author| &author.manifest) {
            let replicas = manifest
                .replicas
                .values()
                .filter(|it| it.kind == Kind::File && !it.base.unsettled);
            let replicas = replicas.map(|it| (&it.base.path, it.base.stamp, it.base.hash));
            let sent = manifest.revisions.values().filter(|known| known.is_sent());
            let sent = sent.filter_map(|known| {
                known
                    .value()
                    .file()
                    .map(|it| (&known.revision.path, it.stamp(), it.hash))
            });
            for (path, stamp, hash) in replicas.chain(sent) {
                let is_whole = |hash: &Hash| {
                    carrier
                        .content(hash)
                        .is_some_and(|it| carrier.size_of(it) == stamp.size)
                };
                if let Some(hash) = hash.filter(is_whole) {
                    files.entry(path.clone()).or_default().push((stamp, hash));
                }
            }
        }
        Ok(Nearby {
            carrier: carrier.clone(),
            quick: dock.quick.clone(),
            files,
        })
    }
}

impl Nearby {
    /// The share's file with this stamp, unless devices disagree on what that is.
    fn hash_of(&self, path: &Path, stamp: Stamp, known: Option<Hash>) -> Option<Hash> {
        let versions = self
            .files
            .get(&path.into())?
            .iter()
            .filter(|(other, _)| other.rounds_to(stamp));
        let mut hashes = versions.map(|(_, hash)| *hash).chain(known);
        hashes
            .next()
            .filter(|first| hashes.all(|other| other == *first))
    }

    fn reader(&self) -> Reader<'_> {
        Reader::through(&self.carrier, &self.quick)
    }
}

impl NearbySource for Devices {
    fn has(&self, path: &Path) -> bool {
        self.peer
            .nearby
            .lock()
            .as_ref()
            .is_some_and(|nearby| nearby.files.contains_key(&path.into()))
    }

    fn copy(
        &self,
        path: &Path,
        stamp: Stamp,
        known: Option<Hash>,
        out: &mut dyn Write,
    ) -> Option<Hash> {
        let nearby = self.peer.nearby.lock().clone()?;
        let hash = nearby.hash_of(path, stamp, known)?;
        nearby
            .reader()
            .copy(&hash, nearby.carrier.content(&hash)?, out)
            .ok()
            .map(|()| hash)
    }

    fn range(
        &self,
        path: &Path,
        stamp: Stamp,
        known: Option<Hash>,
        range: Range<u64>,
    ) -> Option<Vec<u8>> {
        let nearby = self.peer.nearby.lock().clone()?;
        let hash = nearby.hash_of(path, stamp, known)?;
        nearby
            .reader()
            .range(nearby.carrier.content(&hash)?, range)
            .ok()
    }

    fn content(&self, hash: &Hash) -> Option<Scratch> {
        let last_seen = self
            .peer
            .nearby
            .lock()
            .as_ref()
            .map(|nearby| nearby.carrier.clone());
        let copy = |carrier: Arc<Carrier>| -> io::Result<Scratch> {
            let mut content = self.fs.store.scratch()?;
            let chunks = carrier.content(hash).ok_or(nix::Error::ENODATA)?;
            Reader::new(&carrier)
                .copy(hash, chunks, &mut content.file)
                .map_err(io::Error::other)?;
            content.file.rewind().map(|()| content)
        };
        let afresh = || self.dock(self.fs.settings.peer.as_ref()?).scan(None).ok();
        last_seen
            .and_then(|carrier| copy(carrier).ok())
            .or_else(|| copy(afresh()?).ok())
    }

    fn warning(&self) -> Option<String> {
        self.peer.warning.lock().clone()
    }
}
