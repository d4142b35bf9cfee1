//! The life of a daemon, from the first check to the last write.

use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::{env, io, thread};

use nix::sys::stat::{Mode, umask};
use nix::unistd::{AccessFlags, access};

use super::fuse::{self, Busy, Mounter};
use super::options::Options;
use super::preflight::{self, Paths};
use super::registrar::Registrar;
use super::user::Identity;
use crate::commands::Commands;
use crate::console::{Failure, MountTable, Server, Stop, Token};
use crate::desktop::setup::{Keeper, SshCarrier};
use crate::devices::Devices;
use crate::overlay::{Overlay, Registry};
use crate::remote;
use crate::types::{SystemClock, shown};

pub struct Daemon {
    pub dir: PathBuf,
    pub warning: Option<String>,
    /// It mounts the share, if stashfs does.
    pub keeper: Option<Keeper>,
    /// The `peer=` carrier, if that is an address.
    pub peer: Option<SshCarrier>,
    overlay: Arc<Overlay>,
    commands: Arc<Commands>,
    token: Token,
    stops: mpsc::Receiver<Stop>,
}

impl Daemon {
    /// Returns with the mount in place and being served.
    /// `is_address` says that `source` is one, and that a keeper mounts it.
    pub fn start(
        source: &Path,
        dir: &Path,
        mut options: Options,
        is_address: bool,
    ) -> Result<Self, Failure> {
        let Paths { share, dir } =
            preflight::check(options.remote.as_deref().unwrap_or(source), dir)?;
        options.settings.peer = options
            .settings
            .peer
            .map(|peer| crate::console::carrier_path(&peer, &dir))
            .transpose()?;
        let mounter = Mounter::prepare(&options)?;
        let cannot_start =
            |error: io::Error| Failure::at(&dir, format!("cannot start the daemon: {error}"));
        prepare_process().map_err(cannot_start)?;
        let identity = Identity::assume(options.user.as_ref(), &dir)?;
        let owner = (identity.uid, identity.gid);
        access(
            &dir,
            AccessFlags::R_OK | AccessFlags::W_OK | AccessFlags::X_OK,
        )
        .map_err(|errno| {
            Failure::at(
                &dir,
                format!(
                    "{}; user {} must be able to keep the cache there",
                    errno.desc(),
                    owner.0
                ),
            )
        })?;
        #[cfg(feature = "deadlock-detection")]
        super::deadlocks::watch().map_err(cannot_start)?;
        let server = Server::bind().map_err(cannot_start)?;
        let token = server.token;

        let backend = remote::worker(&share, options.settings.timeout);
        let overlay = Overlay::open(
            &dir,
            backend,
            options.settings,
            Arc::new(SystemClock::default()),
        )?;
        if is_address {
            overlay
                .remote
                .set_address(shown(&share).to_string(), shown(source).to_string());
        }
        let devices = Devices::new(overlay.clone());
        let commands = Arc::new(Commands::new(overlay.clone(), devices.clone()));
        let mut warning = preflight::warning(&dir);
        if warning.is_none()
            && let Some(bare) = preflight::bare_share(&share)
            && overlay.doubts_share()
        {
            warning = Some(bare);
        }
        let (stop, stops) = mpsc::channel();
        let daemon = Self {
            dir: dir.clone(),
            warning,
            keeper: None,
            peer: None,
            overlay: overlay.clone(),
            commands: commands.clone(),
            token,
            stops,
        };
        let needs_helper = identity.was_root && overlay.settings.passthrough;
        let serving = identity
            .drop_privileges_after(|| {
                let device = mounter.mount(source, &dir, owner, token)?;
                let helper = needs_helper
                    .then(|| start_helper(&overlay, &device))
                    .flatten();
                Ok((device, helper))
            })
            .and_then(|(device, helper)| {
                overlay.start();
                devices.start();
                super::sleep::follow_logind(overlay.clone());
                server
                    .spawn(commands, options.console_group, stop.clone())
                    .map_err(cannot_start)?;
                let session = move || {
                    stop.send(Stop::SessionEnded(overlay.serve(device, helper)))
                        .is_ok()
                };
                thread::Builder::new()
                    .name("fuse".into())
                    .spawn(session)
                    .map_err(cannot_start)
            });
        if let Err(failure) = serving {
            daemon.detach();
            daemon.overlay.stop()?;
            return Err(failure);
        }
        tracing::info!("{}: mounted for the share {}", shown(&dir), shown(&share));
        if let Some(warning) = &daemon.warning {
            tracing::warn!("{warning}");
        }
        Ok(daemon)
    }

