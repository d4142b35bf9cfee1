//! `pull`: taking in what other devices pushed. All that is needed is read and verified before anything changes.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::Path;

use nix::errno::Errno;
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};

use super::{DeviceRow, Dock, Pulled, Renamed};
use crate::history::carrier::{self, Author, Carrier, Manifest, Reader};
use crate::history::{Known, Shelf};
use crate::overlay::snapshots::unreadable;
use crate::overlay::sync::Watch;
use crate::overlay::{Error, Overlay, Problem};
use crate::replaylog::{Supply, Taken};
use crate::types::{Hash, shown};

#[derive(Clone, Copy, Default)]
pub struct PullFlags {
    pub trust: bool,
    pub any_share: bool,
}

/// Content from a carrier that has been verified, end to end in one file.
pub struct Spool<'a> {
    fs: &'a Overlay,
    carrier: &'a Carrier,
    file: Mutex<File>,
    /// Offset and length.
    contents: FxHashMap<Hash, (u64, u64)>,
}

impl Supply for Spool<'_> {
    fn has(&self, hash: &Hash) -> bool {
        self.contents.contains_key(hash) || self.carrier.content(hash).is_some() || self.fs.content(hash, None).is_ok()
    }

    fn copy(&self, hash: &Hash, out: &mut dyn Write) -> io::Result<()> {
        if let Some((offset, length)) = self.contents.get(hash) {
            let mut file = self.file.lock();
            file.seek(SeekFrom::Start(*offset))?;
            return io::copy(&mut Read::take(&*file, *length), out).map(drop);
        }
        match self.carrier.content(hash) {
            Some(chunks) => {
                Reader::new(self.carrier).copy(hash, chunks, out).map_err(|error| io::Error::other(error.to_string()))
            }
            None => {
                let (mut hasher, mut both) =
                    (blake3::Hasher::new(), tempfile::spooled_tempfile_in(1 << 20, self.fs.home.scratch()));
                self.fs.copy_content(hash, &mut both).and_then(|()| both.rewind())?;
                if Hash::from(hasher.update_reader(&mut both)?.finalize()) != *hash {
                    return Err(io::Error::other("this device's copy of its content is damaged; see `stashfs check`"));
                }
                both.rewind().and_then(|()| io::copy(&mut both, out)).map(drop)
            }
        }
    }
}

impl Overlay {
    pub fn pull(&self, dock: Dock, flags: PullFlags, watch: Watch) -> Result<Pulled, Error> {
        self.watched(watch, move |overlay, control| {
            let carrier = dock.scan(None)?;
            overlay.pull_from(&dock, &carrier, flags, None, &|| control.is_given_up())
        })
    }

    /// `verified` is given where nobody asked for this pull, and remembers what need not be read again.
    pub(super) fn pull_from(
        &self,
        dock: &Dock,
        carrier: &Carrier,
        flags: PullFlags,
        verified: Option<&mut FxHashSet<Hash>>,
        stop: &dyn Fn() -> bool,
    ) -> Result<Pulled, Error> {
        if self.settings.read_only {
            return Err(Error::Failed("the mount is read-only, so nothing can be taken in; mount without `ro`".into()));
        }
        carrier.check().map_err(|error| dock.failed(error))?;
        let keyring = self.keyring()?;
        let others = carrier.authors.iter().filter(|author| author.id != keyring.id());
        let (authors, strangers): (Vec<_>, Vec<_>) =
            others.partition(|author| flags.trust || keyring.trusts(author.id));
        self.check_shares(dock, &authors, flags.any_share)?;
        let mut pulled = Pulled::default();
        let spool = self.spool(dock, carrier, &authors, verified.as_deref(), stop)?;
        match verified {
            Some(verified) => verified.extend(spool.contents.keys()),
            None => {
                let verify = |author: &&Author| self.verify_replicas(carrier, &author.manifest, stop);
                authors.iter().try_for_each(verify).map_err(|error| dock.failed(error))?;
                for author in &authors {
                    pulled.cached +=
                        self.take_replicas(carrier, &author.manifest, stop).map_err(|error| dock.failed(error))?;
                }
                self.make_versions().map_err(unreadable)?;
            }
        }
        self.keyring_with(|keyring| {
            for author in &authors {
                if !keyring.trusts(author.id) && flags.trust {
                    let known = Known { key: author.id, name: author.name.clone(), time: self.clock.now() };
                    pulled.trusted.push(DeviceRow::of(&known, false));
                    keyring.known.push(known);
                }
            }
            !pulled.trusted.is_empty()
        })?;
        let offers: Vec<_> = authors.iter().map(|author| (&author.manifest, &*author.name)).collect();
        let pulled = self.take_in_all(Shelf::Share, &offers, &spool, pulled)?;
        if strangers.is_empty() {
            return Ok(pulled);
        }
        let named = |author: &&Author| format!("{} (fingerprint {})", author.shown(), author.id.fingerprint());
        Err(Error::Failed(format!(
            "{}: nothing was taken from what this device has not met: {}; compare with `stashfs devices` there, and then pull again with --trust",
            shown(&dock.path),
            strangers.iter().map(named).collect::<Vec<_>>().join(", ")
        )))
    }

