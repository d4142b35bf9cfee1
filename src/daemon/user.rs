//! `setuid=`: root is needed for mount(2) and to start the registrar, and for nothing else.

use std::ffi::CString;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::errno::Errno;
use nix::unistd::{Gid, Uid, User, getegid, geteuid, initgroups, setgroups, setresgid, setresuid};

use crate::console::Failure;

const ROOT: Uid = Uid::from_raw(0);

/// The user that `setuid=` names.
pub struct Account {
    pub uid: Uid,
    /// Their entry in the user database.
    pub known: Option<User>,
}

/// Who the daemon runs as. Until [`Identity::drop_privileges_after`], root stays within reach as
/// the saved user id, which a program started meanwhile does not inherit.
pub struct Identity {
    pub uid: Uid,
    pub gid: Gid,
    pub was_root: bool,
}

impl Identity {
    pub fn assume(account: Option<&Account>, dir: &Path) -> Result<Self, Failure> {
        let Some(Account { uid, known }) = account.filter(|account| account.uid != geteuid())
        else {
            return Ok(Self {
                uid: geteuid(),
                gid: getegid(),
                was_root: false,
            });
        };
        if !geteuid().is_root() {
            let name = known
                .as_ref()
                .map_or_else(|| uid.to_string(), |user| user.name.clone());
            return Err(Failure::failed(format!(
                "option setuid={name}: only root can mount for another user"
            )));
        }
        let gid = match known {
            Some(user) => {
                let name = CString::new(user.name.as_str()).map_err(|_| refused(Errno::EINVAL))?;
                initgroups(&name, user.gid).map_err(refused)?;
                user.gid
            }
            None => {
                let gid = group_of(dir)?;
                setgroups(&[gid]).map_err(refused)?;
                gid
            }
        };
        setresgid(gid, gid, gid).map_err(refused)?;
        setresuid(*uid, *uid, ROOT).map_err(refused)?;
        Ok(Self {
            uid: *uid,
            gid,
            was_root: true,
        })
    }

    /// Runs `last` with the rights that the process started with, and gives those up for good.
    pub fn drop_privileges_after<T>(
        self,
        last: impl FnOnce() -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        if !self.was_root {
            return last();
        }
        setresuid(self.uid, ROOT, ROOT).map_err(refused)?;
        let outcome = last();
        setresuid(self.uid, self.uid, self.uid).map_err(refused)?;
        outcome
    }
}

/// The group of a user who is known only by number.
fn group_of(dir: &Path) -> Result<Gid, Failure> {
    match dir
        .metadata()
        .map_err(|error| Failure::at(dir, error))?
        .gid()
    {
        0 => Err(Failure::at(
            dir,
            "has root's group, which setuid= would take for the user's; give it theirs with chgrp",
        )),
        gid => Ok(Gid::from_raw(gid)),
    }
}

fn refused(errno: Errno) -> Failure {
    Failure::failed(format!(
        "option setuid: cannot change user: {}",
        errno.desc()
    ))
}
