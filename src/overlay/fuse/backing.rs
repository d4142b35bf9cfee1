//! Telling the kernel of the cache files that it may use directly.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use fuser::BackingId;

/// Whoever has the privilege to do that: this process, or its helper.
pub trait Registry: Send + Sync {
    fn register(&self, file: BorrowedFd) -> io::Result<u32>;
    fn release(&self, id: u32);
    /// Nothing more will be registered.
    fn close(&self) {}
}

/// A mount's `/dev/fuse`. Its calls take `CAP_SYS_ADMIN`.
pub struct Device(pub OwnedFd);

nix::ioctl_write_ptr!(backing_close, 229, 2, u32);

impl Registry for Device {
    fn register(&self, file: BorrowedFd) -> io::Result<u32> {
        BackingId::create_raw(&self.0, file)
    }

    fn release(&self, id: u32) {
        // SAFETY: the descriptor is open, and the call only reads one `u32` through the pointer.
        let _ = unsafe { backing_close(self.0.as_raw_fd(), &raw const id) };
    }
}

/// A file that is registered until this is dropped.
pub struct Backing {
    pub id: u32,
    registry: Arc<dyn Registry>,
}

impl Backing {
    pub fn new(registry: &Arc<dyn Registry>, file: impl AsFd) -> io::Result<Self> {
        let id = registry.register(file.as_fd())?;
        Ok(Self {
            id,
            registry: registry.clone(),
        })
    }
}

impl Drop for Backing {
    fn drop(&mut self) {
        self.registry.release(self.id);
    }
}
