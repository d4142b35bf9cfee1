//! Manual pages and shell completions for packages, generated from the command definitions.

use std::fs;
use std::io;
use std::path::Path;

use clap::CommandFactory;
use clap_complete::Shell;
use clap_mangen::Man;

use super::cli::{Cli, Helper};
use crate::console::{Exit, Failure};

/// The hidden subcommand. It is no part of the grammar, from where it would get into the
/// completions.
pub const ARG: &str = "__manuals";

const COMPLETIONS: [(Shell, &str, &str); 3] = [
    (Shell::Bash, "bash-completion/completions", "stashfs"),
    (Shell::Zsh, "zsh/vendor-completions", "_stashfs"),
    (Shell::Fish, "fish/vendor_completions.d", "stashfs.fish"),
];

/// Fills `dir` as Debian lays out `/usr/share`.
pub fn write(dir: &Path) -> Result<Exit, Failure> {
    write_all(dir)
        .map(|()| Exit::Done)
        .map_err(|error| Failure::at(dir, error))
}

fn write_all(dir: &Path) -> io::Result<()> {
    let made = |below: &str| fs::create_dir_all(dir.join(below)).map(|()| dir.join(below));
    clap_mangen::generate_to(Cli::command(), made("man/man1")?)?;
    Man::new(Helper::command())
        .section("8")
        .generate_to(made("man/man8")?)?;
    for (shell, below, name) in COMPLETIONS {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut Cli::command(), "stashfs", &mut script);
        fs::write(made(below)?.join(name), script)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_has_a_page_and_is_completed() {
        let dir = tempfile::tempdir().unwrap();
        write_all(dir.path()).unwrap();
        let read = |name: String| fs::read_to_string(dir.path().join(name)).unwrap();
        for name in Cli::command()
            .get_subcommands()
            .map(clap::Command::get_name)
        {
            assert!(read(format!("man/man1/stashfs-{name}.1")).contains(".SH SYNOPSIS"));
            assert!(
                COMPLETIONS
                    .iter()
                    .all(|(_, below, file)| read(format!("{below}/{file}")).contains(name))
            );
        }
        assert!(read("man/man8/mount.stashfs.8".into()).contains("bwlimit"));
    }
}
