//! Both sides at work on colliding names, with every fault that the twin has, kills and power loss.
//!
//! Each write carries a token. A token is *retired* when somebody replaces or removes a file in
//! which they could see it. At the end both sides must agree, and hold every token that is not
//! retired.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::time::Duration;

use fastrand::Rng;
use nix::errno::Errno;
use parking_lot::Mutex;

use super::device::{Device, Done, Tree, describe};
use super::model::{dirs_of, plain_tree};
use super::{for_seeds, trace};
use crate::cache::{Intent, watch_syncs};
use crate::history::Event;
use crate::overlay::ops::names::Renaming;
use crate::overlay::{Choice, Settings};
use crate::remote::fake::{Call, Entry, Fault, Op, Profile};
use crate::replaylog::cut_log;
use crate::types::{Hash, Id, Kind, RESERVED, Time};

type Tokens = BTreeSet<u32>;

pub fn tokens(content: &[u8]) -> Tokens {
    let text = String::from_utf8_lossy(content);
    text.split('<')
        .skip(1)
        .filter_map(|rest| rest.split_once('>')?.0.parse().ok())
        .collect()
}

/// Whether this is the temporary file of an upload.
fn is_upload(path: &Path) -> bool {
    path.file_name()
        .unwrap()
        .to_str()
        .is_some_and(|name| name.starts_with(RESERVED) && !name.contains("moving"))
}

pub fn tokens_in(tree: &Tree) -> Tokens {
    tree.values()
        .flat_map(|entry| {
            if let Entry::File(content) = entry {
                tokens(content)
            } else {
                Tokens::new()
            }
        })
        .collect()
}

/// One file, or those in DIR without the log and history.
fn contents(dir: &Path) -> Vec<Vec<u8>> {
    if dir.is_file() {
        return vec![std::fs::read(dir).unwrap()];
    }
    let is_ours = |path: &Path| path.starts_with(RESERVED) && !path.starts_with(".stashfs/kept");
    let files = walkdir::WalkDir::new(dir)
        .into_iter()
        .flatten()
        .filter(|entry| entry.file_type().is_file());
    let files = files.filter(|entry| !is_ours(entry.path().strip_prefix(dir).unwrap()));
    files
        .map(|entry| std::fs::read(entry.path()).unwrap())
        .collect()
}

#[derive(Default)]
pub struct Ledger {
    last: u32,
    pub live: Tokens,
    /// Written here, and neither fsynced nor seen on the share.
    volatile: Tokens,
    /// In a file that was deleted here, with that file's path.
    deleted: BTreeMap<u32, PathBuf>,
    /// May rightly outlive a deletion, with no event: it was renamed on the share, or has several
    /// names.
    copied: Tokens,
    /// What the share has held under each stamp: whoever deletes an uncached file has seen no more
    /// than that.
    stamped: BTreeMap<(u64, Time), Tokens>,
    durable: BTreeSet<Vec<u8>>,
    /// In a file that was renamed here.
    moved: Tokens,
    /// The user's renames, in order.
    renames: Vec<(PathBuf, PathBuf)>,
    /// Left only in a backup or a renamed file that a loss of power tore. History must have them.
    pub backed_up: Tokens,
}

impl Ledger {
    /// New content: one line of `old` changed, or else a new text or binary file.
    pub fn compose(&mut self, rng: &mut Rng, old: Option<&[u8]>) -> (Vec<u8>, u32) {
        self.last += 1;
        let mut lines: Vec<Vec<u8>> = match old
            .filter(|old| old.ends_with(b"end\n") && rng.u8(..4) > 0)
        {
            Some(old) => old
                .split_inclusive(|byte| *byte == b'\n')
                .map(<[u8]>::to_vec)
                .collect(),
            None if rng.u8(..4) == 0 => return (format!("\0<{}>", self.last).into(), self.last),
            None => (0..4)
                .flat_map(|n| [format!("{n}\n"), format!("-{}\n", self.last % 90 + 10)])
                .chain(["end\n".into()])
                .map(String::into_bytes)
                .collect(),
        };
        let at = rng.usize(..4) * 2 % lines.len();
        lines[at] = format!("{at}<{}>\n", self.last).into();
        (lines.concat(), self.last)
    }

