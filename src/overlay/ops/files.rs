//! Opening, reading, syncing and closing files.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use nix::errno::Errno;
use parking_lot::{Mutex, MutexGuard, RwLock};
use rustc_hash::FxHashMap;

use super::lookup::node_of;
use super::passthrough::Way;
use super::wait::{Halt, Op, Turn};
use crate::cache::{Node, Process};
use crate::overlay::Overlay;
use crate::overlay::fetch::WHOLE_LIMIT;
use crate::overlay::fetch::jobs::Job;
use crate::overlay::fetch::ranges::Streak;
use crate::overlay::views::past::is_past;
use crate::overlay::views::sides::Side;
use crate::replaylog::{By, Content, Inode, State};
use crate::types::Id;

/// The flag that the kernel adds when it opens a file to run it.
pub(in crate::overlay) const FMODE_EXEC: i32 = 0x20;

pub enum Handle {
    File {
        inode: Arc<Inode>,
        writer: bool,
        appends: bool,
        runs: bool,
        way: Way,
        streak: Mutex<Streak>,
        /// Its opener is stale, and catches up only by reading: programs also open a file this way
        /// to write over it.
        unread: Mutex<Option<Option<Process>>>,
    },
    /// Read-only content from history.
    Version(Content),
}

pub struct Opened {
    pub handle: u64,
    /// What the kernel has cached of the file is still right.
    pub keep_pages: bool,
    /// Its `close` must wait for us.
    pub flush: bool,
    /// Set unless its data comes through the kernel's cache of the mount.
    pub passed: Option<(Arc<Inode>, Way)>,
}

impl Handle {
    pub fn is_direct(&self) -> bool {
        matches!(
            self,
            Self::File {
                way: Way::Direct { .. },
                ..
            }
        )
    }

    pub fn is_writer(&self) -> bool {
        matches!(self, Self::File { writer: true, .. })
    }
}

/// Apart from the tree's lock, so that reads and writes never wait for it.
#[derive(Default)]
pub struct Handles {
    open: RwLock<FxHashMap<u64, Arc<Handle>>>,
    last: AtomicU64,
}

impl Handles {
    pub fn add(&self, handle: Handle, keep_pages: bool) -> Opened {
        let number = self.last.fetch_add(1, Ordering::Relaxed) + 1;
        self.open.write().insert(number, Arc::new(handle));
        Opened {
            handle: number,
            keep_pages,
            flush: false,
            passed: None,
        }
    }

    pub fn newest(&self) -> u64 {
        self.last.load(Ordering::Relaxed)
    }

    /// The inodes that are read through handles up to `newest`, and whether each is passed through.
    pub fn readers(&self, newest: u64) -> Vec<(Id, bool)> {
        let mut readers = Vec::new();
        for (number, handle) in self.open.read().iter() {
            if let Handle::File {
                inode,
                writer: false,
                runs: false,
                way,
                ..
            } = &**handle
                && *number <= newest
            {
                readers.push((inode.ino, *way == Way::Reading));
            }
        }
        readers
    }

    fn is_running(&self, ino: Id) -> bool {
        let runs = |handle: &Arc<Handle>| matches!(&**handle, Handle::File { inode, runs: true, .. } if inode.ino == ino);
        self.open.read().values().any(runs)
    }

    pub fn get(&self, number: u64) -> Result<Arc<Handle>, Errno> {
        self.open.read().get(&number).cloned().ok_or(Errno::EBADF)
    }

    pub fn inode(&self, number: u64) -> Result<Arc<Inode>, Errno> {
        match &*self.get(number)? {
            Handle::File { inode, .. } => Ok(inode.clone()),
            Handle::Version(_) => Err(Errno::EBADF),
        }
    }
}

