//! One file of a carrier: chunks, an index, and a trailer that signs it. `docs/carrier-format.md`
//! describes it.

use std::io::{self, Read};

use ed25519_dalek::{Signature, Signer, VerifyingKey};
use serde::{Deserialize, Serialize};

use super::replica::{Replica, SIZE_LIMIT, is_plain_path, is_target};
use crate::devices::keyring::{DeviceId, Keyring};
use crate::devices::legacy::Change;
use crate::devices::model::{Known, Revision, RevisionId, Value};
use crate::history::{Version, chunk};
use crate::remote::Label;
use crate::types::{Bytes, Hash, Time};

pub const FORMAT: u32 = 2;
const MAGIC: &[u8; 8] = b"stashpak";
/// Key, signature, the index's stored and plain lengths, format and magic. Every format ends in the
/// last two.
pub const TRAILER: usize = 32 + 64 + 4 + 4 + 4 + 8;
pub const INDEX_LIMIT: u32 = 256 << 20;
const TEXT_LIMIT: usize = 255;
const MOST_PARENTS: usize = 16;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Index {
    pub device: String,
    pub share: Option<Label>,
    pub sequence: u64,
    /// The pack whose records these follow. Without one, they stand alone.
    pub previous: Option<u64>,
    /// It ends a push. Records count only once such a pack follows them.
    pub last: bool,
    /// Hash, length and stored length, in the order in which they lie. One that is stored shorter
    /// is compressed.
    pub chunks: Vec<(Hash, u32, u32)>,
    pub records: Vec<Record>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Record {
    Revision(Box<Known>),
    NoRevision(RevisionId),
    /// Format 1 has these in place of revisions.
    Change(Box<Change>),
    NoChange(u64),
    Version(Version),
    /// A file's hash, and those of its chunks.
    Content(Hash, Vec<Hash>),
    Replica(Replica),
    NoReplica(Bytes),
    Shot(Shot),
    NoShot(Shot),
}

/// A file as a snapshot shows it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Shot {
    pub snapshot: String,
    pub time: Time,
    pub path: Bytes,
    pub hash: Hash,
}

#[derive(Debug, PartialEq)]
pub enum Flaw {
    Newer(u32),
    Damaged(&'static str),
}

pub struct Trailer {
    pub device: DeviceId,
    signature: Signature,
    pub stored: u32,
    pub plain: u32,
    format: u32,
}

fn signed_text(format: u32, plain: u32, stored: &[u8]) -> Vec<u8> {
    [
        &MAGIC[..],
        &format.to_le_bytes(),
        &plain.to_le_bytes(),
        &Hash::of(stored).0,
    ]
    .concat()
}

impl Trailer {
    /// Reads the end of a pack.
    pub fn parse(end: &[u8]) -> Result<Self, Flaw> {
        const CUT: Flaw = Flaw::Damaged("it is cut short, or is not a pack");
        let (rest, format) = end
            .strip_suffix(MAGIC)
            .and_then(<[u8]>::split_last_chunk)
            .ok_or(CUT)?;
        let format = u32::from_le_bytes(*format);
        match format {
            1..=FORMAT => {}
            0 => return Err(CUT),
            newer => return Err(Flaw::Newer(newer)),
        }
        let (rest, plain) = rest.split_last_chunk().ok_or(CUT)?;
        let (rest, stored) = rest.split_last_chunk().ok_or(CUT)?;
        let (rest, signature) = rest.split_last_chunk().ok_or(CUT)?;
        let (stored, plain) = (u32::from_le_bytes(*stored), u32::from_le_bytes(*plain));
        if stored.max(plain) > INDEX_LIMIT {
            return Err(Flaw::Damaged("its index is over the limit of 256 MiB"));
        }
        let device = DeviceId(Hash(*rest.last_chunk().ok_or(CUT)?));
        Ok(Self {
            device,
            signature: Signature::from_bytes(signature),
            stored,
            plain,
            format,
        })
    }

