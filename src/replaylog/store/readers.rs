//! The base of a save is what the saving program had seen.
//!
//! An editor reads `plan.txt`, a colleague's version arrives, and the editor saves its buffer. That
//! save is an edit of the old version. So when a version arrives, whoever had read the file is
//! noted in its node as *stale*. When a stale program saves, the node's base goes back to what it
//! had read, and replay merges the two as it would any others.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::io;

use nix::errno::Errno;
use nix::sys::signal::kill;
use nix::unistd::Pid;
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};

use super::state::{By, State};
use super::vacated::Vacated;
use crate::cache::{Buffer, Content, Node, Place, Process, Stale};
use crate::replaylog::plan::gives_way;
use crate::types::{Kind, Safeguard, Stamp};

/// Files that left the share, and whose stale readers are remembered in case the name comes back.
const MAX_VANISHED: usize = 4096;
/// After so many more entries, those of processes that have ended are dropped.
const PRUNE_AFTER: usize = 4096;
/// What a process costs, counted in entries.
const PROCESS_WEIGHT: usize = 32;

/// Who has read or written what. It is in memory only: the node says whether anybody has.
#[derive(Default)]
pub struct Readers {
    /// By the hash of a place, since a save by rename puts another node there.
    places: FxHashMap<Process, FxHashSet<u64>>,
    added: usize,
    vanished: BTreeMap<Place, Box<Stale>>,
    pub(super) vacated: Vacated,
}

fn is_running(process: &Process) -> bool {
    kill(Pid::from_raw(process.pid.cast_signed()), None) != Err(Errno::ESRCH)
}

impl Readers {
    fn add(&mut self, process: Option<Process>, place: &Place) {
        let Some(process) = process else { return };
        if self.added > PRUNE_AFTER {
            self.added = 0;
            self.places.retain(|process, _| is_running(process));
        }
        let places = self.places.entry(process).or_default();
        if places.is_empty() {
            self.added += PROCESS_WEIGHT;
        }
        if places.insert(FxBuildHasher.hash_one(place)) {
            self.added += 1;
        }
    }

    pub fn has(&self, process: Option<Process>, place: &Place) -> bool {
        let places = process.and_then(|process| self.places.get(&process));
        places.is_some_and(|places| places.contains(&FxBuildHasher.hash_one(place)))
    }

    fn of(&self, place: &Place) -> impl Iterator<Item = Process> {
        let key = FxBuildHasher.hash_one(place);
        self.places
            .iter()
            .filter(move |(_, places)| places.contains(&key))
            .map(|(process, _)| *process)
    }
}

/// What a program that reads the node now gets.
fn buffer_of(node: &Node) -> Option<Buffer> {
    if node.kind != Kind::File {
        return None;
    }
    let base = node.base.as_ref()?.content();
    if !node.is_edited() {
        return Some(Buffer {
            content: base,
            unsent_on: None,
        });
    }
    let stamp = Stamp {
        size: node.attrs.size,
        mtime: node.attrs.mtime,
    };
    Some(Buffer {
        content: Content {
            stamp,
            hash: node.hash(),
            version: node.version,
        },
        unsent_on: Some(base),
    })
}