impl Overlay {
    /// `unprivileged` says that a truncation takes away the set-user and set-group bits.
    pub(in crate::overlay) fn open_file(
        &self,
        turn: &Turn,
        ino: Id,
        flags: i32,
        unprivileged: bool,
    ) -> Op<Opened> {
        let truncates = flags & libc::O_TRUNC != 0;
        let writer = flags & libc::O_ACCMODE != libc::O_RDONLY || truncates;
        if is_past(ino) {
            let content = self.past.open(ino, writer)?;
            return Ok(self.handles.add(Handle::Version(content), true));
        }
        let process = self.process(turn);
        let mut state = self.state();
        if let Some(side) = Side::of(ino) {
            let hash = side.theirs(state.tree())?.base.hash.ok_or(Errno::ENODATA)?;
            return if writer {
                Err(Errno::EACCES.into())
            } else {
                Ok(self
                    .handles
                    .add(Handle::Version(Content::Stored(hash)), false))
            };
        }
        // For a read-only open, the kernel would refuse only after we had emptied the running
        // program.
        if truncates && flags & libc::O_ACCMODE == libc::O_RDONLY && self.handles.is_running(ino) {
            return Err(Errno::ETXTBSY.into());
        }
        if truncates && state.must_pause(ino) {
            return Err(Halt::Pause);
        }
        let inode = self.attach(&mut state, turn, ino, writer, truncates)?;
        if truncates {
            let cut = MutexGuard::unlocked(&mut state, || {
                self.truncate(&inode, 0, unprivileged, process)
            });
            if let Err(halt) = cut {
                let _ = self.close(&mut state, ino, writer);
                return Err(halt);
            }
        }
        let mut opened = self.hand_out(&mut state, inode, flags, writer, truncates);
        if !truncates && flags & libc::O_ACCMODE != libc::O_WRONLY {
            self.open_to_read(&mut state, ino, &mut opened, process);
        }
        drop(state);
        if !writer {
            self.store.signals.following.notify();
        }
        if let Some((inode, way)) = &opened.passed
            && let Err(halt) = self.allow_bypass(inode, *way)
        {
            let _ = self.release(opened.handle);
            return Err(halt);
        }
        Ok(opened)
    }

    fn open_to_read(
        &self,
        state: &mut State,
        ino: Id,
        opened: &mut Opened,
        process: Option<Process>,
    ) {
        let Some(node) = state.tree().first_name(ino).cloned() else {
            return;
        };
        if let Ok(handle) = self.handles.get(opened.handle)
            && let Handle::File {
                writer: true,
                unread,
                ..
            } = &*handle
            && node.attrs.size > 0
            && state.is_stale_for(&node, process)
        {
            *unread.lock() = Some(process);
            // Its first read has to come to us.
            opened.keep_pages = false;
        } else {
            state.note_read(&node, process);
        }
    }

    fn attach(
        &self,
        state: &mut State,
        turn: &Turn,
        ino: Id,
        writer: bool,
        truncates: bool,
    ) -> Op<Arc<Inode>> {
        let node = node_of(state, ino)?.clone();
        if state.tree().first_name(ino).is_some() {
            if writer {
                self.check_granted(&node)?;
            }
            // What is only being written over must not pass for read while the open waits.
            if !truncates {
                state.mark_used(&node);
            }
            if turn.caller.is_some() && !writer {
                self.fetcher.saw_open(state, &node);
            }
            self.prepare(state, turn, &node, truncates)?;
            state.mark_used(&node);
        } else if state
            .open_files
            .get(ino)
            .is_some_and(|held| held.superseded)
            || state.open_files.body(ino).is_none()
        {
            return Err(Errno::ESTALE.into());
        }
        let inode = state.open_files.open(&node, writer);
        if node.cached.is_some() && inode.body().is_none() {
            match state.body(&node) {
                Ok(body) => inode.set_body(body),
                Err(error) => {
                    state.open_files.close(ino, writer);
                    return Err(error.into());
                }
            }
        }
        Ok(inode)
    }