    /// Checks the signature, and only then unpacks the index. `before` is the number of bytes in
    /// front of it.
    pub fn open(&self, stored: &[u8], before: u64) -> Result<Index, Flaw> {
        let key = VerifyingKey::from_bytes(&self.device.0.0);
        if key
            .and_then(|key| {
                key.verify_strict(
                    &signed_text(self.format, self.plain, stored),
                    &self.signature,
                )
            })
            .is_err()
        {
            return Err(Flaw::Damaged("its signature does not match"));
        }
        let mut plain = Vec::new();
        let unpacked = zstd::Decoder::new(stored)
            .and_then(|it| it.take(self.plain.into()).read_to_end(&mut plain));
        let index = unpacked.ok().and_then(|_| Index::parse(&plain));
        let fits = |index: &Index| {
            index
                .chunks
                .iter()
                .map(|chunk| u64::from(chunk.2))
                .sum::<u64>()
                == before
        };
        index.filter(fits).ok_or(Flaw::Damaged(
            "its index is malformed, or names a path that is not allowed",
        ))
    }
}

/// What follows a pack's chunks, given its index as JSON.
pub fn seal(json: &[u8], keyring: &Keyring) -> io::Result<Vec<u8>> {
    let signer = keyring.signer();
    let plain = u32::try_from(json.len())
        .ok()
        .filter(|length| *length <= INDEX_LIMIT)
        .ok_or(nix::Error::EFBIG)?;
    let stored = zstd::bulk::compress(json, 3)?;
    let signature = signer.sign(&signed_text(FORMAT, plain, &stored)).to_bytes();
    let numbers = [stored.len() as u32, plain, FORMAT]
        .map(u32::to_le_bytes)
        .concat();
    Ok([
        &stored[..],
        signer.verifying_key().as_bytes(),
        &signature,
        &numbers,
        MAGIC,
    ]
    .concat())
}

impl Index {
    /// The end of a pack that has this index.
    pub fn seal(&self, keyring: &Keyring) -> io::Result<Vec<u8>> {
        seal(&serde_json::to_vec(self)?, keyring)
    }

    /// The signer and the index of a whole pack.
    pub fn open(pack: &[u8]) -> Result<(DeviceId, Self), Flaw> {
        let trailer = Trailer::parse(pack)?;
        let end = pack.len() - TRAILER;
        let start = end.checked_sub(trailer.stored as usize);
        let start = start.ok_or(Flaw::Damaged("it is cut short"))?;
        Ok((
            trailer.device,
            trailer.open(&pack[start..end], start as u64)?,
        ))
    }

    pub fn parse(json: &[u8]) -> Option<Self> {
        serde_json::from_slice(json).ok().filter(Self::is_sound)
    }

    fn is_sound(&self) -> bool {
        let is_sound = |record: &Record| match record {
            Record::Revision(known) => is_sound_revision(&known.revision),
            Record::Change(change) => change.is_sound(),
            Record::Version(it) => {
                is_text(&it.device) && it.parents.len() <= MOST_PARENTS && it.size < SIZE_LIMIT
            }
            Record::Replica(replica) => replica.is_sound(),
            Record::Shot(shot) => is_text(&shot.snapshot) && is_plain_path(&shot.path),
            Record::NoRevision(_)
            | Record::NoChange(_)
            | Record::Content(..)
            | Record::NoReplica(_)
            | Record::NoShot(_) => true,
        };
        is_text(&self.device)
            && self.sequence < 1 << 62
            && self
                .previous
                .is_none_or(|previous| previous < self.sequence)
            && self.chunks.iter().all(|(_, length, stored)| {
                (1..=*length).contains(stored) && *length <= chunk::LIMIT
            })
            && self.records.iter().all(is_sound)
    }
}

fn is_text(text: &str) -> bool {
    text.len() <= TEXT_LIMIT && !text.contains(char::is_control)
}

/// Whether one from a carrier is safe to act on.
pub fn is_sound_revision(revision: &Revision) -> bool {
    let is_sound_value = match &revision.value {
        Value::File(file) => file.size < SIZE_LIMIT,
        Value::Symlink { target } => is_target(target),
        Value::Dir { .. } | Value::Absent => true,
    };
    let mut paths = revision.moved_to.iter().chain([&revision.path]);
    is_sound_value
        && paths.all(|path| !path.is_empty() && is_plain_path(path))
        && revision.parents.len() <= MOST_PARENTS
        && revision.author.as_deref().is_none_or(is_text)
}
