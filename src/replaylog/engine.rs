//! The parts that make up a running cache, and their beginning and end.

use std::io;
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::log::Durable;
use super::log::image::Image;
use super::log::recover::recover;
use super::settings::Settings;
use super::store::state::{By, State};
use super::threads::{Counter, Notifier, ThreadPool};
use super::throttle::Throttle;
use crate::cache::{Bodies, Home, Kept, Rules};
use crate::history::History;
use crate::remote::{self, Backend, Link, Listener, Memory, Remote};
use crate::types::{Clock, Id};

/// What both the engine and the state behind its lock use.
pub struct Shared {
    pub settings: Settings,
    pub clock: Arc<dyn Clock>,
    pub bodies: Arc<Bodies>,
    pub kept: Kept,
    /// Rises with each event.
    pub events: Counter,
    pub(super) logged: Notifier,
    pub(super) keeping: Notifier,
    pub(super) work: Notifier,
    /// Something pinned may be behind the share.
    pub pinning: Notifier,
    /// The cache has grown, or more of it may go.
    pub growing: Notifier,
    /// A file can be written without our knowing, and has to be looked at from time to time.
    pub watching: Notifier,
    pub throttle: Throttle,
    /// Rises whenever the last change that a `sync` waits for is done.
    pub drained: Counter,
    pub bytes_sent: AtomicU64,
    pub(super) stopped: AtomicBool,
    #[cfg(test)]
    pub(super) crash_in: AtomicU64,
    pub home: Home,
}

impl Shared {
    pub fn is_stopped(&self) -> bool {
        self.stopped.load(Ordering::Acquire)
    }

    /// Where the fetched ranges of a large file are.
    pub fn partial(&self, id: Id) -> PathBuf {
        self.home.partial().join(id.0.to_string())
    }
}

/// The right to begin a log file and to stage status files. A stop takes it, so that no checkpoint
/// is half done.
#[derive(Default)]
pub(super) struct Checkpointing;

/// The right to sync what `Backlog::unsynced` held. A second caller must not take what the first is
/// still syncing for done.
#[derive(Default)]
pub(super) struct Fsyncing;

/// The right to merge: a large merge takes several times its size in memory.
#[derive(Default)]
pub(super) struct Merging;

/// The right to hand notes to history, which skips a record that arrives after a later one.
#[derive(Default)]
pub(super) struct Noting;

/// The right to move content from `Kept` into history, or to erase it from both.
#[derive(Default)]
pub(super) struct Storing;

pub struct Engine {
    state: Mutex<State>,
    pub remote: Arc<Remote>,
    pub history: History,
    pub durable: Arc<Durable>,
    /// Set once threads may be started. Without it, everything runs in its caller.
    pub pool: std::sync::OnceLock<Arc<ThreadPool>>,
    pub(super) background: Arc<ThreadPool>,
    pub(super) checkpointing: Mutex<Checkpointing>,
    pub(super) fsyncing: Mutex<Fsyncing>,
    pub(super) merging: Mutex<Merging>,
    pub(super) noting: Mutex<Noting>,
    pub(super) storing: Mutex<Storing>,
    /// Whether DIR has been searched for changes made while unmounted.
    pub(super) scanned: Mutex<bool>,
    /// When the last search for renamed files began and ended.
    pub(super) surveyed: Mutex<Option<(Duration, Duration)>>,
    /// When the share last showed that it is itself and not empty.
    pub(super) verified: Mutex<Option<Duration>>,
    pub(super) spellings: Mutex<super::replay::steps::Spellings>,
    pub(super) stillness: super::replay::steps::Stillness,
    pub(super) claims: super::replay::steps::Claims,
    pub(super) warning: Mutex<Option<String>>,
    shared: Arc<Shared>,
}

pub struct ReplayPause<'a>(&'a Engine);

impl Drop for ReplayPause<'_> {
    fn drop(&mut self) {
        self.0.state().scheduler.hold(false);
    }
}

impl Deref for Engine {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.shared
    }
}

impl Engine {
    /// Recovers the cache in `dir`. It starts no thread and does not touch the share.
    pub fn open(
        dir: &Path,
        backend: Arc<dyn Backend>,
        settings: Settings,
        clock: Arc<dyn Clock>,
    ) -> io::Result<Arc<Self>> {
        let home = Home::open(dir)?;
        let image = Image::read(&home.path())?;
        let rules = Rules::load(&home.path())?;
        let history = History::open(&home.path()).or_else(|_| {
            let _ = std::fs::remove_file(home.path().join("reserve"));
            History::open(&home.path())
        })?;
        let bodies = Arc::new(Bodies::default());
        let link = remote::Settings {
            timeout: settings.timeout,
            auto_reconnect: settings.auto_reconnect,
            read_only: settings.read_only,
        };
        let shared = Arc::new(Shared {
            kept: Kept::open(&home.kept(), home.scratch(), bodies.clone())?,
            clock: clock.clone(),
            events: Counter::default(),
            logged: Notifier::default(),
            keeping: Notifier::default(),
            work: Notifier::default(),
            pinning: Notifier::default(),
            growing: Notifier::default(),
            watching: Notifier::default(),
            throttle: Throttle::new(settings.bwlimit, settings.transfers),
            drained: Counter::default(),
            bytes_sent: AtomicU64::default(),
            stopped: AtomicBool::default(),
            #[cfg(test)]
            crash_in: AtomicU64::default(),
            settings,
            bodies,
            home,
        });
        let mut state = recover(shared.clone(), image, rules, history.applied())?;
        if history.was_rebuilt() {
            let event = state.event(
                "damage",
                Path::new(""),
                "history was damaged; it is set aside, and begins again",
            );
            state.commit(By::Us, vec![event])?;
        }
        // Until this is durable, a loss of power would look like the clean stop before it.
        state.log.durable.sync()?;
        let engine = Arc::new(Self {
            remote: Remote::new(backend, link, state.metadata.share.clone(), clock),
            durable: state.log.durable.clone(),
            state: Mutex::new(state),
            pool: Default::default(),
            background: Arc::new(ThreadPool::background()),
            checkpointing: Mutex::default(),
            fsyncing: Mutex::default(),
            merging: Mutex::default(),
            noting: Mutex::default(),
            storing: Mutex::default(),
            scanned: Mutex::default(),
            surveyed: Mutex::default(),
            verified: Mutex::default(),
            spellings: Mutex::default(),
            stillness: Default::default(),
            claims: Default::default(),
            warning: Mutex::default(),
            history,
            shared,
        });
        engine.remote.listen(Arc::downgrade(&engine) as _);
        Ok(engine)
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    /// Until the result is dropped, no step starts and no directory leaves memory.
    pub fn pause_replay(&self) -> ReplayPause<'_> {
        self.state().scheduler.hold(true);
        ReplayPause(self)
    }