    /// Makes the handle for an inode that has been counted as open. `is_new` says that it has just
    /// been emptied.
    pub(super) fn hand_out(
        &self,
        state: &mut State,
        inode: Arc<Inode>,
        flags: i32,
        writer: bool,
        is_new: bool,
    ) -> Opened {
        let way = self.choose_way(state, &inode, flags, is_new);
        let appends = writer && flags & libc::O_APPEND != 0;
        if appends && let Some(held) = state.open_files.get_mut(inode.ino) {
            held.appenders += 1;
        }
        if is_new
            && !appends
            && takes_place_of_content(state, inode.ino)
            && let Some(body) = inode.body()
        {
            body.begin_rewrite();
        }
        let stale = state
            .open_files
            .get_mut(inode.ino)
            .is_some_and(|held| held.pages.drop_if_stale());
        let passed = if way == Way::Cached {
            None
        } else {
            Some((inode.clone(), way))
        };
        let runs = flags & FMODE_EXEC != 0;
        let handle = Handle::File {
            inode,
            writer,
            appends,
            runs,
            way,
            streak: Mutex::default(),
            unread: Mutex::default(),
        };
        let opened = self.handles.add(handle, !stale);
        Opened {
            flush: writer && self.settings.write_through,
            passed,
            ..opened
        }
    }

    /// Gets the content that an open should see, as far as it is worth waiting for.
    fn prepare(&self, state: &State, turn: &Turn, node: &Node, truncates: bool) -> Op<()> {
        let Some(place) = node.base_place() else {
            return Ok(());
        };
        if node.is_edited() {
            return Ok(());
        }
        if node.cached.is_none() {
            return match node.attrs.size {
                _ if truncates => Ok(()),
                0..=WHOLE_LIMIT => Err(self.fetcher.need(Job::Whole(node.id))),
                _ if node.ranges.is_empty() && !self.remote.is_online() => {
                    Err(self.fetcher.need_beginning(node))
                }
                _ if state.listings.outdated.contains(&node.id) => {
                    self.prefer(Job::Follow(node.id), turn)
                }
                _ => Ok(()),
            };
        }
        if self.settings.fresh.is_zero() {
            self.prefer(Job::Name(place.clone()), turn)?;
        } else {
            self.revalidate(state, place.parent, turn)?;
        }
        // While paused, a large file is not fetched again for a glance at it.
        let worth_it = !truncates && (!state.metadata().paused || node.attrs.size <= WHOLE_LIMIT);
        if worth_it && state.listings.outdated.contains(&node.id) {
            self.prefer(Job::Whole(node.id), turn)?;
        }
        Ok(())
    }

    pub(in crate::overlay) fn read(&self, handle: u64, offset: u64, length: usize) -> Op<Vec<u8>> {
        match &*self.handles.get(handle)? {
            Handle::Version(content) => Ok(self.store.read_content(content, offset, length)?),
            Handle::File {
                inode,
                streak,
                unread,
                ..
            } => {
                let first_reader = unread.lock().take();
                if let Some(process) = first_reader {
                    let mut state = self.state();
                    if let Some(node) = state.tree().first_name(inode.ino).cloned() {
                        state.note_read(&node, process);
                    }
                }
                if inode.body().is_none()
                    && let Some(bytes) =
                        self.fetcher
                            .read_partial(inode, &mut streak.lock(), offset, length)?
                {
                    return Ok(bytes);
                }
                Ok(read_up_to(
                    &inode.body().ok_or(Errno::EIO)?.file,
                    offset,
                    length,
                )?)
            }
        }
    }

