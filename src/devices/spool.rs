//! The content that a pull needs. What is new to this device is read and verified before anything
//! changes.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};

use nix::errno::Errno;
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};

use super::carrier::{self, Author, Carrier, Reader};
use crate::overlay::Overlay;
use crate::types::Hash;

pub struct Spool<'a> {
    fs: &'a Overlay,
    carrier: &'a Carrier,
    /// The verified contents, end to end.
    file: Mutex<File>,
    /// Offset and length.
    contents: FxHashMap<Hash, (u64, u64)>,
}

impl<'a> Spool<'a> {
    /// Reads the content of every version that history does not know yet, except those in
    /// `skipped`.
    pub fn fill(
        fs: &'a Overlay,
        carrier: &'a Carrier,
        authors: &[&Author],
        skipped: &FxHashSet<Hash>,
        stop: &dyn Fn() -> bool,
    ) -> Result<Self, carrier::Error> {
        fs.store.flush_notes()?;
        let mut wanted = BTreeMap::new();
        for author in authors {
            author.check()?;
            let manifest = &author.manifest;
            for version in manifest.versions.values() {
                let is_offered =
                    |hash: &Hash| manifest.contents.contains_key(hash) && !skipped.contains(hash);
                let Some(hash) = version.hash.filter(is_offered) else {
                    continue;
                };
                if fs
                    .store
                    .history
                    .version(version.id)
                    .map_err(io::Error::from)?
                    .is_some()
                {
                    continue;
                }
                match carrier.content(&hash) {
                    Some(chunks) => _ = wanted.insert((carrier.position(chunks), hash), chunks),
                    None if manifest
                        .versions
                        .values()
                        .any(|later| later.parents.contains(&version.id)) => {}
                    None => return Err(carrier::Error::Incomplete(author.shown())),
                }
            }
        }
        let size = wanted.values().fold(0, |sum: u64, chunks| {
            sum.saturating_add(carrier.size_of(chunks))
        });
        if size > fs.space.disk_free()? / 2 {
            return Err(io::Error::from(Errno::ENOSPC).into());
        }
        let mut file = tempfile::tempfile_in(fs.store.home.scratch())?;
        let mut contents = FxHashMap::default();
        let mut reader = Reader::new(carrier);
        for ((_, hash), chunks) in wanted {
            if stop() || fs.store.is_stopped() {
                return Err(io::Error::from(Errno::EINTR).into());
            }
            contents.insert(hash, (file.stream_position()?, carrier.size_of(chunks)));
            reader.copy(&hash, chunks, &mut file)?;
        }
        Ok(Self {
            fs,
            carrier,
            file: file.into(),
            contents,
        })
    }

    pub fn verified(&self) -> impl Iterator<Item = &Hash> {
        self.contents.keys()
    }

    pub fn has_verified(&self, hash: &Hash) -> bool {
        self.contents.contains_key(hash)
    }

    /// Whether it is on the carrier or on this device.
    pub fn has(&self, hash: &Hash) -> bool {
        self.has_verified(hash)
            || self.carrier.content(hash).is_some()
            || self.fs.store.content(hash, None).is_ok()
    }

    /// Fails if the content is not what its hash says.
    pub fn copy(&self, hash: &Hash, out: &mut dyn Write) -> io::Result<()> {
        if let Some((offset, length)) = self.contents.get(hash) {
            let mut file = self.file.lock();
            file.seek(SeekFrom::Start(*offset))?;
            return io::copy(&mut Read::take(&*file, *length), out).map(drop);
        }
        if let Some(chunks) = self.carrier.content(hash) {
            return Reader::new(self.carrier)
                .copy(hash, chunks, out)
                .map_err(|error| io::Error::other(error.to_string()));
        }
        let mut copy = tempfile::spooled_tempfile_in(1 << 20, self.fs.store.home.scratch());
        self.fs.store.copy_content(hash, &mut copy)?;
        copy.rewind()?;
        if Hash::from(blake3::Hasher::new().update_reader(&mut copy)?.finalize()) != *hash {
            return Err(io::Error::other(
                "this device's copy of its content is damaged; see `stashfs check`",
            ));
        }
        copy.rewind()?;
        io::copy(&mut copy, out).map(drop)
    }
}
