//! This device's store and the share, joined: their beginning and end, and the link between them.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::replay::claims::Claims;
use super::replay::observe::Lister;
use super::replay::steps::Context;
use super::settings::Settings;
use super::store::Store;
use super::store::state::By;
use super::throttle::Throttle;
use crate::remote::{self, Backend, Link, Listener, Memory, Remote};
use crate::types::{Clock, Id};

pub struct Engine {
    pub store: Arc<Store>,
    pub remote: Arc<Remote>,
    pub lister: Arc<Lister>,
    pub throttle: Arc<Throttle>,
    pub(super) steps: Context,
}

pub struct ReplayPause<'a>(&'a Engine);

impl Drop for ReplayPause<'_> {
    fn drop(&mut self) {
        self.0.store.state().scheduler.hold(false);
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
        let link = remote::Settings {
            timeout: settings.timeout,
            auto_reconnect: settings.auto_reconnect,
            read_only: settings.read_only,
        };
        let throttle = Arc::new(Throttle::new(settings.bwlimit, settings.transfers));
        let store = Store::open(dir, settings, clock.clone())?;
        store.resume_rest();
        let memory = store.state().metadata().share.clone();
        let remote = Remote::new(backend, link, memory, clock);
        store
            .state()
            .rest
            .set_online(remote.is_online(), store.clock.elapsed());
        let claims = Arc::new(Claims::new(store.clone(), remote.clone()));
        let lister = Arc::new(Lister::new(store.clone(), remote.clone(), claims));
        let engine = Arc::new(Self {
            steps: Context::new(lister.clone(), throttle.clone()),
            store,
            remote,
            lister,
            throttle,
        });
        engine.remote.listen(Arc::downgrade(&engine) as _);
        Ok(engine)
    }

    pub fn start(self: &Arc<Self>) {
        self.store.start();
        let engine = self.clone();
        self.store.background.run(move || engine.dispatch());
        self.remote.start();
    }

    /// Until the result is dropped, no step starts and no directory leaves memory.
    pub fn pause_replay(&self) -> ReplayPause<'_> {
        self.store.state().scheduler.hold(true);
        ReplayPause(self)
    }

    /// Makes everything durable and refuses further changes. It never waits for the share.
    pub fn stop(&self) -> io::Result<()> {
        self.remote.stop();
        self.store.state().scheduler.halt();
        self.store.stop()
    }

    /// Holds background transfers, or lets them go on.
    pub fn set_paused(&self, paused: bool) -> io::Result<()> {
        let mut state = self.store.state();
        if state.metadata().paused != paused {
            let kind = if paused { "paused" } else { "resumed" };
            let metadata = super::log::record::MountMetadata {
                paused,
                ..state.metadata().clone()
            };
            let items = vec![
                super::Item::MountMetadata(metadata),
                state.event(kind, Path::new(""), ""),
            ];
            state.commit(By::Us, items)?;
        }
        state.scheduler.resume(self.store.clock.elapsed());
        drop(state);
        self.store.signals.pinning.notify();
        self.store.durable.sync()
    }

    pub fn set_transfers(&self, transfers: usize) {
        self.throttle.set_transfers(transfers);
        self.store.signals.work.notify();
    }

    /// What the user should know about the cache and the share.
    pub fn warnings(&self) -> Vec<String> {
        let bare = "the share was an empty directory with nothing mounted on it; mount the share \
            there, and your work is sent again, or confirm the directory with `stashfs reconnect --accept`";
        let mut warnings = self.store.warnings();
        if self.remote.is_provisional() {
            warnings.push(bare.into());
        }
        warnings
    }
}

impl Listener for Engine {
    fn remember(&self, memory: Memory) {
        let mut state = self.store.state();
        let restarted = if memory.covers(&state.metadata().share) {
            state.start_over()
        } else {
            Ok(())
        };
        let saved = restarted.and_then(|()| state.set_metadata(|metadata| metadata.share = memory));
        drop(state);
        if let Err(error) = saved.and_then(|()| self.store.durable.sync()) {
            tracing::warn!("cannot record the state of the link: {error}");
        }
    }

    fn link_changed(&self, link: Link, why: &str) {
        tracing::info!("the share is {link}. {why}");
        let mut state = self.store.state();
        let event = state.event(&link.to_string(), Path::new(""), why);
        let _ = state.commit(By::Us, vec![event]);
        state
            .rest
            .set_online(link == Link::Online, self.store.clock.elapsed());
        // The kernel's listings show a colleague's lock file, or hide it, as the link was.
        let tree = state.tree();
        for lock in tree.nodes().filter(|node| tree.is_colleagues_lock(node)) {
            state.open_files.invalidate_pages(lock.parent());
        }
        if link == Link::Online {
            state.scheduler.resume(self.store.clock.elapsed());
            self.store.signals.pinning.notify();
            let loaded: Vec<Id> = state.listings.loaded().collect();
            for dir in loaded {
                state.expire(dir);
            }
        }
        self.store.signals.drained.raise();
        // A full disk may have refused the event.
        self.store.signals.changed.raise();
    }

    fn known_files(&self) -> u64 {
        let state = self.store.state();
        if state.metadata().refilling {
            0
        } else {
            state.totals().files
        }
    }

    fn changed(&self, path: &Path) {
        let mut state = self.store.state();
        let now = self.store.clock.elapsed();
        let step = |dir, name: &std::ffi::OsStr| {
            state
                .tree()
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
