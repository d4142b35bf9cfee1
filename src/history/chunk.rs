//! One chunk as it is stored: compressed if that helps, and verified when unpacked.

use std::io;

use rusqlite::Row;
use zstd::bulk::{Compressor, Decompressor};

use super::Error;
use crate::types::Hash;

/// FastCDC's bounds. An edit costs about one chunk; smaller ones would waste more on rows and compress worse.
pub const SMALLEST: usize = 4 << 10;
pub const AVERAGE: usize = 16 << 10;
pub const LARGEST: usize = 64 << 10;

/// The format's limit on a chunk, which keeps a damaged size from asking for all memory.
const LIMIT: u32 = 1 << 20;
const LEVEL: i32 = 3;
const RAW: i64 = 0;
const ZSTD: i64 = 1;

pub struct Packed {
    pub hash: Hash,
    pub size: u32,
    pub codec: i64,
    pub data: Vec<u8>,
}

impl Packed {
    /// Reads a row that begins with `hash, size, codec, data`.
    pub fn of_row(row: &Row) -> rusqlite::Result<Self> {
        Ok(Self { hash: Hash(row.get(0)?), size: row.get(1)?, codec: row.get(2)?, data: row.get(3)? })
    }
}

/// What a piece remembers of its chunk's hash, so that a damaged reference cannot lead to other content.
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
        Packed { hash, size: plain.len() as u32, codec, data }
    }

    fn compress(&mut self, plain: &[u8]) -> io::Result<Vec<u8>> {
        match &mut self.compressor {
            Some(compressor) => compressor.compress(plain),
            none => none.insert(Compressor::new(LEVEL)?).compress(plain),
        }
    }

    pub fn unpack(&mut self, Packed { hash, size, codec, data }: Packed) -> Result<Vec<u8>, Error> {
        let plain = match codec {
            RAW => Some(data),
            ZSTD if size <= LIMIT => self.decompressor.get_or_insert_default().decompress(&data, size as usize).ok(),
            _ => None,
        };
        plain
            .filter(|plain| plain.len() == size as usize && Hash::of(plain) == hash)
            .ok_or_else(|| Error::damaged(format!("chunk {hash:.16} does not match its hash")))
    }
}
