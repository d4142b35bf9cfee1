//! `graft`, the one command that speaks to two mounts.

use std::os::unix::fs::{PermissionsExt, chown};
use std::path::{Path, PathBuf};

use clap::Args;

use crate::console::command::Subrequest;
use crate::console::{Command, Exit, Failure, Location, Session};

/// Copy a file or tree between mounts with its history; repeated, merge what is new
#[derive(Args)]
pub struct Graft {
    /// A file or directory in one mount
    from: PathBuf,
    /// The copy, in another mount or the same; it need not be there yet
    to: PathBuf,
}

impl Graft {
    pub fn run(&self, directory: Option<&Path>, json: bool) -> Result<Exit, Failure> {
        let find = |typed: &Path| {
            let path = directory.unwrap_or(".".as_ref()).join(typed);
            let path = std::path::absolute(&path).map_err(|error| Failure::at(typed, error))?;
            let location = Location::find(None, Some(&path))?;
            location.inside(&path).map(|inside| (location, inside))
        };
        let (source, from) = find(&self.from)?;
        let (target, to) = find(&self.to)?;
        let overlap =
            from.as_path().starts_with(to.as_path()) || to.as_path().starts_with(from.as_path());
        if source.mount.token == target.mount.token && overlap {
            return Err(Failure::at(
                &self.to,
                "it is inside what is copied, or holds that; name another place",
            ));
        } else if source.mount.owner != target.mount.owner {
            return Err(Failure::at(
                &self.to,
                "the two mounts belong to different users; use `cp`",
            ));
        }
        // /tmp is often in memory, and a tree with its history may be large.
        let temporary = std::env::var_os("TMPDIR").map_or("/var/tmp".into(), PathBuf::from);
        let make = || {
            let private = std::fs::Permissions::from_mode(0o700);
            let dir = tempfile::Builder::new()
                .prefix("stashfs-graft-")
                .permissions(private)
                .tempdir_in(&temporary)?;
            chown(dir.path(), Some(source.mount.owner.as_raw()), None).map(|()| dir)
        };
        let dir = make().map_err(|error| {
            Failure::at(
                &temporary,
                format!("{error}; set TMPDIR to another directory"),
            )
        })?;
        let carrier = source.carrier(dir.path())?;
        let out = Session {
            location: &source,
            json,
        };
        // Ctrl-C must not leave the directory behind.
        super::terminal::catch_interrupts();
        out.client()
            .rows::<()>(Command::Part(Subrequest::GraftOut {
                path: from,
                carrier: carrier.clone(),
            }))?;
        Session {
            location: &target,
            json,
        }
        .pull(Command::Part(Subrequest::GraftIn { path: to, carrier }))
    }
}
