//! Every history of three devices and two paths, up to a number of operations.
//!
//! A file's content is a set of tokens, and a save adds one. A token is given up only by a device
//! that deletes or replaces a file in which it could see it. After each history the devices meet
//! until they are at rest, in several orders.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::hash::{BuildHasher, RandomState};

use super::*;
use crate::types::{Bytes, Hash, Time};

const DEVICES: usize = 3;
const PATHS: [&str; 2] = ["a", "b"];

/// A set of tokens, as bits.
type Tokens = u64;

#[derive(Clone, Copy, Debug)]
enum Operation {
    Save(usize),
    Delete(usize),
    /// To the other path.
    Rename(usize),
    PullFrom(usize),
}

#[derive(Clone, Hash)]
struct Device {
    graphs: [Graph; 2],
    current: [RevisionId; 2],
    counter: u64,
}

#[derive(Clone, Hash)]
struct World {
    devices: [Device; DEVICES],
    /// Saved, and not given up.
    live: Tokens,
}

fn file(tokens: Tokens, mtime: i64) -> File {
    let mut hash = [0; 32];
    hash[..8].copy_from_slice(&tokens.to_le_bytes());
    File {
        hash: Some(Hash(hash)),
        size: 1,
        mtime: Time::new(4 * mtime, 1),
        mode: Mode::default(),
    }
}

fn tokens(value: &Value) -> Tokens {
    value.hash().map_or(0, |hash| {
        Tokens::from_le_bytes(hash.0[..8].try_into().unwrap())
    })
}

/// As lines merge. Without a base, or with bases that disagree, a person keeps both sides.
fn merge(ours: File, theirs: File, bases: &[File]) -> File {
    let [our_tokens, their_tokens] = [ours, theirs].map(|side| tokens(&Value::File(side)));
    let from = |base: &File| {
        (our_tokens & their_tokens) | ((our_tokens | their_tokens) & !tokens(&Value::File(*base)))
    };
    let results = BTreeSet::from_iter(bases.iter().map(from));
    let merged = results
        .first()
        .filter(|_| results.len() == 1)
        .copied()
        .unwrap_or(our_tokens | their_tokens);
    merged_file(ours, theirs, ours, file(merged, 0).hash.unwrap(), 1)
}

impl Device {
    fn value(&self, path: usize) -> &Value {
        self.graphs[path][self.current[path]].value()
    }

    fn show(&mut self, path: usize, revision: Revision) {
        self.current[path] = self.graphs[path].insert(revision.into());
    }

    /// A change that a program makes. What is put back gets a new time, as in `exchange/stock.rs`.
    fn change(&mut self, name: usize, path: usize, mut value: Value, moved_to: Option<Bytes>) {
        self.counter += 1;
        let graph = &self.graphs[path];
        let is_put_back = graph
            .ancestry(self.current[path])
            .iter()
            .any(|id| graph[*id].value().is_same(&value));
        if let Value::File(put_back) = &mut value
            && is_put_back
        {
            put_back.mtime = file(0, 100 * (1 + name as i64) + self.counter as i64).mtime;
        }
        let revision = Revision::automatic(PATHS[path].into(), value, [self.current[path]]);
        self.show(
            path,
            Revision {
                author: Some(name.to_string()),
                counter: self.counter,
                moved_to,
                ..revision
            },
        );
    }

    /// Says whether anything changed.
    fn pull(&mut self, other: &Self) -> bool {
        let before = self.current;
        let is_removal = |path: &usize| {
            other.graphs[*path]
                .heads()
                .iter()
                .any(|id| *other.graphs[*path][*id].value() == Value::Absent)
        };
        let mut paths = [0, 1];
        paths.sort_by_key(is_removal);
        for path in paths {
            self.graphs[path].absorb(&other.graphs[path]);
        }
        for path in paths {
            for head in self.graphs[path].heads() {
                self.meet(path, head);
            }
        }
        self.current != before
    }

