//! Telling the kernel what it should no longer believe.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::sync::mpsc::{self, Sender};
use std::time::Duration;

use fuser::{INodeNo, Notifier};

use crate::cache::Place;
use crate::replaylog::Observer;
use crate::types::Id;

enum Notice {
    Entry(Place),
    Pages(Id),
    Prune(Vec<Id>),
    /// Answered when all before it is done.
    Barrier(Sender<()>),
}

/// Dropping a name or a page waits for kernel locks, which a caller may hold while it waits for us.
/// So that is done on a thread that holds nothing. Errors mean that the kernel had already
/// forgotten the thing.
pub struct Kernel {
    notifier: Notifier,
    notices: Sender<Notice>,
    can_prune: bool,
}

impl Kernel {
    pub fn new(notifier: Notifier, device: File) -> io::Result<Self> {
        // An empty request tells whether the kernel supports it.
        let can_prune = prune(&device, &[]).is_ok();
        let (notices, inbox) = mpsc::channel();
        let own = notifier.clone();
        std::thread::Builder::new()
            .name("stashfs-notify".into())
            .spawn(move || {
                for notice in inbox {
                    match notice {
                        Notice::Entry(place) => {
                            let _ = own.inval_entry(
                                INodeNo(place.parent.0),
                                OsStr::from_bytes(&place.name),
                            );
                        }
                        Notice::Pages(ino) => {
                            let _ = own.inval_inode(INodeNo(ino.0), 0, 0);
                        }
                        Notice::Prune(inos) => {
                            let _ = prune(&device, &inos);
                        }
                        Notice::Barrier(done) => {
                            let _ = done.send(());
                        }
                    }
                }
            })?;
        Ok(Self {
            notifier,
            notices,
            can_prune,
        })
    }

    /// Waits until the kernel has heard all that was said so far. A program stuck on the share can
    /// hold that up.
    pub fn catch_up(&self) {
        let (done, heard) = mpsc::channel();
        let _ = self.notices.send(Notice::Barrier(done));
        let _ = heard.recv_timeout(Duration::from_secs(2));
    }

    /// Makes the kernel hand over what was written through a mapping. No lock may be held.
    pub fn collect_pages(&self, ino: Id) {
        let _ = self.notifier.inval_inode(INodeNo(ino.0), 0, 0);
    }
}

impl Observer for Kernel {
    fn inode(&self, ino: Id, pages: bool) {
        // Attributes alone take no lock that can wait.
        let _ = self.notifier.inval_inode(INodeNo(ino.0), -1, 0);
        if pages {
            let _ = self.notices.send(Notice::Pages(ino));
        }
    }

    fn entry(&self, place: &Place) {
        let _ = self.notices.send(Notice::Entry(place.clone()));
    }

    fn prune(&self, inos: Vec<Id>) {
        let _ = self.notices.send(Notice::Prune(inos));
    }

    fn can_prune(&self) -> bool {
        self.can_prune
    }
}

/// Sends `FUSE_NOTIFY_PRUNE`, which `fuser` lacks. It fails before Linux 6.18.
fn prune(mut device: &File, inos: &[Id]) -> io::Result<()> {
    const FUSE_NOTIFY_PRUNE: u32 = 9;
    const HEADERS: u32 = 32;
    let count = inos.len() as u32;
    let mut message = Vec::new();
    // `fuse_out_header`: len, error, unique.
    message.extend((HEADERS + 8 * count).to_ne_bytes());
    message.extend(FUSE_NOTIFY_PRUNE.to_ne_bytes());
    message.extend(0_u64.to_ne_bytes());
    // `fuse_notify_prune_out`: count, padding, spare.
    message.extend(count.to_ne_bytes());
    message.extend(0_u32.to_ne_bytes());
    message.extend(0_u64.to_ne_bytes());
    message.extend(inos.iter().flat_map(|ino| ino.0.to_ne_bytes()));
    device.write_all(&message)
}
