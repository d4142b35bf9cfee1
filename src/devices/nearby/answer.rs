//! Answering a trusted device. It gets the offer, and what is cached of the share. A rule can keep a
//! path out of both.

use std::io::{self, Read};
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::link::Incoming;
use super::neighbour::Neighbour;
use super::network::Network;
use super::wire::{Chunk, ContentRef, Hello, Request, Wire, garbled};
use crate::devices::carrier::pack::{Index, Record};
use crate::devices::exchange::{self, locate};
use crate::devices::replicas::replica_of;
use crate::history::chunk::Cutter;
use crate::overlay::Content;
use crate::replaylog::Store;
use crate::types::{Bytes, Hash, Id};

/// How long a caller may be silent, or take for a frame.
pub const IDLE_LIMIT: Duration = Duration::from_secs(120);
/// While a large file is being cut, the caller hears from us this often.
const SIGN_OF_LIFE: Duration = Duration::from_millis(100);

impl Network {
    /// Returns when the call ends.
    pub(super) fn answer(
        &self,
        link: &mut Incoming,
        caller: &Neighbour,
        from: SocketAddr,
    ) -> io::Result<()> {
        link.send_json(&self.hello())?;
        let hello: Hello = link
            .receive_json()?
            .ok_or_else(|| garbled("it has no greeting"))?;
        if self.check_share(caller, hello.share.as_ref()).is_err() {
            return link.refuse();
        }
        link.send(&[])?;
        let mut address = from;
        address.set_port(hello.port);
        caller.note_call_from(address);
        link.patience = IDLE_LIMIT;
        while !self.is_down() && !caller.is_dropped() {
            let request = link.receive_json()?.filter(Request::is_sound);
            let answer = match request.ok_or_else(|| garbled("a request is malformed"))? {
                Request::Poke { has_share } => {
                    if caller.has_share.swap(has_share, Ordering::Relaxed) != has_share {
                        self.devices.wake_nearby();
                    }
                    caller.note_news();
                    Ok(Vec::new())
                }
                Request::Pack { after } => match self.offers.index_for(caller.id, after) {
                    Some(index) => self.seal(index),
                    None => Ok(Vec::new()),
                },
                Request::Look { path, with_entries } => self.look(&path, with_entries),
                Request::Chunks { of } => self.list_chunks(link, &of),
                Request::Read { of, range } => self.read(&of, range),
            };
            match answer {
                Ok(bytes) => link.send(&bytes)?,
                Err(error) => {
                    tracing::debug!("{} cannot have what it asks for: {error}", caller.name);
                    link.refuse()?;
                }
            }
        }
        Ok(())
    }

    fn seal(&self, index: Index) -> io::Result<Vec<u8>> {
        let index = Index {
            device: self.fs().settings.device.clone(),
            last: true,
            ..index
        };
        index.seal(&self.keyring)
    }

    fn find(&self, path: &Bytes) -> io::Result<Id> {
        let found = locate(self.fs(), path.as_path(), exchange::Source::Nothing)?;
        Ok(found.ok_or(io::ErrorKind::NotFound)?)
    }

    fn look(&self, path: &Bytes, with_entries: bool) -> io::Result<Vec<u8>> {
        /// So many entries are looked at under the tree's lock at a time.
        const BATCH: usize = 1024;
        let selection = self.devices.selection(Vec::new());
        // What a rule keeps here must look like what is not here.
        let Ok(top) = self.find(path) else {
            return self.seal(Index::default());
        };
        let mut ids = vec![top];
        if with_entries {
            let mut state = self.fs().state();
            state.load(top)?;
            let tree = state.tree();
            let entries = tree.children(top).chain(tree.claims_in(top));
            ids.extend(entries.map(|node| node.id));
        }
        let mut index = Index::default();
        for batch in ids.chunks(BATCH) {
            let state = self.fs().state();
            for node in batch.iter().filter_map(|id| state.tree().get(*id)) {
                let replica = replica_of(&state, node, &selection);
                index.records.extend(replica.map(Record::Replica));
            }
        }
        self.seal(index)
    }

    /// Knowing a hash gives no right to its content.
    fn open(&self, source: &ContentRef) -> io::Result<Content> {
        let forbidden = io::ErrorKind::PermissionDenied;
        let holder = match &source.path {
            None => {
                let offer = self.offers.latest().ok_or(forbidden)?;
                if !offer.contents.contains(&source.hash) {
                    return Err(forbidden.into());
                }
                offer.vital.get(&source.hash).copied()
            }
            Some(path) => {
                let selection = self.devices.selection(Vec::new());
                let id = self.find(path)?;
                let state = self.fs().state();
                let replica = replica_of(&state, &state.node(id)?, &selection);
                if replica.and_then(|it| it.base.hash) != Some(source.hash) {
                    return Err(forbidden.into());
                }
                Some(id)
            }
        };
        self.fs().store.content(&source.hash, holder)
    }

    fn read(&self, source: &ContentRef, range: Range<u64>) -> io::Result<Vec<u8>> {
        let length = (range.end - range.start) as usize;
        let bytes = self
            .fs()
            .store
            .read_content(&self.open(source)?, range.start, length)?;
        if bytes.len() < length {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        Ok(bytes)
    }

    /// Sends the list as it grows, and returns its end. It fails if our copy is damaged.
    fn list_chunks(&self, link: &mut Incoming, source: &ContentRef) -> io::Result<Vec<u8>> {
        let mut reader = ContentReader {
            store: &self.fs().store,
            content: self.open(source)?,
            offset: 0,
        };
        let mut reader = io::BufReader::with_capacity(1 << 20, &mut reader);
        let mut cutter = Cutter::for_carrier(&mut reader, source.size);
        let mut whole = blake3::Hasher::new();
        let mut unsent = Vec::new();
        let mut sent_at = Instant::now();
        while let Some((hash, plain)) = cutter.cut()? {
            whole.update(&plain);
            unsent.extend(Chunk::encode(hash, plain.len()));
            if sent_at.elapsed() > SIGN_OF_LIFE {
                link.send_data(&std::mem::take(&mut unsent))?;
                sent_at = Instant::now();
            }
        }
        if Hash::from(whole.finalize()) != source.hash || whole.count() != source.size {
            return Err(io::Error::other("this device's copy is damaged"));
        }
        Ok(unsent)
    }
}

struct ContentReader<'a> {
    store: &'a Store,
    content: Content,
    offset: u64,
}

impl Read for ContentReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let bytes = self
            .store
            .read_content(&self.content, self.offset, buffer.len())?;
        buffer[..bytes.len()].copy_from_slice(&bytes);
        self.offset += bytes.len() as u64;
        Ok(bytes.len())
    }
}
