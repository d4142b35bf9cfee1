//! Calls on the share, and what their failures mean.

use std::io;
use std::ops::Range;
use std::path::Path;
use std::time::Instant;

use nix::errno::Errno;

use super::backend::{Failure, Reply, Request, Stream, is_shown};
use super::link::Pass;
use super::{Act, Applied, Birth, Error, Fetched, Guard, Meta, Remote, Stat, Upload, within};
use crate::types::{Bytes, Kind, Name};

const MAX_PATH: usize = 64 << 10;
/// Names and values of the extended attributes in one call.
const MAX_XATTRS: usize = 256 << 10;

impl Remote {
    /// As fresh as the share allows. `None` only if surely absent, as when a parent is a file or a
    /// symbolic link.
    pub fn stat(&self, path: &Path) -> Result<Option<Stat>, Error> {
        match self.call(Request::Stat { path: path.into() }, Stream::None)? {
            Reply::Absent { .. } => Ok(None),
            reply => reply.stat().map(Some),
        }
    }

    /// The whole directory, sorted by name. `None` if it is absent or not a directory.
    pub fn list(&self, dir: &Path) -> Result<Option<Vec<(Name, Stat)>>, Error> {
        let mut entries = Vec::new();
        if let Reply::Absent { .. } = self.call(
            Request::List { path: dir.into() },
            Stream::Entries(&mut entries),
        )? {
            return Ok(None);
        }
        // A directory that changes while it is read can show a name twice.
        entries.sort_by(|left, right| left.0.cmp(&right.0));
        entries.dedup_by(|left, right| left.0 == right.0);
        Ok(Some(entries))
    }

    /// Streams the range, or up to the end of the file. `None` if it is absent or not a regular
    /// file.
    pub fn read(
        &self,
        path: &Path,
        range: Range<u64>,
        sink: &mut dyn FnMut(&[u8]) -> io::Result<()>,
    ) -> Result<Option<Fetched>, Error> {
        let path = path.into();
        self.fetch(Request::Read { path, range }, sink)
    }

    /// As `read`, for several ranges of a file that may be appended to meanwhile. They are cut to
    /// the size that is returned, which the file had before.
    pub fn read_growing(
        &self,
        path: &Path,
        ranges: &[Range<u64>],
        sink: &mut dyn FnMut(&[u8]) -> io::Result<()>,
    ) -> Result<Option<Fetched>, Error> {
        let path = path.into();
        let ranges = ranges.to_vec();
        self.fetch(Request::ReadGrowing { path, ranges }, sink)
    }

    fn fetch(
        &self,
        request: Request,
        sink: &mut dyn FnMut(&[u8]) -> io::Result<()>,
    ) -> Result<Option<Fetched>, Error> {
        match self.call(request, Stream::Sink(sink))? {
            Reply::Absent { .. } => Ok(None),
            Reply::Fetched(fetched) => Ok(Some(fetched)),
            _ => Err(Error::Unreachable),
        }
    }

    /// Writes, syncs and closes the file, then sets its metadata. A failure leaves what was
    /// written.
    pub fn write(&self, upload: Upload) -> Result<Applied, Error> {
        let Upload {
            path,
            open,
            size,
            meta,
            like,
            guard,
            source,
            synced,
        } = upload;
        let request = Request::Write {
            path: path.into(),
            open,
            size,
            meta,
            like: like.map(Bytes::from),
            guard,
        };
        self.call(
            request,
            Stream::Source {
                fill: source,
                synced,
            },
        )?
        .applied()
    }

    pub fn set_meta(&self, path: &Path, meta: &Meta) -> Result<Applied, Error> {
        self.call(
            Request::SetMeta {
                path: path.into(),
                meta: meta.clone(),
            },
            Stream::None,
        )?
        .applied()
    }

    /// Fails as opening the file to write would, and changes nothing.
    pub fn may_write(&self, path: &Path) -> Result<(), Error> {
        self.call(Request::MayWrite { path: path.into() }, Stream::None)
            .map(drop)
    }

