//! This device's half: the tree of nodes behind its lock, the one way to change it
//! (`State::commit`), and the content of its files. Nothing here touches the share.

mod appends;
mod archive;
pub mod content;
pub mod edit;
mod follow;
pub mod guess;
pub mod listings;
pub mod load;
pub mod locality;
pub mod lose;
pub mod namespace;
pub mod open_files;
pub mod readers;
pub mod rewrite;
pub(super) mod setback;
pub mod state;
mod unload;
mod upkeep;
mod vacated;
mod verify;
pub mod versions;
pub mod walk;
mod yielding;

use std::collections::BTreeSet;
use std::io;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, MutexGuard};

use self::archive::Archiver;
use self::state::{By, State};
use super::log::Durable;
use super::log::image::Image;
use super::log::recover::recover;
use super::replay::merging::Merger;
use super::settings::Settings;
use super::signals::Signals;
use super::threads::ThreadPool;
use crate::cache::{Home, Kept, Rules};
use crate::history::{History, Notes};
use crate::types::{Clock, Id};

/// Its locks are in the order in which a thread may take them. Each but `state` guards one slow job.
pub struct Store {
    pub settings: Arc<Settings>,
    pub clock: Arc<dyn Clock>,
    pub home: Arc<Home>,
    pub signals: Arc<Signals>,
    pub history: Arc<History>,
    pub durable: Arc<Durable>,
    /// Set once threads may be started. Without it, everything runs in its caller.
    pub pool: OnceLock<Arc<ThreadPool>>,
    pub(super) background: Arc<ThreadPool>,
    kept: Arc<Kept>,
    /// Whether DIR has been searched for changes made while unmounted.
    scanned: Mutex<bool>,
    /// The fewest nodes in memory since a walk last freed some. Locked while a walk frees memory.
    least_nodes: Mutex<usize>,
    /// Locked for a whole checkpoint: the directories whose status files it has yet to publish.
    pub(super) staged: Mutex<Vec<Id>>,
    archiver: Mutex<Archiver>,
    /// Directories that an `fsync` has yet to cover. A second one must not take them for done.
    unsynced_dirs: Mutex<BTreeSet<Id>>,
    pub(super) merger: Mutex<Merger>,
    /// Notes that history has yet to take. It skips one that arrives after a later one.
    unapplied_notes: Mutex<Vec<Notes>>,
    state: Mutex<State>,
    /// The last failure of a background job.
    warning: Mutex<Option<String>>,
}

impl Store {
    /// Recovers the cache in `dir`. It starts no thread.
    pub fn open(dir: &Path, settings: Settings, clock: Arc<dyn Clock>) -> io::Result<Arc<Self>> {
        let settings = Arc::new(settings);
        let home = Arc::new(Home::open(dir)?);
        let image = Image::read(&home.path())?;
        let rules = Rules::load(&home.path())?;
        let history = Arc::new(History::open(&home.path()).or_else(|_| {
            let _ = std::fs::remove_file(home.path().join("reserve"));
            History::open(&home.path())
        })?);
        let mut state = recover(
            home.clone(),
            settings.clone(),
            clock.clone(),
            image,
            rules,
            history.applied(),
        )?;
        if history.was_rebuilt() {
            let detail = "history was damaged; it is set aside, and begins again";
            let event = state.event("damage", Path::new(""), detail);
            state.commit(By::Us, vec![event])?;
        }
        let durable = state.journal.durable().clone();
        // Until this is durable, a loss of power would look like the clean stop before it.
        durable.sync()?;
        Ok(Arc::new(Self {
            settings,
            clock,
            home,
            signals: state.signals.clone(),
            durable,
            pool: OnceLock::new(),
            background: Arc::new(ThreadPool::background()),
            kept: state.kept.clone(),
            scanned: Mutex::default(),
            least_nodes: Mutex::default(),
            staged: Mutex::default(),
            archiver: Mutex::new(Archiver::new(state.kept.clone(), history.clone())),
            unsynced_dirs: Mutex::default(),
            merger: Mutex::new(Merger),
            unapplied_notes: Mutex::default(),
            state: Mutex::new(state),
            warning: Mutex::default(),
            history,
        }))
    }

    /// Takes the tree's lock.
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub fn has_threads(&self) -> bool {
        self.pool.get().is_some()
    }

    pub fn is_stopped(&self) -> bool {
        self.signals.is_stopped()
    }

    /// Makes everything durable and refuses further changes.
    pub(super) fn stop(&self) -> io::Result<()> {
        if let Err(error) = self.checkpoint() {
            tracing::warn!("status files stay behind the log until the next mount: {error}");
        }
        let _no_checkpoint = self.staged.lock();
        let mut state = self.state();
        let stopped = self
            .sync_disk()
            .and_then(|()| state.set_metadata(|metadata| metadata.session = None));
        self.signals.stop();
        stopped.and(self.durable.sync())
    }

    /// What the user should know about the cache itself.
    pub(super) fn warnings(&self) -> Vec<String> {
        let failed =
            "the log cannot be written, so changes are refused; check the disk, then mount again";
        let full = "the cache's disk is full, so new data is refused; free some space";
        let mut warnings = Vec::new();
        if self.durable.check().is_err() {
            warnings.push(failed.into());
        }
        if !self.state().journal.reclaim_reserve() {
            warnings.push(full.into());
        }
        warnings.extend(self.warning.lock().clone());
        warnings
    }
}