    /// Makes the file, its records and its base durable.
    pub(in crate::overlay) fn fsync(&self, handle: u64) -> Op<()> {
        let Ok(inode) = self.handles.inode(handle) else {
            return Ok(());
        };
        let mut base = None;
        if let Some(body) = inode.body() {
            let stamp = body.note_fsync()?;
            crate::cache::sync_content(&body.file)?;
            let mut state = self.state();
            if state.open_files.is_watched(inode.ino) {
                let maps = state.open_files.bypass(inode.ino).maps;
                self.notice_writes(&mut state, inode.ino, maps)?;
            }
            if let Some(mut node) = state.tree().first_name(inode.ino).cloned() {
                if node.is_edited() {
                    base = node.base.as_ref().and_then(|base| base.hash);
                }
                if let Some(cached) = node
                    .cached
                    .as_mut()
                    .filter(|cached| cached.writing && cached.seal != stamp)
                {
                    cached.seal = stamp;
                    let items = state.with_links(node);
                    state.commit(By::Us, items)?;
                }
            }
            state.saved(inode.ino, body.is_rewritten());
            drop(state);
            // The program's next write may be passed through, and could not be held up.
            self.await_view(inode.ino);
        }
        Ok(self.store.make_durable(base)?)
    }

    pub(in crate::overlay) fn release(&self, handle: u64) -> Op<()> {
        let handle = self
            .handles
            .open
            .write()
            .remove(&handle)
            .ok_or(Errno::EBADF)?;
        let Handle::File {
            inode,
            writer,
            appends,
            way,
            ..
        } = &*handle
        else {
            return Ok(());
        };
        let state = &mut *self.state();
        if *appends && let Some(held) = state.open_files.get_mut(inode.ino) {
            held.appenders = held.appenders.saturating_sub(1);
        }
        if self.count_out(state, inode, *way) {
            Ok(())
        } else {
            self.close(state, inode.ino, *writer)
        }
    }

    pub(in crate::overlay) fn close(&self, state: &mut State, ino: Id, writer: bool) -> Op<()> {
        let last_writer = writer
            && state
                .open_files
                .get(ino)
                .is_some_and(|held| held.writers == 1);
        let mut sealed = Ok(());
        if last_writer && let Some(node) = state.tree().first_name(ino).cloned() {
            sealed = state.seal(By::Program, node).map(drop);
        }
        let body = state.open_files.body(ino);
        state.open_files.close(ino, writer);
        if last_writer {
            state.open_files.unwatch(ino);
            state.closed(ino);
        }
        // Whoever still appends to a log has no part in the cut that rotated it.
        let held = state.open_files.get(ino);
        if writer && held.is_none_or(|held| held.writers <= held.appenders) {
            let was_rewritten = body.is_some_and(|body| body.end_rewrite());
            state.saved(ino, was_rewritten);
        }
        Ok(sealed?)
    }

    /// The offset of the next data or hole. A file that is not whole is all data.
    pub(in crate::overlay) fn seek(
        &self,
        ino: Id,
        handle: u64,
        offset: i64,
        whence: i32,
    ) -> Op<i64> {
        use nix::unistd::{Whence, lseek};
        let whence = if whence == libc::SEEK_HOLE {
            Whence::SeekHole
        } else {
            Whence::SeekData
        };
        let inode = self.handles.inode(handle).ok();
        if let Some(body) = inode.as_ref().and_then(|inode| inode.body()) {
            return Ok(lseek(&body.file, offset, whence)?);
        }
        let size = self
            .getattr(&Turn::default(), ino)?
            .attrs
            .size
            .cast_signed();
        match whence {
            _ if !(0..size).contains(&offset) => Err(Errno::ENXIO.into()),
            Whence::SeekHole => Ok(size),
            _ => Ok(offset),
        }
    }
}

/// Whether the share has content under the name of this new file, as after `rm` or `mv` made way for
/// a save.
fn takes_place_of_content(state: &State, ino: Id) -> bool {
    let tree = state.tree();
    let place = tree.first_name(ino).and_then(|node| node.place.as_ref());
    let base = place.and_then(|place| tree.owner(place)?.base.as_ref());
    base.is_some_and(|base| base.stamp.size > 0)
}

fn read_up_to(file: &File, offset: u64, length: usize) -> std::io::Result<Vec<u8>> {
    let mut bytes = vec![0; length];
    let mut filled = 0;
    while filled < length {
        match file.read_at(&mut bytes[filled..], offset + filled as u64)? {
            0 => break,
            read => filled += read,
        }
    }
    bytes.truncate(filled);
    Ok(bytes)
}
