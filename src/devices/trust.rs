//! Which devices this one trusts, and which shares it takes for its own.

use std::io;

use super::carrier::Author;
use super::keyring::{DeviceId, Keyring, Trusted};
use super::{DeviceRow, Devices, Dock};
use crate::overlay::Error;
use crate::remote::Label;
use crate::types::Bytes;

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

    /// Takes keys and names, and returns those that were not trusted before.
    pub(super) fn trust<'a>(
        &self,
        devices: impl IntoIterator<Item = (DeviceId, &'a str)>,
    ) -> Result<Vec<DeviceRow>, Error> {
        let mut rows = Vec::new();
        self.keyring_with(|keyring| {
            for (key, name) in devices {
                if !keyring.trusts(key) {
                    let device = Trusted {
                        key,
                        name: name.into(),
                        time: self.fs.clock.now(),
                    };
                    rows.push(DeviceRow::of(&device, false));
                    keyring.known.push(device);
                }
            }
            !rows.is_empty()
        })?;
        self.reconsider()?;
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
        self.reconsider()?;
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

    /// With `accept`, their name for a share is taken for ours from now on.
    pub(super) fn is_our_share(
        &self,
        ours: &Label,
        theirs: &Label,
        accept: bool,
    ) -> Result<bool, Error> {
        if ours.resembles(theirs) {
            return Ok(true);
        }
        let keyring = self.keyring_with(|keyring| {
            let is_new = accept && !keyring.shares.contains(theirs);
            if is_new {
                keyring.shares.push(theirs.clone());
            }
            is_new
        })?;
        Ok(keyring.shares.contains(theirs))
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
        for (author, theirs) in labels {
            if !self.is_our_share(&ours, theirs, accept)? {
                return Err(Error::Failed(format!(
                    "{}: {} pushed to it for the share {theirs}, and this mount is of {ours}; if those are one, add --any-share",
                    dock.shown(),
                    author.shown()
                )));
            }
        }
        Ok(())
    }
}
