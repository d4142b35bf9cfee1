//! Adding this device's packs to a carrier, and compacting them.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use nix::errno::Errno;
use rustc_hash::FxHashSet;

use super::pack::{Index, Record};
use super::{Carrier, DIR, Error, Manifest, Pack, Reader, fold, pack_name, parse_name, path_of};
use crate::devices::keyring::Keyring;
use crate::history::chunk::{Cutter, Packer};
use crate::remote::{self, Birth, Label, Meta, Open, Upload};
use crate::types::{Hash, Kind, Name};

/// A pack ends at about this size, far below what FAT allows, or with this many items in its index.
const PACK_BYTES: u64 = 256 << 20;
const PACK_ITEMS: usize = 100_000;
/// When a device's last packs are this many, and all below this size, they are written again as
/// one.
const MOST_SMALL: usize = 32;
const SMALL: u64 = 1 << 20;

pub type Source<'a> =
    &'a dyn Fn(&Hash, &mut dyn FnMut(u64, &mut dyn Read) -> io::Result<()>) -> io::Result<()>;

/// What a device wants the carrier to hold.
pub struct Load<'a> {
    pub keyring: &'a Keyring,
    pub device: &'a str,
    pub share: Option<Label>,
    /// Without its contents.
    pub manifest: Manifest,
    pub contents: BTreeSet<Hash>,
    /// Hands over a content's size and bytes. `ENODATA` if it is not here.
    pub source: Source<'a>,
    /// Drop all that this device pushed and nobody needs any more.
    pub compact: bool,
    /// Write a pack even if there is nothing to say, so that the device can be met.
    pub announce: bool,
    pub scratch: &'a Path,
    pub stop: &'a dyn Fn() -> bool,
}

#[derive(Default)]
pub struct Written {
    pub bytes: u64,
    /// Contents that neither this device nor the carrier has.
    pub lacking: BTreeSet<Hash>,
}

struct Writer<'a> {
    carrier: &'a Carrier,
    load: &'a Load<'a>,
    reader: Reader<'a>,
    packer: Packer,
    /// Chunks that will be on the carrier when the push is over.
    present: FxHashSet<Hash>,
    file: File,
    index: Index,
    items: usize,
    written: Written,
}

impl Carrier {
    pub fn push(&self, mut load: Load) -> Result<Written, Error> {
        let (id, mut manifest) = (load.keyring.id(), std::mem::take(&mut load.manifest));
        let fingerprint = id.fingerprint();
        let own = |name: &Name| {
            parse_name(name)
                .filter(|it| it.0 == fingerprint)
                .map(|it| it.1)
        };
        let names: Vec<&Name> = self
            .listing
            .iter()
            .flatten()
            .map(|(name, _)| name)
            .filter(|it| own(it).is_some())
            .collect();
        let chain = self.author(id).map_or(&[][..], |author| &author.chain);
        let is_broken = self.damaged.iter().any(|(name, _)| own(name).is_some());
        let anew = load.compact || is_broken || (chain.is_empty() && self.author(id).is_some());
        let (kept, tail) = chain.split_at(if anew { 0 } else { worth_keeping(chain) });
        let (parts, packs): (Vec<&Name>, Vec<&Name>) =
            names.iter().partition(|name| name.ends_with(b".part"));
        let doomed: BTreeSet<&Name> = if anew {
            packs.into_iter().collect()
        } else {
            tail.iter().map(|it| &it.name).collect()
        };
        parts.into_iter().try_for_each(|name| self.remove(name))?;

        let staying = self
            .packs
            .iter()
            .filter(|pack| !doomed.contains(&pack.name));
        let index = Index {
            device: load.device.into(),
            share: load.share.clone(),
            sequence: names
                .into_iter()
                .filter_map(own)
                .max()
                .map_or(1, |last| last + 1),
            previous: kept.last().map(|pack| pack.index.sequence),
            ..Index::default()
        };
        let mut writer = Writer {
            carrier: self,
            load: &load,
            reader: Reader::new(self),
            packer: Packer::default(),
            present: staying
                .flat_map(|pack| &pack.index.chunks)
                .map(|chunk| chunk.0)
                .collect(),
            file: tempfile::tempfile_in(load.scratch)?,
            index,
            items: 0,
            written: Written::default(),
        };
        for hash in &load.contents {
            match writer.add_content(hash)? {
                Some(chunks) => drop(manifest.contents.insert(*hash, chunks)),
                None => _ = writer.written.lacking.insert(*hash),
            }
        }
        // Other devices left out the chunks that were in our packs.
        let others = self
            .authors
            .iter()
            .filter(|author| author.id != id && !doomed.is_empty());
        for chunks in others.flat_map(|author| author.manifest.contents.values()) {
            writer.carry_over(chunks)?;
        }
        manifest
            .since(&fold(kept))
            .try_for_each(|record| writer.add_record(record))?;
        let renamed = kept.last().is_some_and(|last| {
            (&*last.index.device, &last.index.share) != (load.device, &load.share)
        });
        let is_news = writer.items > 0 || writer.written.bytes > 0 || renamed || !doomed.is_empty();
        if is_news || (load.announce && kept.is_empty()) {
            writer.finish_pack(true)?;
        }
        doomed.into_iter().try_for_each(|name| self.remove(name))?;
        Ok(writer.written)
    }

