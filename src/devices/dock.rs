//! Reaching a carrier, and saying what went wrong with one.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use nix::errno::Errno;

use super::Devices;
use super::carrier::{self, Carrier};
use crate::overlay::Error;
use crate::remote::{self, Backend, Memory, Remote};
use crate::types::{Bytes, shown};

/// The way to a carrier. Like the share it is reached through a worker, so that it can hang without
/// harm.
pub struct Dock {
    pub(super) path: PathBuf,
    /// The ssh address that is mounted at the path for us.
    address: Option<Bytes>,
    pub(super) remote: Arc<Remote>,
    /// For what the share could give as well. It gives up sooner.
    pub(super) quick: Arc<Remote>,
}

impl Dock {
    pub fn with_address(self, address: Option<Bytes>) -> Self {
        Self { address, ..self }
    }

    /// What the user calls it.
    pub(super) fn shown(&self) -> String {
        shown(self.address.as_ref().map_or(&self.path, Bytes::as_path))
    }

    /// Whatever is at the path now is the carrier: one stick may follow another.
    pub(super) fn scan(&self, earlier: Option<&Arc<Carrier>>) -> Result<Arc<Carrier>, Error> {
        let reached = self.remote.reconnect(true);
        // Without sshfs on it, the path is an empty directory of this machine.
        let is_mounted =
            reached.is_ok() && self.remote.fs_type().is_some_and(|it| it == "fuse.sshfs");
        if self.address.is_some() && !is_mounted {
            return Err(Error::Unreachable(format!(
                "{}: there is no connection to it; nothing is lost, so try again",
                self.shown()
            )));
        }
        reached.map_err(|error| self.failed(error))?;
        // A link may lead there, and each pack would then be work for the next one.
        if self.remote.fs_type().is_some_and(|it| it == "fuse.stashfs") {
            let path = self.shown();
            return Err(Error::Failed(format!(
                "{path}: a carrier cannot be inside a stashfs mount; name a directory outside it"
            )));
        }
        Carrier::scan(&self.remote, earlier).map_err(|error| self.failed(error))
    }

    pub(super) fn failed(&self, error: impl Into<carrier::Error>) -> Error {
        let (path, why) = (self.shown(), self.remote.why().replace("the share", "it"));
        let is_wrong = [Errno::ENOENT, Errno::ENOTDIR, Errno::EACCES]
            .into_iter()
            .find(|errno| why.ends_with(errno.desc()));
        let (cause, next) = match (error.into(), is_wrong) {
            (carrier::Error::Remote(remote::Error::Unreachable), Some(errno)) => (
                errno.desc().into(),
                "name a directory that both devices can reach",
            ),
            (carrier::Error::Remote(remote::Error::Unreachable), None) => {
                return Error::Unreachable(format!(
                    "{path}: the carrier is out of reach: {why}; nothing is lost, so try again"
                ));
            }
            (carrier::Error::Remote(remote::Error::Refused(errno)), _) => (
                format!("the carrier refused: {}", errno.desc()),
                "nothing is lost; check its space and permissions",
            ),
            (carrier::Error::Remote(remote::Error::Changed), _) => {
                ("another device changed it meanwhile".into(), "try again")
            }
            (
                carrier::Error::Io(error) | carrier::Error::Remote(remote::Error::Local(error)),
                _,
            ) => {
                return Error::at(&self.path, error);
            }
            (error, _) => return Error::Failed(format!("{path}: {error}")),
        };
        Error::Failed(format!("{path}: {cause}; {next}"))
    }
}

impl Devices {
    pub fn dock(&self, path: &Path) -> Dock {
        self.dock_on(path, remote::worker(path, self.fs.settings.timeout))
    }

    pub fn dock_on(&self, path: &Path, backend: Arc<dyn Backend>) -> Dock {
        let remote = self.reach(backend, self.fs.settings.timeout);
        Dock {
            path: path.into(),
            address: None,
            quick: remote.clone(),
            remote,
        }
    }

    /// Gives a dock a way of its own for reads that wait only this long.
    pub(super) fn with_patience(&self, dock: Dock, patience: Duration) -> Dock {
        let quick = self.reach(remote::worker(&dock.path, patience), patience);
        Dock { quick, ..dock }
    }

    fn reach(&self, backend: Arc<dyn Backend>, timeout: Duration) -> Arc<Remote> {
        let settings = remote::Settings {
            timeout,
            auto_reconnect: false,
            read_only: false,
        };
        Remote::new(backend, settings, Memory::default(), self.fs.clock.clone())
    }
}
