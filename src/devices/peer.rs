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
use crate::overlay::{Error, NearbyCopy};
use crate::remote::{Link, Remote};
use crate::replaylog::Notifier;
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
    stock: Mutex<Option<Arc<Stock>>>,
    pub warning: Mutex<Option<String>>,
}

/// The share's files that trusted devices have put on the carrier.
struct Stock {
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
    pub(super) fn tend_peer(self: &Arc<Self>) {
        let settings = &self.fs.settings;
        let Some(path) = &settings.peer else {
            return;
        };
        let dock = self.dock(path).with_address(settings.peer_address.clone());
        let dock = self.with_patience(dock, PATIENCE);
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
                (*peer.stock.lock(), round.carrier) = (None, None);
                return self.warn_of_peer(Some(error).filter(|it| {
                    !matches!(it, Error::Unreachable(_)) && dock.remote.link() == Link::Online
                }));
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
            *peer.stock.lock() = self.stock_of(dock, &carrier).ok().map(Arc::new);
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
        self.warn("peer", &self.peer.warning, error);
    }

    fn stock_of(&self, dock: &Dock, carrier: &Arc<Carrier>) -> Result<Stock, Error> {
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
        Ok(Stock {
            carrier: carrier.clone(),
            quick: dock.quick.clone(),
            files,
        })
    }
}

/// A file of the share on the carrier.
struct OnCarrier {
    stock: Arc<Stock>,
    stamp: Stamp,
    hash: Hash,
}

impl OnCarrier {
    fn reader(&self) -> Reader<'_> {
        Reader::through(&self.stock.carrier, &self.stock.quick)
    }
}

impl NearbyCopy for OnCarrier {
    fn stamp(&self) -> Stamp {
        self.stamp
    }

    fn hash(&self) -> Hash {
        self.hash
    }

    fn write_to(&self, out: &mut dyn Write) -> Option<()> {
        let chunks = self.stock.carrier.content(&self.hash)?;
        self.reader().copy(&self.hash, chunks, out).ok()
    }

    fn range(&self, range: Range<u64>) -> Option<Vec<u8>> {
        let chunks = self.stock.carrier.content(&self.hash)?;
        self.reader().range(chunks, range).ok()
    }
}

impl Devices {
    pub(super) fn copies_on_peer(&self, path: &Path) -> Vec<Box<dyn NearbyCopy>> {
        let Some(stock) = self.peer.stock.lock().clone() else {
            return Vec::new();
        };
        let copy = |&(stamp, hash): &(Stamp, Hash)| {
            let stock = stock.clone();
            Box::new(OnCarrier { stock, stamp, hash }) as _
        };
        stock
            .files
            .get(&path.into())
            .into_iter()
            .flatten()
            .map(copy)
            .collect()
    }

    pub(super) fn content_on_peer(&self, hash: &Hash) -> Option<Scratch> {
        let last_seen = self
            .peer
            .stock
            .lock()
            .as_ref()
            .map(|stock| stock.carrier.clone());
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
}