    pub fn retire(&mut self, seen: &Tokens, kept: &[u8]) {
        let kept = tokens(kept);
        self.live
            .retain(|token| !seen.contains(token) || kept.contains(token));
    }
}

pub struct World {
    pub device: Device,
    pub profile: Profile,
    pub rng: Mutex<Rng>,
    pub ledger: Arc<Mutex<Ledger>>,
    /// A step is running, and the hook may act in the middle of it.
    stepping: AtomicBool,
    pub calm: AtomicBool,
    /// People rename a file before they use its name again, except once in so many times. Few
    /// tokens are then retired, and so few losses hidden.
    pub thrift: AtomicU32,
    /// A change that was given up on has yet to land.
    late: AtomicBool,
    calls: AtomicU32,
}

impl World {
    pub fn new(
        device: Device,
        profile: Profile,
        rng: Rng,
        ledger: Arc<Mutex<Ledger>>,
    ) -> Arc<Self> {
        let (flag, watching) = (AtomicBool::default, ledger.clone());
        watch_syncs(move |dir| watching.lock().durable.extend(contents(dir)));
        let (stepping, calm, thrift, late) = (flag(), flag(), AtomicU32::new(1), flag());
        Arc::new(Self {
            device,
            profile,
            rng: rng.into(),
            ledger,
            stepping,
            calm,
            thrift,
            late,
            calls: 0.into(),
        })
    }

    pub fn roll(&self, below: u32) -> u32 {
        self.rng.lock().u32(..below)
    }

    pub fn path(&self, tree: &Tree) -> PathBuf {
        let mut rng = self.rng.lock();
        let dir = rng.choice(dirs_of(tree)).unwrap();
        dir.join(rng.choice(["a", "a", "b", "b", "c", "A", "a~"]).unwrap())
    }

    /// Where the thrifty move a file that is about to be replaced.
    fn refuge(&self, path: &Path, tree: &Tree, exists: impl Fn(&Path) -> bool) -> Option<PathBuf> {
        let thrift = self.thrift.load(Ordering::Relaxed);
        let is_saved = thrift > 1 && self.roll(thrift) > 0 && exists(path);
        (0..8)
            .filter(|_| is_saved)
            .map(|_| self.path(tree))
            .find(|free| !exists(free))
    }

    pub fn note_share(&self) {
        let mut ledger = self.ledger.lock();
        for (path, entry) in self.device.share.tree() {
            if let (Entry::File(content), Some(stat)) = (entry, self.device.share.stat(&path)) {
                ledger
                    .stamped
                    .entry((stat.stamp.size, stat.stamp.mtime))
                    .or_default()
                    .extend(tokens(&content));
            }
        }
    }

    pub fn colleague(&self) {
        let share = &self.device.share;
        // A change that lands late falls in the window between check and rename, which no share
        // lets us close.
        if self.late.load(Ordering::Relaxed) {
            return;
        }
        self.note_share();
        let mut tree = share.tree();
        tree.retain(|path, _| !path.to_string_lossy().contains(RESERVED));
        let (path, other, what) = (self.path(&tree), self.path(&tree), self.roll(10));
        if what != 5 && what != 9 {
            let old = if what == 8 { &other } else { &path };
            let refuge = self.refuge(old, &tree, |path| share.stat(path).is_some());
            for refuge in refuge.iter() {
                self.colleague_does(8, old, refuge);
            }
        }
        self.colleague_does(what, &path, &other);
    }

