//! Reading content from a carrier. Every chunk is verified.

use std::io::{self, Write};
use std::ops::Range;

use super::{Carrier, Error, Spot, read_range};
use crate::history::chunk::{Packed, Packer};
use crate::remote::Remote;
use crate::types::Hash;

const LEAST_AHEAD: u64 = 64 << 10;
const MOST_AHEAD: u64 = 8 << 20;

pub struct Reader<'a> {
    carrier: &'a Carrier,
    remote: &'a Remote,
    packer: Packer,
    /// A pack, an offset in it, and the bytes from there.
    window: (u32, u64, Vec<u8>),
}

impl<'a> Reader<'a> {
    pub fn new(carrier: &'a Carrier) -> Self {
        Self::through(carrier, &carrier.remote)
    }

    /// `remote` is another way to the same carrier.
    pub fn through(carrier: &'a Carrier, remote: &'a Remote) -> Self {
        Self {
            carrier,
            remote,
            packer: Packer::default(),
            window: (u32::MAX, 0, Vec::new()),
        }
    }

    fn spot(&self, hash: &Hash) -> Result<Spot, Error> {
        self.carrier
            .chunks
            .get(hash)
            .copied()
            .ok_or_else(|| Error::Incomplete("another device".into()))
    }

    pub(super) fn chunk(&mut self, hash: &Hash) -> Result<Vec<u8>, Error> {
        let spot = self.spot(hash)?;
        let (file, end) = (
            &self.carrier.packs[spot.pack as usize].name,
            spot.offset + u64::from(spot.stored),
        );
        let (pack, start, held) = (self.window.0, self.window.1, self.window.2.len() as u64);
        if pack != spot.pack || spot.offset < start || end > start + held {
            // Reading on where the last read ended takes more each time.
            let goes_on = pack == spot.pack && (start..=start + held).contains(&spot.offset);
            let ahead = if goes_on {
                (4 * held).min(MOST_AHEAD)
            } else {
                LEAST_AHEAD
            };
            self.window = (
                spot.pack,
                spot.offset,
                read_range(self.remote, file, spot.offset..end + ahead)?,
            );
        }
        let data = self
            .window
            .2
            .get((spot.offset - self.window.1) as usize..(end - self.window.1) as usize);
        let plain = data.and_then(|data| {
            self.packer
                .unpack(Packed::of(*hash, spot.length, data.into()))
                .ok()
        });
        plain.ok_or_else(|| Error::Damaged {
            file: file.clone(),
            cause: "a chunk does not match its hash",
        })
    }

    /// Writes out a whole content, and fails if it is not what its hash says.
    pub fn copy(&mut self, hash: &Hash, chunks: &[Hash], out: &mut dyn Write) -> Result<(), Error> {
        let mut hasher = blake3::Hasher::new();
        for chunk in chunks {
            let plain = self.chunk(chunk)?;
            hasher.update(&plain);
            out.write_all(&plain)?;
        }
        if Hash::from(hasher.finalize()) != *hash {
            return Err(io::Error::other(
                "a file in it does not match its hash; use a new directory",
            )
            .into());
        }
        Ok(())
    }

    pub fn range(&mut self, chunks: &[Hash], range: Range<u64>) -> Result<Vec<u8>, Error> {
        let (mut bytes, mut start) = (Vec::new(), 0);
        for chunk in chunks {
            let end = start + u64::from(self.spot(chunk)?.length);
            if start >= range.end {
                break;
            } else if end > range.start {
                let wanted = range.start.saturating_sub(start) as usize
                    ..(range.end.min(end) - start) as usize;
                bytes.extend_from_slice(&self.chunk(chunk)?[wanted]);
            }
            start = end;
        }
        Ok(bytes)
    }
}