    /// Returns when state is saved and the process should end.
    pub fn run(mut self) -> Result<(), Failure> {
        let mut askers = Vec::new();
        let mut session = Ok(());
        for stop in &self.stops {
            match stop {
                Stop::Asked(asker) => match self.unmount(Busy::Refuse) {
                    Ok(()) => askers.push(asker),
                    Err(failure) => {
                        asker.refuse(failure);
                        continue;
                    }
                },
                Stop::Signal => self.detach(),
                Stop::SessionEnded(outcome) => {
                    // A session that failed, or that was aborted, leaves its mount behind.
                    self.detach();
                    session = outcome;
                }
            }
            break;
        }
        let last = self.commands.status();
        let saved = self.overlay.stop().map_err(Failure::from);
        drop(self.keeper.take());
        drop(self.peer.take());
        tracing::info!(
            "{}: unmounted; changes not yet on the share: {}",
            shown(&self.dir),
            last.pending
        );
        for stop in self.stops.try_iter() {
            if let Stop::Asked(asker) = stop {
                askers.push(asker);
            }
        }
        for asker in askers {
            asker.farewell(&last, saved.clone());
        }
        saved?;
        session.map_err(|error| Failure::at(&self.dir, format!("the FUSE session failed: {error}")))
    }

    /// Removes this daemon's mounts, bind mounts first. They are found by token, because DIR may
    /// have moved, and after a lazy unmount it may hold somebody else's mount.
    fn unmount(&self, busy: Busy) -> Result<(), Failure> {
        loop {
            let table = MountTable::read()?;
            let Some(mount) = table
                .stashfs_mounts()
                .rfind(|mount| mount.token == self.token)
            else {
                return Ok(());
            };
            if table
                .stashfs_around(&mount.point)
                .is_none_or(|top| top.token != self.token)
            {
                return Err(Failure::at(
                    &mount.point,
                    "something else is mounted on top; unmount that first",
                ));
            }
            fuse::unmount(&mount.point, busy)?;
        }
    }

    fn detach(&self) {
        if let Err(failure) = self.unmount(Busy::Detach) {
            tracing::warn!("{}", failure.message);
        }
    }
}

fn start_helper(overlay: &Overlay, device: &OwnedFd) -> Option<Arc<dyn Registry>> {
    let cache = overlay.store.home.dir.metadata();
    let helper = cache.and_then(|cache| Registrar::start(device, cache.dev()));
    let helper = helper
        .inspect_err(|error| tracing::warn!("no passthrough: cannot start its helper: {error}"));
    Some(Arc::new(helper.ok()?))
}

fn prepare_process() -> io::Result<()> {
    // The working directory could be on the share or keep another mount busy.
    env::set_current_dir("/")?;
    // The kernel has already applied each caller's own umask to the modes that reach us.
    umask(Mode::empty());
    // Large buffers come and go with large directories. Left to itself, glibc soon stops giving
    // them back.
    #[cfg(target_env = "gnu")]
    // SAFETY: the calls take plain numbers, and no other thread is running yet.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 4 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 16 << 20);
        libc::mallopt(libc::M_ARENA_MAX, 2);
    }
    if let Err(error) = crate::console::keep_spare_descriptors() {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
    Ok(())
}
