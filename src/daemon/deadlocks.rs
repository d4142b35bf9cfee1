//! Turning a deadlock into a crash that says where it is.

use std::time::Duration;
use std::{io, process, thread};

pub fn watch() -> io::Result<()> {
    let watch = || {
        loop {
            thread::sleep(Duration::from_secs(2));
            if let Some(cycle) = parking_lot::deadlock::check_deadlock().first() {
                for stuck in cycle {
                    tracing::error!("deadlock: {:?}", stuck.backtrace());
                }
                process::abort();
            }
        }
    };
    thread::Builder::new()
        .name("deadlocks".into())
        .spawn(watch)
        .map(drop)
}
