//! Turns FUSE requests into calls, and results into replies. No FUSE thread ever waits for the
//! share.

pub mod backing;
pub mod kernel;
pub mod pace;
pub mod replies;

use std::ffi::OsStr;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, FileHandle, Filesystem, INodeNo, InitFlags, KernelConfig,
    LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite,
    ReplyXattr, Request, Session, SessionACL, TimeOrNow, WriteFlags,
};
use nix::errno::Errno;

use self::backing::{Backing, Device, Registry};
use self::kernel::Kernel;
use self::pace::Pace;
use self::replies::{Answer, Change, GENERATION, Opening, attr};
use super::Overlay;
use super::ops::attributes::{STATE, SetAttrs};
use super::ops::lookup::NAME_LIMIT;
use super::ops::names::{Maker, Renaming};
use super::ops::wait::{Halt, Op, Turn};
use crate::cache::Place;
use crate::types::{Id, Kind, Name};

const THREADS: usize = 4;

struct Adapter {
    overlay: Arc<Overlay>,
    pace: Pace,
    registry: Arc<dyn Registry>,
}

impl Overlay {
    /// Answers the kernel on a mounted `/dev/fuse` descriptor, until the mount ends.
    /// Without a `helper`, this process tries passthrough with its own rights.
    pub fn serve(
        self: &Arc<Self>,
        fuse: OwnedFd,
        helper: Option<Arc<dyn Registry>>,
    ) -> io::Result<()> {
        let registry = match helper {
            Some(helper) => helper,
            None => Arc::new(Device(fuse.try_clone()?)),
        };
        let mut config = fuser::Config::default();
        config.n_threads = Some(THREADS);
        let acl = if self.settings.allow_other {
            SessionACL::All
        } else {
            SessionACL::RootAndOwner
        };
        let adapter = Adapter {
            overlay: self.clone(),
            pace: Pace::new(fuse.try_clone()?),
            registry: registry.clone(),
        };
        let device = fuse.try_clone()?.into();
        let session = Session::from_fd(adapter, fuse, acl, config)?;
        // It takes CAP_SYS_ADMIN, Linux 6.9, and a cache that is not itself on a stacked file
        // system. Trying tells.
        let taken = || {
            self.store
                .scratch()
                .and_then(|probe| Backing::new(&registry, &probe.file))
                .is_ok()
        };
        let can_pass_through = self.settings.passthrough && taken();
        if !can_pass_through {
            registry.close();
        }
        let kernel = Arc::new(Kernel::new(session.notifier(), device)?);
        let kernel = self.kernel.get_or_init(|| kernel).clone();
        self.state().open_files.set_kernel(kernel, can_pass_through);
        session.run()
    }
}

fn place(parent: INodeNo, name: &OsStr) -> Place {
    Place::new(Id(parent.0), name)
}

fn maker(owner: Owner, mode: u32, umask: u32) -> Maker {
    Maker {
        uid: owner.uid,
        gid: owner.gid,
        mode,
        umask,
    }
}

impl Adapter {
    /// Runs an operation. If it has to wait, its reply is parked on a thread of its own.
    fn run<T>(
        &self,
        request: &Request,
        reply: impl Answer<T>,
        op: impl Fn(&Overlay, &Turn) -> Op<T> + Send + 'static,
    ) {
        let turn = Turn::of(request.pid());
        match op(&self.overlay, &turn) {
            Ok(value) => reply.give(value),
            Err(Halt::Error(errno)) => reply.answer(Err(errno)),
            Err(halt) => self
                .overlay
                .spawn(move |overlay| reply.answer(overlay.resume(turn, Some(halt), op))),
        }
    }

    fn change<R>(&self, reply: R) -> Change<R> {
        let waits = self.overlay.settings.write_through || self.overlay.settings.sync_names;
        Change(reply, waits.then(|| self.overlay.clone()))
    }

