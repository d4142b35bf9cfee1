//! Files' contents, stored as lists of shared chunks.

use std::io::Read;

use rusqlite::{Connection, OptionalExtension, params};
use rustc_hash::FxHashSet;

use super::chunk::{self, Cutter, Packed, Packer};
use super::{Error, History, drafts};
use crate::types::Hash;

/// The chunks handled in one hold of the lock: about 1 MiB, and at most 4.
pub const BATCH: usize = 64;

/// The disk space that a draft leaves free, so that it can be removed again.
const ROOM_TO_DISCARD: u64 = 2 << 20;

/// A chunk on its way in.
struct Cut {
    start: i64,
    hash: Hash,
    plain: Vec<u8>,
    /// Set where the store had no sound copy.
    packed: Option<Packed>,
}

impl History {
    /// Stores all that `source` gives, in constant memory. Storing content again mends it.
    pub fn store(&self, source: &mut dyn Read) -> Result<Hash, Error> {
        self.sweep();
        let mut draft = None;
        let result = self.store_as(&mut draft, source);
        if let Some(draft) = draft {
            self.abandoned.lock().push(draft);
            self.sweep();
        }
        if result.is_ok() {
            self.database.keep_reserve();
        }
        result
    }

    /// `draft` is the committed row of `contents` that has no hash, for as long as there is one.
    fn store_as(&self, draft: &mut Option<i64>, source: &mut dyn Read) -> Result<Hash, Error> {
        let mut chunks = Cutter::new(source);
        let mut whole = blake3::Hasher::new();
        let mut packer = Packer::default();
        loop {
            let mut cuts = Vec::new();
            while cuts.len() < BATCH
                && let Some((hash, plain)) = chunks.cut()?
            {
                let start = whole.count().cast_signed();
                whole.update(&plain);
                cuts.push(Cut {
                    start,
                    hash,
                    plain,
                    packed: None,
                });
            }
            self.pack_new(&mut cuts, &mut packer)?;
            let last = if cuts.len() < BATCH {
                Some(Hash::from(whole.finalize()))
            } else {
                None
            };
            let new: usize = cuts
                .iter()
                .flat_map(|cut| &cut.packed)
                .map(|packed| packed.data.len())
                .sum();
            if new > 0 {
                self.database
                    .check_room(new as u64, if last.is_some() { 0 } else { ROOM_TO_DISCARD })?;
            }
            *draft = self.database.write(|db| {
                let content = match *draft {
                    Some(content) => content,
                    None => db
                        .prepare_cached("INSERT INTO contents (size) VALUES (0)")?
                        .insert([])?,
                };
                for cut in cuts {
                    add_piece(db, content, cut, &mut packer)?;
                }
                let Some(hash) = last else {
                    return Ok(Some(content));
                };
                // The new list of chunks replaces an old one, which may be damaged.
                let old = drafts::unlink(db, &hash)?;
                let mut finish =
                    db.prepare_cached("UPDATE contents SET hash = ?, size = ? WHERE id = ?")?;
                finish.execute(params![hash.0, whole.count().cast_signed(), content])?;
                self.arrivals.lock().add(hash);
                let old_is_gone = drafts::discard_some(db, old.as_slice(), BATCH)? == 1;
                Ok(if old_is_gone { None } else { old })
            })?;
            if let Some(hash) = last {
                return Ok(hash);
            }
        }
    }

    /// Compresses outside the lock. A stored copy is verified before it is relied on: the caller is
    /// about to let go of a good one.
    fn pack_new(&self, cuts: &mut [Cut], packer: &mut Packer) -> Result<(), Error> {
        let mut seen = FxHashSet::default();
        let distinct: Vec<_> = cuts
            .iter_mut()
            .filter(|cut| seen.insert(cut.hash))
            .collect();
        let stored: Vec<_> = self.database.read(|db| {
            let mut select =
                db.prepare_cached("SELECT hash, size, codec, data FROM chunks WHERE hash = ?")?;
            let mut find = |hash: Hash| {
                select
                    .query_row([hash.0], |row| Ok(Packed::of_row(row).ok()))
                    .optional()
            };
            distinct.iter().map(|cut| find(cut.hash)).collect()
        })?;
        for (cut, stored) in distinct.into_iter().zip(stored) {
            let is_sound = stored
                .flatten()
                .is_some_and(|stored| packer.unpack(stored).is_ok_and(|plain| plain == cut.plain));
            if !is_sound {
                cut.packed = Some(packer.pack(cut.hash, &cut.plain));
            }
        }
        Ok(())
    }

    /// Whether this content is stored whole.
    pub fn has(&self, hash: &Hash) -> Result<bool, Error> {
        self.database.read(|db| {
            db.prepare_cached("SELECT 1 FROM contents WHERE hash = ?")?
                .exists([hash.0])
        })
    }

