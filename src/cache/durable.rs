//! Making a file's content durable, where a simulated loss of power can see it.

use std::fs::File;
use std::io;

pub fn sync_content(file: &File) -> io::Result<()> {
    file.sync_all()?;
    #[cfg(test)]
    note_sync(file);
    Ok(())
}

#[cfg(test)]
type Watcher = Box<dyn Fn(&std::path::Path)>;

#[cfg(test)]
thread_local! {
    static WATCHER: std::cell::RefCell<Option<Watcher>> = const { std::cell::RefCell::new(None) };
}

/// Is given each file that this thread has made durable, or DIR when that is all of them.
#[cfg(test)]
pub fn watch_syncs(watcher: impl Fn(&std::path::Path) + 'static) {
    WATCHER.set(Some(Box::new(watcher)));
}

#[cfg(test)]
pub fn note_sync(synced: &File) {
    WATCHER.with_borrow(|watcher| {
        if let Some(watcher) = watcher {
            watcher(&super::fd_path(synced));
        }
    });
}
