//! A carrier: a directory of signed packs that devices exchange their work through.
//!
//! Each device writes only packs of its own, under a temporary name first, so there is nothing to
//! lock.

mod manifest;
pub mod pack;
mod read;
mod replica;
mod write;

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustc_hash::FxHashMap;

pub use self::manifest::Manifest;
use self::pack::{Flaw, Index, TRAILER, Trailer};
pub use self::pack::{Shot, is_sound_revision};
pub use self::read::Reader;
pub use self::replica::{Agreed, Replica, is_plain_name, is_plain_path, is_target};
pub use self::write::{Load, Source, Written};
use super::keyring::DeviceId;
use crate::remote::{self, Label, Remote};
use crate::types::{Bytes, Hash, Kind, Name, Stamp};

pub const DIR: &str = "stashfs-carrier";
const MOST_PACKS: usize = 65_536;
/// Of all the indexes together, unpacked.
const INDEXES_LIMIT: u64 = 2 << 30;
/// Most indexes come with the trailer, in one read.
const END: u64 = 16 << 10;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Remote(#[from] remote::Error),
    #[error(
        "{DIR}/{file} is damaged or forged: {cause}; delete that file, and push again from each device"
    )]
    Damaged { file: Name, cause: &'static str },
    #[error(
        "{DIR}/{file} has format {format}, and this stashfs reads up to {}; upgrade stashfs",
        pack::FORMAT
    )]
    Newer { file: Name, format: u32 },
    #[error("part of what {0} pushed is missing; push again from that device")]
    Incomplete(Bytes),
    #[error(
        "it is over the limit of {0}; run `stashfs push --compact` on each device, or use a new directory"
    )]
    TooLarge(&'static str),
    #[error(transparent)]
    Io(#[from] io::Error),
}

struct Pack {
    name: Name,
    stamp: Stamp,
    device: DeviceId,
    plain: u32,
    index: Index,
}

/// Where a chunk lies.
#[derive(Clone, Copy)]
struct Spot {
    pack: u32,
    offset: u64,
    length: u32,
    stored: u32,
}

/// A device that has finished a push.
pub struct Author {
    pub id: DeviceId,
    pub name: String,
    pub share: Option<Label>,
    pub manifest: Manifest,
    /// The packs that its records are in, oldest first. Empty if one of them is missing.
    chain: Vec<Arc<Pack>>,
}

/// What a carrier held when it was looked at.
pub struct Carrier {
    remote: Arc<Remote>,
    pub authors: Vec<Author>,
    packs: Vec<Arc<Pack>>,
    chunks: FxHashMap<Hash, Spot>,
    damaged: Vec<(Name, &'static str)>,
    /// Every file that is named as ours are. `None` if there is no directory for them yet.
    listing: Option<Listing>,
}

type Listing = Vec<(Name, Stamp)>;

fn pack_name(device: DeviceId, sequence: u64, ending: &str) -> Name {
    format!("{}-{sequence:08}.{ending}", device.fingerprint())
        .as_str()
        .into()
}

/// The fingerprint, sequence number and ending in a name that `pack_name` could have made.
fn parse_name(name: &Name) -> Option<(&str, u64, &str)> {
    let (fingerprint, rest) = str::from_utf8(name).ok()?.split_once('-')?;
    let (sequence, ending) = rest
        .split_once('.')
        .filter(|(_, ending)| matches!(*ending, "pack" | "part"))?;
    let is_hex =
        fingerprint.len() == 32 && fingerprint.bytes().all(|byte| byte.is_ascii_hexdigit());
    Some((
        fingerprint,
        sequence
            .parse()
            .ok()
            .filter(|sequence| is_hex && *sequence < 1 << 61)?,
        ending,
    ))
}

fn path_of(name: &Name) -> PathBuf {
    Path::new(DIR).join(name.as_path())
}

fn list(remote: &Remote) -> Result<Option<Listing>, Error> {
    let Some(entries) = remote.list(DIR.as_ref())? else {
        return Ok(None);
    };
    let ours = entries
        .into_iter()
        .filter(|(name, stat)| stat.kind == Kind::File && parse_name(name).is_some());
    let listing: Listing = ours.map(|(name, stat)| (name, stat.stamp)).collect();
    if listing.len() > MOST_PACKS {
        Err(Error::TooLarge("65,536 packs"))
    } else {
        Ok(Some(listing))
    }
}

fn read_range(remote: &Remote, name: &Name, range: Range<u64>) -> Result<Vec<u8>, Error> {
    let mut bytes = Vec::new();
    remote
        .read(&path_of(name), range, &mut |piece| bytes.write_all(piece))?
        .ok_or(remote::Error::Changed)?;
    Ok(bytes)
}

impl Pack {
    /// `room` is how long its index may be.
    fn read(remote: &Remote, name: &Name, stamp: Stamp, room: u64) -> Result<Self, Error> {
        let flawed = |flaw| match flaw {
            Flaw::Newer(format) => Error::Newer {
                file: name.clone(),
                format,
            },
            Flaw::Damaged(cause) => Error::Damaged {
                file: name.clone(),
                cause,
            },
        };
        let end = read_range(remote, name, stamp.size.saturating_sub(END)..stamp.size)?;
        let trailer = Trailer::parse(&end).map_err(flawed)?;
        if u64::from(trailer.plain) > room {
            return Err(Error::TooLarge("2 GiB of indexes"));
        }
        let before = stamp
            .size
            .checked_sub(TRAILER as u64 + u64::from(trailer.stored));
        let before = before
            .ok_or(Flaw::Damaged("it is cut short"))
            .map_err(flawed)?;
        let stored = match end.len().checked_sub(TRAILER + trailer.stored as usize) {
            Some(start) => end[start..end.len() - TRAILER].to_vec(),
            None => read_range(remote, name, before..before + u64::from(trailer.stored))?,
        };
        let index = trailer.open(&stored, before).map_err(flawed)?;
        if *name != pack_name(trailer.device, index.sequence, "pack") {
            return Err(flawed(Flaw::Damaged("it was not signed under this name")));
        }
        Ok(Self {
            name: name.clone(),
            stamp,
            device: trailer.device,
            plain: trailer.plain,
            index,
        })
    }
}

fn fold(chain: &[Arc<Pack>]) -> Manifest {
    let mut manifest = Manifest::default();
    chain
        .iter()
        .flat_map(|pack| &pack.index.records)
        .for_each(|record| manifest.take(record.clone()));
    manifest
}

impl Author {
    fn of(id: DeviceId, packs: &BTreeMap<u64, &Arc<Pack>>) -> Option<Self> {
        let newest = *packs.values().rfind(|pack| pack.index.last)?;
        let earlier = |pack: &&Arc<Pack>| packs.get(&pack.index.previous?).copied();
        let mut chain: Vec<_> = std::iter::successors(Some(newest), earlier)
            .cloned()
            .collect();
        chain.reverse();
        if chain[0].index.previous.is_some() {
            chain.clear();
        }
        let (name, share) = (newest.index.device.clone(), newest.index.share.clone());
        Some(Self {
            id,
            name,
            share,
            manifest: fold(&chain),
            chain,
        })
    }

    /// For a message.
    pub fn shown(&self) -> Bytes {
        self.name.as_str().into()
    }

    pub fn check(&self) -> Result<(), Error> {
        if self.chain.is_empty() {
            Err(Error::Incomplete(self.shown()))
        } else {
            Ok(())
        }
    }
}

impl Carrier {
    /// Reads the indexes that `earlier` lacks. If nothing has changed, that is the result.
    pub fn scan(remote: &Arc<Remote>, earlier: Option<&Arc<Self>>) -> Result<Arc<Self>, Error> {
        let attempt = || match (list(remote)?, earlier) {
            (listing, Some(earlier)) if listing == earlier.listing => Ok(earlier.clone()),
            (listing, _) => Self::read(remote, listing, earlier).map(Arc::new),
        };
        match attempt() {
            // Somebody has just compacted.
            Err(Error::Remote(remote::Error::Changed)) => attempt(),
            result => result,
        }
    }

    fn read(
        remote: &Arc<Remote>,
        listing: Option<Listing>,
        earlier: Option<&Arc<Self>>,
    ) -> Result<Self, Error> {
        let known: FxHashMap<_, _> = earlier
            .iter()
            .flat_map(|it| &it.packs)
            .map(|pack| (&pack.name, pack))
            .collect();
        let (mut packs, mut damaged, mut room) = (Vec::new(), Vec::new(), INDEXES_LIMIT);
        for (name, stamp) in listing
            .iter()
            .flatten()
            .filter(|(name, _)| name.ends_with(b".pack"))
        {
            let known = known
                .get(name)
                .filter(|pack| pack.stamp == *stamp)
                .map(|pack| Arc::clone(pack));
            match known.map_or_else(|| Pack::read(remote, name, *stamp, room).map(Arc::new), Ok) {
                Ok(pack) => {
                    room = room.saturating_sub(pack.plain.into());
                    packs.push(pack);
                }
                Err(Error::Damaged { file, cause }) => damaged.push((file, cause)),
                Err(error) => return Err(error),
            }
        }
        let (mut chunks, mut devices) =
            (FxHashMap::default(), BTreeMap::<_, BTreeMap<_, _>>::new());
        for (number, pack) in (0..).zip(&packs) {
            devices
                .entry(pack.device)
                .or_default()
                .insert(pack.index.sequence, pack);
            let mut offset = 0;
            for (hash, length, stored) in pack.index.chunks.iter().copied() {
                chunks.insert(
                    hash,
                    Spot {
                        pack: number,
                        offset,
                        length,
                        stored,
                    },
                );
                offset += u64::from(stored);
            }
        }
        let mut authors: Vec<_> = devices
            .iter()
            .filter_map(|(id, packs)| Author::of(*id, packs))
            .collect();
        authors.sort_by(|one, other| one.name.cmp(&other.name));
        Ok(Self {
            remote: remote.clone(),
            authors,
            packs,
            chunks,
            damaged,
            listing,
        })
    }

    /// Fails if the index of any pack could not be verified.
    pub fn check(&self) -> Result<(), Error> {
        self.damaged.first().map_or(Ok(()), |(file, cause)| {
            Err(Error::Damaged {
                file: file.clone(),
                cause,
            })
        })
    }

    pub fn author(&self, id: DeviceId) -> Option<&Author> {
        self.authors.iter().find(|author| author.id == id)
    }

    /// The chunks of a content that is here whole, whoever pushed it.
    pub fn content(&self, hash: &Hash) -> Option<&[Hash]> {
        let mut lists = self
            .authors
            .iter()
            .filter_map(|author| author.manifest.contents.get(hash));
        lists.find(|chunks| self.has_all(chunks)).map(Vec::as_slice)
    }

    pub fn has_all(&self, chunks: &[Hash]) -> bool {
        chunks.iter().all(|chunk| self.chunks.contains_key(chunk))
    }

    pub fn size_of(&self, chunks: &[Hash]) -> u64 {
        chunks
            .iter()
            .filter_map(|chunk| self.chunks.get(chunk))
            .map(|spot| u64::from(spot.length))
            .sum()
    }

    /// Contents that are read in this order take the fewest calls.
    pub fn position(&self, chunks: &[Hash]) -> Option<(u32, u64)> {
        self.chunks
            .get(chunks.first()?)
            .map(|spot| (spot.pack, spot.offset))
    }
}