    fn remove(&self, name: &Name) -> Result<(), Error> {
        match self.remote.remove(&path_of(name), Kind::File) {
            Err(remote::Error::Refused(Errno::ENOENT)) => Ok(()),
            removed => Ok(removed?),
        }
    }
}

/// How many of a chain's packs stay as they are.
fn worth_keeping(chain: &[Arc<Pack>]) -> usize {
    let large = chain.iter().rposition(|pack| pack.stamp.size >= SMALL);
    let kept = large.map_or(0, |at| {
        at + 1
            + chain[at..]
                .iter()
                .take_while(|pack| !pack.index.last)
                .count()
    });
    if chain.len() >= kept + MOST_SMALL {
        kept
    } else {
        chain.len()
    }
}

impl Writer<'_> {
    fn add_content(&mut self, hash: &Hash) -> Result<Option<Vec<Hash>>, Error> {
        if let Some(chunks) = self.carrier.content(hash)
            && self.carry_over(chunks)?
        {
            return Ok(Some(chunks.into()));
        }
        let (mut chunks, mut whole, mut failure) = (Vec::new(), blake3::Hasher::new(), None);
        let read = (self.load.source)(hash, &mut |size, source| {
            let mut cutter = Cutter::for_carrier(source, size);
            while let Some((chunk, plain)) = cutter.cut()?.filter(|_| failure.is_none()) {
                whole.update(&plain);
                chunks.push(chunk);
                failure = self.add_chunk(chunk, &plain).err();
            }
            Ok(())
        });
        failure.map_or(Ok(()), Err)?;
        Ok((read.is_ok() && Hash::from(whole.finalize()) == *hash).then_some(chunks))
    }

    /// Copies the chunks that are only in packs about to go. False if one of them is damaged or
    /// missing.
    fn carry_over(&mut self, chunks: &[Hash]) -> Result<bool, Error> {
        for hash in chunks {
            if !self.present.contains(hash) {
                match self.reader.chunk(hash) {
                    Err(Error::Damaged { .. } | Error::Incomplete(_)) => return Ok(false),
                    plain => self.add_chunk(*hash, &plain?)?,
                }
            }
        }
        Ok(true)
    }

    fn add_chunk(&mut self, hash: Hash, plain: &[u8]) -> Result<(), Error> {
        if (self.load.stop)() {
            return Err(io::Error::from(Errno::EINTR).into());
        }
        if self.present.insert(hash) {
            self.make_room(1)?;
            let packed = self.packer.pack(hash, plain);
            self.file.write_all(&packed.data)?;
            self.index
                .chunks
                .push((hash, packed.size, packed.data.len() as u32));
        }
        Ok(())
    }

    fn add_record(&mut self, record: Record) -> Result<(), Error> {
        self.make_room(if let Record::Content(_, chunks) = &record {
            1 + chunks.len()
        } else {
            1
        })?;
        self.index.records.push(record);
        Ok(())
    }

    fn make_room(&mut self, items: usize) -> Result<(), Error> {
        if self.items >= PACK_ITEMS || self.file.stream_position()? >= PACK_BYTES {
            self.finish_pack(false)?;
        }
        self.items += items;
        Ok(())
    }

    fn finish_pack(&mut self, last: bool) -> Result<(), Error> {
        self.index.last = last;
        self.file.write_all(&self.index.seal(self.load.keyring)?)?;
        let (remote, size) = (&self.carrier.remote, self.file.stream_position()?);
        // Whoever can reach the directory that the user chose can use it.
        let mode = remote
            .stat("".as_ref())?
            .map_or(0o700, |stat| stat.mode & 0o3777 | 0o700);
        if self.carrier.listing.is_none()
            && remote.mkdir(DIR.as_ref(), Birth::exactly(mode)).is_ok()
        {
            let _ = remote.set_meta(
                DIR.as_ref(),
                &Meta {
                    mode: Some(mode),
                    ..Meta::default()
                },
            );
        }
        let [part, pack] = ["part", "pack"]
            .map(|it| path_of(&pack_name(self.load.keyring.id(), self.index.sequence, it)));
        let meta = Meta {
            mode: Some(mode & 0o644),
            ..Meta::default()
        };
        let source = &mut |offset, buffer: &mut [u8]| self.file.read_exact_at(buffer, offset);
        let upload = Upload {
            path: &part,
            open: Open::New,
            size,
            meta,
            like: None,
            guard: None,
            source,
            synced: &mut drop,
        };
        remote
            .write(upload)
            .inspect_err(|_| drop(remote.remove(&part, Kind::File)))?;
        remote.rename(&part, &pack, false)?;
        self.written.bytes += size;
        self.file.set_len(0).and_then(|()| self.file.rewind())?;
        (self.index.chunks, self.index.records, self.items) = (Vec::new(), Vec::new(), 0);
        (self.index.previous, self.index.sequence) =
            (Some(self.index.sequence), self.index.sequence + 1);
        Ok(())
    }
}