    pub fn mkdir(&self, path: &Path, birth: Birth) -> Result<Stat, Error> {
        self.call(
            Request::Mkdir {
                path: path.into(),
                birth,
            },
            Stream::None,
        )?
        .stat()
    }

    pub fn symlink(&self, path: &Path, target: &Bytes) -> Result<Stat, Error> {
        self.call(
            Request::Symlink {
                path: path.into(),
                target: target.clone(),
            },
            Stream::None,
        )?
        .stat()
    }

    pub fn hard_link(&self, from: &Path, to: &Path) -> Result<Stat, Error> {
        self.call(
            Request::HardLink {
                from: from.into(),
                to: to.into(),
            },
            Stream::None,
        )?
        .stat()
    }

    /// Without `replace`, `EEXIST` if `to` is taken, which on a share that folds case it may be by
    /// `from` itself.
    pub fn rename(&self, from: &Path, to: &Path, replace: bool) -> Result<(), Error> {
        self.call(
            Request::Rename {
                from: from.into(),
                to: to.into(),
                replace,
            },
            Stream::None,
        )
        .map(drop)
    }

    pub fn remove(&self, path: &Path, kind: Kind) -> Result<(), Error> {
        self.call(
            Request::Remove {
                path: path.into(),
                kind,
            },
            Stream::None,
        )
        .map(drop)
    }

    /// Changes a name that others may be using. Any failure but `Unexpected` and `Claimed` may
    /// leave the guard's names.
    pub fn guarded(&self, path: &Path, guard: Guard, act: Act) -> Result<(), Error> {
        self.call(
            Request::Guarded {
                path: path.into(),
                guard,
                act,
            },
            Stream::None,
        )
        .map(drop)
    }

    fn call(&self, request: Request, stream: Stream) -> Result<Reply, Error> {
        // A volume that is not mounted shows as an empty directory, which is not what it holds.
        for path in self.volumes_holding(&request) {
            if let Reply::Absent { .. } =
                self.call_once(Request::Volume { path: path.clone() }, Stream::None)?
            {
                self.forget_volume(&path);
            }
        }
        self.call_once(request, stream)
    }

    fn call_once(&self, request: Request, mut stream: Stream) -> Result<Reply, Error> {
        if self.settings.read_only && request.mutates() {
            return Err(Error::Refused(Errno::EROFS));
        }
        validate(&request).map_err(Error::Refused)?;
        let mut pass = self.admit()?;
        let began = Instant::now();
        let mut outcome = self
            .backend
            .call(pass.session, pass.mount, &request, &mut stream);
        if let Err(Failure::Moved) = outcome {
            self.check()?;
            pass = self.admit()?;
            outcome = self
                .backend
                .call(pass.session, pass.mount, &request, &mut stream);
        }
        if let Ok(reply) = &outcome
            && !request.mutates()
        {
            self.pace
                .note(began.elapsed(), bytes_of(&request, &stream, reply));
        }
        match outcome {
            Ok(reply) => self
                .believe(pass, &request, &stream, &reply)
                .map(|()| reply),
            Err(Failure::Errno(errno)) if is_plain_refusal(errno) => Err(Error::Refused(errno)),
            Err(Failure::Errno(errno)) => self.confirm(pass).and(Err(Error::Refused(errno))),
            Err(Failure::Interrupted) => self.confirm(pass).and(Err(Error::Unreachable)),
            Err(Failure::Lost(why)) => {
                self.go_offline(pass.session, why);
                Err(Error::Unreachable)
            }
            Err(Failure::Blocked | Failure::Moved) => Err(Error::Unreachable),
            Err(Failure::Changed) => Err(Error::Changed),
            Err(Failure::Unexpected) => Err(Error::Unexpected),
            Err(Failure::Claimed) => Err(Error::Claimed),
            Err(Failure::Local(error)) => Err(Error::Local(error)),
        }
    }

