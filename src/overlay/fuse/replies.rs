//! Results in the form that the kernel takes them.

use std::sync::Arc;
use std::time::Duration;

use fuser::{
    FileAttr, FileHandle, FileType, FopenFlags, Generation, INodeNo, ReplyAttr, ReplyCreate,
    ReplyData, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen, ReplyWrite, ReplyXattr,
};
use nix::errno::Errno;

use super::backing::{Backing, Registry};
use crate::overlay::Overlay;
use crate::overlay::ops::files::Opened;
use crate::overlay::ops::lookup::{Entry, Lookup};
use crate::overlay::ops::passthrough::Way;
use crate::overlay::ops::wait::errno_of;
use crate::types::{Bytes, Id, Kind};

/// Inode numbers are never used twice.
pub const GENERATION: Generation = Generation(0);

/// A reply that can carry the result `T`.
pub trait Answer<T>: Send + Sized + 'static {
    fn give(self, value: T);
    fn refuse(self, errno: fuser::Errno);

    fn answer(self, result: Result<T, Errno>) {
        match result {
            Ok(value) => self.give(value),
            Err(errno) => self.refuse(fuser::Errno::from_i32(errno as i32)),
        }
    }
}

macro_rules! answers {
    ($($reply:ty, $value:ty, |$this:ident, $given:pat_param| $give:expr;)*) => {$(
        impl Answer<$value> for $reply {
            fn give(self, $given: $value) {
                let $this = self;
                $give
            }

            fn refuse(self, errno: fuser::Errno) {
                self.error(errno);
            }
        }
    )*};
}

answers! {
    ReplyEmpty, (), |reply, ()| reply.ok();
    ReplyAttr, Entry, |reply, entry| reply.attr(&entry.attrs_for, &attr(&entry));
    ReplyEntry, Entry, |reply, entry| reply.entry_with_ttls(&entry.attrs_for, &entry.name_for, &attr(&entry), GENERATION);
    ReplyEntry, Lookup, |reply, found| match found {
        Lookup::Found(entry) => reply.give(entry),
        // Inode 0 is an absence that the kernel may remember.
        Lookup::Absent(ttl) => reply.entry(&ttl, &attr(&absence()), GENERATION),
    };
    ReplyData, Vec<u8>, |reply, bytes| reply.data(&bytes);
    ReplyWrite, usize, |reply, written| reply.written(written as u32);
    ReplyLseek, i64, |reply, offset| reply.offset(offset);
    ReplyXattr, (Bytes, u32), |reply, (value, room)| match room {
        0 => reply.size(value.len() as u32),
        _ if value.len() > room as usize => reply.error(fuser::Errno::ERANGE),
        _ => reply.data(&value),
    };
}

/// The reply to a call that changes something. With `dirsync` it waits until the change is durable,
/// and with `write=through` until the share has it.
pub struct Change<R>(pub R, pub Option<Arc<Overlay>>);

impl<T: Send + 'static, R: Answer<T>> Answer<T> for Change<R> {
    fn give(self, value: T) {
        let Change(reply, Some(overlay)) = self else {
            return self.0.give(value);
        };
        overlay.spawn(move |overlay| {
            if overlay.settings.sync_names
                && let Err(error) = overlay.store.make_durable(None)
            {
                return reply.answer(Err(errno_of(&error)));
            }
            let sent = if overlay.settings.write_through {
                overlay.write_through(None, None)
            } else {
                Ok(())
            };
            reply.answer(sent.map(|()| value));
        });
    }

    fn refuse(self, errno: fuser::Errno) {
        self.0.refuse(errno);
    }
}

fn absence() -> Entry {
    Entry {
        ino: Id(0),
        kind: Kind::File,
        attrs: Default::default(),
        links: 0,
        attrs_for: Duration::ZERO,
        name_for: Duration::ZERO,
    }
}

/// The reply to an `open` or a `create`, which may pass the file through.
pub struct Opening<R>(pub R, pub Arc<dyn Registry>);

