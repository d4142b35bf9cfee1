//! Changing a file's content. The first change after a rest is logged, and keeps the version that it ends.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};

use super::Overlay;
use super::attributes::without_privilege;
use super::jobs::Job;
use super::wait::Op;
use crate::cache::{Cached, Node};
use crate::replaylog::{By, Inode, State};

/// Above this size, a file that is cut to nothing is swapped for an empty one, so that nothing is copied.
const SWAP_ABOVE: u64 = 256 << 10;

impl Overlay {
    pub(super) fn write(&self, handle: u64, offset: u64, bytes: &[u8], unprivileged: bool) -> Op<usize> {
        let range = offset..offset.saturating_add(bytes.len() as u64);
        self.modify(&*self.handles.inode(handle)?, range, unprivileged, |file| file.write_at(bytes, offset))
    }

    pub(super) fn fallocate(&self, handle: u64, offset: u64, length: u64, mode: i32) -> Op<()> {
        let zeroes = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE;
        let flags = FallocateFlags::from_bits(mode).filter(|_| mode & !(zeroes | libc::FALLOC_FL_KEEP_SIZE) == 0);
        let flags = flags.ok_or(Errno::EOPNOTSUPP)?;
        let range = if mode & zeroes == 0 { u64::MAX..u64::MAX } else { offset..offset.saturating_add(length) };
        let change = |file: &File| Ok(fallocate(file, flags, offset.cast_signed(), length.cast_signed())?);
        self.modify(&*self.handles.inode(handle)?, range, false, change)
    }

    fn modify<T>(
        &self,
        inode: &Inode,
        range: Range<u64>,
        unprivileged: bool,
        change: impl Fn(&File) -> io::Result<T>,
    ) -> Op<T> {
        loop {
            if let Some(done) = inode.body().and_then(|body| body.modify(range.clone(), self.clock.elapsed(), &change))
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
        if let Some(node) = state.tree.first_name(inode.ino).cloned() {
            let Some(cached) = node.cached else { return Err(self.need(Job::Whole(node.id))) };
            inode.set_body(state.body(&node)?);
            state.keep_live(&node)?;
            self.log_writing(state, node, cached, unprivileged)?;
        } else if state.inodes.get(inode.ino).is_none_or(|held| held.superseded) {
            return Err(Errno::ESTALE.into());
        }
        inode.body().ok_or(Errno::ESTALE)?.mark();
        Ok(())
    }

    fn log_writing(&self, state: &mut State, mut node: Node, cached: Cached, unprivileged: bool) -> io::Result<()> {
        node.cached = Some(Cached { hash: None, writing: true, ..cached });
        node.ranges.clear();
        node.problem.take_if(|problem| !problem.doubt);
        (node.touched.mtime, node.attrs.ctime) = (false, self.clock.now());
        let (ino, lowered) = (node.ino, unprivileged && without_privilege(&mut node));
        state.commit(By::Program, state.with_links(node))?;
        state.observer.iter().filter(|_| lowered).for_each(|kernel| kernel.inode(ino, false));
        Ok(())
    }

    pub(super) fn truncate(&self, state: &mut State, inode: &Inode, size: u64, unprivileged: bool) -> Op<()> {
        state.ready()?;
        if let Some(mut node) = state.tree.first_name(inode.ino).filter(|_| size == 0).cloned() {
            let length = inode.body().map_or(Ok(node.attrs.size), |body| body.stamp().map(|stamp| stamp.size))?;
            if node.cached.is_none() || (length > SWAP_ABOVE && !state.tree.is_linked(node.ino)) {
                return Ok(self.swap_for_empty(state, inode, node, unprivileged)?);
            }
            // Nothing is left of what was in doubt.
            if node.problem.take().is_some() {
                state.put(By::Program, node)?;
            }
        }
        if inode.body().is_none_or(|body| !body.is_marked()) {
            self.begin_writing(state, inode, unprivileged)?;
        }
        let done =
            inode.body().and_then(|body| body.modify(size..u64::MAX, self.clock.elapsed(), |file| file.set_len(size)));
        Ok(done.ok_or(Errno::EIO)??)
    }

    fn swap_for_empty(&self, state: &mut State, inode: &Inode, node: Node, unprivileged: bool) -> io::Result<()> {
        let place = node.place.clone().ok_or(Errno::ESTALE)?;
        let empty = self.scratch()?;
        let body = self.bodies.of(empty.file.try_clone()?)?;
        if node.cached.is_some() {
            state.keep_live(&node)?;
            // Views of the old file learn that it is not current, and writers come back for the new one.
            let old = state.body(&node)?;
            old.mark();
            old.unmark()?;
        }
        let attrs = crate::cache::Attrs { mtime: self.clock.now(), ..node.attrs };
        let cached = node.cached.unwrap_or(Cached { seal: body.stamp()?, hash: None, writing: true });
        self.log_writing(state, Node { problem: None, ..node.clone() }, cached, unprivileged)?;
        if let Err(error) = state.disk.install(&state.tree, empty, &place, &attrs) {
            return state.put(By::Us, Node { ranges: Vec::new(), ..node }).and(Err(error));
        }
        body.mark();
        inode.set_body(body);
        Ok(())
    }
}
