//! Kills and power loss, for tests.

use std::path::Path;
use std::sync::atomic::Ordering;
use std::{fs, io};

use super::record;
use crate::replaylog::log;
use crate::replaylog::signals::Signals;

impl Signals {
    /// Nothing more is written, as if the process were gone.
    pub fn crash(&self) {
        self.stop();
    }

    /// Crashes at the `points`th place where DIR and the log are out of step.
    pub fn crash_after(&self, points: u64) {
        self.crash_in.store(points, Ordering::Relaxed);
    }

    pub(in crate::replaylog) fn crash_point(&self) -> io::Result<()> {
        if self
            .crash_in
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, |left| {
                left.checked_sub(1)
            })
            == Ok(1)
        {
            self.crash();
        }
        if self.is_stopped() {
            Err(nix::Error::ESHUTDOWN.into())
        } else {
            Ok(())
        }
    }
}

/// Leaves the log in `state` as a loss of power would: whole up to record `synced`, then `extra`
/// more records.
pub fn cut_log(state: &Path, synced: u64, extra: u64) {
    for generation in log::generations(state).unwrap() {
        let path = log::path(state, generation);
        let mut kept = Vec::new();
        let mut frame = Vec::new();
        record::scan(&fs::read(&path).unwrap(), |mut record| {
            for item in &mut record.items {
                if let record::Item::MountMetadata(metadata) = item
                    && let Some(session) = &mut metadata.session
                {
                    session.insert_str(0, "before the loss of power: ");
                }
            }
            record::encode(&record, &mut frame).unwrap();
            if record.number <= synced + extra {
                kept.extend(&frame);
            } else if record.number == synced + extra + 1 {
                kept.extend(&frame[..frame.len() / 2]);
            }
        })
        .unwrap();
        fs::write(path, kept).unwrap();
    }
}