    fn colleague_does(&self, what: u32, path: &Path, other: &Path) {
        let share = &self.device.share;
        let before = share.tree();
        let mut ledger = self.ledger.lock();
        match what {
            0..5 => {
                let (content, token) =
                    ledger.compose(&mut self.rng.lock(), share.get(path).as_deref());
                if share.stat(path).is_none_or(|stat| stat.kind == Kind::File)
                    && share.put(path, content)
                {
                    ledger.live.insert(token);
                }
            }
            5 => _ = share.mkdir(path),
            6 | 7 => _ = share.remove(path),
            8 if share.rename(path, other) => {
                let moved = share
                    .tree()
                    .into_iter()
                    .filter(|(at, entry)| before.get(at) != Some(entry))
                    .collect();
                ledger.copied.extend(tokens_in(&moved));
            }
            _ => _ = share.chmod(path, 0o750),
        }
        // What our temporary files hold is not the colleague's to give up.
        let shown: Tree = before
            .into_iter()
            .filter(|(path, _)| !is_upload(path))
            .collect();
        let mut after = share.tree();
        after.retain(|path, _| !is_upload(path));
        for (path, entry) in shown
            .iter()
            .filter(|(path, entry)| after.get(*path) != Some(entry))
        {
            if let Entry::File(old) = entry {
                let renamed = what == 8
                    && after
                        .iter()
                        .any(|(at, now)| now == entry && shown.get(at) != Some(now));
                let kept = if renamed {
                    old.clone()
                } else {
                    share.get(path).unwrap_or_default()
                };
                ledger.retire(&tokens(old), &kept);
            }
        }
        trace(|| {
            format!(
                "colleague {what} {path:?} {other:?} -> {:?}",
                share.get(path).map(|it| describe(&Entry::File(it)))
            )
        });
        drop(ledger);
        // A file that was never fetched has only its stamp to go by.
        let unfetched = |path: &&PathBuf| {
            let (fs, stamp) = (self.device.fs(), share.stat(path).map(|stat| stat.stamp));
            fs.state()
                .tree()
                .pending()
                .filter_map(|node| node.base.as_ref())
                .any(|base| base.hash.is_none() && Some(base.stamp) == stamp)
        };
        let changed = after
            .iter()
            .filter(|(path, entry)| shown.get(*path) != Some(entry));
        changed
            .map(|(path, _)| path)
            .filter(unfetched)
            .for_each(|path| self.touch(path));
        // Nothing gets past such a share's own cache, so only what is older than that can be seen.
        self.device.clock.advance(if self.profile.stale_stat {
            self.profile.cache
        } else {
            Duration::ZERO
        });
        self.note_share();
    }

    fn touch(&self, path: &Path) {
        let old = self.device.share.stat(path).unwrap().stamp.mtime;
        self.device.share.set_mtime(
            path,
            Time::new(old.seconds() - 100_000 - i64::from(self.roll(1 << 20)), 0),
        );
    }

    /// What the mount knows, without asking the share.
    fn known(&self) -> Tree {
        let fs = self.device.fs();
        let mut state = fs.state();
        let (mut tree, mut dirs) = (Tree::new(), vec![Id::ROOT]);
        while let Some(dir) = dirs.pop().filter(|dir| state.load(*dir).is_ok()) {
            for node in state.tree().children(dir).filter(|node| node.is_dir()) {
                tree.insert(state.tree().path(node.id), Entry::Dir);
                dirs.push(node.id);
            }
        }
        tree
    }

    /// The tokens that whoever replaces this file now gives up.
    fn seen(&self, path: &Path) -> Done<Tokens> {
        self.note_share();
        let node = match self.device.node(path) {
            Err(Errno::ENOENT) => return Ok(Tokens::new()),
            node => node?,
        };
        Ok(match node.base.filter(|_| node.cached.is_none()) {
            Some(base) => self
                .ledger
                .lock()
                .stamped
                .get(&(base.stamp.size, base.stamp.mtime))
                .cloned()
                .unwrap_or_default(),
            None => tokens(&std::fs::read(self.device.dir.path().join(path)).unwrap_or_default()),
        })
    }

    /// Runs a change that replaces what is at `path`. One cut off by a kill may have happened.
    fn replacing(&self, path: &Path, kept: &[u8], change: impl FnOnce() -> Done) -> Done<Tokens> {
        let seen = self.seen(path)?;
        let done = change();
        if done.is_ok() || self.device.fs().store.is_stopped() {
            self.ledger
                .lock()
                .retire(&seen, if done.is_ok() { kept } else { b"" });
        }
        done.map(|()| seen)
    }

