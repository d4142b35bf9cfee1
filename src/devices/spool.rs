//! The content that a pull needs. What is new to this device is read and verified before anything
//! changes.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::PathBuf;

use nix::errno::Errno;
use rustc_hash::{FxHashMap, FxHashSet};

use super::carrier::{self, Author, Carrier, Reader};
use crate::cache::Scratch;
use crate::overlay::Overlay;
use crate::types::Hash;

pub struct Spool<'a> {
    fs: &'a Overlay,
    carrier: Option<&'a Carrier>,
    verified: FxHashMap<Hash, Span>,
    /// Holds what was read from the carrier, end to end.
    _scratch: Option<Scratch>,
}

/// Where a verified content lies.
struct Span {
    file: PathBuf,
    offset: u64,
    length: u64,
}

impl<'a> Spool<'a> {
    /// It has only what is on this device already.
    pub fn empty(fs: &'a Overlay) -> Self {
        Self {
            fs,
            carrier: None,
            verified: FxHashMap::default(),
            _scratch: None,
        }
    }

    /// Adds a file whose content has been verified.
    pub fn add(&mut self, hash: Hash, file: PathBuf, length: u64) {
        let offset = 0;
        self.verified.insert(
            hash,
            Span {
                file,
                offset,
                length,
            },
        );
    }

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
        let mut scratch = fs.store.scratch()?;
        let file = fs.store.home.scratch().join(scratch.name().as_path());
        let mut verified = FxHashMap::default();
        let mut reader = Reader::new(carrier);
        for ((_, hash), chunks) in wanted {
            if stop() || fs.store.is_stopped() {
                return Err(io::Error::from(Errno::EINTR).into());
            }
            let span = Span {
                file: file.clone(),
                offset: scratch.file.stream_position()?,
                length: carrier.size_of(chunks),
            };
            verified.insert(hash, span);
            reader.copy(&hash, chunks, &mut scratch.file)?;
        }
        Ok(Self {
            fs,
            carrier: Some(carrier),
            verified,
            _scratch: Some(scratch),
        })
    }

    pub fn verified(&self) -> impl Iterator<Item = &Hash> {
        self.verified.keys()
    }

    pub fn has_verified(&self, hash: &Hash) -> bool {
        self.verified.contains_key(hash)
    }

    /// Whether it is on the carrier or on this device.
    pub fn has(&self, hash: &Hash) -> bool {
        self.has_verified(hash)
            || self.carrier.is_some_and(|it| it.content(hash).is_some())
            || self.fs.store.content(hash, None).is_ok()
    }

    /// Fails if the content is not what its hash says.
    pub fn copy(&self, hash: &Hash, out: &mut impl Write) -> io::Result<()> {
        if let Some(span) = self.verified.get(hash) {
            let mut file = File::open(&span.file)?;
            file.seek(SeekFrom::Start(span.offset))?;
            return io::copy(&mut file.take(span.length), out).map(drop);
        }
        if let Some(carrier) = self.carrier
            && let Some(chunks) = carrier.content(hash)
        {
            return Reader::new(carrier)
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