    /// Answers with the result of an operation that never waits for the share.
    fn now<T>(reply: impl Answer<T>, result: Op<T>) {
        reply.answer(result.map_err(Halt::errno));
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let needed = InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_ATOMIC_O_TRUNC
            | InitFlags::FUSE_NO_OPENDIR_SUPPORT;
        config.add_capabilities(needed).map_err(|_| {
            io::Error::other("this kernel's FUSE is too old; Linux 5.1 or later is needed")
        })?;
        for wanted in [
            InitFlags::FUSE_DONT_MASK,
            InitFlags::FUSE_PARALLEL_DIROPS,
            InitFlags::FUSE_HANDLE_KILLPRIV_V2,
            InitFlags::FUSE_CACHE_SYMLINKS,
        ] {
            let _ = config.add_capabilities(wanted);
        }
        if self.overlay.settings.passthrough
            && config.add_capabilities(InitFlags::FUSE_PASSTHROUGH).is_ok()
        {
            let _ = config.set_max_stack_depth(1);
        }
        let _ = config.set_max_write(1 << 20);
        // Closes and read-ahead queue behind this limit, also while other reads wait for a hung
        // share.
        let _ = config.set_max_background(1024);
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _turn = self.pace.turn();
        let name = Name::from(name);
        self.run(request, reply, move |overlay, turn| {
            overlay.lookup(turn, Id(parent.0), &name)
        });
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        self.overlay.forget(Id(ino.0), count);
    }

    fn getattr(&self, request: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let _turn = self.pace.turn();
        self.run(request, reply, move |overlay, turn| {
            let entry = overlay.getattr(turn, Id(ino.0))?;
            if entry.kind == Kind::File {
                overlay.note_getattr(entry.ino);
            }
            Ok(entry)
        });
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        unprivileged: bool,
        reply: ReplyAttr,
    ) {
        let _turn = self.pace.turn();
        let now = self.overlay.clock.now();
        let time = |time| {
            if let TimeOrNow::SpecificTime(time) = time {
                time.into()
            } else {
                now
            }
        };
        let set = SetAttrs {
            mode,
            uid,
            gid,
            size,
            atime: atime.map(time),
            mtime: mtime.map(time),
            unprivileged,
        };
        self.run(request, self.change(reply), move |overlay, turn| {
            overlay.setattr(turn, Id(ino.0), set)
        });
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        let _turn = self.pace.turn();
        Self::now(
            reply,
            self.overlay
                .readlink(Id(ino.0))
                .map(|target| target.to_vec()),
        );
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        rdev: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _turn = self.pace.turn();
        Self::now(
            self.change(reply),
            self.overlay.mknod(
                &Turn::of(request.pid()),
                &place(parent, name),
                maker(owner, mode, umask),
                rdev,
            ),
        );
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _turn = self.pace.turn();
        Self::now(
            self.change(reply),
            self.overlay
                .mkdir(&place(parent, name), maker(owner, mode, umask)),
        );
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.pace.turn();
        let place = place(parent, name);
        self.run(request, self.change(reply), move |overlay, turn| {
            overlay.unlink(turn, &place, false)
        });
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.pace.turn();
        let place = place(parent, name);
        self.run(request, self.change(reply), move |overlay, turn| {
            overlay.unlink(turn, &place, true)
        });
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _turn = self.pace.turn();
        Self::now(
            self.change(reply),
            self.overlay
                .symlink(&place(parent, name), &target.into(), maker(owner, 0, 0)),
        );
    }

    fn rename(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let _turn = self.pace.turn();
        let how = match flags {
            RenameFlags::RENAME_NOREPLACE => Renaming::NoReplace,
            RenameFlags::RENAME_EXCHANGE => Renaming::Exchange,
            _ if flags.is_empty() => Renaming::Replace,
            _ => return reply.answer(Err(Errno::EINVAL)),
        };
        let from = place(parent, name);
        let to = place(new_parent, new_name);
        self.run(request, self.change(reply), move |overlay, turn| {
            overlay.rename(turn, &from, &to, how)
        });
    }