    pub fn save(&self, path: &Path) -> Done {
        let device = &self.device;
        let old = if self.roll(5) > 0 {
            device.read(path).ok()
        } else {
            None
        };
        let (content, token) = self
            .ledger
            .lock()
            .compose(&mut self.rng.lock(), old.as_deref());
        let (synced, by_rename) = (self.roll(2) == 0, self.roll(3) == 0);
        trace(|| {
            format!(
                "  saving {} fsync={synced} by_rename={by_rename}",
                describe(&Entry::File(content.clone()))
            )
        });
        let write = |path: &Path| {
            device.with(
                path,
                libc::O_WRONLY | libc::O_CREAT | libc::O_TRUNC,
                |handle| {
                    device.write_at(handle, 0, &content)?;
                    if synced {
                        device.call(|fs, _| fs.fsync(handle))
                    } else {
                        Ok(())
                    }
                },
            )
        };
        if by_rename {
            let temporary = path.with_file_name(format!("t{token}"));
            write(&temporary)?;
            self.replacing(path, &content, || {
                device.rename_as(&temporary, path, Renaming::Replace)
            })?;
        } else {
            self.replacing(path, &content, || write(path))?;
        }
        let mut ledger = self.ledger.lock();
        ledger.live.insert(token);
        if !synced {
            // Writing over a file puts what it held at risk too.
            let mut on_share = device.share.tree();
            on_share.retain(|path, _| !is_upload(path));
            let ours = tokens(&content)
                .into_iter()
                .filter(|token| !tokens_in(&on_share).contains(token));
            ledger.volatile.extend(ours);
        }
        Ok(())
    }

    pub fn user(&self) {
        let (device, tree) = (&self.device, self.known());
        let (path, other, what) = (self.path(&tree), self.path(&tree), self.roll(20));
        if let 0..7 | 9..15 = what {
            let old = if what >= 12 { &other } else { &path };
            let refuge = self.refuge(old, &tree, |path| device.node(path).is_ok());
            for refuge in refuge.iter() {
                self.user_does(12, old, refuge);
            }
        }
        self.user_does(what, &path, &other);
    }

    fn user_does(&self, what: u32, path: &Path, other: &Path) {
        let device = &self.device;
        trace(|| format!("user {what} {path:?} {other:?}"));
        let same = || {
            device
                .node(path)
                .is_ok_and(|one| device.node(other).is_ok_and(|other| one.ino == other.ino))
        };
        let done = match what {
            0..7 => self.save(path),
            7 | 8 => device.mkdir(path),
            9..12 => {
                let cached = device.node(path).is_ok_and(|node| node.cached.is_some());
                let gone = self.replacing(path, b"", || device.remove(path));
                gone.map(|gone| {
                    self.ledger.lock().deleted.extend(
                        gone.into_iter()
                            .filter(|_| cached)
                            .map(|token| (token, path.into())),
                    )
                })
            }
            12..15 if !same() => {
                let done = self.replacing(other, b"", || {
                    device.rename_as(path, other, Renaming::Replace)
                });
                let moved =
                    || tokens(&std::fs::read(device.dir.path().join(other)).unwrap_or_default());
                done.map(|_| {
                    let mut ledger = self.ledger.lock();
                    ledger.moved.extend(moved());
                    ledger.renames.push((path.into(), other.into()));
                })
            }
            15 if !path.starts_with(other) && !other.starts_with(path) => {
                device.rename_as(path, other, Renaming::Exchange)
            }
            16 => device.chmod(path, 0o740),
            17 => device.tree().map(drop),
            _ => device.list(path.parent().unwrap()).map(drop),
        };
        trace(|| format!("  {done:?}"));
    }

    pub fn hook(&self, call: &Call) -> Fault {
        assert!(
            self.calls.fetch_add(1, Ordering::Relaxed) < 50_000,
            "the steps go round for ever, at {call:?}"
        );
        if self.calm.load(Ordering::Relaxed) {
            trace(|| format!("    {call:?}"));
            return Fault::None;
        }
        if self.device.fs().store.is_stopped() {
            return Fault::DownBefore;
        }
        let changes = !matches!(call.op, Op::Probe | Op::Stat | Op::List | Op::Read);
        if call.op != Op::Probe && self.stepping.swap(false, Ordering::Relaxed) {
            let temporary = call.op == Op::Write && call.path.to_string_lossy().contains(RESERVED);
            match self.roll(16) {
                0 => self.user(),
                1 | 2 if (temporary || !changes) && !self.profile.stale_stat => self.colleague(),
                3 if changes => self
                    .device
                    .fs()
                    .engine
                    .next_job()
                    .into_iter()
                    .for_each(|job| self.device.fs().engine.run(job)),
                _ => {}
            }
            self.stepping.store(true, Ordering::Relaxed);
        }
        let fault = match self.roll(100) {
            0 => Fault::DownBefore,
            1 | 2 => Fault::DownAfter,
            3 | 4 => Fault::Partial,
            5 if changes => Fault::Late,
            6 if call.op != Op::Probe => {
                Fault::Errno([Errno::EIO, Errno::ENOSPC, Errno::EPERM][self.roll(3) as usize])
            }
            7 | 8 if changes => (self.device.fs().store.signals.crash(), Fault::DownAfter).1,
            _ => Fault::None,
        };
        self.late.fetch_or(fault == Fault::Late, Ordering::Relaxed);
        trace(|| format!("    {call:?} {fault:?}"));
        fault
    }

