//! A laptop for tests: the calls that the kernel would make, by path.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use nix::errno::Errno;
use parking_lot::Mutex;

use crate::cache::{Node, Place, Process};
use crate::commands::{Commands, Synced};
use crate::devices::Devices;
use crate::overlay::ops::attributes::SetAttrs;
use crate::overlay::ops::names::{Maker, Renaming};
use crate::overlay::ops::wait::{Op, Turn};
use crate::overlay::{Error, Overlay, Settings};
use crate::remote::fake::{Entry, FakeShare, Profile};
use crate::types::{Clock, Kind, ManualClock, Time};

pub type Tree = BTreeMap<PathBuf, Entry>;
pub type Done<T = ()> = Result<T, Errno>;

pub struct Device {
    overlay: Mutex<Option<Arc<Overlay>>>,
    devices: Mutex<Option<Arc<Devices>>>,
    pub share: Arc<FakeShare>,
    pub clock: Arc<ManualClock>,
    pub dir: tempfile::TempDir,
    settings: Settings,
    own_clock: Arc<OwnClock>,
    program: Mutex<Option<Process>>,
}

/// The test's time, as a laptop has it whose clock is wrong by so many seconds.
struct OwnClock(Arc<ManualClock>, AtomicI64);

impl Clock for OwnClock {
    fn now(&self) -> Time {
        Time(self.0.now().0 + self.1.load(Ordering::Relaxed) * 1_000_000_000)
    }

    fn elapsed(&self) -> Duration {
        self.0.elapsed()
    }

    fn sleep(&self, span: Duration) {
        self.0.sleep(span);
    }
}

/// In memory where possible: every step syncs.
pub fn scratch_dir() -> tempfile::TempDir {
    tempfile::tempdir_in("/dev/shm")
        .or_else(|_| tempfile::tempdir())
        .unwrap()
}

/// Numbered lines, some of them replaced.
pub fn lines(replaced: &[(usize, &str)]) -> String {
    let line = |n| {
        replaced
            .iter()
            .find(|(at, _)| *at == n)
            .map_or(format!("line {n}\n"), |(_, text)| format!("{text}\n"))
    };
    (0..40).map(line).collect()
}

impl Device {
    pub fn new(profile: Profile, settings: Settings) -> Self {
        let clock = Arc::new(ManualClock::default());
        Self::on(
            FakeShare::new(profile, clock.clone()),
            clock,
            Settings {
                device: "lap".into(),
                ..settings
            },
        )
    }

    pub fn on(share: Arc<FakeShare>, clock: Arc<ManualClock>, settings: Settings) -> Self {
        Self::with_wrong_clock(share, clock, 0, settings)
    }

    pub fn with_wrong_clock(
        share: Arc<FakeShare>,
        clock: Arc<ManualClock>,
        seconds: i64,
        settings: Settings,
    ) -> Self {
        super::trace_decisions();
        let settings = Settings {
            reserve: 0,
            ..settings
        };
        let device = Self {
            overlay: Mutex::default(),
            devices: Mutex::default(),
            share,
            own_clock: Arc::new(OwnClock(clock.clone(), seconds.into())),
            clock,
            dir: scratch_dir(),
            settings,
            program: Mutex::default(),
        };
        device.start();
        device
    }

    /// Disconnected, after reading a share that has long held `files`.
    pub fn offline_with(files: &[(&str, &str)]) -> Self {
        Self::new(Profile::LOCAL, Settings::default()).leaving_with(files)
    }

    pub fn leaving_with(self, files: &[(&str, &str)]) -> Self {
        for (path, content) in files.iter() {
            assert!(self.share.put(path, content));
        }
        self.pass(3600);
        self.agree();
        self.fs().disconnect().unwrap();
        self
    }

    pub fn fs(&self) -> Arc<Commands> {
        let overlay = self.overlay.lock().clone().unwrap();
        Arc::new(Commands::new(overlay, self.devices()))
    }

    pub fn devices(&self) -> Arc<Devices> {
        self.devices.lock().clone().unwrap()
    }

