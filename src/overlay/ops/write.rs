//! Changing a file's content. The first change after a rest is logged, and keeps the version that
//! it ends.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, copy_file_range, fallocate};

use super::attributes::without_privilege;
use super::wait::{Halt, Op};
use crate::cache::{Cached, Node, Process};
use crate::overlay::Overlay;
use crate::replaylog::{By, Inode, Pages, State};

/// A large file that is cut to this size or less is swapped for a new one.
const SWAP_ABOVE: u64 = 256 << 10;
const SAVED_AT_ONCE: u64 = 4 << 20;

impl Overlay {
    pub(in crate::overlay) fn write(
        &self,
        handle: u64,
        offset: u64,
        bytes: &[u8],
        unprivileged: bool,
    ) -> Op<usize> {
        let range = offset..offset.saturating_add(bytes.len() as u64);
        self.overwrite(&*self.handles.inode(handle)?, range, unprivileged, |file| {
            file.write_at(bytes, offset)
        })
    }

    /// Writes at the file's real end. The kernel goes by the size that it knew, and the share may
    /// have changed that while the file was being opened.
    pub(in crate::overlay) fn append(
        &self,
        handle: u64,
        expected: u64,
        bytes: &[u8],
        unprivileged: bool,
    ) -> Op<usize> {
        let inode = self.handles.inode(handle)?;
        let (end, written) = self.modify(&inode, u64::MAX..u64::MAX, unprivileged, |file| {
            let end = file.metadata()?.len();
            Ok((end, file.write_at(bytes, end)?))
        })?;
        if end != expected {
            let mut state = self.state();
            if let Some(held) = state.open_files.get_mut(inode.ino) {
                held.pages = Pages::Stale;
            }
            state.open_files.invalidate_pages(inode.ino);
        }
        Ok(written)
    }

    pub(in crate::overlay) fn fallocate(
        &self,
        handle: u64,
        offset: u64,
        length: u64,
        mode: i32,
    ) -> Op<()> {
        let zeroes = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE;
        if mode & !(zeroes | libc::FALLOC_FL_KEEP_SIZE) != 0 {
            return Err(Errno::EOPNOTSUPP.into());
        }
        let flags = FallocateFlags::from_bits(mode).ok_or(Errno::EOPNOTSUPP)?;
        let range = if mode & zeroes == 0 {
            u64::MAX..u64::MAX
        } else {
            offset..offset.saturating_add(length)
        };
        let change = |file: &File| {
            Ok(fallocate(
                file,
                flags,
                offset.cast_signed(),
                length.cast_signed(),
            )?)
        };
        self.overwrite(&*self.handles.inode(handle)?, range, false, change)
    }

    /// As `modify`, for a program's change that may destroy some of what the file holds.
    fn overwrite<T>(
        &self,
        inode: &Inode,
        range: Range<u64>,
        unprivileged: bool,
        change: impl Fn(&File) -> io::Result<T>,
    ) -> Op<T> {
        match inode.body() {
            Some(body) if body.is_marked() && body.is_rewritten() => {}
            Some(body) if range.start >= body.stamp()?.size => {}
            _ => {
                let state = &mut *self.state();
                state.ready_to_grow()?;
                if state.must_pause(inode.ino) {
                    return Err(Halt::Pause);
                }
                if inode.body().is_none_or(|body| !body.is_marked()) {
                    self.begin_writing(state, inode, unprivileged)?;
                }
                note_rewrite_from(inode, range.start)?;
            }
        }
        self.modify(inode, range, unprivileged, change)
    }

    fn modify<T>(
        &self,
        inode: &Inode,
        range: Range<u64>,
        unprivileged: bool,
        change: impl Fn(&File) -> io::Result<T>,
    ) -> Op<T> {
        loop {
            if let Some(done) = inode
                .body()
                .and_then(|body| body.modify(range.clone(), self.clock.elapsed(), &change))
            {
                return Ok(done?);
            }
            let state = &mut *self.state();
            state.ready_to_grow()?;
            self.begin_writing(state, inode, unprivileged)?;
        }
    }

