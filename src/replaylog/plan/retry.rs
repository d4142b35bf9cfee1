//! When a step that failed is tried again, and when that becomes a problem. Pure.

use std::time::Duration;

use nix::errno::Errno;

use crate::replaylog::replay::steps::Fault;

const FIRST_PAUSE: Duration = Duration::from_millis(250);
/// Steps in a row that may be overtaken by a change on the share before that is a problem.
const MOST_REPLANS: u32 = 20;

/// How a node's steps have been going.
#[derive(Clone, Copy)]
pub struct Streak {
    /// Steps in a row that failed, with this one.
    pub failures: u32,
    pub failing_for: Duration,
    /// A command waits for it.
    pub is_urgent: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Retry {
    After(Duration),
    /// It is a problem, and is tried again after this long all the same.
    ReportAndAfter(Duration),
    /// It is a problem until it changes or somebody decides.
    Report,
}

/// Whether the share may well say yes to the same call later.
pub fn may_pass(errno: Errno) -> bool {
    use Errno::*;
    is_full(errno)
        || [
            EIO,
            ESTALE,
            EBUSY,
            ETXTBSY,
            EAGAIN,
            ETIMEDOUT,
            ENOTCONN,
            ECONNABORTED,
            ENODEV,
        ]
        .contains(&errno)
}

pub fn is_full(errno: Errno) -> bool {
    errno == Errno::ENOSPC || errno == Errno::EDQUOT
}

/// Doubles with each failure, up to `longest` seconds.
pub fn back_off(failures: u32, longest: u64) -> Duration {
    (FIRST_PAUSE * (1 << failures.saturating_sub(1).min(16))).min(Duration::from_secs(longest))
}

pub fn after(fault: &Fault, streak: Streak) -> Retry {
    let Streak {
        failures,
        failing_for,
        is_urgent,
    } = streak;
    let patiently = |seconds, pause, longest| {
        if failing_for < Duration::from_secs(seconds) {
            Retry::After(pause)
        } else {
            Retry::ReportAndAfter(back_off(failures, longest))
        }
    };
    match fault {
        Fault::Later(pause) => Retry::After(*pause),
        // With the link up, an abandoned call still holds the path.
        Fault::Unreachable => Retry::After(FIRST_PAUSE),
        Fault::Replan if failures > MOST_REPLANS => Retry::ReportAndAfter(Duration::from_secs(30)),
        Fault::Replan | Fault::Wait(_) | Fault::Park if failures > 3 => Retry::After(FIRST_PAUSE),
        Fault::Replan | Fault::Wait(_) | Fault::Park => Retry::After(Duration::ZERO),
        // A claim that its device has left behind is broken after a minute.
        Fault::Claimed => patiently(90, back_off(failures, 8) / 4, 30),
        // Each try fills the share again.
        Fault::Refused(errno) if is_full(*errno) => patiently(2, back_off(failures, 1), 300),
        Fault::Refused(errno) if may_pass(*errno) && is_urgent => {
            patiently(3, back_off(failures, 1), 30)
        }
        Fault::Refused(errno) if may_pass(*errno) => patiently(60, back_off(failures, 8), 30),
        Fault::Refused(_) | Fault::Local(_) | Fault::Problem(_) => Retry::Report,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_may_pass_is_tried_again_and_reported_only_when_it_lasts() {
        let seconds = Duration::from_secs;
        let cases = [
            (
                "a first I/O error",
                Errno::EIO,
                1,
                0,
                false,
                Retry::After(FIRST_PAUSE),
            ),
            (
                "busy for a while",
                Errno::EBUSY,
                8,
                20,
                false,
                Retry::After(seconds(8)),
            ),
            (
                "busy while a sync waits",
                Errno::EBUSY,
                5,
                3,
                true,
                Retry::ReportAndAfter(seconds(4)),
            ),
            (
                "stale for good",
                Errno::ESTALE,
                40,
                900,
                false,
                Retry::ReportAndAfter(seconds(30)),
            ),
            (
                "full for good",
                Errno::ENOSPC,
                40,
                900,
                false,
                Retry::ReportAndAfter(seconds(300)),
            ),
            ("not allowed", Errno::EACCES, 1, 0, false, Retry::Report),
        ];
        for (case, errno, failures, failing_for, is_urgent, retry) in cases {
            let streak = Streak {
                failures,
                failing_for: seconds(failing_for),
                is_urgent,
            };
            assert_eq!(after(&Fault::Refused(errno), streak), retry, "{case}");
        }
    }
}
