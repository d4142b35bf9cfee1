//! Asking neighbours for what they have cached of the share.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::link::Outgoing;
use super::neighbour::{Failure, Neighbour, Standing};
use super::network::Network;
use super::offer::{PACK_LIMIT, Received};
use super::wire::{Chunk, ContentRef, Request, WINDOW, Wire, mismatch, pieces};
use crate::devices::carrier::Manifest;
use crate::devices::exchange::{self, believe_listed, locate, note_arrival_in};
use crate::overlay::NearbyCopy;
use crate::types::{Bytes, Hash, Kind, Stamp};

/// How long a read waits for a frame while the share could be asked instead.
const PATIENCE: Duration = Duration::from_secs(1);

const REMEMBERED_LISTS: usize = 4;

/// The chunks of the large files that were last read from a neighbour.
#[derive(Default)]
pub struct ChunkLists(Mutex<VecDeque<(Hash, Arc<ChunkList>)>>);

/// Reads of the file wait at its lock, so that the neighbour cuts it once.
type ChunkList = Mutex<Option<Arc<[Chunk]>>>;

impl ChunkLists {
    fn of(&self, hash: Hash) -> Arc<ChunkList> {
        let mut lists = self.0.lock();
        if let Some((_, list)) = lists.iter().find(|(known, _)| *known == hash) {
            return list.clone();
        }
        let list = Arc::<ChunkList>::default();
        lists.push_front((hash, list.clone()));
        lists.truncate(REMEMBERED_LISTS);
        list
    }
}

/// A file of the share in a neighbour's cache.
struct CachedThere {
    network: Arc<Network>,
    neighbour: Arc<Neighbour>,
    source: ContentRef,
    stamp: Stamp,
}

impl Network {
    fn read_from<T>(
        &self,
        neighbour: &Neighbour,
        talk: impl FnOnce(&mut Outgoing) -> io::Result<Option<T>>,
    ) -> Option<T> {
        let fs = self.fs();
        let patience = if fs.remote.is_online() {
            PATIENCE
        } else {
            fs.settings.timeout
        };
        // A read that was waiting its turn does not try one that has failed meanwhile.
        if neighbour.standing() != Standing::Paired {
            return None;
        }
        let talk = |link: &mut Outgoing| talk(link).map_err(Failure::Link);
        self.call(neighbour, &neighbour.reads, patience, talk)
            .ok()?
    }

    fn ask_about(
        &self,
        neighbour: &Neighbour,
        path: &Path,
        with_entries: bool,
    ) -> Option<Manifest> {
        self.read_from(neighbour, |link| {
            let path = path.into();
            link.send_json(&Request::Look { path, with_entries })?;
            let Some(pack) = link.receive(PACK_LIMIT)? else {
                return Ok(None);
            };
            let mut received = Received::default();
            received.take(&pack, neighbour.id)?;
            Ok(Some(received.manifest))
        })
    }

    pub fn copies(self: &Arc<Self>, path: &Path) -> Vec<Box<dyn NearbyCopy>> {
        let mut copies: Vec<Box<dyn NearbyCopy>> = Vec::new();
        for neighbour in self.paired() {
            if let Some(mut seen) = self.ask_about(&neighbour, path, false)
                && let Some(replica) = seen.replicas.remove(&Bytes::from(path))
                && replica.kind == Kind::File
                && let Some(hash) = replica.base.hash
            {
                let stamp = replica.base.stamp;
                let source = ContentRef {
                    hash,
                    size: stamp.size,
                    path: Some(replica.base.path),
                };
                let network = self.clone();
                copies.push(Box::new(CachedThere {
                    network,
                    neighbour,
                    source,
                    stamp,
                }));
            }
        }
        copies
    }

    /// Believes what the neighbours know of a directory, until one has known all of it.
    pub fn list(&self, dir: &Path) -> io::Result<()> {
        let fs = self.fs();
        for neighbour in self.paired() {
            let Some(seen) = self.ask_about(&neighbour, dir, true) else {
                continue;
            };
            for (path, replica) in &seen.replicas {
                if path.as_path().parent() == Some(dir) {
                    locate(fs, path.as_path(), exchange::Source::Hearsay(replica))?;
                }
            }
            let Some(id) = locate(fs, dir, exchange::Source::Nothing)? else {
                break;
            };
            if seen
                .replicas
                .get(&Bytes::from(dir))
                .is_some_and(|it| it.listed)
            {
                return believe_listed(&mut fs.state(), id);
            }
            if seen.replicas.len() > 1 {
                note_arrival_in(&mut fs.state(), id)?;
            }
        }
        Ok(())
    }
}

impl CachedThere {
    /// Not verified yet.
    fn read(
        &self,
        link: &mut Outgoing,
        range: Range<u64>,
        take: &mut dyn FnMut(&[u8]),
    ) -> io::Result<Option<()>> {
        let mut pieces = pieces(range).peekable();
        let mut is_there = true;
        while is_there && pieces.peek().is_some() {
            let window = Vec::from_iter(pieces.by_ref().take(WINDOW));
            for range in &window {
                link.ask_for(&self.source, range)?;
            }
            for range in &window {
                match link.receive_range(range)? {
                    Some(bytes) => take(&bytes),
                    None => is_there = false,
                }
            }
        }
        Ok(is_there.then_some(()))
    }

    fn chunks(&self) -> Option<Arc<[Chunk]>> {
        let list = self.neighbour.chunk_lists.of(self.source.hash);
        let mut list = list.lock();
        if list.is_none() {
            let ask = |link: &mut Outgoing| link.chunks_of(&self.source);
            *list = self.network.read_from(&self.neighbour, ask).map(Arc::from);
        }
        list.clone()
    }
}

impl NearbyCopy for CachedThere {
    fn stamp(&self) -> Stamp {
        self.stamp
    }

    fn hash(&self) -> Hash {
        self.source.hash
    }

    fn write_to(&self, out: &mut dyn Write) -> Option<()> {
        let mut hasher = blake3::Hasher::new();
        let mut is_written = true;
        self.network.read_from(&self.neighbour, |link| {
            let read = self.read(link, 0..self.source.size, &mut |bytes| {
                hasher.update(bytes);
                is_written = is_written && out.write_all(bytes).is_ok();
            })?;
            if read.is_some() && Hash::from(hasher.finalize()) != self.source.hash {
                return Err(mismatch());
            }
            Ok(read)
        })?;
        is_written.then_some(())
    }

    fn range(&self, wanted: Range<u64>) -> Option<Vec<u8>> {
        let all = self.chunks()?;
        let first = all.partition_point(|chunk| chunk.range.end <= wanted.start);
        let end = all.partition_point(|chunk| chunk.range.start < wanted.end);
        let chunks = all.get(first..end)?;
        let span = chunks.first()?.range.start..chunks.last()?.range.end;
        let within = |range: &Range<u64>| {
            (range.start - span.start) as usize..(range.end.min(span.end) - span.start) as usize
        };
        self.network.read_from(&self.neighbour, |link| {
            let mut bytes = Vec::new();
            if self
                .read(link, span.clone(), &mut |piece| bytes.extend(piece))?
                .is_none()
            {
                return Ok(None);
            }
            if chunks
                .iter()
                .any(|chunk| Hash::of(&bytes[within(&chunk.range)]) != chunk.hash)
            {
                return Err(mismatch());
            }
            Ok(Some(bytes[within(&wanted)].to_vec()))
        })
    }
}
