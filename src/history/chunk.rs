//! One chunk as it is stored: compressed if that helps, and verified when unpacked.

use std::io::{self, Read};

use fastcdc::v2020::FastCDC;
use rusqlite::Row;
use zstd::bulk::{Compressor, Decompressor};

use super::Error;
use crate::types::Hash;

/// FastCDC's bounds. An edit costs about one chunk; smaller ones would waste more on rows and
/// compress worse.
pub const SMALLEST: usize = 4 << 10;
const AVERAGE: usize = 16 << 10;
const LARGEST: usize = 64 << 10;

/// The format's limit on a chunk, which keeps a damaged size from asking for all memory.
pub const LIMIT: u32 = 1 << 20;
const LEVEL: i32 = 3;
const RAW: i64 = 0;
const ZSTD: i64 = 1;

/// Cuts a stream into chunks.
pub struct Cutter<'a> {
    source: &'a mut dyn Read,
    window: Vec<u8>,
    ended: bool,
    /// How many times larger its chunks are than history's.
    scale: usize,
    /// The last chunk that filled the window. The same bytes give the same cut, so a long run of
    /// zeros or of any short pattern is neither scanned nor hashed again.
    repeat: Option<(Hash, Vec<u8>)>,
}

impl<'a> Cutter<'a> {
    pub fn new(source: &'a mut dyn Read) -> Self {
        Self {
            source,
            window: Vec::with_capacity(LARGEST),
            ended: false,
            scale: 1,
            repeat: None,
        }
    }

    /// A carrier lists every chunk in memory, so there a very large file gets larger ones.
    pub fn for_carrier(source: &'a mut dyn Read, size: u64) -> Self {
        Self {
            scale: if size < 64 << 20 {
                1
            } else {
                LIMIT as usize / LARGEST
            },
            ..Self::new(source)
        }
    }

    pub fn cut(&mut self) -> io::Result<Option<(Hash, Vec<u8>)>> {
        let [smallest, average, largest] =
            [SMALLEST, AVERAGE, LARGEST].map(|bound| bound * self.scale);
        let room = largest - self.window.len();
        if !self.ended {
            let read = (&mut self.source)
                .take(room as u64)
                .read_to_end(&mut self.window)?;
            self.ended = read < room;
        }
        if self
            .repeat
            .as_ref()
            .is_some_and(|(_, plain)| *plain == self.window)
        {
            self.window.clear();
            return Ok(self.repeat.clone());
        }
        let Some(chunk) = FastCDC::new(&self.window, smallest, average, largest).next() else {
            return Ok(None);
        };
        let plain = self.window[..chunk.length].to_vec();
        self.window.drain(..chunk.length);
        let hash = Hash::of(&plain);
        if plain.len() == largest {
            self.repeat = Some((hash, plain.clone()));
        }
        Ok(Some((hash, plain)))
    }
}

pub struct Packed {
    pub hash: Hash,
    pub size: u32,
    pub codec: i64,
    pub data: Vec<u8>,
}

impl Packed {
    /// `data` is compressed if it is shorter than `size`.
    pub fn of(hash: Hash, size: u32, data: Vec<u8>) -> Self {
        Self {
            hash,
            size,
            codec: if data.len() < size as usize {
                ZSTD
            } else {
                RAW
            },
            data,
        }
    }

    /// Reads a row that begins with `hash, size, codec, data`.
    pub fn of_row(row: &Row) -> rusqlite::Result<Self> {
        Ok(Self {
            hash: Hash(row.get(0)?),
            size: row.get(1)?,
            codec: row.get(2)?,
            data: row.get(3)?,
        })
    }
}

/// What a piece remembers of its chunk's hash, so that a damaged reference cannot lead to other
/// content.
pub fn seal(hash: &Hash) -> i32 {
    i32::from_be_bytes(std::array::from_fn(|byte| hash.0[byte]))
}

/// zstd's contexts, made at first use and kept for a run of chunks.
#[derive(Default)]
pub struct Packer {
    compressor: Option<Compressor<'static>>,
    decompressor: Option<Decompressor<'static>>,
}

impl Packer {
    pub fn pack(&mut self, hash: Hash, plain: &[u8]) -> Packed {
        let (codec, data) = match self.compress(plain) {
            Ok(data) if data.len() < plain.len() => (ZSTD, data),
            _ => (RAW, plain.to_vec()),
        };
        Packed {
            hash,
            size: plain.len() as u32,
            codec,
            data,
        }
    }

    fn compress(&mut self, plain: &[u8]) -> io::Result<Vec<u8>> {
        match &mut self.compressor {
            Some(compressor) => compressor.compress(plain),
            none => none.insert(Compressor::new(LEVEL)?).compress(plain),
        }
    }

    pub fn unpack(
        &mut self,
        Packed {
            hash,
            size,
            codec,
            data,
        }: Packed,
    ) -> Result<Vec<u8>, Error> {
        let plain = match codec {
            RAW => Some(data),
            ZSTD if size <= LIMIT => self
                .decompressor
                .get_or_insert_default()
                .decompress(&data, size as usize)
                .ok(),
            _ => None,
        };
        plain
            .filter(|plain| plain.len() == size as usize && Hash::of(plain) == hash)
            .ok_or_else(|| Error::damaged(format!("chunk {hash:.16} does not match its hash")))
    }
}
