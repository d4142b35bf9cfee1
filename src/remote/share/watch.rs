//! Hints that a directory has changed. An inotify watch does not keep its file system from being
//! unmounted.

use std::collections::{BTreeSet, VecDeque};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::Duration;

use notify::{Config, Event, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};
use rustix::fs::OFlags;

use super::{Share, Trust};
use crate::remote::backend::{Mount, is_shown};
use crate::remote::wire::{MAX_HINT, Watch};
use crate::types::Bytes;

/// Watches count against a limit that the user's other programs share. The oldest goes first.
const MAX_WATCHES: usize = 1024;
const MAX_QUEUED: usize = 4096;
const COALESCE: Duration = Duration::from_millis(50);

impl Share {
    /// Failures are ignored throughout: a hint only shortens the wait for the next revalidation.
    pub fn serve_watches(&self, daemon: UnixDatagram) {
        let mut watcher = None;
        let mut watched = VecDeque::<PathBuf>::new();
        let mut datagram = vec![0; MAX_HINT];
        while let Ok(length @ 1..) = daemon.recv(&mut datagram) {
            let Ok(Watch { mount, dir }) = serde_json::from_slice(&datagram[..length]) else {
                continue;
            };
            let is_dir = self.is_shown_dir(mount, dir.as_path());
            if watcher.is_none() {
                watcher = self.watcher(&daemon);
            }
            if !is_dir {
                continue;
            }
            let Some(watcher) = &mut watcher else {
                continue;
            };
            let path: PathBuf = self.path.iter().chain(dir.as_path()).collect();
            watched.retain(|known| *known != path);
            if watched.len() == MAX_WATCHES
                && let Some(oldest) = watched.pop_front()
            {
                let _ = watcher.unwatch(&oldest);
            }
            if watcher.watch(&path, RecursiveMode::NonRecursive).is_ok() {
                watched.push_back(path);
            }
        }
    }

    fn is_shown_dir(&self, mount: Mount, dir: &Path) -> bool {
        if !dir.iter().all(|name| is_shown(&name.into())) {
            return false;
        }
        let Ok(visit) = self.visit(mount) else {
            return false;
        };
        visit
            .walk(dir, OFlags::DIRECTORY, Trust::Cache, &mut 0)
            .is_ok()
    }

    fn watcher(&self, daemon: &UnixDatagram) -> Option<RecommendedWatcher> {
        let (sender, receiver) = mpsc::sync_channel(MAX_QUEUED);
        let root = self.path.clone();
        let daemon = daemon.try_clone().ok()?;
        let handler = move |event: notify::Result<Event>| {
            let Ok(event) = event else { return };
            if event.kind.is_access() {
                return;
            }
            for path in &event.paths {
                if let Some(dir) = changed_dir(&root, path) {
                    let _ = sender.try_send(Bytes::from(dir));
                }
            }
        };
        let watcher = RecommendedWatcher::new(
            handler,
            Config::default().with_event_kinds(EventKindMask::CORE),
        )
        .ok()?;
        thread::Builder::new()
            .spawn(move || forward(&receiver, &daemon))
            .ok()?;
        Some(watcher)
    }
}

fn changed_dir<'a>(root: &Path, path: &'a Path) -> Option<&'a Path> {
    let path = path.strip_prefix(root).ok()?;
    if is_shown(&path.file_name()?.into()) {
        path.parent()
    } else {
        None
    }
}

fn forward(changes: &Receiver<Bytes>, daemon: &UnixDatagram) {
    while let Ok(first) = changes.recv() {
        thread::sleep(COALESCE);
        let dirs: BTreeSet<Bytes> = changes.try_iter().take(MAX_QUEUED).chain([first]).collect();
        for datagram in dirs.iter().flat_map(serde_json::to_vec) {
            let _ = daemon.send(&datagram);
        }
    }
}