    fn link(
        &self,
        request: &Request,
        ino: INodeNo,
        parent: INodeNo,
        name: &OsStr,
        reply: ReplyEntry,
    ) {
        let _turn = self.pace.turn();
        let place = place(parent, name);
        self.run(request, self.change(reply), move |overlay, turn| {
            overlay.link(turn, Id(ino.0), &place)
        });
    }

    fn open(
        &self,
        request: &Request,
        ino: INodeNo,
        flags: OpenFlags,
        unprivileged: bool,
        reply: ReplyOpen,
    ) {
        let _turn = self.pace.turn();
        let reply = Opening(reply, self.registry.clone());
        self.run(request, reply, move |overlay, turn| {
            overlay.open_file(turn, Id(ino.0), flags.0, unprivileged)
        });
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let _turn = self.pace.turn();
        let made = self.overlay.create(
            &Turn::of(request.pid()),
            &place(parent, name),
            maker(owner, mode, umask),
            flags,
        );
        // With `write=through`, a new file is sent when it is closed.
        let waits = self
            .overlay
            .settings
            .sync_names
            .then(|| self.overlay.clone());
        Self::now(Change(Opening(reply, self.registry.clone()), waits), made);
    }

    fn read(
        &self,
        request: &Request,
        _: INodeNo,
        fh: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let _turn = self.pace.turn();
        self.run(request, reply, move |overlay, _| {
            overlay.read(fh.0, offset, size as usize)
        });
    }

    fn write(
        &self,
        request: &Request,
        _: INodeNo,
        fh: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        opened: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let _turn = self.pace.turn();
        let unprivileged = flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
        // Pages of a mapping are written where they are, whatever handle they come with.
        let appends =
            opened.0 & libc::O_APPEND != 0 && !flags.contains(WriteFlags::FUSE_WRITE_CACHE);
        let is_synchronous = opened.0 & libc::O_DSYNC != 0 || self.overlay.settings.sync_writes;
        let write = if appends {
            Overlay::append
        } else {
            Overlay::write
        };
        match write(&self.overlay, fh.0, offset, data, unprivileged) {
            // The kernel follows a synchronous write with an `fsync` only if it went through its
            // cache.
            Ok(written)
                if is_synchronous
                    && self
                        .overlay
                        .handles
                        .get(fh.0)
                        .is_ok_and(|it| it.is_direct()) =>
            {
                self.overlay
                    .spawn(move |overlay| Self::now(reply, overlay.fsync(fh.0).map(|()| written)));
            }
            Err(Halt::Wait(..) | Halt::Pause) => {
                let data = data.to_vec();
                self.run(request, reply, move |overlay, _| {
                    write(overlay, fh.0, offset, &data, unprivileged)
                });
            }
            result => Self::now(reply, result),
        }
    }

    fn flush(
        &self,
        request: &Request,
        ino: INodeNo,
        fh: FileHandle,
        _: LockOwner,
        reply: ReplyEmpty,
    ) {
        let _turn = self.pace.turn();
        if !self.overlay.settings.write_through
            || !self
                .overlay
                .handles
                .get(fh.0)
                .is_ok_and(|handle| handle.is_writer())
        {
            return reply.ok();
        }
        let caller = request.pid();
        self.overlay.spawn(move |overlay| {
            reply.answer(overlay.write_through(Some(Id(ino.0)), Some(caller)))
        });
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        fh: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        let _turn = self.pace.turn();
        Self::now(reply, self.overlay.release(fh.0));
    }

    fn fsync(&self, request: &Request, ino: INodeNo, fh: FileHandle, _: bool, reply: ReplyEmpty) {
        let _turn = self.pace.turn();
        let caller = request.pid();
        self.overlay.spawn(move |overlay| {
            let mut result = overlay.fsync(fh.0);
            if result.is_ok() && overlay.settings.write_through {
                result = overlay
                    .write_through(Some(Id(ino.0)), Some(caller))
                    .map_err(Halt::from);
            }
            Self::now(reply, result);
        });
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _turn = self.pace.turn();
        self.overlay.spawn(move |overlay| {
            Self::now(reply, overlay.store.make_durable(None).map_err(Halt::from))
        });
    }