    pub fn start(&self) {
        let overlay = Overlay::open(
            self.dir.path(),
            self.share.clone(),
            self.settings.clone(),
            self.own_clock.clone(),
        )
        .unwrap();
        let devices = Devices::new(overlay.clone());

        *self.devices.lock() = Some(devices);
        overlay.store.scan().unwrap();
        *self.overlay.lock() = Some(overlay);
    }

    pub fn kill(&self) {
        self.devices.lock().take();
        self.overlay.lock().take().unwrap().store.signals.crash();
    }

    pub fn stop(&self) {
        self.devices.lock().take();
        self.overlay.lock().take().unwrap().stop().unwrap();
    }

    pub fn pass(&self, seconds: u64) {
        self.clock.advance(Duration::from_secs(seconds));
    }

    pub fn set_clock_wrong_by(&self, seconds: i64) {
        self.own_clock.1.store(seconds, Ordering::Relaxed);
    }

    /// Lets changes rest, and does what background threads would.
    pub fn idle(&self) {
        self.pass(2);
        self.fs().engine.run_ready();
        self.fs().fetcher.run_jobs_if_threadless();
        self.fs().store.store_kept().unwrap();
    }

    /// Reconnects, giving steps that rest the time that they need.
    pub fn sync(&self) -> Result<Synced, Error> {
        let attempt = || self.fs().reconnect(None, &mut |_| true);
        (0..60)
            .find_map(|_| attempt().inspect_err(|_| self.pass(1)).ok())
            .map_or_else(attempt, Ok)
    }

    /// Syncs, and checks that both sides then hold exactly these files.
    pub fn settles_on(&self, files: &[(&str, &str)]) {
        let synced = self.sync().unwrap();
        assert_eq!(
            (synced.conflicts, synced.problems),
            (0, 0),
            "{:?} {:?}",
            self.fs().conflicts(),
            self.fs().problems()
        );
        assert_eq!(self.fs().status().pending, 0, "{:?}", self.fs().pending());
        let text = |(path, entry): (PathBuf, Entry)| match entry {
            Entry::File(bytes) => Some((
                path.to_str()?.to_owned(),
                String::from_utf8_lossy(&bytes).into_owned(),
            )),
            Entry::Symlink(target) => Some((path.to_str()?.to_owned(), format!("-> {target}"))),
            Entry::Dir => None,
        };
        let wanted: BTreeMap<_, _> = files
            .iter()
            .map(|(path, content)| (path.to_string(), content.to_string()))
            .collect();
        assert_eq!(
            self.agree()
                .into_iter()
                .filter_map(text)
                .collect::<BTreeMap<_, _>>(),
            wanted
        );
    }

    pub fn agree(&self) -> Tree {
        let (here, there) = (self.tree().unwrap(), self.share.tree());
        let differ = |one: &Tree, other: &Tree| {
            let odd = one
                .iter()
                .filter(|(path, entry)| other.get(*path) != Some(entry));
            odd.map(|(path, entry)| format!("{path:?}: {:.120}", describe(entry)))
                .collect::<Vec<_>>()
        };
        assert!(
            here == there,
            "only here: {:#?}\nonly there: {:#?}",
            differ(&here, &there),
            differ(&there, &here)
        );
        here
    }

    pub fn events(&self) -> Vec<String> {
        let events = self.fs().events(0, Duration::ZERO).unwrap();
        events
            .iter()
            .map(|(_, event)| format!("{} {}", event.kind, event.path))
            .collect()
    }

    pub fn conflicts(&self) -> Vec<String> {
        self.fs()
            .conflicts()
            .iter()
            .map(|row| format!("{} {}", row.kind, row.path))
            .collect()
    }

    pub fn problems(&self) -> Vec<String> {
        self.fs()
            .problems()
            .iter()
            .map(|row| row.path.to_string())
            .collect()
    }