    /// Keeps an emptied share from passing for one deletion after another.
    fn believe(
        &self,
        pass: Pass,
        request: &Request,
        stream: &Stream,
        reply: &Reply,
    ) -> Result<(), Error> {
        let top = request
            .paths()
            .last()
            .and_then(|path| path.iter().next())
            .map(Name::from);
        let root_empty = match (reply, stream, top) {
            (Reply::Absent { root_empty }, ..) => *root_empty,
            (_, Stream::Entries(entries), None) => !entries.iter().any(|(name, _)| is_shown(name)),
            (_, _, Some(top)) if is_shown(&top) && !request.removes() => false,
            _ => return Ok(()),
        };
        if !root_empty {
            self.saw_entry(pass.session);
        } else if self.expects_files() {
            self.confirm(pass)?;
        }
        Ok(())
    }

    /// Succeeds if the share is still there, and is the mount that gave the answer in doubt.
    fn confirm(&self, pass: Pass) -> Result<(), Error> {
        // Once the link is down, only the back-off or a command may try it again.
        if pass.session == self.backend.session() && self.check().is_ok() && self.admit()? == pass {
            return Ok(());
        }
        Err(Error::Unreachable)
    }
}

impl Reply {
    fn stat(self) -> Result<Stat, Error> {
        if let Self::Stat(stat) = self {
            Ok(stat)
        } else {
            Err(Error::Unreachable)
        }
    }

    fn applied(self) -> Result<Applied, Error> {
        if let Self::Applied(applied) = self {
            Ok(applied)
        } else {
            Err(Error::Unreachable)
        }
    }
}

/// About how much a look has moved.
fn bytes_of(request: &Request, stream: &Stream, reply: &Reply) -> u64 {
    const ENTRY: u64 = 256;
    let length = |range: &Range<u64>, size| {
        let range = within(range, size);
        range.end - range.start
    };
    match (request, stream, reply) {
        (_, Stream::Entries(entries), _) => entries.len() as u64 * ENTRY,
        (Request::Read { range, .. }, _, Reply::Fetched(it)) => length(range, it.stat.stamp.size),
        (Request::ReadGrowing { ranges, .. }, _, Reply::Fetched(it)) => ranges
            .iter()
            .map(|range| length(range, it.stat.stamp.size))
            .sum(),
        _ => 0,
    }
}

/// No share reports a dead link with one of these. Any other errno might, even `ENOENT`, `EACCES`
/// and `EROFS`.
fn is_plain_refusal(errno: Errno) -> bool {
    use Errno::*;
    [
        EEXIST,
        ENOTEMPTY,
        ENOTDIR,
        EISDIR,
        ENAMETOOLONG,
        EINVAL,
        ENOSPC,
        EDQUOT,
        EFBIG,
        EMLINK,
        EXDEV,
        ESPIPE,
        EOPNOTSUPP,
    ]
    .contains(&errno)
}

fn validate(request: &Request) -> Result<(), Errno> {
    let mut paths = request.paths();
    let may_name_root = !request.mutates() || matches!(request, Request::SetMeta { .. });
    if !may_name_root && paths.contains(&Path::new("")) {
        return Err(Errno::EINVAL);
    }
    if let Request::Write {
        like: Some(like), ..
    } = request
    {
        paths.push(like.as_path());
    }
    if let Request::Guarded { guard, .. }
    | Request::Write {
        guard: Some(guard), ..
    } = request
    {
        paths.extend(
            guard
                .claim
                .iter()
                .chain([&guard.holder, &guard.aside])
                .map(Name::as_path),
        );
    }
    for path in paths {
        if path.as_os_str().len() > MAX_PATH {
            return Err(Errno::ENAMETOOLONG);
        }
        if !path.iter().all(|name| Name::from(name).is_component()) {
            return Err(Errno::EINVAL);
        }
    }
    match request {
        Request::Symlink { target, .. } if target.len() > MAX_PATH => Err(Errno::ENAMETOOLONG),
        Request::Write { meta, .. } | Request::SetMeta { meta, .. } => {
            let set = meta
                .xattrs
                .iter()
                .flatten()
                .map(|(name, value)| name.len() + value.len());
            let size: usize = set.chain(meta.unset_xattrs.iter().map(String::len)).sum();
            if size > MAX_XATTRS {
                Err(Errno::E2BIG)
            } else {
                Ok(())
            }
        }
        _ => Ok(()),
    }
}
