//! All that exists while this device is on the network: the listener, discovery and the neighbours.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::discovery::{Announcement, Discovery, Instruction, News};
use super::inbox::Inbox;
use super::listener::Listener;
use super::neighbour::{Failure, Neighbour, Standing};
use super::offer::Offers;
use super::sightings::Sightings;
use super::tls::Tls;
use super::wire::Hello;
use crate::devices::Devices;
use crate::devices::cargo::Cargo;
use crate::devices::keyring::{DeviceId, Keyring};
use crate::devices::ledger::Scope;
use crate::overlay::{Error, Overlay};
use crate::remote::Label;

pub const SEARCH_EVERY: Duration = Duration::from_secs(15);

pub struct Network {
    pub(super) devices: Arc<Devices>,
    /// For this device's key. Whom it trusts may have changed since.
    pub(super) keyring: Keyring,
    pub(super) tls: Tls,
    pub(super) listener: Listener,
    pub(super) sightings: Sightings,
    pub(super) offers: Offers,
    pub(super) inbox: Inbox,
    /// Every trusted device, in sight or not.
    neighbours: Mutex<BTreeMap<DeviceId, Arc<Neighbour>>>,
    /// Their next name for the share is to be accepted.
    pub(super) of_any_share: Mutex<BTreeSet<DeviceId>>,
    discovery: Mutex<Option<Discovery>>,
    announced: Mutex<Option<Announcement>>,
    searched: Mutex<Option<Instant>>,
    /// Why discovery has ended.
    pub(super) failure: Mutex<Option<String>>,
    has_share: AtomicBool,
    is_down: AtomicBool,
}

impl Network {
    pub fn start(devices: &Arc<Devices>) -> io::Result<Arc<Self>> {
        let keyring = devices.keyring().map_err(io::Error::other)?;
        let network = Arc::new(Self {
            devices: devices.clone(),
            tls: Tls::new(&keyring).map_err(io::Error::other)?,
            keyring,
            listener: Listener::bind(devices.fs.settings.nearby_port)?,
            sightings: Sightings::default(),
            offers: Offers::default(),
            inbox: Inbox::open(&devices.fs.store.home.path())?,
            neighbours: Mutex::default(),
            of_any_share: Mutex::default(),
            discovery: Mutex::default(),
            announced: Mutex::default(),
            searched: Mutex::default(),
            failure: Mutex::default(),
            has_share: AtomicBool::new(false),
            is_down: AtomicBool::new(false),
        });
        network.go_live().inspect_err(|_| network.stop())?;
        Ok(network)
    }

    fn go_live(self: &Arc<Self>) -> io::Result<()> {
        self.follow_keyring().map_err(io::Error::other)?;
        let network = self.clone();
        thread::Builder::new()
            .name("nearby-listener".into())
            .spawn(move || network.take_calls())?;
        let network = self.clone();
        *self.discovery.lock() = Some(Discovery::start(move |news| network.hear(news))?);
        self.announce();
        self.search_if_due();
        Ok(())
    }

    pub fn stop(&self) {
        self.is_down.store(true, Ordering::Relaxed);
        self.fs().state().set_offers_first(false);
        *self.discovery.lock() = None;
        self.listener.close();
        for neighbour in self.neighbours() {
            neighbour.drop_out();
        }
    }

    pub(super) fn fs(&self) -> &Overlay {
        &self.devices.fs
    }

    pub(super) fn is_down(&self) -> bool {
        self.is_down.load(Ordering::Relaxed) || self.fs().store.is_stopped()
    }

    pub(super) fn event(&self, text: String) {
        if !self.is_down() {
            self.devices.event("nearby", text);
        }
    }

    /// `None` unless it is trusted.
    pub(super) fn neighbour(self: &Arc<Self>, device: DeviceId) -> Option<Arc<Neighbour>> {
        let neighbour = self.neighbours.lock().get(&device)?.clone();
        neighbour.threads.call_once(|| {
            for work in [Self::keep_poking, Self::keep_taking] {
                let (network, neighbour) = (self.clone(), neighbour.clone());
                self.fs().spawn(move |_| work(&network, &neighbour));
            }
        });
        Some(neighbour)
    }

    pub(super) fn neighbours(&self) -> Vec<Arc<Neighbour>> {
        self.neighbours.lock().values().cloned().collect()
    }

    pub fn paired(&self) -> Vec<Arc<Neighbour>> {
        let mut paired = self.neighbours();
        paired.retain(|neighbour| neighbour.standing() == Standing::Paired);
        paired
    }

