//! A trusted device: where it is, how this one stands with it, and calling it.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Once;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::link::Outgoing;
use super::network::Network;
use super::pool::Pool;
use super::reads::ChunkLists;
use super::wire::{Hello, Request, Wire};
use crate::devices::keyring::{DeviceId, Trusted};
use crate::replaylog::Notifier;
use crate::types::Bytes;

const POKE_PATIENCE: Duration = Duration::from_secs(3);
const LEAST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

/// How this device stands with one that is in sight.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Standing {
    Untrusted,
    Connecting,
    /// It has yet to trust this device.
    Waiting,
    Paired,
    Unreachable,
    OtherShare,
}

impl Standing {
    pub fn describe(self) -> &'static str {
        match self {
            Self::Untrusted => "not trusted",
            Self::Connecting => "trusted; connecting",
            Self::Waiting => "trusted; it has yet to trust this device",
            Self::Paired => "paired",
            Self::Unreachable => "trusted; it does not answer",
            Self::OtherShare => "it seems to be of another share",
        }
    }
}

/// Why a call failed.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("it does not trust this device")]
    Untrusted,
    #[error("{0}")]
    OtherShare(String),
    #[error(transparent)]
    Link(#[from] io::Error),
    /// It says nothing about whether the other device is in reach.
    #[error(transparent)]
    Local(io::Error),
}

/// What a try leaves to do.
#[derive(PartialEq)]
pub enum Next {
    Nothing,
    Later,
    Now,
}

pub struct Neighbour {
    pub id: DeviceId,
    /// For messages.
    pub name: Bytes,
    standing: Mutex<Standing>,
    /// Where it last answered or called from. mDNS may know others.
    last_address: Mutex<Option<SocketAddr>>,
    /// Connections for the exchange, and for reads that programs wait for.
    pub exchange: Pool,
    pub reads: Pool,
    pub chunk_lists: ChunkLists,
    /// Wakes the thread that tells it of our news, and the one that takes in its own.
    pub to_poke: Notifier,
    pub to_take: Notifier,
    pub is_poked: AtomicBool,
    /// Whether it last said that it reaches the share.
    pub has_share: AtomicBool,
    /// Why some of its work is not taken in.
    pub warning: Mutex<Option<String>>,
    pub threads: Once,
    is_dropped: AtomicBool,
}

impl Neighbour {
    pub fn new(trusted: &Trusted) -> Self {
        Self {
            id: trusted.key,
            name: trusted.name.as_str().into(),
            standing: Mutex::new(Standing::Connecting),
            last_address: Mutex::default(),
            exchange: Pool::new(2),
            reads: Pool::new(8),
            chunk_lists: ChunkLists::default(),
            to_poke: Notifier::default(),
            to_take: Notifier::default(),
            is_poked: AtomicBool::new(false),
            has_share: AtomicBool::new(false),
            warning: Mutex::default(),
            threads: Once::new(),
            is_dropped: AtomicBool::new(false),
        }
    }

    pub fn standing(&self) -> Standing {
        *self.standing.lock()
    }

    pub fn is_dropped(&self) -> bool {
        self.is_dropped.load(Ordering::Relaxed)
    }

    /// No call begins after this, and its threads end.
    pub fn drop_out(&self) {
        self.is_dropped.store(true, Ordering::Relaxed);
        self.start_afresh();
    }

    /// It has moved or restarted, or one side's trust has changed.
    pub fn start_afresh(&self) {
        self.exchange.clear();
        self.reads.clear();
        self.to_poke.notify();
        self.note_news();
    }

    pub fn note_news(&self) {
        self.is_poked.store(true, Ordering::Relaxed);
        self.to_take.notify();
    }

    pub fn note_call_from(&self, address: SocketAddr) {
        let last = self.last_address.lock().replace(address);
        if self.standing() != Standing::Paired || last.is_some_and(|it| it.port() != address.port())
        {
            self.start_afresh();
        }
    }

    /// Runs `attempt` whenever `notifier` rings. While it asks for later tries, the pauses grow.
    pub fn persist(&self, notifier: &Notifier, mut attempt: impl FnMut(Duration) -> Next) {
        let mut failing_since: Option<Instant> = None;
        let mut pause = None;
        loop {
            notifier.wait(pause);
            if self.is_dropped() {
                return;
            }
            let next = attempt(failing_since.map_or(Duration::ZERO, |since| since.elapsed()));
            if next == Next::Later {
                let since = failing_since.get_or_insert_with(Instant::now);
                pause = Some((since.elapsed() / 8).clamp(LEAST_PAUSE, LONGEST_PAUSE));
            } else {
                failing_since = None;
                pause = (next == Next::Now).then_some(Duration::ZERO);
            }
        }
    }
}