    /// Reads the content of every version that history does not know yet.
    pub(super) fn spool<'a>(
        &'a self,
        dock: &Dock,
        carrier: &'a Carrier,
        authors: &[&Author],
        verified: Option<&FxHashSet<Hash>>,
        stop: &dyn Fn() -> bool,
    ) -> Result<Spool<'a>, Error> {
        self.flush_notes().map_err(unreadable)?;
        let mut wanted = std::collections::BTreeMap::new();
        for author in authors {
            author.check().map_err(|error| dock.failed(error))?;
            let Manifest { changes, versions, contents, .. } = &author.manifest;
            let heads: FxHashSet<_> = changes.values().filter(|it| it.is_alive()).filter_map(|it| it.version).collect();
            for version in versions.values() {
                let is_new = |hash: &Hash| contents.contains_key(hash) && verified.is_none_or(|it| !it.contains(hash));
                let Some(hash) = version.hash.filter(is_new) else { continue };
                match carrier.content(&hash) {
                    _ if self.history.version(version.id).map_err(unreadable)?.is_some() => {}
                    Some(chunks) => drop(wanted.insert((carrier.position(chunks), hash), chunks)),
                    None if heads.contains(&version.id) => {
                        return Err(dock.failed(carrier::Error::Incomplete(author.shown())));
                    }
                    None => {}
                }
            }
        }
        let read = || {
            let size = wanted.values().fold(0, |sum: u64, chunks| sum.saturating_add(carrier.size_of(chunks)));
            if size > self.disk_free()? / 2 {
                return Err(io::Error::from(Errno::ENOSPC).into());
            }
            let (mut file, mut contents) = (tempfile::tempfile_in(self.home.scratch())?, FxHashMap::default());
            let mut reader = Reader::new(carrier);
            for ((_, hash), chunks) in wanted {
                if stop() || self.is_stopped() {
                    return Err(io::Error::from(Errno::EINTR).into());
                }
                contents.insert(hash, (file.stream_position()?, carrier.size_of(chunks)));
                reader.copy(&hash, chunks, &mut file)?;
            }
            Ok(Spool { fs: self, carrier, file: file.into(), contents })
        };
        read().map_err(|error: carrier::Error| dock.failed(error))
    }

    pub(super) fn take_in_all(
        &self,
        shelf: Shelf,
        offers: &[(&Manifest, &str)],
        spool: &Spool,
        pulled: Pulled,
    ) -> Result<Pulled, Error> {
        let (mut taken, top) = (Taken::default(), self.state().tree.path(shelf.anchor()));
        let take = || {
            let mut exchange = self.exchange(shelf)?;
            exchange.take_stock(&[])?;
            offers.iter().try_for_each(|(offer, device)| exchange.take_in(offer, device, spool, &mut taken))
        };
        let done = (!offers.is_empty()).then(take).transpose();
        self.decided(&top)?;
        done.map_err(|error| {
            Error::Failed(format!("{}; what was taken in so far stays, so try again", Error::at(&top, error)))
        })?;
        let (status, row) = (self.status(), |path: &Path| path.into());
        Ok(Pulled {
            changes: taken.changed,
            merged: taken.merged,
            renamed: taken.aside.iter().map(|path| Renamed { path: row(path) }).collect(),
            held: taken.held.into_iter().map(|(path, error)| Problem { path: row(&top.join(path)), error }).collect(),
            conflicts: status.conflicts,
            problems: status.problems,
            ..pulled
        })
    }
}
