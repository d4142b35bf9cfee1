//! The log's records and their framing. A record holds whole nodes as they are after a change, so
//! applying one needs nothing but the records before it.

use std::io;

use serde::{Deserialize, Serialize};

use crate::cache::{FORMAT, Node, Place, newer_format};
use crate::history::{Event, Version};
use crate::remote::Memory;
use crate::types::{Bytes, Id, Name, Stamp, Time};

/// Never part of UTF-8, so a search for the next frame cannot stop inside a record's JSON.
const MARK: [u8; 2] = [0xf5, 0xfa];
/// Mark, CRC-32 of all that follows it, format, length.
const HEADER: usize = 12;
pub const SIZE_LIMIT: usize = 1 << 30;

#[derive(Debug, Serialize, Deserialize)]
pub struct Record {
    pub number: u64,
    pub time: Time,
    pub totals: Totals,
    /// Unchanged nodes that this file does not hold yet: the directories above the items, or at its
    /// start, all that is pending.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub context: Vec<Node>,
    /// Directories whose status file this record is the first to outdate.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub outdates: Vec<Id>,
    pub items: Vec<Item>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Totals {
    pub next_id: u64,
    /// Files known to be on the share.
    pub files: u64,
    pub cached_bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Item {
    Put(Box<Node>),
    Drop(Id),
    /// The directory's entries changed at the record's time.
    Touch(Id),
    /// The directory has no status file yet, and needs none: the log holds all its entries.
    Begun(Id),
    Version(Id, Version),
    Event(Event),
    #[serde(rename = "facts")]
    MountMetadata(MountMetadata),
    /// To be done in DIR right after the record is written, and again by recovery if the inode has
    /// not moved.
    Rename {
        from: Place,
        to: Place,
        inode: u64,
        exchange: bool,
    },
    /// Likewise: a file in `.stashfs/tmp` takes the place of the one with this seal, or of none.
    Install {
        file: Name,
        to: Place,
        over: Option<Stamp>,
    },
    /// Likewise: the file with this inode is removed, because an uncached one was renamed over it.
    Unlink {
        at: Place,
        inode: u64,
    },
}

impl Item {
    pub fn moves_a_file(&self) -> bool {
        matches!(
            self,
            Self::Rename { .. } | Self::Install { .. } | Self::Unlink { .. }
        )
    }
}

impl From<Node> for Item {
    fn from(node: Node) -> Self {
        Self::Put(Box::new(node))
    }
}

/// What is known about the cache as a whole.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct MountMetadata {
    /// Set while a daemon runs, and cleared by a stop that made everything durable.
    pub session: Option<String>,
    /// Marks this cache's temporary names on the share.
    pub mark: String,
    pub share: Memory,
    /// Power was lost: files that changed before this time, and differ from their record, may be
    /// torn.
    pub doubt_before: Option<Time>,
    /// With that, the time of the last record that survived. A later rename may have reached DIR
    /// without its record.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub doubt_since: Option<Time>,
    /// What the share lacks is sent to it, not taken as deleted.
    pub refilling: bool,
    /// Only what somebody asks for crosses the link.
    pub paused: bool,
    pub boot: Boot,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub setback: Option<Box<Setback>>,
    /// What the share lost before this time is no news.
    pub losses_accepted: Time,
}

/// Many files that the share lost, or turned back, at once.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Setback {
    /// All of them are at or below it.
    pub path: Bytes,
    /// The last moment at which the mount showed them as they were.
    pub before: Time,
    pub removed: u64,
    pub older: u64,
}

/// The start of the machine that the cache was last mounted after.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Boot {
    pub id: String,
    pub time: Time,
    /// A daemon has been killed since, so a file may have been opened without its node saying so.
    pub lost_uses: bool,
}

pub fn encode(record: &Record, out: &mut Vec<u8>) -> io::Result<()> {
    out.clear();
    out.extend(MARK.into_iter().chain([0; HEADER - MARK.len()]));
    serde_json::to_writer(&mut *out, record)?;
    let length = out.len() - HEADER;
    if length > SIZE_LIMIT {
        return Err(nix::Error::EFBIG.into());
    }
    out[6..8].copy_from_slice(&(FORMAT as u16).to_le_bytes());
    out[8..HEADER].copy_from_slice(&(length as u32).to_le_bytes());
    let crc = crc32fast::hash(&out[6..]);
    out[2..6].copy_from_slice(&crc.to_le_bytes());
    Ok(())
}

#[derive(Debug, Default, PartialEq)]
pub struct Scanned {
    /// Where the last good record ends.
    pub end: usize,
    /// Something unreadable lies before that.
    pub damaged: bool,
}

/// Hands over every good record of a log file.
pub fn scan(bytes: &[u8], mut each: impl FnMut(Record)) -> io::Result<Scanned> {
    let mut scanned = Scanned::default();
    let mut at = 0;
    // Damage could otherwise make every mark claim, and checksum, the whole rest of the file.
    let mut allowance = 8 * bytes.len();
    while at < bytes.len() {
        let Some((format, json)) = frame(&bytes[at..], &mut allowance) else {
            at += 1;
            continue;
        };
        if format > FORMAT {
            return Err(newer_format("its log", format));
        }
        if at != scanned.end {
            scanned.damaged = true;
        }
        at += HEADER + json.len();
        scanned.end = at;
        match serde_json::from_slice::<Record>(json) {
            Ok(record) if is_sound(&record) => each(record),
            _ => scanned.damaged = true,
        }
    }
    Ok(scanned)
}

fn frame<'a>(bytes: &'a [u8], allowance: &mut usize) -> Option<(u32, &'a [u8])> {
    let header = bytes.get(..HEADER).filter(|header| header[..2] == MARK)?;
    let word = |at: usize| {
        u32::from_le_bytes([header[at], header[at + 1], header[at + 2], header[at + 3]])
    };
    let length = word(8) as usize;
    if length > SIZE_LIMIT {
        return None;
    }
    let covered = bytes.get(6..HEADER + length)?;
    *allowance = allowance.checked_sub(length)?;
    let format = u16::from_le_bytes([header[6], header[7]]);
    if crc32fast::hash(covered) != word(2) {
        return None;
    }
    Some((format.into(), &covered[HEADER - 6..]))
}

fn is_sound(record: &Record) -> bool {
    let limit = crate::cache::ID_LIMIT;
    let sound = |item: &Item| match item {
        Item::Put(node) => node.is_sound(),
        Item::Rename { from, to, .. } => from.name.is_component() && to.name.is_component(),
        Item::Install { file, to, .. } => file.is_component() && to.name.is_component(),
        Item::Unlink { at, .. } => at.name.is_component(),
        _ => true,
    };
    record.number.max(record.totals.next_id) < limit
        && record.context.iter().all(Node::is_sound)
        && record.items.iter().all(sound)
}
