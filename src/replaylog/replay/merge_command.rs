//! Merging with the command that a rule names.

use std::ffi::OsString;
use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use crate::cache::{Reason, Scratch};
use crate::replaylog::store::Store;
use crate::replaylog::store::content::Mine;
use crate::types::Hash;

const TIME_LIMIT: Duration = Duration::from_secs(30);
/// What is longer tells no program the file's type, and may not fit into a name.
const LONGEST_EXTENSION: usize = 64;

/// The command's result, or the reason why there is none.
pub fn merge(
    store: &Store,
    words: &[String],
    path: &Path,
    base: &Hash,
    mine: &Mine,
    theirs: &Hash,
) -> io::Result<Result<(Scratch, Hash), Reason>> {
    // Not under DIR: the command could reach that only through the mount.
    let dir = tempfile::Builder::new()
        .prefix("stashfs-merge-")
        .permissions(Permissions::from_mode(0o700))
        .tempdir()?;
    let extension = path.extension().filter(|it| it.len() <= LONGEST_EXTENSION);
    let file = |side: &str| {
        dir.path()
            .join(side)
            .with_extension(extension.unwrap_or_default())
    };
    let base_file = file("base");
    let result = file("mine");
    let their_file = file("theirs");
    store.copy_version(base, &mut File::create(&base_file)?)?;
    store.copy_version(theirs, &mut File::create(&their_file)?)?;
    io::copy(&mut mine.frozen.reader(), &mut File::create(&result)?)?;
    // A name that begins with a dash must not read as an option.
    let name = if path.as_os_str().as_encoded_bytes().starts_with(b"-") {
        Path::new(".").join(path)
    } else {
        path.into()
    };
    let values = [
        ('O', base_file),
        ('A', result.clone()),
        ('B', their_file),
        ('P', name),
        ('L', "7".into()),
        ('S', "base".into()),
        ('X', "mine".into()),
        ('Y', "theirs".into()),
        ('%', "%".into()),
    ];
    let words: Vec<_> = words.iter().map(|word| expand(word, &values)).collect();
    if let Err(why) = run(&words, dir.path(), TIME_LIMIT, &|| store.is_stopped()) {
        return Ok(Err(Reason::CommandFailed(why)));
    }
    match File::open(&result) {
        Ok(merged) => store.scratch_of(merged).map(Ok),
        Err(error) => Ok(Err(Reason::CommandFailed(format!(
            "left no result: {error}"
        )))),
    }
}

/// One pass, so that a `%` in a value stays as it is.
fn expand(word: &str, values: &[(char, PathBuf)]) -> OsString {
    let mut expanded = OsString::new();
    let mut rest = word;
    while let Some((before, after)) = rest.split_once('%') {
        expanded.push(before);
        match values.iter().find(|(letter, _)| after.starts_with(*letter)) {
            Some((_, value)) => {
                expanded.push(value);
                rest = &after[1..];
            }
            None => {
                expanded.push("%");
                rest = after;
            }
        }
    }
    expanded.push(rest);
    expanded
}

fn run(
    words: &[OsString],
    dir: &Path,
    limit: Duration,
    stopped: &dyn Fn() -> bool,
) -> Result<(), String> {
    let (program, arguments) = words.split_first().ok_or("is empty")?;
    let mut command = Command::new(program);
    command.args(arguments).current_dir(dir).process_group(0);
    command
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(Stdio::null());
    // SAFETY: `umask` is async-signal-safe and touches no memory. The daemon's own umask is 0.
    unsafe {
        command.pre_exec(|| {
            libc::umask(0o077);
            Ok(())
        });
    }
    let mut child = command
        .spawn()
        .map_err(|error| format!("could not be started: {error}"))?;
    let began = Instant::now();
    while began.elapsed() < limit && !stopped() {
        match child
            .try_wait()
            .map_err(|error| format!("was lost: {error}"))?
        {
            Some(status) if status.success() => return Ok(()),
            Some(status) => return Err(format!("failed ({status})")),
            None => std::thread::sleep(Duration::from_millis(5)),
        }
    }
    let _ = killpg(Pid::from_raw(child.id().cast_signed()), Signal::SIGKILL);
    // It may be stuck where no signal reaches it.
    let _ = std::thread::Builder::new().spawn(move || child.wait());
    Err(format!("did not end within {} s", limit.as_secs()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn placeholders_are_filled_once() {
        let values = [
            ('A', PathBuf::from("50%B off")),
            ('B', "b".into()),
            ('%', "%".into()),
        ];
        assert_eq!(
            expand("--out=%A,%B,%%A,%x%", &values),
            "--out=50%B off,b,%A,%x%"
        );
    }

    #[test]
    fn a_command_that_fails_hangs_or_is_missing_has_not_merged() {
        let run = |words: &[&str]| {
            let words: Vec<_> = words.iter().map(OsString::from).collect();
            run(
                &words,
                Path::new("/"),
                Duration::from_millis(if words.len() > 1 { 50 } else { 60_000 }),
                &|| false,
            )
        };
        assert_eq!(run(&["true"]), Ok(()));
        assert!(run(&["false"]).is_err_and(|why| why.contains("failed")));
        assert!(run(&["sleep", "60"]).is_err_and(|why| why.contains("did not end")));
        assert!(run(&["/no/such/program"]).is_err_and(|why| why.contains("could not be started")));
    }
}
