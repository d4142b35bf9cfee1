//! Which devices this one trusts, and which shares it takes for its own.

use std::io;

use super::carrier::Author;
use super::keyring::{Keyring, Trusted};
use super::{DeviceRow, Devices, Dock};
use crate::overlay::Error;
use crate::types::{Bytes, shown};

/// The shortest beginning of a fingerprint that names a device.
const LEAST_PREFIX: usize = 8;

impl Devices {
    /// The keyring after `change`, which says whether it is to be saved.
    pub(super) fn keyring_with(
        &self,
        change: impl FnOnce(&mut Keyring) -> bool,
    ) -> Result<Keyring, Error> {
        let dir = self.keyring_dir.lock();
        let open = || {
            let mut keyring = Keyring::open(&dir, self.fs.clock.now())?;
            if change(&mut keyring) {
                keyring.save()?;
                self.peer.reconsider();
            }
            io::Result::Ok(keyring)
        };
        open().map_err(|error| Error::Failed(format!("cannot use this device's key: {error}")))
    }

    pub(super) fn keyring(&self) -> Result<Keyring, Error> {
        self.keyring_with(|_| false)
    }

    /// This device, and then those that it trusts.
    pub fn known_devices(&self) -> Result<Vec<DeviceRow>, Error> {
        let keyring = self.keyring()?;
        let own = Trusted {
            key: keyring.id(),
            name: self.fs.settings.device.clone(),
            time: keyring.time,
        };
        Ok([&own]
            .into_iter()
            .chain(&keyring.known)
            .map(|known| DeviceRow::of(known, known.key == own.key))
            .collect())
    }

    /// Returns those that were not trusted before.
    pub(super) fn trust(&self, authors: &[&Author]) -> Result<Vec<DeviceRow>, Error> {
        let mut rows = Vec::new();
        self.keyring_with(|keyring| {
            for author in authors {
                if !keyring.trusts(author.id) {
                    let device = Trusted {
                        key: author.id,
                        name: author.name.clone(),
                        time: self.fs.clock.now(),
                    };
                    rows.push(DeviceRow::of(&device, false));
                    keyring.known.push(device);
                }
            }
            !rows.is_empty()
        })?;
        Ok(rows)
    }

    /// Stops trusting the device of this name or fingerprint. What came from it stays.
    pub fn drop_device(&self, which: &str) -> Result<DeviceRow, Error> {
        let is_it = |it: &Trusted| {
            it.name == which
                || (which.len() >= LEAST_PREFIX && it.key.fingerprint().starts_with(which))
        };
        let mut found = Vec::new();
        self.keyring_with(|keyring| {
            found.extend(keyring.known.extract_if(.., |known| is_it(known)));
            found.len() == 1
        })?;
        match (&found[..], Bytes::from(which)) {
            ([only], _) => Ok(DeviceRow::of(only, false)),
            ([], which) => Err(Error::Failed(format!(
                "{which}: no trusted device has this name; see `stashfs devices`"
            ))),
            (_, which) => Err(Error::Usage(format!(
                "{which}: several devices have this name; give the fingerprint"
            ))),
        }
    }

    /// Fails if any of these devices seems to work on another share. With `accept`, it is taken for
    /// ours from now on.
    pub(super) fn check_shares(
        &self,
        dock: &Dock,
        authors: &[&Author],
        accept: bool,
    ) -> Result<(), Error> {
        if self.fs.state().metadata().share.label().is_none() && self.fs.remote.is_online() {
            let _ = self.fs.remote.check();
        }
        let Some(ours) = self.fs.state().metadata().share.label() else {
            return Ok(());
        };
        let labels = authors
            .iter()
            .filter_map(|author| Some((author, author.share.as_ref()?)));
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