impl Answer<Opened> for Opening<ReplyOpen> {
    fn give(self, opened: Opened) {
        let Opening(reply, registry) = self;
        let handle = FileHandle(opened.handle);
        let Some(backing) = backing(&registry, &opened) else {
            return reply.opened(handle, open_flags(&opened, false));
        };
        // SAFETY: `backing` keeps the id registered on this mount, and `into_raw` leaves it so.
        let id = unsafe { reply.wrap_backing(backing.id) };
        reply.opened_passthrough(handle, open_flags(&opened, true), &id);
        id.into_raw();
    }

    fn refuse(self, errno: fuser::Errno) {
        self.0.error(errno);
    }
}

impl Answer<(Entry, Opened)> for Opening<ReplyCreate> {
    fn give(self, (entry, opened): (Entry, Opened)) {
        let Opening(reply, registry) = self;
        let handle = FileHandle(opened.handle);
        let ttl = entry.attrs_for.min(entry.name_for);
        let attr = attr(&entry);
        let Some(backing) = backing(&registry, &opened) else {
            return reply.created(&ttl, &attr, GENERATION, handle, open_flags(&opened, false));
        };
        // SAFETY: `backing` keeps the id registered on this mount, and `into_raw` leaves it so.
        let id = unsafe { reply.wrap_backing(backing.id) };
        reply.created_passthrough(
            &ttl,
            &attr,
            GENERATION,
            handle,
            open_flags(&opened, true),
            &id,
        );
        id.into_raw();
    }

    fn refuse(self, errno: fuser::Errno) {
        self.0.error(errno);
    }
}

/// The one backing that all passed-through opens of an inode share. If that was refused, all of
/// them come to us after all.
fn backing(registry: &Arc<dyn Registry>, opened: &Opened) -> Option<Arc<Backing>> {
    let (inode, _) = opened.passed.as_ref()?;
    let register = || {
        Backing::new(registry, &inode.body()?.file)
            .ok()
            .map(Arc::new)
    };
    let mut shared = inode.backing.lock();
    let shared = shared.get_or_insert_with(|| Box::new(register()));
    shared.downcast_ref::<Option<Arc<Backing>>>()?.clone()
}

fn open_flags(opened: &Opened, has_backing: bool) -> FopenFlags {
    let mut flags = FopenFlags::empty();
    flags.set(FopenFlags::FOPEN_NOFLUSH, !opened.flush);
    flags.set(
        FopenFlags::FOPEN_KEEP_CACHE,
        opened.keep_pages && opened.passed.is_none(),
    );
    let joins = has_backing && matches!(opened.passed, Some((_, Way::Direct { .. })));
    flags.set(FopenFlags::FOPEN_DIRECT_IO, joins);
    flags
}

pub fn attr(
    Entry {
        ino,
        kind,
        attrs,
        links,
        ..
    }: &Entry,
) -> FileAttr {
    FileAttr {
        ino: INodeNo(ino.0),
        size: attrs.size,
        blocks: attrs.size.saturating_sub(attrs.holes).div_ceil(4096) * 8,
        atime: attrs.atime.into(),
        mtime: attrs.mtime.into(),
        ctime: attrs.ctime.into(),
        crtime: attrs.ctime.into(),
        kind: match kind {
            Kind::File => FileType::RegularFile,
            Kind::Dir => FileType::Directory,
            Kind::Symlink => FileType::Symlink,
            Kind::Fifo => FileType::NamedPipe,
            Kind::Socket => FileType::Socket,
            Kind::CharDevice => FileType::CharDevice,
            Kind::BlockDevice => FileType::BlockDevice,
        },
        perm: attrs.mode as u16,
        nlink: *links,
        uid: attrs.uid,
        gid: attrs.gid,
        rdev: attrs.rdev,
        // What buffered programs write at a time.
        blksize: 128 << 10,
        flags: 0,
    }
}
