//! The file system: operations as plain methods, the fetching behind them, and a FUSE adapter.

mod fetch;
mod flush;
mod fuse;
mod link;
mod ops;
mod report;
#[cfg(test)]
mod tests;
mod undecided;
mod views;
mod watch;

use std::ops::Deref;
use std::path::Path;
use std::sync::{Arc, OnceLock, Weak};

pub use self::fetch::Arrived;
pub use self::fetch::nearby::NearbySource;
pub use self::fetch::space::obstacle;
pub use self::ops::attributes::state_of;
pub use self::ops::names::Maker;
pub use self::ops::wait::Halt;
pub use self::report::*;
pub use self::undecided::{Undecided, changes};
pub use self::views::content::Content;
pub use self::views::moment::time_of;
pub use self::watch::{Control, TICK, Watch};
pub use crate::cache::Rule;
use crate::remote::Backend;
use crate::replaylog::{self, Engine};
pub use crate::replaylog::{Choice, Policy, Rescued, Seen, Settings};
use crate::types::{Clock, shown};

pub struct Overlay {
    engine: Arc<Engine>,
    this: Weak<Self>,
    /// Who runs the mount.
    pub user: u32,
    callers: ops::callers::Callers,
    jobs: fetch::jobs::Jobs,
    handles: ops::files::Handles,
    patience: ops::wait::Patience,
    prefetches: fetch::prefetch::Prefetches,
    views: views::past::Views,
    /// The kernel has taken a cache file for passthrough.
    can_pass: std::sync::atomic::AtomicBool,
    pins: fetch::pins::Pins,
    pub space: fetch::space::Space,
    nearby: OnceLock<Weak<dyn NearbySource>>,
    kernel: OnceLock<Arc<fuse::kernel::Kernel>>,
}

impl Deref for Overlay {
    type Target = Engine;

    fn deref(&self) -> &Engine {
        &self.engine
    }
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
        Ok(Arc::new_cyclic(|this| Self {
            engine,
            this: this.clone(),
            user: nix::unistd::geteuid().as_raw(),
            callers: Default::default(),
            jobs: Default::default(),
            handles: Default::default(),
            patience: Default::default(),
            prefetches: Default::default(),
            views: Default::default(),
            can_pass: false.into(),
            pins: Default::default(),
            space: Default::default(),
            nearby: OnceLock::new(),
            kernel: OnceLock::new(),
        }))
    }

    pub fn start(self: &Arc<Self>) {
        self.engine.start();
        self.spawn(Self::tend_pins);
        self.spawn(Self::tend_space);
        self.spawn(Self::tend_writes);
    }

    pub fn stop(&self) -> Result<(), Error> {
        let failed = |error| {
            format!("cannot save the state: {error}; the next mount recovers what the log holds")
        };
        self.look_for_writes(true);
        self.engine
            .stop()
            .map_err(|error| Error::Failed(failed(error)))
    }

    /// Runs a task on a thread of its own, or at once where there are no threads.
    pub fn spawn(&self, task: impl FnOnce(&Self) + Send + 'static) {
        match (self.pool.get(), self.this.upgrade()) {
            (Some(pool), Some(this)) => pool.run(move || task(&this)),
            _ => task(self),
        }
    }
}

/// Copies unsent work out of a cache that is not mounted.
pub fn rescue(dir: &Path, out: &Path) -> Result<Rescued, Error> {
    replaylog::rescue(dir, out)
        .map_err(|error| Error::Failed(format!("cannot rescue from {}: {error}", shown(dir))))
}
