//! Not asking an automount too often. Each try starts its unit, and systemd fails it for good at
//! the sixth start in 10 s.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{io, thread};

use crate::remote::mounts;
use crate::types::Hash;

/// At most three tries in 10 s, which leaves some to the user's other programs.
const SPACING: Duration = Duration::from_secs(4);
/// Whoever holds the turn for longer is not one of us.
const LONGEST_WAIT: Duration = Duration::from_secs(15);
const POLL: Duration = Duration::from_millis(50);

/// The automount point that a look at one of `paths` would trigger.
fn trigger(paths: &[&Path]) -> Option<PathBuf> {
    let table = mounts::table().ok()?;
    paths.iter().find_map(|path| {
        let top = mounts::covering(&table, path)?;
        if top.fs_type == "autofs" {
            Some(top.point.clone())
        } else {
            None
        }
    })
}

/// Waits until the share may be looked at. All mounts on this machine take turns, by binding one
/// name for a while.
pub fn await_turn(paths: &[&Path], is_cancelled: &dyn Fn() -> bool) {
    let begun = Instant::now();
    while let Some(point) = trigger(paths) {
        let name = format!(
            "stashfs/automount/{:.32}",
            Hash::of(point.as_os_str().as_encoded_bytes())
        );
        match SocketAddr::from_abstract_name(name)
            .and_then(|address| UnixListener::bind_addr(&address))
        {
            Ok(turn) => {
                // If the thread cannot start, the turn only ends early.
                let _ = thread::Builder::new()
                    .name("automount".into())
                    .spawn(move || {
                        thread::sleep(SPACING);
                        drop(turn);
                    });
                return;
            }
            Err(error)
                if error.kind() == io::ErrorKind::AddrInUse
                    && begun.elapsed() < LONGEST_WAIT
                    && !is_cancelled() =>
            {
                thread::sleep(POLL);
            }
            Err(_) => return,
        }
    }
}