    /// Reads and verifies only the chunks that the range touches. The result is short only at the
    /// end.
    pub fn read_at(&self, hash: &Hash, offset: u64, len: usize) -> Result<Vec<u8>, Error> {
        let wanted_end = offset.saturating_add(len as u64);
        let mut bytes = Vec::new();
        let mut packer = Packer::default();
        let broken = || Error::damaged(format!("content {hash:.16} lacks a chunk"));
        loop {
            let mut at = offset + bytes.len() as u64;
            let (size, pieces) = self
                .database
                .read(|db| pieces(db, hash, at, wanted_end))?
                .ok_or(Error::Missing)?;
            let end = wanted_end.min(size);
            if at < end && pieces.is_empty() {
                return Err(broken());
            }
            for (
                index,
                Piece {
                    start,
                    seal,
                    packed,
                },
            ) in pieces.into_iter().enumerate()
            {
                if seal != chunk::seal(&packed.hash) || (index > 0 && start != at) {
                    return Err(broken());
                }
                let plain = packer.unpack(packed)?;
                let skip = at
                    .checked_sub(start)
                    .filter(|skip| *skip < plain.len() as u64)
                    .ok_or_else(broken)?;
                let count = (plain.len() as u64 - skip).min(end - at);
                bytes.extend_from_slice(&plain[skip as usize..][..count as usize]);
                at += count;
            }
            if at >= end {
                return Ok(bytes);
            }
        }
    }
}

struct Piece {
    start: u64,
    seal: i32,
    packed: Packed,
}

/// The content's size, and the first batch of the pieces that cover `from..to`.
fn pieces(
    db: &Connection,
    hash: &Hash,
    from: u64,
    to: u64,
) -> rusqlite::Result<Option<(u64, Vec<Piece>)>> {
    let mut select = db.prepare_cached("SELECT id, size FROM contents WHERE hash = ?")?;
    let found = select
        .query_row([hash.0], |row| {
            Ok((row.get::<_, i64>(0)?, row.get::<_, i64>(1)?))
        })
        .optional()?;
    let Some((content, size)) = found else {
        return Ok(None);
    };
    let size = size.max(0).cast_unsigned();
    let to = to.min(size);
    if from >= to {
        return Ok(Some((size, Vec::new())));
    }
    let mut select = db.prepare_cached(
        "SELECT hash, size, codec, data, start, seal FROM pieces CROSS JOIN chunks ON chunks.id = chunk
         WHERE content = ?1 AND start < ?3
           AND start >= (SELECT max(start) FROM pieces WHERE content = ?1 AND start <= ?2)
         ORDER BY start",
    )?;
    let rows = select.query_map([content, from.cast_signed(), to.cast_signed()], |row| {
        Ok(Piece {
            start: row.get::<_, i64>(4)?.cast_unsigned(),
            seal: row.get(5)?,
            packed: Packed::of_row(row)?,
        })
    })?;
    Ok(Some((size, rows.take(BATCH).collect::<Result<_, _>>()?)))
}

fn add_piece(db: &Connection, content: i64, cut: Cut, packer: &mut Packer) -> rusqlite::Result<()> {
    let mut select = db.prepare_cached("SELECT id FROM chunks WHERE hash = ?")?;
    let chunk: i64 = match (
        select
            .query_row([cut.hash.0], |row| row.get(0))
            .optional()?,
        cut.packed,
    ) {
        (Some(chunk), None) => chunk,
        (chunk, packed) => {
            // Race: a chunk that `pack_new` found may have been freed since.
            let Packed {
                hash,
                size,
                codec,
                data,
            } = packed.unwrap_or_else(|| packer.pack(cut.hash, &cut.plain));
            let mut insert =
                db.prepare_cached("INSERT OR REPLACE INTO chunks VALUES (?, ?, ?, ?, ?)")?;
            insert.insert(params![chunk, hash.0, size, codec, data])?
        }
    };
    let mut insert = db.prepare_cached("INSERT INTO pieces VALUES (?, ?, ?, ?)")?;
    insert
        .execute(params![content, cut.start, chunk, chunk::seal(&cut.hash)])
        .map(drop)
}

/// The stored content that follows `last` in the order of hashes, with its size.
pub fn next_after(db: &Connection, last: Option<Hash>) -> rusqlite::Result<Option<(Hash, u64)>> {
    let last = last.as_ref().map_or(&[][..], |last| &last.0);
    db.prepare_cached("SELECT hash, size FROM contents WHERE hash > ? ORDER BY hash LIMIT 1")?
        .query_row([last], |row| {
            Ok((
                Hash(row.get(0)?),
                row.get::<_, i64>(1)?.max(0).cast_unsigned(),
            ))
        })
        .optional()
}