    /// Declined, so that the kernel opens directories by itself and caches their listings.
    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        reply.error(fuser::Errno::ENOSYS);
    }

    fn readdirplus(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let _turn = self.pace.turn();
        let fill = move |overlay: &Overlay, turn: &Turn, reply: &mut ReplyDirectoryPlus| {
            overlay.readdir(turn, Id(ino.0), offset, &mut |name, offset, entry| {
                let name = OsStr::from_bytes(name);
                let ttl = entry.attrs_for.min(entry.name_for);
                !reply.add(
                    INodeNo(entry.ino.0),
                    offset,
                    name,
                    &ttl,
                    &attr(entry),
                    GENERATION,
                )
            })
        };
        let finish = |reply: ReplyDirectoryPlus, result: Result<(), Errno>| match result {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(fuser::Errno::from_i32(errno as i32)),
        };
        let turn = Turn::of(request.pid());
        match fill(&self.overlay, &turn, &mut reply) {
            Ok(()) => finish(reply, Ok(())),
            Err(halt) => self.overlay.spawn(move |overlay| {
                let result = overlay.resume(turn, Some(halt), |overlay, turn| {
                    fill(overlay, turn, &mut reply)
                });
                finish(reply, result);
            }),
        }
    }

    /// The cache's disk, which is what decides whether a write succeeds.
    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let _turn = self.pace.turn();
        match nix::sys::statvfs::fstatvfs(&self.overlay.store.home.dir) {
            Ok(disk) => {
                reply.statfs(
                    disk.blocks(),
                    disk.blocks_free(),
                    disk.blocks_available(),
                    disk.files(),
                    disk.files_free(),
                    disk.block_size() as u32,
                    NAME_LIMIT as u32,
                    disk.fragment_size() as u32,
                );
            }
            Err(errno) => reply.error(fuser::Errno::from_i32(errno as i32)),
        }
    }

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let _turn = self.pace.turn();
        if name == STATE {
            let value = value.to_vec();
            let caller = request.pid();
            return self
                .overlay
                .spawn(move |overlay| reply.answer(overlay.set_state(Id(ino.0), &value, caller)));
        }
        Self::now(
            self.change(reply),
            self.overlay
                .setxattr(Id(ino.0), name.as_encoded_bytes(), Some(value), flags),
        );
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let _turn = self.pace.turn();
        Self::now(
            reply,
            self.overlay
                .getxattr(Id(ino.0), name.as_encoded_bytes())
                .map(|value| (value, room)),
        );
    }

    fn listxattr(&self, _: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        let _turn = self.pace.turn();
        Self::now(
            reply,
            self.overlay.listxattr(Id(ino.0)).map(|names| (names, room)),
        );
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.pace.turn();
        Self::now(
            self.change(reply),
            self.overlay
                .setxattr(Id(ino.0), name.as_encoded_bytes(), None, 0),
        );
    }

    fn fallocate(
        &self,
        request: &Request,
        _: INodeNo,
        fh: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let _turn = self.pace.turn();
        self.run(request, reply, move |overlay, _| {
            overlay.fallocate(fh.0, offset, length, mode)
        });
    }

    fn copy_file_range(
        &self,
        request: &Request,
        _: INodeNo,
        from: FileHandle,
        from_offset: u64,
        _: INodeNo,
        to: FileHandle,
        to_offset: u64,
        length: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let _turn = self.pace.turn();
        self.run(request, reply, move |overlay, _| {
            overlay.copy_range((from.0, from_offset), (to.0, to_offset), length)
        });
    }

    fn lseek(
        &self,
        _: &Request,
        ino: INodeNo,
        fh: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let _turn = self.pace.turn();
        Self::now(reply, self.overlay.seek(Id(ino.0), fh.0, offset, whence));
    }
}
