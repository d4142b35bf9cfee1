//! The file system: operations as plain methods, the fetching behind them, and a FUSE adapter.

mod fetch;
mod flush;
mod follow;
mod fuse;
mod link;
mod offline;
mod ops;
mod report;
#[cfg(test)]
mod tests;
mod undecided;
mod views;
mod watch;

use std::path::Path;
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::{Mutex, MutexGuard};

pub use self::fetch::Arrived;
use self::fetch::Fetcher;
pub use self::fetch::nearby::{NearbyCopy, NearbySource};
use self::fetch::pins::Pins;
use self::fetch::space::Space;
pub use self::fetch::space::obstacle;
pub use self::fuse::backing::{Device, Registry};
pub use self::ops::attributes::state_of;
pub use self::ops::names::Maker;
pub use self::ops::wait::Halt;
pub use self::report::*;
pub use self::undecided::{Undecided, changes};
pub use self::views::moment::{moment, time_of, versions};
use self::views::past::Past;
pub use self::watch::{Control, TICK, Watch};
pub use crate::cache::Rule;
use crate::remote::{Backend, Remote};
pub use crate::replaylog::Content;
use crate::replaylog::{self, Engine, State, Store};
pub use crate::replaylog::{Choice, Policy, Rescued, Seen, Settings};
use crate::types::{Clock, shown};

pub struct Overlay {
    pub engine: Arc<Engine>,
    pub store: Arc<Store>,
    pub remote: Arc<Remote>,
    pub settings: Arc<Settings>,
    pub clock: Arc<dyn Clock>,
    pub fetcher: Arc<Fetcher>,
    pub pins: Pins,
    pub space: Arc<Space>,
    /// Who runs the mount.
    pub user: u32,
    this: Weak<Self>,
    past: Past,
    callers: ops::callers::Callers,
    handles: ops::files::Handles,
    tiny_writes: Mutex<ops::passthrough::TinyWrites>,
    patience: ops::wait::Patience,
    kernel: OnceLock<Arc<fuse::kernel::Kernel>>,
}

impl Overlay {
    /// Recovers the cache in `dir`, before anything is mounted over it. It starts no thread.
    pub fn open(
        dir: &Path,
        backend: Arc<dyn Backend>,
        settings: Settings,
        clock: Arc<dyn Clock>,
    ) -> Result<Arc<Self>, Error> {
        let engine =
            Engine::open(dir, backend, settings, clock).map_err(|error| Error::at(dir, error))?;
        let store = engine.store.clone();
        let user = nix::unistd::geteuid().as_raw();
        let space = Arc::new(Space::new(&engine));
        let fetcher = Fetcher::new(&engine, space.clone());
        Ok(Arc::new_cyclic(|this| Self {
            remote: engine.remote.clone(),
            settings: store.settings.clone(),
            clock: store.clock.clone(),
            pins: Pins::new(&engine, fetcher.clone(), space.clone()),
            past: Past::new(store.clone(), user),
            engine,
            store,
            fetcher,
            space,
            user,
            this: this.clone(),
            callers: Default::default(),
            handles: Default::default(),
            tiny_writes: Default::default(),
            patience: Default::default(),
            kernel: OnceLock::new(),
        }))
    }

    pub fn start(self: &Arc<Self>) {
        self.engine.start();
        self.spawn(|overlay| overlay.pins.tend());
        self.spawn(|overlay| overlay.space.tend());
        self.spawn(Self::tend_writes);
        self.spawn(Self::tend_followers);
    }

    /// Takes the tree's lock.
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.store.state()
    }

    pub fn stop(&self) -> Result<(), Error> {
        let failed = |error| {
            format!("cannot save the state: {error}; the next mount recovers what the log holds")
        };
        self.look_for_writes(true);
        // Without this record, history only lacks the end of a file that was growing.
        let _ = self.state().close_versions(true);
        self.engine
            .stop()
            .map_err(|error| Error::Failed(failed(error)))
    }

    /// Runs a task on a thread of its own, or at once where there are no threads.
    pub fn spawn(&self, task: impl FnOnce(&Self) + Send + 'static) {
        match (self.store.pool.get(), self.this.upgrade()) {
            (Some(pool), Some(this)) => pool.run(move || task(&this)),
            _ => task(self),
        }
    }
}

/// Copies unsent work out of a cache that is not mounted.
pub fn rescue(dir: &Path, out: &Path) -> Result<Rescued, Error> {
    replaylog::rescue(dir, Some(out))
        .map_err(|error| Error::Failed(format!("cannot rescue from {}: {error}", shown(dir))))
}

/// What [`rescue`] would copy.
pub fn unsent(dir: &Path) -> Result<Rescued, Error> {
    replaylog::rescue(dir, None).map_err(|error| Error::at(dir, error))
}
