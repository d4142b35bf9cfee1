//! Other devices: `push`, `pull`, `graft`, `peer=`, and whom this device trusts.

mod graft;
mod peer;
mod pull;
mod push;
mod replicas;
mod report;

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use nix::errno::Errno;
use parking_lot::Mutex;

#[cfg(test)]
pub use self::peer::Round;
pub use self::pull::PullFlags;
pub use self::push::PushFlags;
pub use self::report::*;
use super::{Error, Overlay};
use crate::history::carrier::{self, Author, Carrier};
use crate::history::{Keyring, Known};
use crate::remote::{self, Backend, Memory, Remote};
use crate::types::{Bytes, shown};

/// The shortest beginning of a fingerprint that names a device.
const LEAST_PREFIX: usize = 8;

#[derive(Default)]
pub struct Devices {
    keyring: Mutex<()>,
    /// Pushes to one carrier take turns.
    pushing: Mutex<BTreeMap<PathBuf, Arc<Mutex<()>>>>,
    peer: peer::Peer,
}

/// The way to a carrier. Like the share it is reached through a worker, so that it can hang without harm.
pub struct Dock {
    path: PathBuf,
    remote: Arc<Remote>,
    /// For what the share could give as well. It gives up sooner.
    quick: Arc<Remote>,
}

impl Dock {
    /// Whatever is at the path now is the carrier: one stick may follow another.
    fn scan(&self, earlier: Option<&Arc<Carrier>>) -> Result<Arc<Carrier>, Error> {
        self.remote.reconnect(true).map_err(|error| self.failed(error))?;
        // A link may lead there, and each pack would then be work for the next one.
        if self.remote.fs_type().is_some_and(|it| it == "fuse.stashfs") {
            let path = shown(&self.path);
            return Err(Error::Failed(format!(
                "{path}: a carrier cannot be inside a stashfs mount; name a directory outside it"
            )));
        }
        Carrier::scan(&self.remote, earlier).map_err(|error| self.failed(error))
    }

    fn failed(&self, error: impl Into<carrier::Error>) -> Error {
        let (path, why) = (shown(&self.path), self.remote.why().replace("the share", "it"));
        let is_wrong =
            [Errno::ENOENT, Errno::ENOTDIR, Errno::EACCES].into_iter().find(|errno| why.ends_with(errno.desc()));
        let (cause, next) = match (error.into(), is_wrong) {
            (carrier::Error::Remote(remote::Error::Unreachable), Some(errno)) => {
                (errno.desc().into(), "name a directory that both devices can reach")
            }
            (carrier::Error::Remote(remote::Error::Unreachable), None) => {
                return Error::Unreachable(format!(
                    "{path}: the carrier is out of reach: {why}; nothing is lost, so try again"
                ));
            }
            (carrier::Error::Remote(remote::Error::Refused(errno)), _) => {
                (format!("the carrier refused: {}", errno.desc()), "nothing is lost; check its space and permissions")
            }
            (carrier::Error::Remote(remote::Error::Changed), _) => {
                ("another device changed it meanwhile".into(), "try again")
            }
            (carrier::Error::Io(error) | carrier::Error::Remote(remote::Error::Local(error)), _) => {
                return Error::at(&self.path, error);
            }
            (error, _) => return Error::Failed(format!("{path}: {error}")),
        };
        Error::Failed(format!("{path}: {cause}; {next}"))
    }
}

impl Overlay {
    pub fn dock(&self, path: &Path) -> Dock {
        self.dock_on(path, remote::worker(path, self.settings.timeout))
    }

    pub(super) fn dock_on(&self, path: &Path, backend: Arc<dyn Backend>) -> Dock {
        let remote = self.reach(backend, self.settings.timeout);
        Dock { path: path.into(), quick: remote.clone(), remote }
    }

    fn reach(&self, backend: Arc<dyn Backend>, timeout: Duration) -> Arc<Remote> {
        let settings = remote::Settings { timeout, auto_reconnect: false, read_only: false };
        Remote::new(backend, settings, Memory::default(), self.clock.clone())
    }

    /// The keyring after `change`, which says whether it is to be saved.
    fn keyring_with(&self, change: impl FnOnce(&mut Keyring) -> bool) -> Result<Keyring, Error> {
        let _alone = self.devices.keyring.lock();
        let open = || {
            let mut keyring = Keyring::open(&self.home.path(), self.clock.now())?;
            if change(&mut keyring) {
                keyring.save()?;
                self.devices.peer.reconsider();
            }
            io::Result::Ok(keyring)
        };
        open().map_err(|error| Error::Failed(format!("cannot use this device's key: {error}")))
    }

    fn keyring(&self) -> Result<Keyring, Error> {
        self.keyring_with(|_| false)
    }

    /// This device, and then those that it trusts.
    pub fn known_devices(&self) -> Result<Vec<DeviceRow>, Error> {
        let keyring = self.keyring()?;
        let own = Known { key: keyring.id(), name: self.settings.device.clone(), time: keyring.time };
        Ok([&own].into_iter().chain(&keyring.known).map(|known| DeviceRow::of(known, known.key == own.key)).collect())
    }

    /// Stops trusting the device of this name or fingerprint. What came from it stays.
    pub fn drop_device(&self, which: &str) -> Result<DeviceRow, Error> {
        let is_it =
            |it: &Known| it.name == which || (which.len() >= LEAST_PREFIX && it.key.fingerprint().starts_with(which));
        let mut found = Vec::new();
        self.keyring_with(|keyring| {
            found.extend(keyring.known.extract_if(.., |known| is_it(known)));
            found.len() == 1
        })?;
        match (&found[..], Bytes::from(which)) {
            ([only], _) => Ok(DeviceRow::of(only, false)),
            ([], which) => {
                Err(Error::Failed(format!("{which}: no trusted device has this name; see `stashfs devices`")))
            }
            (_, which) => Err(Error::Usage(format!("{which}: several devices have this name; give the fingerprint"))),
        }
    }

    /// Fails if any of these devices seems to work on another share. With `accept`, it is taken for ours from now on.
    fn check_shares(&self, dock: &Dock, authors: &[&Author], accept: bool) -> Result<(), Error> {
        if self.state().facts.share.label().is_none() && self.is_online() {
            let _ = self.remote.check();
        }
        let Some(ours) = self.state().facts.share.label() else { return Ok(()) };
        let labels = authors.iter().filter_map(|author| Some((author, author.share.as_ref()?)));
        for (author, theirs) in labels.filter(|(_, theirs)| !ours.resembles(theirs)) {
            let keyring = self.keyring_with(|keyring| {
                let is_new = accept && !keyring.shares.contains(theirs);
                keyring.shares.extend(is_new.then(|| theirs.clone()));
                is_new
            })?;
            if !keyring.shares.contains(theirs) {
                return Err(Error::Failed(format!(
                    "{}: {} pushed to it for the share {theirs}, and this mount is of {ours}; if those are one, add --any-share",
                    shown(&dock.path),
                    author.shown()
                )));
            }
        }
        Ok(())
    }
}
