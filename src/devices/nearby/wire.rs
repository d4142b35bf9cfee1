//! What two devices say inside TLS. `docs/carrier-format.md` describes it.
//!
//! A message is any number of data frames and then one that ends it. The caller sends requests, and
//! gets one message for each, in order.

use std::io::{self, Read, Write};
use std::ops::Range;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::devices::carrier::is_plain_path;
use crate::history::chunk;
use crate::remote::Label;
use crate::types::{Bytes, Hash};

/// The most that one frame holds, and that one `Read` asks for.
pub const PIECE: usize = 256 << 10;
/// So many requests are sent before their answers are read.
pub const WINDOW: usize = 64;
/// Of a message that is JSON.
const JSON_LIMIT: usize = 1 << 20;

const DATA: u8 = b'd';
const END: u8 = b'e';
/// Ends a message that says no, whatever data it has had.
const REFUSED: u8 = b'r';

/// Each side's first message.
#[derive(Debug, Serialize, Deserialize)]
pub struct Hello {
    pub share: Option<Label>,
    /// Where it listens.
    pub port: u16,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    /// The caller has something new to offer, or has won or lost the share.
    Poke {
        has_share: bool,
    },
    /// Answered by the pack that follows this one, or by nothing if there is no news.
    Pack {
        after: Option<u64>,
    },
    /// Answered by a pack with the replica of a path on the share, and perhaps those of its entries.
    Look {
        path: Bytes,
        with_entries: bool,
    },
    /// Answered by a [`Chunk`] for each that a carrier would cut.
    Chunks {
        of: ContentRef,
    },
    Read {
        of: ContentRef,
        range: Range<u64>,
    },
}

/// A content that the other device has told of.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ContentRef {
    pub hash: Hash,
    pub size: u64,
    /// The path of its replica, if it is not in the offer.
    pub path: Option<Bytes>,
}

impl Request {
    /// Whether it is safe to act on.
    pub fn is_sound(&self) -> bool {
        let is_sound = |source: &ContentRef| source.path.as_ref().is_none_or(is_plain_path);
        match self {
            Self::Poke { .. } | Self::Pack { .. } => true,
            Self::Look { path, .. } => is_plain_path(path),
            Self::Chunks { of } => is_sound(of),
            Self::Read { of, range } => {
                let length = range.end.checked_sub(range.start);
                is_sound(of) && range.end < 1 << 62 && length.is_some_and(|it| it <= PIECE as u64)
            }
        }
    }
}

/// A part of a content.
#[derive(Clone, Debug, PartialEq)]
pub struct Chunk {
    pub hash: Hash,
    pub range: Range<u64>,
}

impl Chunk {
    /// Its hash and its length.
    const ENCODED: usize = 36;

    pub fn encode(hash: Hash, length: usize) -> Vec<u8> {
        [&hash.0[..], &(length as u32).to_le_bytes()].concat()
    }

    /// The longest list that a content of this size can have.
    pub fn list_limit(size: u64) -> usize {
        (size as usize / chunk::SMALLEST + 1) * Self::ENCODED
    }

    /// Fails unless the chunks add up to `size`.
    pub fn decode_list(mut bytes: &[u8], size: u64) -> io::Result<Vec<Self>> {
        let mut chunks = Vec::new();
        let mut end = 0;
        while let Some((hash, rest)) = bytes.split_first_chunk()
            && let Some((length, rest)) = rest.split_first_chunk()
            && let length @ 1..=chunk::LIMIT = u32::from_le_bytes(*length)
        {
            let range = end..end + u64::from(length);
            end = range.end;
            chunks.push(Self {
                hash: Hash(*hash),
                range,
            });
            bytes = rest;
        }
        if bytes.is_empty() && end == size {
            Ok(chunks)
        } else {
            Err(garbled("a list of chunks does not fit its file"))
        }
    }
}

/// The parts of a range that can be asked for.
pub fn pieces(range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let end = range.end;
    range
        .step_by(PIECE)
        .map(move |start| start..end.min(start + PIECE as u64))
}

pub fn garbled(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what)
}

pub fn mismatch() -> io::Error {
    garbled("a file from it does not match its hash; run `stashfs check` there")
}

/// Both ends of a connection.
pub trait Wire: Read + Write {
    /// A frame is about to be sent or awaited.
    fn begin_frame(&mut self) {}

    fn send_frame(&mut self, tag: u8, payload: &[u8]) -> io::Result<()> {
        self.begin_frame();
        let length = (payload.len() as u32).to_le_bytes();
        self.write_all(&[&[tag], &length[..], payload].concat())?;
        self.flush()
    }

    /// A part of a message.
    fn send_data(&mut self, data: &[u8]) -> io::Result<()> {
        data.chunks(PIECE)
            .try_for_each(|piece| self.send_frame(DATA, piece))
    }

