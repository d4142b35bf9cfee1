//! Options, start-up, wiring and shutdown.

/// Runs the `stashfs` command with this process's arguments.
pub fn main() -> std::process::ExitCode {
    std::process::ExitCode::FAILURE
}
