//! Bringing history, the disk and the kernel up to the present, before or after a command.

use std::io;
use std::path::Path;

use super::{Error, Overlay};
use crate::types::Id;

impl Overlay {
    /// Takes in what programs have written through mappings, or past us.
    pub fn collect_writes(&self) {
        self.look_for_writes(true);
        if let Some(kernel) = self.kernel.get() {
            let written = self.state().open_files.being_written();
            for ino in written {
                kernel.collect_pages(ino);
            }
        }
    }

    /// Makes a version of everything that was written and is not one yet, so that history has this
    /// moment.
    pub fn make_versions(&self) -> io::Result<()> {
        self.store.scan()?;
        self.collect_writes();
        self.state().close_versions(true)?;
        let ids: Vec<Id> = self
            .state()
            .tree()
            .pending()
            .filter(|node| node.is_unhashed())
            .map(|node| node.id)
            .collect();
        for id in ids {
            match self.store.freeze(id) {
                Err(error) if error.raw_os_error() != Some(libc::ESTALE) => return Err(error),
                _ => {}
            }
        }
        self.store.flush_notes()
    }

    /// Makes a decision durable, and visible in the mount.
    pub fn decided(&self, path: &Path) -> Result<(), Error> {
        self.await_kernel();
        self.store
            .make_durable(None)
            .map_err(|error| Error::at(path, error))
    }

    /// Waits until the mount shows every change so far.
    pub fn await_kernel(&self) {
        if let Some(kernel) = self.kernel.get() {
            kernel.catch_up();
        }
    }
}
