//! Kernel passthrough: programs read and write the cache file directly, and we still log, keep and
//! send.
//!
//! All opens of an inode share one mode, so the first one chooses. It is chosen only for files that
//! are whole, and never for reading and writing at once, because writes through a mapping cannot be
//! seen.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::time::Duration;

use super::wait::Op;
use crate::cache::Node;
use crate::overlay::Overlay;
use crate::replaylog::{Inode, State};
use crate::types::Id;

/// Smaller files are read faster from the kernel's own cache of the mount.
const LARGE: u64 = 1 << 20;
/// So many files in a row, each written with less than `TINY` bytes within `BURST_GAP` of the last, are a
/// burst. Registering such a file costs more than its few writes.
const BURST: u32 = 8;
const TINY: u64 = 32 << 10;
const BURST_GAP: Duration = Duration::from_millis(20);
const WATCH_EVERY: Duration = Duration::from_secs(1);

/// The tiny files that were last written in a row, and when the last was closed.
#[derive(Default)]
pub struct TinyWrites {
    count: u32,
    last: Duration,
}

impl TinyWrites {
    pub fn note(&mut self, size: u64, now: Duration) {
        let before = if now < self.last + BURST_GAP {
            self.count
        } else {
            0
        };
        self.count = if size < TINY {
            before.saturating_add(1)
        } else {
            0
        };
        self.last = now;
    }

    fn is_burst(&self, now: Duration) -> bool {
        self.count >= BURST && now < self.last + BURST_GAP
    }
}

/// How one open file's data travels.
#[derive(Clone, Copy, PartialEq)]
pub enum Way {
    /// Through the kernel's cache of the mount, and us.
    Cached,
    Reading,
    /// Writes bypass us. With `appends`, they overwrite nothing.
    Writing {
        appends: bool,
    },
    /// Reads and writes come to us, although the inode is passed through. A mapping would bypass us
    /// all the same.
    Direct {
        maps: bool,
    },
}

impl Way {
    /// Whether the file can change without our knowing.
    pub fn bypasses(self) -> bool {
        matches!(self, Self::Writing { .. } | Self::Direct { maps: true })
    }

    fn may_map(self) -> bool {
        self == Self::Direct { maps: true }
    }

    fn overwrites(self) -> bool {
        self.bypasses() && self != Self::Writing { appends: true }
    }
}

impl Overlay {
    /// Chooses the way for a file that has just been opened, and counts it in.
    pub(super) fn choose_way(
        &self,
        state: &mut State,
        inode: &Inode,
        flags: i32,
        is_new: bool,
    ) -> Way {
        let node = state.tree().first_name(inode.ino);
        let body = match inode.body() {
            Some(body) if state.open_files.can_pass_through() => body,
            _ => return self.count_in(state, inode, Way::Cached),
        };
        let Some(held) = state.open_files.get(inode.ino) else {
            return Way::Cached;
        };
        let joins = held.bypass.passed > 0 || held.bypass.lingering;
        let waits =
            self.settings.write_through || self.settings.sync_writes || flags & libc::O_DSYNC != 0;
        let plain = |node: &Node| node.attrs.mode & 0o6000 == 0 && !waits;
        let appends = flags & libc::O_APPEND != 0;
        let is_large = node.is_some_and(|node| node.attrs.size >= LARGE);
        let overwrites_nothing = || appends || (is_new && !body.has_views());
        let is_burst = || self.tiny_writes.lock().is_burst(self.clock.elapsed());
        let way = match flags & libc::O_ACCMODE {
            _ if held.bypass.cached > 0 => Way::Cached,
            libc::O_RDONLY if joins || held.bypass.cold || is_large => Way::Reading,
            // Only a new file is likely to be one more of the burst.
            libc::O_WRONLY if is_new && !joins && is_burst() => Way::Cached,
            libc::O_WRONLY if node.is_some_and(plain) && overwrites_nothing() => {
                Way::Writing { appends }
            }
            access if joins => Way::Direct {
                maps: access != libc::O_WRONLY,
            },
            _ => Way::Cached,
        };
        self.count_in(state, inode, way)
    }

    fn count_in(&self, state: &mut State, inode: &Inode, way: Way) -> Way {
        if let Some(bypass) = state
            .open_files
            .get_mut(inode.ino)
            .map(|held| &mut held.bypass)
        {
            if way == Way::Cached {
                bypass.cached += 1;
            } else {
                bypass.passed += 1;
            }
            if way.bypasses() {
                bypass.writers += 1;
            }
            if way.overwrites() {
                bypass.overwriters += 1;
            }
            if way.may_map() {
                bypass.maps = true;
            }
            bypass.cold = way.bypasses();
        }
        way
    }

    /// Logs the file as being written, and saves whatever a write that we do not see could destroy.
    pub(super) fn allow_bypass(&self, inode: &Inode, way: Way) -> Op<()> {
        if way.bypasses() {
            self.save_from(inode, if way.overwrites() { 0 } else { u64::MAX }, false)?;
        }
        Ok(())
    }

