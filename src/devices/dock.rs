//! Reaching a carrier, and saying what went wrong with one.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use nix::errno::Errno;

use super::Devices;
use super::carrier::{self, Carrier};
use crate::overlay::Error;
use crate::remote::{self, Backend, Memory, Remote};
use crate::types::shown;

/// The way to a carrier. Like the share it is reached through a worker, so that it can hang without
/// harm.
pub struct Dock {
    pub(super) path: PathBuf,
    pub(super) remote: Arc<Remote>,
    /// For what the share could give as well. It gives up sooner.
    pub(super) quick: Arc<Remote>,
}

impl Dock {
    /// Whatever is at the path now is the carrier: one stick may follow another.
    pub(super) fn scan(&self, earlier: Option<&Arc<Carrier>>) -> Result<Arc<Carrier>, Error> {
        self.remote
            .reconnect(true)
            .map_err(|error| self.failed(error))?;
        // A link may lead there, and each pack would then be work for the next one.
        if self.remote.fs_type().is_some_and(|it| it == "fuse.stashfs") {
            let path = shown(&self.path);
            return Err(Error::Failed(format!(
                "{path}: a carrier cannot be inside a stashfs mount; name a directory outside it"
            )));
        }
        Carrier::scan(&self.remote, earlier).map_err(|error| self.failed(error))
    }

    pub(super) fn failed(&self, error: impl Into<carrier::Error>) -> Error {
        let (path, why) = (
            shown(&self.path),
            self.remote.why().replace("the share", "it"),
        );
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
            quick: remote.clone(),
            remote,
        }
    }

    pub(super) fn reach(&self, backend: Arc<dyn Backend>, timeout: Duration) -> Arc<Remote> {
        let settings = remote::Settings {
            timeout,
            auto_reconnect: false,
            read_only: false,
        };
        Remote::new(backend, settings, Memory::default(), self.fs.clock.clone())
    }
}