    fn steps(&self) {
        let fs = self.device.fs();
        self.device
            .clock
            .advance(Duration::from_millis(self.roll(3000).into()));
        for _ in 0..self.roll(6) {
            let mut jobs: Vec<_> = (0..=self.roll(3))
                .filter_map(|_| fs.engine.next_job())
                .collect();
            self.rng.lock().shuffle(&mut jobs);
            for job in jobs {
                trace(|| {
                    format!(
                        "  step {:?} {:?} {:?}",
                        job.step,
                        job.node.id,
                        fs.state().tree().path(job.node.id)
                    )
                });
                self.stepping.store(true, Ordering::Relaxed);
                fs.engine.run(job);
                self.stepping.store(false, Ordering::Relaxed);
            }
        }
        fs.fetcher.run_jobs_if_threadless();
    }

    pub fn land_late(&self) {
        self.device.share.land_late();
        self.late.store(false, Ordering::Relaxed);
    }

    /// Drops the log's unsynced records and the data of files that were never synced.
    fn lose_power(&self) {
        let (device, synced) = (&self.device, self.device.fs().store.durable.synced());
        device.kill();
        self.land_late();
        cut_log(
            &device.dir.path().join(RESERVED),
            synced,
            self.roll(3).into(),
        );
        let mut ledger = self.ledger.lock();
        let mut on_share = device.share.tree();
        on_share.retain(|path, _| !is_upload(path));
        let (volatile, on_share) = (std::mem::take(&mut ledger.volatile), tokens_in(&on_share));
        ledger
            .live
            .retain(|token| !volatile.contains(token) || on_share.contains(token));
        ledger.deleted.clear();
        for (path, entry) in plain_tree(device.dir.path()) {
            let Entry::File(content) = entry else {
                continue;
            };
            let ours =
                path.to_string_lossy().contains(RESERVED) && !path.starts_with(".stashfs/kept");
            if !ours && !ledger.durable.contains(&content) && self.roll(2) == 0 {
                trace(|| format!("  {path:?} is torn"));
                let mut left = tokens(&content);
                left.retain(|token| path.ends_with("a~") || ledger.moved.contains(token));
                ledger.backed_up.extend(left);
                std::fs::write(device.dir.path().join(path), b"").unwrap();
            }
        }
        ledger.durable.extend(contents(device.dir.path()));
        drop(ledger);
        device.start();
        self.decide_doubts();
    }

    /// As a careful user would: what is whole is sent, and what is torn is given up.
    fn decide_doubts(&self) {
        let (device, fs) = (&self.device, self.device.fs());
        let doubted: Vec<Id> = fs
            .state()
            .tree()
            .pending()
            .filter(|node| node.is_in_doubt())
            .map(|node| node.id)
            .collect();
        let calm = self.calm.swap(true, Ordering::Relaxed);
        self.note_share();
        for id in doubted {
            let path = fs.state().tree().path(id);
            let deleted = fs.state().node(id).is_ok_and(|node| node.place.is_none());
            let torn = deleted
                || std::fs::read(device.dir.path().join(&path))
                    .is_ok_and(|content| content.is_empty());
            if !fs.state().node(id).is_ok_and(|node| node.is_in_doubt()) {
                continue;
            }
            // To retry is to say that it may replace its base.
            let base = fs
                .state()
                .node(id)
                .ok()
                .and_then(|node| node.base)
                .filter(|_| !torn)
                .map(|base| base.stamp);
            let mut ledger = self.ledger.lock();
            let mut given_up = base
                .and_then(|base| ledger.stamped.get(&(base.size, base.mtime)).cloned())
                .unwrap_or_default();
            // An upload that has landed is its base too, although the log does not say so yet.
            if let Some(Intent::Write { hash, .. }) = fs
                .state()
                .node(id)
                .unwrap()
                .intent
                .as_deref()
                .filter(|_| !torn)
            {
                let landed = |entry: &Entry| matches!(entry, Entry::File(content) if Hash::of(content) == *hash);
                given_up.extend(tokens_in(
                    &device
                        .share
                        .tree()
                        .into_iter()
                        .filter(|(_, it)| landed(it))
                        .collect(),
                ));
            }
            ledger.retire(
                &given_up,
                &std::fs::read(device.dir.path().join(&path)).unwrap_or_default(),
            );
            drop(ledger);
            trace(|| format!("  {path:?} is in doubt, torn={torn}"));
            if torn {
                fs.store.skip(id).map(drop)
            } else {
                fs.state().expedite(Some(id))
            }
            .unwrap();
        }
        fs.store.make_durable(None).unwrap();
        self.calm.store(calm, Ordering::Relaxed);
    }