impl Network {
    /// Tells a neighbour that there is news, until it has heard that.
    pub(super) fn keep_poking(&self, neighbour: &Neighbour) {
        neighbour.persist(&neighbour.to_poke, |_| {
            let poked = self.call(neighbour, &neighbour.exchange, POKE_PATIENCE, |link| {
                let has_share = self.fs().remote.is_online();
                link.send_json(&Request::Poke { has_share })?;
                Ok(link.receive(0)?)
            });
            poked.map_or_else(|failure| self.after(neighbour, &failure), |_| Next::Nothing)
        });
    }

    /// A neighbour that refuses us calls when it has changed its mind.
    pub(super) fn after(&self, neighbour: &Neighbour, failure: &Failure) -> Next {
        match failure {
            Failure::Link(_) if !self.addresses(neighbour).is_empty() => Next::Later,
            Failure::Local(_) => Next::Later,
            _ => Next::Nothing,
        }
    }

    /// Has a talk on one of the pool's connections, which must leave no answer unread.
    pub(super) fn call<T>(
        &self,
        neighbour: &Neighbour,
        pool: &Pool,
        patience: Duration,
        talk: impl FnOnce(&mut Outgoing) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        if neighbour.is_dropped() {
            return Err(Failure::Untrusted);
        }
        let outcome = pool.lend(
            || self.dial(neighbour),
            |link| {
                link.patience = patience;
                talk(link)
            },
        );
        self.note_outcome(neighbour, outcome.as_ref().err());
        outcome
    }

    fn addresses(&self, neighbour: &Neighbour) -> Vec<SocketAddr> {
        let plain = |address: &SocketAddr| (address.ip().to_canonical(), address.port());
        let last = *neighbour.last_address.lock();
        let mut others = self.sightings.addresses_of(neighbour.id);
        others.retain(|other| last.as_ref().map(plain) != Some(plain(other)));
        last.into_iter().chain(others).collect()
    }

    fn dial(&self, neighbour: &Neighbour) -> Result<Outgoing, Failure> {
        let mut failure = io::Error::other("it is out of sight");
        for address in self.addresses(neighbour) {
            match Outgoing::dial(&self.tls, address, neighbour.id) {
                Ok(link) => {
                    *neighbour.last_address.lock() = Some(address);
                    return self.greet(neighbour, link);
                }
                Err(error) => {
                    neighbour
                        .last_address
                        .lock()
                        .take_if(|last| *last == address);
                    failure = error;
                }
            }
        }
        Err(failure.into())
    }

    fn greet(&self, neighbour: &Neighbour, mut link: Outgoing) -> Result<Outgoing, Failure> {
        let hello: Hello = link.receive_json()?.ok_or(Failure::Untrusted)?;
        self.check_share(neighbour, hello.share.as_ref())?;
        link.send_json(&self.hello())?;
        if link.receive(0)?.is_none() {
            let why = "it takes this mount for one of another share; see `stashfs status` there";
            return Err(Failure::OtherShare(why.into()));
        }
        Ok(link)
    }

    fn note_outcome(&self, neighbour: &Neighbour, failure: Option<&Failure>) {
        let standing = match failure {
            None => Standing::Paired,
            Some(Failure::Untrusted) => Standing::Waiting,
            Some(Failure::OtherShare(_)) => Standing::OtherShare,
            Some(Failure::Link(_)) => Standing::Unreachable,
            Some(Failure::Local(_)) => return,
        };
        let before = std::mem::replace(&mut *neighbour.standing.lock(), standing);
        if standing == before || neighbour.is_dropped() {
            return;
        }
        let name = &neighbour.name;
        let text = match failure {
            None => format!(
                "{name} is in reach; work is exchanged, and each can read what the other has cached"
            ),
            Some(Failure::Untrusted) => format!(
                "{name} has yet to trust this device; there, run `stashfs devices --trust {}`",
                self.keyring.id().fingerprint()
            ),
            Some(Failure::Link(error)) => format!(
                "{name} is out of reach: {}; nothing is lost, and the exchange goes on when it is back",
                cause_of(error)
            ),
            Some(other) => format!("nothing is exchanged with {name}: {other}"),
        };
        *neighbour.warning.lock() = (standing == Standing::OtherShare).then(|| text.clone());
        if standing == Standing::Unreachable {
            // Its other connections are as dead, and the pokes will find out when it is back.
            neighbour.exchange.clear();
            neighbour.reads.clear();
            neighbour.to_poke.notify();
        }
        self.event(text);
    }
}

fn cause_of(error: &io::Error) -> String {
    match error.kind() {
        ErrorKind::TimedOut => "it is silent, too slow, or behind a firewall".into(),
        ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe => {
            "it has hung up".into()
        }
        ErrorKind::ConnectionRefused => "it has stopped listening, or is behind a firewall".into(),
        _ => error.to_string(),
    }
}