    /// Logs that the file is being written, and lets writes through.
    fn begin_writing(&self, state: &mut State, inode: &Inode, unprivileged: bool) -> Op<()> {
        if let Some(node) = state.tree().first_name(inode.ino).cloned() {
            let Some(cached) = node.cached else {
                return Err(self.fetcher.need_whole(&node));
            };
            inode.set_body(state.body(&node)?);
            state.keep_live(&node)?;
            self.log_writing(state, node, cached, unprivileged)?;
        } else if state
            .open_files
            .get(inode.ino)
            .is_none_or(|held| held.superseded)
        {
            return Err(Errno::ESTALE.into());
        }
        inode.body().ok_or(Errno::ESTALE)?.mark();
        Ok(())
    }

    pub(super) fn log_writing(
        &self,
        state: &mut State,
        mut node: Node,
        cached: Cached,
        unprivileged: bool,
    ) -> io::Result<()> {
        node.cached = Some(Cached {
            hash: None,
            writing: true,
            ..cached
        });
        node.ranges = Default::default();
        // What stays local makes no versions, and a past view must not show its last one in their
        // place.
        if node.local {
            node.version = None;
        }
        node.problem.take_if(|problem| !problem.is_doubt());
        node.attrs.ctime = self.clock.now();
        // Whoever writes to a file of theirs that is read-only had it open before it became so.
        let is_read_only = node.attrs.mode & 0o200 == 0;
        if is_read_only && node.base.as_ref().is_some_and(|base| base.own) {
            node.touched.mode = true;
        }
        let ino = node.ino;
        let mode_changed = if unprivileged {
            without_privilege(&mut node)
        } else {
            false
        };
        state.commit(By::Program, state.with_links(node))?;
        if mode_changed {
            state.open_files.invalidate_attributes(ino);
        }
        Ok(())
    }

    pub(in crate::overlay) fn truncate(
        &self,
        inode: &Inode,
        size: u64,
        unprivileged: bool,
        process: Option<Process>,
    ) -> Op<()> {
        {
            let state = &mut *self.state();
            state.ready()?;
            if state.must_pause(inode.ino) {
                return Err(Halt::Pause);
            }
            if let Some(mut node) = state.tree().first_name(inode.ino).cloned() {
                if node.cached.is_some() || size == 0 {
                    let saved = Node {
                        truncated: true,
                        ..state.before_overwrite(node.clone(), process)
                    };
                    if saved != node {
                        state.put(By::Program, saved.clone())?;
                    }
                    node = saved;
                }
                if is_cut_by_swapping(state, inode, &node, size)? {
                    return Ok(self.swap_for_head(state, inode, node, size, unprivileged)?);
                }
                // Nothing is left of what was in doubt.
                if size == 0 && node.problem.take().is_some() {
                    state.put(By::Program, node)?;
                }
            }
            if inode.body().is_none_or(|body| !body.is_marked()) {
                self.begin_writing(state, inode, unprivileged)?;
            }
            note_rewrite_from(inode, size)?;
        }
        self.save_from(inode, size, unprivileged)?;
        self.modify(inode, size..u64::MAX, unprivileged, |file| {
            file.set_len(size)
        })
    }

    /// Marks the file, and saves what views need of it from `start` on. Piece by piece, that holds
    /// up nobody else.
    pub(super) fn save_from(&self, inode: &Inode, start: u64, unprivileged: bool) -> Op<()> {
        self.modify(inode, u64::MAX..u64::MAX, unprivileged, |_| Ok(()))?;
        let body = inode.body().ok_or(Errno::EIO)?;
        let length = if start < u64::MAX && body.has_views() {
            body.stamp()?.size
        } else {
            0
        };
        for from in (start..length).step_by(SAVED_AT_ONCE as usize) {
            self.modify(inode, from..from + SAVED_AT_ONCE, unprivileged, |_| Ok(()))?;
        }
        Ok(())
    }