    pub fn turn(&self) {
        let (device, what) = (&self.device, self.roll(100));
        trace(|| format!("turn {what}"));
        match what {
            0..36 => self.user(),
            36..54 => self.colleague(),
            54..74 => self.steps(),
            74..77 => device.fs().disconnect().unwrap(),
            77..84 => drop(device.fs().remote.reconnect(false)),
            84 => device.share.set_reachable(false),
            85..88 => {
                (
                    device.share.set_reachable(true),
                    self.land_late(),
                    device.share.set_capacity(1 << 40),
                )
                    .0
            }
            88 => device.share.set_capacity(self.roll(200).into()),
            89 => device.share.shift_clock(i64::from(self.roll(7200)) - 3600),
            90 => drop(device.fs().sync(&mut |_| true)),
            91 => device.fs().store.signals.crash(),
            92 | 93 => device
                .fs()
                .store
                .signals
                .crash_after((1 + self.roll(12)).into()),
            94 => self.lose_power(),
            95 => drop(device.fs().store.store_kept()),
            96 => drop(device.fs().store.durable.sync()),
            97 => drop(device.fs().store.checkpoint()),
            _ => self.resolve_one(),
        }
        self.restart_if_killed();
    }

    pub fn restart_if_killed(&self) {
        let device = &self.device;
        if device.fs().store.is_stopped() {
            trace(|| "killed".into());
            device.kill();
            // The worker dies with the daemon, and what it had sent lands before the next one's
            // calls.
            self.land_late();
            device.start();
            self.decide_doubts();
        }
    }

    pub fn resolve_one(&self) {
        let fs = self.device.fs();
        let Some(row) = self.rng.lock().choice(fs.conflicts()) else {
            return;
        };
        let (path, choice) = (
            row.path.as_path(),
            [Choice::Mine, Choice::Theirs, Choice::Both][self.roll(3) as usize].clone(),
        );
        let sides = fs.sides(path).ok();
        let Some(sides) = sides.filter(|_| choice != Choice::Both) else {
            return drop(fs.resolve(path, Choice::Both, None));
        };
        trace(|| format!("resolve {path:?} {choice:?}"));
        let (lost, won) = if choice == Choice::Mine {
            (sides.theirs, sides.mine)
        } else {
            (sides.mine, sides.theirs)
        };
        if fs.resolve(path, choice, Some(sides.seen)).is_ok() || fs.store.is_stopped() {
            self.ledger.lock().retire(&tokens(&lost), &won);
        }
    }

    pub fn is_in_history(&self, token: u32) -> bool {
        let fs = self.device.fs();
        let versions = crate::overlay::versions(&fs.store, Path::new("")).unwrap();
        let mut kept = versions
            .iter()
            .filter_map(|(_, version)| fs.store.version_bytes(&version.hash?).ok());
        kept.any(|content| tokens(&content).contains(&token))
    }

    /// A claim that a colleague's rename carried off has to be seen twice.
    pub fn outwait_claims(&self) {
        self.device.tree().unwrap();
        for _ in 0..2 {
            self.device.pass(400);
            self.device.sync().unwrap();
        }
    }

