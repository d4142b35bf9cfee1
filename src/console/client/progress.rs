//! The progress bar of `pin`, `sync` and `reconnect`.

use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::console::units::{count, size};
use crate::overlay::Progress;

/// A small file costs round trips rather than bytes; this is about what they are worth.
const FILE_WEIGHT: u64 = 16 << 10;
/// An estimate from less than this is noise.
const WARM_UP: Duration = Duration::from_secs(1);

/// It draws on standard error, only if that is a terminal, and clears itself when dropped.
pub struct Bar {
    bar: ProgressBar,
    /// When there was first something to transfer. The listing before that says nothing of the
    /// link's speed.
    begun: Option<Instant>,
}

impl Bar {
    pub fn new(wanted: bool) -> Self {
        let bar = if wanted {
            ProgressBar::no_length()
        } else {
            ProgressBar::hidden()
        };
        let style = ProgressStyle::with_template("[{bar:16}] {wide_msg}")
            .unwrap_or(ProgressStyle::default_bar());
        Self {
            bar: bar
                .with_style(style.progress_chars("=> "))
                .with_finish(ProgressFinish::AndClear),
            begun: None,
        }
    }

    pub fn show(&mut self, progress: &Progress) {
        let (done, left) = weights(progress);
        if self.begun.is_none() && left > 0 {
            self.begun = Some(Instant::now());
        }
        self.bar.set_length(done.saturating_add(left).max(1));
        self.bar.set_position(done);
        self.bar.set_message(describe(
            progress,
            self.begun.map_or(Duration::ZERO, |begun| begun.elapsed()),
        ));
    }
}

/// The work that is done, and that is left.
fn weights(progress: &Progress) -> (u64, u64) {
    let weigh = |files: u64, bytes: u64| files.saturating_mul(FILE_WEIGHT).saturating_add(bytes);
    (
        weigh(progress.files_done, progress.bytes_done),
        weigh(progress.files_left, progress.bytes_left),
    )
}

fn describe(progress: &Progress, elapsed: Duration) -> String {
    let (done, left) = weights(progress);
    if left == 0 {
        return "looking at the share".into();
    }
    let Progress {
        files_done,
        files_left,
        bytes_done,
        bytes_left,
    } = *progress;
    let bytes = size(bytes_done.saturating_add(bytes_left));
    let files = files_done.saturating_add(files_left);
    let amounts = format!(
        "{} of {bytes}, {files_done} of {}",
        size(bytes_done),
        count(files, "file")
    );
    if done == 0 || elapsed < WARM_UP {
        return amounts;
    }
    match (elapsed.as_secs_f64() * left as f64 / done as f64).ceil() as u64 {
        seconds @ ..60 => format!("{amounts}, {seconds}s left"),
        seconds @ ..3600 => format!("{amounts}, {}m {}s left", seconds / 60, seconds % 60),
        seconds => format!("{amounts}, {}h {}m left", seconds / 3600, seconds / 60 % 60),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_time_left_follows_from_the_pace_so_far() {
        let quarter = Progress {
            files_done: 1,
            files_left: 3,
            bytes_done: 1 << 20,
            bytes_left: 3 << 20,
        };
        for (seconds, end) in [
            (0, ""),
            (2, ", 6s left"),
            (25, ", 1m 15s left"),
            (1500, ", 1h 15m left"),
        ] {
            let wanted = format!("1.0 MiB of 4.0 MiB, 1 of 4 files{end}");
            assert_eq!(describe(&quarter, Duration::from_secs(seconds)), wanted);
        }
        assert_eq!(
            describe(&Progress::default(), WARM_UP),
            "looking at the share"
        );
    }
}