    /// Counts a closed file out. Returns whether a mapping may still write to it, in which case it
    /// stays a writer.
    pub(super) fn count_out(&self, state: &mut State, inode: &Inode, way: Way) -> bool {
        if way.bypasses() {
            let _ = self.notice_writes(state, inode.ino, true);
        }
        if state.open_files.can_pass_through()
            && state.open_files.has_writers(inode.ino)
            && let Some(Ok(stamp)) = inode.body().map(|body| body.stamp())
        {
            self.tiny_writes
                .lock()
                .note(stamp.size, self.clock.elapsed());
        }
        let Some(bypass) = state
            .open_files
            .get_mut(inode.ino)
            .map(|held| &mut held.bypass)
        else {
            return false;
        };
        if way == Way::Cached {
            bypass.cached -= 1;
        } else {
            bypass.passed -= 1;
        }
        if bypass.passed == 0 {
            inode.backing.lock().take();
        }
        if way.may_map() && !bypass.lingering {
            bypass.lingering = true;
            state.watch_writes(inode.ino);
            return true;
        }
        if way.bypasses() {
            bypass.writers -= 1;
        }
        if way.overwrites() {
            bypass.overwriters -= 1;
        }
        if bypass.writers == 0 {
            state.open_files.unwatch(inode.ino);
        }
        if way == Way::Cached {
            state.drop_second_copy(inode.ino);
        }
        false
    }

    /// Marks a file as being written again, if it has changed since it was sealed or if it
    /// `may_have`.
    pub(super) fn notice_writes(&self, state: &mut State, ino: Id, may_have: bool) -> Op<()> {
        let Some(node) = state
            .tree()
            .first_name(ino)
            .filter(|node| !node.is_writing())
            .cloned()
        else {
            return Ok(());
        };
        let body = state.body(&node)?;
        let Some(cached) = node.cached else {
            return Ok(());
        };
        if may_have || body.stamp()? != cached.seal {
            // The version that it was has been stored already: nothing could have kept it now.
            self.log_writing(state, node, cached, false)?;
            body.mark();
        }
        Ok(())
    }

    /// Looks at every file that was sealed while writes could bypass us. A mapping can write and
    /// leave the mtime alone, so with `thoroughly` those count as changed.
    pub fn look_for_writes(&self, thoroughly: bool) -> bool {
        let state = &mut *self.state();
        for ino in state.open_files.watched() {
            let Some(bypass) = state
                .open_files
                .get(ino)
                .map(|held| held.bypass)
                .filter(|bypass| bypass.writers > 0)
            else {
                state.open_files.unwatch(ino);
                continue;
            };
            let unmapped = bypass.lingering && self.is_unmapped(state, ino);
            let _ = self.notice_writes(state, ino, unmapped || (thoroughly && bypass.maps));
            if unmapped && let Some(held) = state.open_files.get_mut(ino) {
                held.bypass.lingering = false;
                held.bypass.maps = false;
                held.bypass.writers -= 1;
                held.bypass.overwriters -= 1;
                let _ = self.close(state, ino, true);
            }
        }
        !state.open_files.watched().is_empty()
    }

    /// A read lease is refused while anybody has the file open for writing, as a mapping does. So
    /// ours must be closed.
    fn is_unmapped(&self, state: &mut State, ino: Id) -> bool {
        let Some(inode) = state
            .open_files
            .get(ino)
            .filter(|held| held.opens == 1)
            .and_then(|held| held.inode.clone())
        else {
            return false;
        };
        let Some(node) = state.tree().first_name(ino).cloned() else {
            return true;
        };
        let reader = inode
            .body()
            .map(|body| File::open(crate::cache::fd_path(&body.file)));
        inode.clear_body();
        let leased = reader.and_then(Result::ok).is_some_and(can_lease);
        if let Ok(body) = state.body(&node) {
            if node.is_writing() {
                body.mark();
            }
            inode.set_body(body);
        }
        leased
    }

    /// It wakes only while a file is both sealed and open to writes that bypass us.
    pub(in crate::overlay) fn tend_writes(&self) {
        while !self.store.is_stopped() {
            let any = self.look_for_writes(false);
            self.store.signals.watching.wait(any.then_some(WATCH_EVERY));
        }
    }
}

/// Tries for a read lease, which ends at once, with the file.
fn can_lease(reader: File) -> bool {
    const F_SETSIG: libc::c_int = 10;
    // SAFETY: the descriptor is open, and these commands take plain numbers. Should the lease be
    // broken meanwhile, SIGURG is ignored where SIGIO would end the process.
    unsafe {
        libc::fcntl(reader.as_raw_fd(), F_SETSIG, libc::SIGURG) == 0
            && libc::fcntl(reader.as_raw_fd(), libc::F_SETLEASE, libc::F_RDLCK) == 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_of_tiny_files_ends_with_a_pause_or_a_large_file() {
        let (mut writes, now) = (TinyWrites::default(), Duration::from_secs(1));
        for _ in 0..BURST {
            assert!(!writes.is_burst(now));
            writes.note(100, now);
        }
        assert!(writes.is_burst(now) && !writes.is_burst(now + BURST_GAP));
        writes.note(TINY, now);
        assert!(!writes.is_burst(now));
    }
}