    /// The content of every kept version of a file.
    pub fn history(&self, path: &str) -> Vec<String> {
        let (fs, path) = (self.fs(), Path::new(path));
        let content = |row: crate::commands::Logged| {
            let mut bytes = Vec::new();
            fs.cat(path, &row.version, &mut bytes).unwrap();
            String::from_utf8(bytes).unwrap()
        };
        fs.log(path)
            .unwrap()
            .into_iter()
            .filter(|row| row.kept)
            .map(content)
            .collect()
    }

    pub fn call<T>(&self, op: impl FnMut(&Overlay, &Turn) -> Op<T>) -> Done<T> {
        self.fs().resume(Turn::by(*self.program.lock()), None, op)
    }

    /// The calls that follow come from this program. Until then they come from one that cannot be
    /// told.
    pub fn run_program(&self, number: u64) {
        *self.program.lock() = Some(Process {
            pid: std::process::id(),
            started: number,
        });
    }

    pub fn node(&self, path: impl AsRef<Path>) -> Done<Node> {
        self.fs().resolve_path(path.as_ref())
    }

    /// Looks the name up, as the kernel does before any change to it.
    fn place(&self, path: &Path) -> Done<(Place, Option<Node>)> {
        let parent = self.node(path.parent().unwrap())?;
        let node = match self.node(path) {
            Err(Errno::ENOENT) => None,
            node => Some(node?),
        };
        Ok((Place::new(parent.id, path.file_name().unwrap()), node))
    }

    fn maker(&self, mode: u32) -> Maker {
        Maker {
            uid: self.fs().user,
            gid: 0,
            mode,
            umask: 0,
        }
    }

    pub fn open(&self, path: impl AsRef<Path>, flags: i32) -> Done<u64> {
        match self.place(path.as_ref())? {
            (_, Some(node)) if node.is_dir() => Err(Errno::EISDIR),
            (_, Some(node)) if node.kind != Kind::File => Err(Errno::ELOOP),
            (_, Some(node)) => self
                .call(|fs, turn| fs.open_file(turn, node.ino, flags, false))
                .map(|opened| opened.handle),
            (_, None) if flags & libc::O_CREAT == 0 => Err(Errno::ENOENT),
            (place, None) => self
                .call(|fs, turn| fs.create(turn, &place, self.maker(0o644), flags))
                .map(|(_, opened)| opened.handle),
        }
    }

    /// The file's time comes from the test's clock, so that a seed replays exactly.
    pub fn write_at(&self, handle: u64, offset: u64, bytes: &[u8]) -> Done {
        assert_eq!(
            self.call(|fs, _| fs.write(handle, offset, bytes, false))?,
            bytes.len()
        );
        let body = self.fs().handles.inode(handle)?.body().unwrap();
        body.file.set_modified(self.own_clock.now().into()).unwrap();
        Ok(())
    }

    pub fn close(&self, handle: u64) -> Done {
        self.call(|fs, _| fs.release(handle))
    }

    pub fn with<T>(
        &self,
        path: impl AsRef<Path>,
        flags: i32,
        act: impl FnOnce(u64) -> Done<T>,
    ) -> Done<T> {
        let handle = self.open(path, flags)?;
        let done = act(handle);
        self.close(handle).and(done)
    }

    pub fn try_put(&self, path: impl AsRef<Path>, content: impl AsRef<[u8]>) -> Done {
        self.with(
            path,
            libc::O_WRONLY | libc::O_CREAT | libc::O_TRUNC,
            |handle| self.write_at(handle, 0, content.as_ref()),
        )
    }

    pub fn put(&self, path: &str, content: impl AsRef<[u8]>) {
        self.try_put(path, content).unwrap();
    }

    pub fn read(&self, path: impl AsRef<Path>) -> Done<Vec<u8>> {
        self.with(path, libc::O_RDONLY, |handle| {
            self.read_at(handle, 0, usize::MAX)
        })
    }

    pub fn read_at(&self, handle: u64, offset: u64, length: usize) -> Done<Vec<u8>> {
        let mut bytes = Vec::new();
        loop {
            let (at, wanted) = (
                offset + bytes.len() as u64,
                (length - bytes.len()).min(64 << 10),
            );
            match self.call(|fs, _| fs.read(handle, at, wanted))? {
                piece if piece.is_empty() => return Ok(bytes),
                piece => bytes.extend(piece),
            }
        }
    }