    /// Ends the faults, and settles what is left so that nothing is given up.
    pub fn settle(&self) {
        let device = &self.device;
        self.calm.store(true, Ordering::Relaxed);
        device.fs().store.signals.crash_after(0);
        device.share.set_reachable(true);
        device.share.set_capacity(1 << 40);
        self.land_late();
        for round in 0..30 {
            device.pass(400);
            let fs = device.fs();
            if fs.reconnect(None, &mut |_| true).is_err()
                && fs.status().link == crate::remote::Link::Held
            {
                trace(|| "held".into());
                let _ = fs.reconnect(Some(crate::commands::EndHold::Accept), &mut |_| true);
            }
            trace(|| {
                format!(
                    "round {round}: {:?} {:?} {:?}",
                    device.conflicts(),
                    fs.problems(),
                    fs.pending()
                )
            });
            if fs.status().pending == 0 && round > 0 {
                return;
            }
            fs.conflicts()
                .into_iter()
                .for_each(|row| drop(fs.resolve(row.path.as_path(), Choice::Both, None)));
            for (index, row) in fs.problems().into_iter().enumerate() {
                let path = row.path.as_path();
                let _ = device.rename_as(
                    path,
                    path.with_file_name(format!("renamed-{round}-{index}")),
                    Renaming::NoReplace,
                );
            }
        }
        panic!(
            "never settled: {:?} {:?} {:?}",
            device.fs().pending(),
            device.fs().conflicts(),
            device.fs().problems()
        );
    }
}

fn run(seed: u64, thrift: u32) -> Tree {
    let mut rng = Rng::with_seed(seed);
    let profile = Profile::ALL[seed as usize % Profile::ALL.len()];
    trace(|| format!("seed {seed}, {}", profile.name));
    let turns = rng.u32(20..140);
    let world = World::new(
        Device::new(profile, Settings::default()),
        profile,
        rng,
        Arc::default(),
    );
    (0..6).for_each(|_| world.colleague());
    world.device.pass(400);
    world.device.list("").unwrap();
    world.thrift.store(thrift, Ordering::Relaxed);
    let hooked = Arc::downgrade(&world);
    world.device.share.set_hook(Box::new(move |call| {
        hooked
            .upgrade()
            .map_or(Fault::None, |world| world.hook(call))
    }));
    (0..turns).for_each(|_| world.turn());
    world.settle();
    world.outwait_claims();

    // The mount hides temporary names, so agreeing also means that none is left.
    let (tree, ledger) = (world.device.agree(), world.ledger.lock());
    let mut lost: Vec<_> = ledger.live.difference(&tokens_in(&tree)).copied().collect();
    lost.retain(|token| !ledger.backed_up.contains(token) || !world.is_in_history(*token));
    assert!(
        lost.is_empty(),
        "seed {seed} on {} lost {lost:?}",
        profile.name
    );
    let events = world.device.fs().events(0, Duration::ZERO).unwrap();
    for (path, entry) in &tree {
        let Entry::File(content) = entry else {
            continue;
        };
        let deleted = |token: &u32| {
            ledger
                .deleted
                .get(token)
                .filter(|_| !ledger.copied.contains(token) && !ledger.live.contains(token))
        };
        let back = !tokens(content).is_empty()
            && tokens(content).iter().all(|token| deleted(token).is_some());
        let mut names: Vec<&PathBuf> = tokens(content)
            .iter()
            .filter_map(deleted)
            .chain([path])
            .collect();
        for (from, to) in ledger.renames.iter().rev() {
            names.extend(names.contains(&to).then_some(from));
        }
        let is_about_it = |event: &Event| {
            let at = event.path.as_path();
            !at.as_os_str().is_empty() && names.iter().any(|name| name.starts_with(at))
        };
        let says_why = |event: &Event| {
            ["restored", "added", "skipped", "conflict", "recovered"].contains(&&*event.kind)
        };
        let told = events
            .iter()
            .any(|(_, event)| is_about_it(event) && says_why(event));
        assert!(
            !back || told,
            "seed {seed}: {path:?} came back with no event"
        );
    }
    tree
}

#[test]
fn nothing_is_lost_whatever_goes_wrong() {
    for_seeds(300, |seed| drop(run(seed, 1)));
}

#[test]
fn what_is_renamed_to_keep_it_is_kept() {
    for_seeds(100, |seed| drop(run(seed, 10)));
}

#[test]
fn a_renamed_file_that_a_loss_of_power_tore_is_in_history() {
    run(13873, 1);
}

#[test]
fn a_seed_replays_exactly() {
    (0..12).for_each(|seed| assert_eq!(run(seed, 1), run(seed, 1), "seed {seed}"));
}