    /// Copies between two whole files inside the kernel. Anything else is left to the caller's
    /// kernel.
    pub(in crate::overlay) fn copy_range(
        &self,
        from: (u64, u64),
        to: (u64, u64),
        length: u64,
    ) -> Op<usize> {
        let (source_handle, source_offset) = from;
        let (target_handle, target_offset) = to;
        let source = self
            .handles
            .inode(source_handle)
            .ok()
            .and_then(|inode| inode.body())
            .ok_or(Errno::EOPNOTSUPP)?;
        let length = length
            .min(SAVED_AT_ONCE * 4)
            .min(source.stamp()?.size.saturating_sub(source_offset));
        if length == 0 {
            return Ok(0);
        }
        let copy = |file: &File| {
            let mut read_at = source_offset.cast_signed();
            let mut write_at = target_offset.cast_signed();
            Ok(copy_file_range(
                &source.file,
                Some(&mut read_at),
                file,
                Some(&mut write_at),
                length as usize,
            )?)
        };
        let range = target_offset..target_offset.saturating_add(length);
        self.overwrite(&*self.handles.inode(target_handle)?, range, true, copy)
    }

    /// Puts a new file with the first `size` bytes in the place of a large one, which is kept whole
    /// and uncopied.
    fn swap_for_head(
        &self,
        state: &mut State,
        inode: &Inode,
        node: Node,
        size: u64,
        unprivileged: bool,
    ) -> io::Result<()> {
        let place = node.place.clone().ok_or(Errno::ESTALE)?;
        let head = self.store.scratch()?;
        let body = self.store.home.bodies.of(head.file.try_clone()?)?;
        if node.cached.is_some() {
            state.keep_live(&node)?;
            // Views of the old file learn that it is not current, and writers come back for the new
            // one.
            let old = state.body(&node)?;
            old.mark();
            old.unmark()?;
            let mut bytes = vec![0; size as usize];
            old.file.read_exact_at(&mut bytes, 0)?;
            head.file.write_all_at(&bytes, 0)?;
        }
        let seal = state.disk().finish(
            &head,
            &crate::cache::Attrs {
                mtime: self.clock.now(),
                ..node.attrs
            },
        )?;
        let cached = node.cached.unwrap_or(Cached {
            seal,
            hash: None,
            writing: true,
            mapped: false,
        });
        let problem = if size > 0 { node.problem.clone() } else { None };
        let dir = state.disk().dir(place.parent)?;
        self.log_writing(
            state,
            Node {
                problem,
                ..node.clone()
            },
            cached,
            unprivileged,
        )?;
        if let Err(error) = head.rename(dir, place.name.as_path()) {
            state.put(
                By::Us,
                Node {
                    ranges: Default::default(),
                    ..node
                },
            )?;
            return Err(error);
        }
        state.needs_sync(place.parent);
        body.mark();
        if node.attrs.size > 0 {
            body.begin_rewrite();
        }
        inode.set_body(body);
        Ok(())
    }
}

/// The file is about to change from `start` on. Unless that is its end, it is being rewritten.
fn note_rewrite_from(inode: &Inode, start: u64) -> io::Result<()> {
    if let Some(body) = inode.body()
        && start < body.stamp()?.size
    {
        body.begin_rewrite();
    }
    Ok(())
}

/// Whether a new file takes the old one's place: an uncached file is emptied, or a large one is cut
/// short.
fn is_cut_by_swapping(state: &State, inode: &Inode, node: &Node, size: u64) -> io::Result<bool> {
    let length = match inode.body() {
        Some(body) => body.stamp()?.size,
        None => node.attrs.size,
    };
    if node.cached.is_none() {
        return Ok(size == 0);
    }
    // Other names, and the kernel where it passes through, would keep the old file.
    let bypass = state.open_files.bypass(node.ino);
    let is_bound = state.tree().is_linked(node.ino) || bypass.passed > 0 || bypass.lingering;
    Ok(size <= SWAP_ABOVE && length > 2 * SWAP_ABOVE && !is_bound)
}