    pub fn is_online(&self) -> bool {
        self.remote.link() == Link::Online
    }

    /// Makes everything durable and refuses further changes. It never waits for the share.
    pub fn stop(&self) -> io::Result<()> {
        self.remote.stop();
        self.state().scheduler.halt();
        if let Err(error) = self.checkpoint() {
            tracing::warn!("status files stay behind the log until the next mount: {error}");
        }
        let _no_checkpoint = self.checkpointing.lock();
        let mut state = self.state();
        let stopped = self
            .sync_disk()
            .and_then(|()| state.set_metadata(|metadata| metadata.session = None));
        self.stopped.store(true, Ordering::Release);
        for notifier in [
            &self.logged,
            &self.keeping,
            &self.work,
            &self.pinning,
            &self.growing,
            &self.watching,
        ] {
            notifier.notify();
        }
        stopped.and(self.durable.sync())
    }

    /// Holds background transfers, or lets them go on.
    pub fn set_paused(&self, paused: bool) -> io::Result<()> {
        let mut state = self.state();
        if state.metadata.paused != paused {
            let kind = if paused { "paused" } else { "resumed" };
            let metadata = super::log::record::MountMetadata {
                paused,
                ..state.metadata.clone()
            };
            let items = vec![
                super::Item::MountMetadata(metadata),
                state.event(kind, Path::new(""), ""),
            ];
            state.commit(By::Us, items)?;
        }
        state.scheduler.resume(self.clock.elapsed());
        drop(state);
        self.pinning.notify();
        self.durable.sync()
    }

    pub fn set_transfers(&self, transfers: usize) {
        self.throttle.set_transfers(transfers);
        self.work.notify();
    }

    /// What the user should know about the cache itself.
    pub fn warnings(&self) -> Vec<String> {
        let failed =
            "the log cannot be written, so changes are refused; check the disk, then mount again";
        let full = "the cache's disk is full, so new data is refused; free some space";
        let is_full = !self.state().log.reclaim_reserve();
        let bare = "the share was an empty directory with nothing mounted on it; mount the share there, and your work is \
                    sent again, or confirm the directory with `stashfs reconnect --accept`";
        let mut warnings: Vec<String> = Vec::new();
        if self.durable.check().is_err() {
            warnings.push(failed.into());
        }
        if is_full {
            warnings.push(full.into());
        }
        if self.remote.is_provisional() {
            warnings.push(bare.into());
        }
        if let Some(warning) = self.warning.lock().clone() {
            warnings.push(warning);
        }
        warnings
    }
}

impl Listener for Engine {
    fn remember(&self, memory: Memory) {
        let mut state = self.state();
        let restarted = if memory.covers(&state.metadata.share) {
            state.start_over()
        } else {
            Ok(())
        };
        let saved = restarted.and_then(|()| state.set_metadata(|metadata| metadata.share = memory));
        drop(state);
        if let Err(error) = saved.and_then(|()| self.durable.sync()) {
            tracing::warn!("cannot record the state of the link: {error}");
        }
    }

    fn link_changed(&self, link: Link, why: &str) {
        tracing::info!("the share is {link}. {why}");
        let mut state = self.state();
        let event = state.event(&link.to_string(), Path::new(""), why);
        let _ = state.commit(By::Us, vec![event]);
        if link == Link::Online {
            state.scheduler.resume(self.clock.elapsed());
            self.pinning.notify();
            let loaded: Vec<Id> = state.listings.loaded().collect();
            for dir in loaded {
                state.expire(dir);
            }
        }
        self.drained.raise();
    }

    fn known_files(&self) -> u64 {
        let state = self.state();
        if state.metadata.refilling {
            0
        } else {
            state.totals.files
        }
    }

    fn changed(&self, path: &Path) {
        let mut state = self.state();
        let now = self.clock.elapsed();
        let step = |dir, name: &std::ffi::OsStr| {
            state
                .tree
                .owner(&crate::cache::Place::new(dir, name))
                .map(|it| it.id)
        };
        let Some(id) = path.iter().try_fold(Id::ROOT, step) else {
            return;
        };
        // Our own uploads are reported too, and must not make a busy directory be listed without
        // end.
        let ours = |dir: &super::store::listings::Loaded| {
            dir.acted
                .is_some_and(|at| now < at + Duration::from_millis(300))
        };
        if state.listings.dir(id).is_some_and(ours) {
            return;
        }
        if state
            .listings
            .dir(id)
            .is_some_and(|dir| dir.fresh_until > now)
        {
            state.expire(id);
        }
        state.pin_is_behind(id);
    }
}