    fn meet(&mut self, path: usize, theirs: RevisionId) {
        let ours = self.current[path];
        let graph = &self.graphs[path];
        let moved_to = graph[ours]
            .revision
            .moved_to
            .clone()
            .max(graph[theirs].revision.moved_to.clone());
        let value = match decide(graph, ours, theirs, &Lineages::default()) {
            Decision::Nothing => return,
            Decision::Take | Decision::Adopt => {
                self.current[path] = theirs;
                return;
            }
            Decision::Join(value) => value,
            Decision::Merge {
                ours,
                theirs,
                bases,
            } => Value::File(merge(ours, theirs, &bases)),
            Decision::Follow { edit, base, .. } => self.follow(1 - path, edit, base),
            Decision::Clash => unreachable!("there are only files"),
        };
        let moved_to = moved_to.filter(|_| value == Value::Absent);
        self.show(
            path,
            Revision {
                moved_to,
                ..Revision::automatic(PATHS[path].into(), value, [ours, theirs])
            },
        );
    }

    /// Returns what stays under the old name.
    fn follow(&mut self, to: usize, edit: File, base: File) -> Value {
        let is_the_file =
            |moved: &File| tokens(&Value::File(*moved)) & tokens(&Value::File(base)) != 0;
        let Some(moved) = self
            .value(to)
            .file()
            .filter(|moved| is_the_file(moved) && self.graphs[to].is_linear())
        else {
            return Value::File(edit);
        };
        let merged = merge_without_reading(moved, edit, &[base])
            .unwrap_or_else(|| merge(moved, edit, &[base]));
        self.show(
            to,
            Revision::automatic(PATHS[to].into(), Value::File(merged), [self.current[to]]),
        );
        Value::Absent
    }
}

impl World {
    /// Every device has seen the share with a file at the first path, and nothing at the second.
    fn new() -> Self {
        let mut graphs = [Graph::default(), Graph::default()];
        let current = [Value::File(file(1, 0)), Value::Absent]
            .into_iter()
            .enumerate()
            .map(|(path, value)| {
                graphs[path].insert(Known {
                    sent: Some(Time(0)),
                    ..Revision::root(PATHS[path].into(), value).into()
                })
            });
        let current = current.collect::<Vec<_>>().try_into().unwrap();
        let device = Device {
            graphs,
            current,
            counter: 0,
        };
        Self {
            devices: [device.clone(), device.clone(), device],
            live: 1,
        }
    }

    /// `None` if the operation cannot be done, or changes nothing.
    fn after(&self, name: usize, operation: Operation) -> Option<Self> {
        let mut world = self.clone();
        let device = &mut world.devices[name];
        match operation {
            Operation::Save(path) => {
                let number = 1 + 16 * name as u64 + device.counter;
                let saved = file(tokens(device.value(path)) | 1 << number, number as i64);
                world.live |= 1 << number;
                device.change(name, path, Value::File(saved), None);
            }
            Operation::Delete(path) => {
                world.live &= !tokens(&Value::File(device.value(path).file()?));
                device.change(name, path, Value::Absent, None);
            }
            Operation::Rename(from) => {
                let moved = Value::File(device.value(from).file()?);
                world.live &= !(tokens(device.value(1 - from)) & !tokens(&moved));
                device.change(name, 1 - from, moved, None);
                device.change(name, from, Value::Absent, Some(PATHS[1 - from].into()));
            }
            Operation::PullFrom(other) if device.pull(&self.devices[other]) => {}
            Operation::PullFrom(_) => return None,
        }
        Some(world)
    }

    /// Each device in `order` pulls from the one before it, or with `at_once` from what the others
    /// had when the round began.
    fn check_meeting(mut self, order: [usize; DEVICES], at_once: bool) -> Result<(), String> {
        let mut rounds = 0;
        loop {
            let pushed = self.devices.clone();
            let mut is_at_rest = true;
            for (turn, name) in order.into_iter().enumerate() {
                let previous = self.devices[order[(turn + DEVICES - 1) % DEVICES]].clone();
                for source in if at_once {
                    &pushed[..]
                } else {
                    std::slice::from_ref(&previous)
                } {
                    is_at_rest &= !self.devices[name].pull(source);
                }
            }
            if is_at_rest {
                break;
            }
            rounds += 1;
            if rounds > 8 {
                return Err("the devices never come to rest".into());
            }
        }
        let shown = |device: &Device| [0, 1].map(|path| device.value(path).hash());
        if self
            .devices
            .iter()
            .any(|device| shown(device) != shown(&self.devices[0]))
        {
            return Err("the devices disagree".into());
        }
        let lost =
            self.live & !(tokens(self.devices[0].value(0)) | tokens(self.devices[0].value(1)));
        if lost == 0 {
            Ok(())
        } else {
            Err(format!("tokens {lost:#b} are lost"))
        }
    }
}