impl State {
    /// The node's stale readers, unless they are from an earlier boot.
    fn stale<'a>(&self, node: &'a Node) -> Option<&'a Stale> {
        node.stale
            .as_deref()
            .filter(|stale| stale.boot == self.metadata().boot.time)
    }

    /// Who is stale once something that nobody here has seen takes the place of `old`.
    pub fn stale_after(&self, old: &Node) -> Option<Box<Stale>> {
        self.stale_with(old, buffer_of(old)?)
    }

    /// As `stale_after`, where nothing of `old` goes on into what replaces it.
    pub(in crate::replaylog) fn stale_after_losing(&self, old: &Node) -> Option<Box<Stale>> {
        let content = old
            .base
            .as_ref()
            .map(|base| base.content())
            .unwrap_or_default();
        self.stale_with(
            old,
            Buffer {
                content,
                unsent_on: None,
            },
        )
    }

    fn stale_with(&self, old: &Node, buffer: Buffer) -> Option<Box<Stale>> {
        let boot = &self.metadata().boot;
        let mut stale = self.stale(old).cloned().unwrap_or(Stale {
            boot: boot.time,
            ..Stale::default()
        });
        let had_content =
            old.cached.is_some() || !old.ranges.is_empty() || buffer.content.hash.is_some();
        for process in self.readers.of(old.place.as_ref()?) {
            if had_content && stale.of(Some(process)).is_none() {
                stale.processes.push((process, buffer));
            }
        }
        stale.processes.retain(|(process, _)| is_running(process));
        if had_content && (old.used >= boot.time || boot.lost_uses) {
            stale.anybody.get_or_insert(buffer);
        }
        (!stale.is_empty()).then(|| Box::new(stale))
    }

    /// A colleague who saves may move the file away for a moment.
    pub(super) fn remember_vanished(&mut self, node: &Node) {
        let (Some(place), Some(stale)) = (&node.place, self.stale_after(node)) else {
            return;
        };
        if self.readers.vanished.len() == MAX_VANISHED {
            self.readers.vanished.pop_first();
        }
        self.readers.vanished.insert(place.clone(), stale);
    }

    /// Who is stale for a file that is new on the share: whoever was when a file of this name left
    /// it, or else whoever had another file under the name. That one has nothing in common with
    /// theirs.
    pub(in crate::replaylog) fn stale_for_new(&mut self, place: &Place) -> Option<Box<Stale>> {
        if let Some(stale) = self.readers.vanished.remove(place) {
            return Some(stale);
        }
        let unrelated = Buffer {
            content: Content::default(),
            unsent_on: None,
        };
        let processes: Vec<_> = self
            .readers
            .of(place)
            .map(|process| (process, unrelated))
            .collect();
        if processes.is_empty() {
            return None;
        }
        Some(Box::new(Stale {
            boot: self.metadata().boot.time,
            processes,
            anybody: None,
        }))
    }

    /// What a save by this process would be made from, unless that is the current version.
    fn stale_buffer(&self, node: &Node, place: &Place, process: Option<Process>) -> Option<Buffer> {
        if !Safeguard::SeenBase.is_on() {
            return None;
        }
        let stale = self.stale(node)?;
        match stale.of(process) {
            None if !self.readers.has(process, place) => stale.anybody,
            own => own,
        }
    }

    pub fn is_stale_for(&self, node: &Node, process: Option<Process>) -> bool {
        node.place
            .as_ref()
            .is_some_and(|place| self.stale_buffer(node, place, process).is_some())
    }

    /// The process now has the version at `place`. Returns who else is still stale.
    fn catch_up(
        &mut self,
        node: &Node,
        place: &Place,
        process: Option<Process>,
    ) -> Option<Box<Stale>> {
        self.readers.add(process, place);
        let mut stale = self.stale(node)?.clone();
        stale.anybody = None;
        stale.processes.retain(|(other, _)| Some(*other) != process);
        (!stale.is_empty()).then(|| Box::new(stale))
    }

    /// The process has read the file.
    pub fn note_read(&mut self, node: &Node, process: Option<Process>) {
        let Some(place) = &node.place else { return };
        let stale = self.catch_up(node, place, process);
        if stale != node.stale {
            // A full disk must not stop a read. Without this record, the next save is merged
            // needlessly.
            let _ = self.put(
                By::Us,
                Node {
                    stale,
                    ..node.clone()
                },
            );
        }
    }

    /// The process is about to truncate the file. Returns the node as it is to be from then on.
    pub fn before_overwrite(&mut self, mut node: Node, process: Option<Process>) -> Node {
        let Some(place) = node.place.clone() else {
            return node;
        };
        if let Some(buffer) = self.stale_buffer(&node, &place, process) {
            rewind(&mut node, buffer);
            node.version = buffer.content.version;
        }
        node.stale = self.catch_up(&node, &place, process);
        node
    }

    /// The process is about to put the file `new` at `place`, over a file or where one has just
    /// been.
    pub fn before_replacing(
        &mut self,
        place: &Place,
        new: &mut Node,
        process: Option<Process>,
    ) -> io::Result<()> {
        let vacated = || {
            if new.base.is_none() {
                self.tree().owner(place)
            } else {
                None
            }
        };
        let Some(old) = self
            .tree()
            .at(place)
            .or_else(vacated)
            .filter(|old| old.kind == Kind::File)
            .cloned()
        else {
            self.readers.add(process, place);
            return Ok(());
        };
        let buffer = self.stale_buffer(&old, place, process);
        new.version = new
            .version
            .or(buffer.and_then(|buffer| buffer.content.version));
        // A file that has stale readers of its own is on its way to becoming a backup, and takes
        // them along.
        let readers_of_the_name = self.catch_up(&old, place, process);
        new.stale = new.stale.take().or(readers_of_the_name);
        let is_at_the_name = old.place.as_ref() == Some(place);
        if old.base.is_some() && (is_at_the_name || gives_way(&old, new)) {
            return self.rewind_replaced(old, buffer);
        }
        if new.base.is_none() {
            // There is no base to take over yet. One that was fetched has been seen, even if it was
            // evicted since.
            let fetched = buffer_of(&old).filter(|seen| seen.content.hash.is_some());
            new.saved_from = buffer.or(fetched).map(Box::new).or(old.saved_from);
        }
        Ok(())
    }

    /// Takes the base that a save is about to inherit back to the `buffer` that it was made from.
    fn rewind_replaced(&mut self, mut replaced: Node, buffer: Option<Buffer>) -> io::Result<()> {
        match buffer {
            Some(buffer) => rewind(&mut replaced, buffer),
            None if replaced.stale.is_none() => return Ok(()),
            None => {}
        }
        self.put(
            By::Program,
            Node {
                stale: None,
                ..replaced
            },
        )
    }
}

fn rewind(node: &mut Node, buffer: Buffer) {
    node.saved_from = Some(Box::new(buffer));
    node.rewind();
}