    /// A whole message, or the rest of one.
    fn send(&mut self, data: &[u8]) -> io::Result<()> {
        let (first, last) = data.split_at(data.len().saturating_sub(PIECE));
        self.send_data(first)?;
        self.send_frame(END, last)
    }

    fn send_json(&mut self, message: &impl Serialize) -> io::Result<()> {
        self.send(&serde_json::to_vec(message)?)
    }

    fn refuse(&mut self) -> io::Result<()> {
        self.send_frame(REFUSED, &[])
    }

    /// A message of at most `limit` bytes. `None` for a refusal.
    fn receive(&mut self, limit: usize) -> io::Result<Option<Vec<u8>>> {
        let mut message = Vec::new();
        loop {
            self.begin_frame();
            let mut header = [0; 5];
            self.read_exact(&mut header)?;
            let [tag, length @ ..] = header;
            let length = u32::from_le_bytes(length) as usize;
            let start = message.len();
            if ![DATA, END, REFUSED].contains(&tag) || length > PIECE.min(limit - start) {
                return Err(garbled("a message is malformed, or over its limit"));
            }
            message.resize(start + length, 0);
            self.read_exact(&mut message[start..])?;
            match tag {
                END => return Ok(Some(message)),
                REFUSED => return Ok(None),
                _ => {}
            }
        }
    }

    fn receive_json<T: DeserializeOwned>(&mut self) -> io::Result<Option<T>> {
        let parse = |json: Vec<u8>| serde_json::from_slice(&json);
        let message = self.receive(JSON_LIMIT)?.map(parse).transpose();
        message.map_err(|_| garbled("a message is malformed"))
    }

    /// `None` if the other device no longer has the content.
    fn chunks_of(&mut self, source: &ContentRef) -> io::Result<Option<Vec<Chunk>>> {
        self.send_json(&Request::Chunks { of: source.clone() })?;
        let list = self.receive(Chunk::list_limit(source.size))?;
        list.map(|list| Chunk::decode_list(&list, source.size))
            .transpose()
    }

    fn ask_for(&mut self, source: &ContentRef, range: &Range<u64>) -> io::Result<()> {
        self.send_json(&Request::Read {
            of: source.clone(),
            range: range.clone(),
        })
    }

    /// The answer to a `Read` of this range.
    fn receive_range(&mut self, range: &Range<u64>) -> io::Result<Option<Vec<u8>>> {
        let length = (range.end - range.start) as usize;
        match self.receive(length)? {
            Some(bytes) if bytes.len() < length => Err(garbled("a part of a file is cut short")),
            answer => Ok(answer),
        }
    }
}

#[cfg(any(test, fuzzing))]
impl Wire for io::Cursor<Vec<u8>> {}

#[cfg(test)]
mod tests {
    use std::io::Cursor;

    use super::*;

    #[test]
    fn a_message_arrives_whole_unless_it_is_refused_or_over_its_limit() {
        let long = vec![7; 2 * PIECE + 1];
        let mut wire = Cursor::new(Vec::new());
        wire.send(&long).unwrap();
        wire.send_data(b"never mind").unwrap();
        wire.refuse().unwrap();
        wire.send(&long).unwrap();
        wire.set_position(0);
        assert_eq!(wire.receive(long.len()).unwrap().as_ref(), Some(&long));
        assert_eq!(wire.receive(100).unwrap(), None);
        let error = wire.receive(long.len() - 1).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::InvalidData);
    }

    #[test]
    fn a_list_of_chunks_must_add_up() {
        let hash = Hash::of(b"a");
        let list = [Chunk::encode(hash, 3), Chunk::encode(hash, 4)].concat();
        assert_eq!(Chunk::decode_list(&list, 7).unwrap()[1].range, 3..7);
        assert!(Chunk::decode_list(&list, 8).is_err());
        assert!(Chunk::decode_list(&list[..40], 3).is_err());
        assert!(Chunk::decode_list(&Chunk::encode(hash, 0), 0).is_err());
    }

    #[test]
    fn a_request_stays_below_the_root_and_within_a_piece() {
        let read = |path: &str, range| Request::Read {
            of: ContentRef {
                hash: Hash::of(b""),
                size: 0,
                path: Some(path.into()),
            },
            range,
        };
        assert!(read("a/b", 0..PIECE as u64).is_sound());
        let backwards = Range { start: 2, end: 1 };
        for bad in [
            read("../a", 0..1),
            read(".stashfs/devices", 0..1),
            read("a", 0..PIECE as u64 + 1),
            read("a", backwards),
        ] {
            assert!(!bad.is_sound(), "{bad:?}");
        }
    }
}
