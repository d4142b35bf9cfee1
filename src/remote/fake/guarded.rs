//! A guarded change on the fake share: the real protocol, with the hook and its faults before each
//! of its calls.

use std::cell::RefCell;
use std::io::Write;
use std::path::Path;

use super::{Call, FakeShare, Fault, Op, lost};
use crate::remote::backend::{Failure, Family, Mount, Reply, Request, Stream};
use crate::remote::guard::Names;
use crate::remote::wire::Stop;
use crate::remote::{Meta, Open, Stat};
use crate::types::{Hash, Kind};

pub struct Calls<'a> {
    pub share: &'a FakeShare,
    pub session: u64,
    pub mount: Mount,
    /// The change that the calls are part of.
    pub whole: &'a Request,
    /// What ended it. A worker that is killed makes no further call.
    pub failure: RefCell<Option<Failure>>,
}

impl Calls<'_> {
    pub fn call(&self, request: &Request, stream: &mut Stream) -> Result<Reply, Stop> {
        self.unless_ended(|| {
            self.share
                .single_call(self.session, self.mount, request, self.whole, stream)
        })
    }

    fn unless_ended<T>(&self, call: impl FnOnce() -> Result<T, Failure>) -> Result<T, Stop> {
        if self.failure.borrow().is_some() {
            return Err(Stop::Cancelled);
        }
        call().map_err(|failure| match failure {
            Failure::Errno(errno) => Stop::Errno(errno as i32),
            failure => {
                self.failure.replace(Some(failure));
                Stop::Cancelled
            }
        })
    }

    fn change(&self, request: Request) -> Result<(), Stop> {
        self.call(&request, &mut Stream::None).map(drop)
    }
}

impl Names for Calls<'_> {
    fn family(&self) -> Family {
        self.mount.family
    }

    fn look(&self, path: &Path) -> Result<Option<Stat>, Stop> {
        match self.call(&Request::Stat { path: path.into() }, &mut Stream::None)? {
            Reply::Stat(stat) => Ok(Some(stat)),
            _ => Ok(None),
        }
    }

    fn hash(&self, path: &Path, length: u64) -> Result<Option<(Stat, Hash)>, Stop> {
        self.share.server().refresh_names(path.parent().unwrap());
        let request = Request::Read {
            path: path.into(),
            range: 0..length,
        };
        let mut content = Vec::new();
        match self.call(
            &request,
            &mut Stream::Sink(&mut |piece| content.write_all(piece)),
        )? {
            Reply::Fetched(fetched) => Ok(Some((fetched.stat, Hash::of(&content)))),
            _ => Ok(None),
        }
    }

    fn create(&self, path: &Path, content: &[u8]) -> Result<(), Stop> {
        let size = content.len() as u64;
        let meta = Meta::default();
        let request = Request::Write {
            path: path.into(),
            open: Open::New,
            size,
            meta,
            like: None,
            guard: None,
        };
        let fill = &mut |_, buffer: &mut [u8]| {
            buffer.copy_from_slice(content);
            Ok(())
        };
        let existed = self.share.stat(path).is_some();
        match self.call(
            &request,
            &mut Stream::Source {
                fill,
                synced: &mut drop,
            },
        ) {
            // On a full share it stays empty.
            Err(Stop::Errno(errno))
                if errno != libc::EEXIST
                    && !existed
                    && self.share.get(path) == Some(Vec::new()) =>
            {
                Ok(())
            }
            outcome => outcome.map(drop),
        }
    }

    fn link(&self, from: &Path, to: &Path) -> Result<(), Stop> {
        self.change(Request::HardLink {
            from: from.into(),
            to: to.into(),
        })
    }

    fn rename(&self, from: &Path, to: &Path) -> Result<(), Stop> {
        self.change(Request::Rename {
            from: from.into(),
            to: to.into(),
            replace: true,
        })
    }

    /// Only a disk's own kernel refuses a taken name in the act itself.
    fn rename_to_free(&self, from: &Path, to: &Path) -> Result<(), Stop> {
        if self.family().is_attached() {
            return self.change(Request::Rename {
                from: from.into(),
                to: to.into(),
                replace: false,
            });
        }
        if self.look(to)?.is_some() {
            Err(Stop::Errno(libc::EEXIST))
        } else {
            self.rename(from, to)
        }
    }

    fn exchange(&self, one: &Path, other: &Path) -> Result<(), Stop> {
        self.unless_ended(|| {
            let fault = self.share.admit(
                self.session,
                &Call {
                    op: Op::Rename,
                    path: one.into(),
                    to: Some(other.into()),
                },
            )?;
            // A disk answers at once or never.
            if !matches!(fault, Fault::Partial | Fault::Late) {
                let mut server = self.share.server();
                server.forget_path(other);
                server.tree.exchange(one, other).map_err(Failure::Errno)?;
            }
            if fault == Fault::None {
                Ok(())
            } else {
                Err(lost())
            }
        })
    }

    fn unlink(&self, path: &Path) -> Result<(), Stop> {
        self.change(Request::Remove {
            path: path.into(),
            kind: Kind::File,
        })
    }

    fn without_pause<T>(
        &self,
        _: &Path,
        calls: impl FnOnce() -> Result<T, Stop>,
    ) -> Result<T, Stop> {
        calls()
    }
}
