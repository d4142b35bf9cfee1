//! `setuid=`: root is needed for mount(2) and nothing else.

use std::ffi::CString;

use nix::errno::Errno;
use nix::unistd::{Gid, Uid, User, getegid, geteuid, initgroups, setresgid, setresuid};

use crate::console::Failure;

const ROOT: Uid = Uid::from_raw(0);

/// Who the daemon runs as. Until [`Identity::settle`], root stays within reach as the saved user id, which a program
/// started meanwhile does not inherit.
pub struct Identity {
    pub uid: Uid,
    pub gid: Gid,
    was_root: bool,
}

impl Identity {
    pub fn assume(user: Option<&User>) -> Result<Self, Failure> {
        let Some(user) = user.filter(|user| user.uid != geteuid()) else {
            return Ok(Self { uid: geteuid(), gid: getegid(), was_root: false });
        };
        if !geteuid().is_root() {
            return Err(Failure::failed(format!("option setuid={}: only root can mount for another user", user.name)));
        }
        let name = CString::new(user.name.as_str()).map_err(|_| refused(Errno::EINVAL))?;
        initgroups(&name, user.gid).map_err(refused)?;
        setresgid(user.gid, user.gid, user.gid).map_err(refused)?;
        setresuid(user.uid, user.uid, ROOT).map_err(refused)?;
        Ok(Self { uid: user.uid, gid: user.gid, was_root: true })
    }

    /// Runs `last` with the rights that the process started with, and gives those up for good.
    pub fn settle<T>(self, last: impl FnOnce() -> Result<T, Failure>) -> Result<T, Failure> {
        if !self.was_root {
            return last();
        }
        setresuid(self.uid, ROOT, ROOT).map_err(refused)?;
        let outcome = last();
        setresuid(self.uid, self.uid, self.uid).map_err(refused)?;
        outcome
    }
}

fn refused(errno: Errno) -> Failure {
    Failure::failed(format!("option setuid: cannot change user: {}", errno.desc()))
}