#[derive(Default)]
struct Search {
    hasher: RandomState,
    /// Histories that differ only in the order of unrelated operations end in one world.
    seen: HashSet<(u64, usize)>,
    history: Vec<(usize, Operation)>,
    failures: BTreeMap<usize, Vec<String>>,
}

impl Search {
    fn visit(&mut self, world: &World, operations_left: usize) {
        if !self
            .seen
            .insert((self.hasher.hash_one(world), operations_left))
        {
            return;
        }
        for (order, at_once) in [([0, 1, 2], false), ([2, 1, 0], false), ([1, 2, 0], true)] {
            if let Err(failure) = world.clone().check_meeting(order, at_once) {
                let failure = format!("{failure} in order {order:?} after {:?}", self.history);
                return self
                    .failures
                    .entry(self.history.len())
                    .or_default()
                    .push(failure);
            }
        }
        if operations_left == 0 {
            return;
        }
        // The devices are alike, so they may as well first act in the order of their names.
        let acted = self
            .history
            .iter()
            .map(|(name, _)| name + 1)
            .max()
            .unwrap_or(0);
        for name in 0..DEVICES.min(acted + 1) {
            let on_paths = [Operation::Save, Operation::Delete, Operation::Rename]
                .into_iter()
                .flat_map(|it| [it(0), it(1)]);
            for operation in on_paths.chain((0..DEVICES).map(Operation::PullFrom)) {
                if let Some(next) = world.after(name, operation) {
                    self.history.push((name, operation));
                    self.visit(&next, operations_left - 1);
                    self.history.pop();
                }
            }
        }
    }
}

/// `STASHFS_DEPTH` is the number of operations.
#[test]
fn every_short_history_comes_to_rest_agrees_and_loses_nothing() {
    let depth = std::env::var("STASHFS_DEPTH").map_or(4, |depth| depth.parse().unwrap());
    let mut search = Search::default();
    search.visit(&World::new(), depth);
    println!(
        "{} histories of up to {depth} operations",
        search.seen.len()
    );
    let shortest: Vec<&String> = search.failures.values().flatten().take(5).collect();
    assert!(
        shortest.is_empty(),
        "{} fail, among them {shortest:#?}",
        search.failures.values().flatten().count()
    );
}

#[test]
fn what_was_sent_long_ago_expires_unless_unsent_work_starts_from_it() {
    let mut device = World::new().devices[0].clone();
    for save in 1..4 {
        device.change(0, 0, Value::File(file(save, save as i64)), None);
    }
    let graph = &mut device.graphs[0];
    let line = graph.ancestry(device.current[0]);
    graph.mark_sent(line[1], Time(10));
    graph.expire(Time(20));
    assert_eq!(graph.ancestry(line[0]), line[..2]);
    graph.mark_sent(line[0], Time(10));
    graph.expire(Time(20));
    assert!(graph.is_empty());
}

#[test]
fn an_edit_of_a_copy_of_what_the_share_has_is_not_merged_from_an_older_version() {
    let mut ann = World::new().devices[0].clone();
    let mut bob = ann.clone();
    let [old, sent, edit] = [file(1, 0), file(2, 1), file(4, 2)];
    ann.change(0, 0, Value::File(sent), None);
    bob.change(1, 0, Value::File(sent), None);
    bob.change(1, 0, Value::File(edit), None);
    let graph = &mut ann.graphs[0];
    graph.mark_sent(ann.current[0], Time(10));
    graph.absorb(&bob.graphs[0]);
    let lineages = Lineages {
        ours: vec![sent, old],
        theirs: vec![old],
    };
    let decision = decide(graph, ann.current[0], bob.current[0], &lineages);
    assert_eq!(decision, Decision::Adopt);
}