    pub(super) fn follow_keyring(self: &Arc<Self>) -> Result<(), Error> {
        let keyring = self.devices.keyring()?;
        let mut neighbours = self.neighbours.lock();
        for (id, dropped) in neighbours.extract_if(.., |id, _| !keyring.trusts(*id)) {
            dropped.drop_out();
            self.listener.hang_up_on(id);
        }
        for trusted in &keyring.known {
            let new = || Arc::new(Neighbour::new(trusted));
            neighbours.entry(trusted.key).or_insert_with(new);
        }
        drop(neighbours);
        for device in self.sightings.devices().into_keys() {
            self.meet(device);
        }
        Ok(())
    }

    fn meet(self: &Arc<Self>, device: DeviceId) {
        if let Some(neighbour) = self.neighbour(device) {
            neighbour.start_afresh();
        }
    }

    fn hear(self: &Arc<Self>, news: News) {
        match news {
            News::Seen(service, sighting) => {
                let device = sighting.announcement.key;
                let trusted = BTreeSet::from_iter(self.neighbours.lock().keys().copied());
                if device != self.keyring.id()
                    && self
                        .sightings
                        .add(service, sighting, |key| trusted.contains(&key))
                {
                    self.meet(device);
                }
            }
            News::Gone(service) => {
                // A call tells whether it is really gone.
                if let Some(device) = self.sightings.remove(&service) {
                    self.meet(device);
                }
            }
            News::Ended(why) => {
                *self.failure.lock() = Some(why);
                self.devices.wake_nearby();
            }
        }
    }

    fn instruct(&self, instruction: &Instruction) {
        if let Some(discovery) = &*self.discovery.lock() {
            discovery.instruct(instruction);
        }
    }

    /// mDNS asks ever more rarely by itself, and would miss a device whose network has come back.
    pub(super) fn search_if_due(&self) {
        let mut last = self.searched.lock();
        if last.is_none_or(|last| last.elapsed() >= SEARCH_EVERY) {
            *last = Some(Instant::now());
            self.instruct(&Instruction::Search);
        }
    }

    /// Does nothing unless there is something new to say.
    pub(super) fn announce(&self) {
        let announcement = Announcement {
            key: self.keyring.id(),
            name: self.fs().settings.device.clone(),
            share: self.share().as_ref().map(Label::tag),
            port: self.listener.port,
        };
        if self.announced.lock().replace(announcement.clone()).as_ref() != Some(&announcement) {
            self.instruct(&Instruction::Announce(announcement));
        }
    }

    /// Takes stock, and tells the neighbours if that has found anything.
    pub(super) fn renew_offer(&self) -> io::Result<()> {
        let is_news = self.offers.renew(|| {
            let exchange = self.devices.exchange(Scope::Share)?;
            let selection = self.devices.selection(Vec::new());
            Cargo::of(&exchange, &self.fs().store.history, &selection)
        })?;
        if is_news {
            self.poke_all();
        }
        Ok(())
    }

    /// Tells the neighbours if this device has won or lost the share.
    pub(super) fn note_link(&self, has_share: bool) {
        if self.has_share.swap(has_share, Ordering::Relaxed) != has_share {
            self.poke_all();
        }
    }

    fn poke_all(&self) {
        for neighbour in self.paired() {
            neighbour.to_poke.notify();
        }
    }

    pub(super) fn share(&self) -> Option<Label> {
        self.fs().state().metadata().share.label()
    }

    pub(super) fn hello(&self) -> Hello {
        Hello {
            share: self.share(),
            port: self.listener.port,
        }
    }

    /// A device that has never reached its share cannot be checked.
    pub(super) fn check_share(
        &self,
        neighbour: &Neighbour,
        theirs: Option<&Label>,
    ) -> Result<(), Failure> {
        let (Some(ours), Some(theirs)) = (self.share(), theirs) else {
            return Ok(());
        };
        // Locked until the name is saved, or another call would find neither the leave nor the name.
        let mut of_any_share = self.of_any_share.lock();
        let accept = of_any_share.remove(&neighbour.id);
        match self.devices.is_our_share(&ours, theirs, accept) {
            Ok(true) => Ok(()),
            Ok(false) => Err(Failure::OtherShare(format!(
                "it works on {theirs}, and this mount is of {ours}; if those are one, run `stashfs devices --trust {} --any-share`",
                neighbour.id.fingerprint()
            ))),
            Err(error) => Err(Failure::Local(io::Error::other(error))),
        }
    }
}