    pub fn text(&self, path: &str) -> String {
        String::from_utf8(self.read(path).unwrap()).unwrap()
    }

    pub fn mkdir(&self, path: impl AsRef<Path>) -> Done {
        let place = self.place(path.as_ref())?.0;
        self.call(|fs, _| fs.mkdir(&place, self.maker(0o755)))
            .map(drop)
    }

    pub fn symlink(&self, path: impl AsRef<Path>, target: &str) -> Done {
        let place = self.place(path.as_ref())?.0;
        self.call(|fs, _| fs.symlink(&place, &target.into(), self.maker(0)))
            .map(drop)
    }

    pub fn link(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) -> Done {
        let (source, place) = (self.node(from)?, self.place(to.as_ref())?.0);
        if source.is_dir() {
            Err(Errno::EPERM)
        } else {
            self.call(|fs, turn| fs.link(turn, source.ino, &place))
                .map(drop)
        }
    }

    /// `unlink` or `rmdir`, whichever fits.
    pub fn remove(&self, path: impl AsRef<Path>) -> Done {
        let (place, node) = self.place(path.as_ref())?;
        let is_dir = node.ok_or(Errno::ENOENT)?.is_dir();
        self.call(|fs, turn| fs.unlink(turn, &place, is_dir))
    }

    pub fn rename_as(&self, from: impl AsRef<Path>, to: impl AsRef<Path>, how: Renaming) -> Done {
        let (from, to) = (self.place(from.as_ref())?.0, self.place(to.as_ref())?.0);
        self.call(|fs, turn| fs.rename(turn, &from, &to, how))
    }

    pub fn rename(&self, from: &str, to: &str) {
        self.rename_as(from, to, Renaming::Replace).unwrap();
    }

    pub fn set(&self, path: impl AsRef<Path>, set: SetAttrs) -> Done {
        let ino = self.node(path)?.ino;
        self.call(|fs, turn| fs.setattr(turn, ino, set)).map(drop)
    }

    pub fn chmod(&self, path: impl AsRef<Path>, mode: u32) -> Done {
        self.set(
            path,
            SetAttrs {
                mode: Some(mode),
                ..SetAttrs::default()
            },
        )
    }

    pub fn list(&self, dir: impl AsRef<Path>) -> Done<Vec<(PathBuf, Kind)>> {
        let (ino, mut found) = (self.node(&dir)?.ino, Vec::new());
        let mut lent = Vec::new();
        self.call(|fs, turn| {
            fs.readdir(turn, ino, 0, &mut |name, offset, entry| {
                if offset > 2 {
                    found.push((
                        dir.as_ref().join(crate::types::Name::from(name).as_path()),
                        entry.kind,
                    ));
                    lent.push(entry.ino);
                }
                true
            })
        })?;
        for ino in lent {
            self.fs().forget(ino, 1);
        }
        found.sort_by(|one, other| one.0.cmp(&other.0));
        Ok(found)
    }

    pub fn tree(&self) -> Done<Tree> {
        let (mut tree, mut dirs) = (Tree::new(), vec![PathBuf::new()]);
        while let Some(dir) = dirs.pop() {
            for (path, kind) in self.list(dir)? {
                let entry = match kind {
                    Kind::Dir => Entry::Dir,
                    Kind::Symlink => Entry::Symlink(self.node(&path)?.target.unwrap()),
                    _ => Entry::File(self.read(&path)?),
                };
                dirs.extend((kind == Kind::Dir).then(|| path.clone()));
                tree.insert(path, entry);
            }
        }
        Ok(tree)
    }
}

pub fn describe(entry: &Entry) -> String {
    match entry {
        Entry::File(bytes) => format!(
            "{:?}",
            String::from_utf8_lossy(bytes)
                .lines()
                .filter(|line| !line.starts_with('-'))
                .collect::<Vec<_>>()
                .join(" ")
        ),
        other => format!("{other:?}"),
    }
}
