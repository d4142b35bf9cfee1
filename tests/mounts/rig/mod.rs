//! Shares, mounts and terminals for tests. Declare the [`Scratch`] first, so that it is dropped
//! last.

mod desktop;
mod gvfs;
mod home;
mod lan;
mod mount;
mod process;
mod relay;
mod scratch;
mod share;
mod terminal;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

pub use desktop::{Bus, Notices, Panel};
pub use gvfs::GvfsShare;
pub use home::{Home, PASSWORD};
pub use lan::{Lan, fingerprint, pair, standing, trust};
pub use mount::Mount;
pub use process::{NOBODY, Process, Run, STASHFS, command, sh, shell};
pub use scratch::{Scratch, is_mounted, mount_line};
pub use share::{DiskShare, RcloneShare, SshShare};
pub use terminal::Terminal;

/// How long anything may take before it counts as hung. It is no measure of speed.
pub const PATIENCE: Duration = Duration::from_secs(45);

#[track_caller]
pub fn until(what: &str, mut holds: impl FnMut() -> bool) {
    let begun = Instant::now();
    while !holds() {
        assert!(begun.elapsed() < PATIENCE, "waited in vain until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Writes a file, making its parents.
#[track_caller]
pub fn put(path: impl AsRef<Path>, content: impl AsRef<[u8]>) {
    fs::create_dir_all(path.as_ref().parent().unwrap()).unwrap();
    fs::write(path, content).unwrap();
}

#[track_caller]
pub fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(path).unwrap()
}

/// Every name below `root`, with a file's content or a link's target. A directory has `None`.
pub fn tree(root: &Path) -> BTreeMap<std::path::PathBuf, Option<Vec<u8>>> {
    let describe = |entry: walkdir::DirEntry| {
        let content = match entry.file_type() {
            kind if kind.is_file() => Some(fs::read(entry.path()).unwrap()),
            kind if kind.is_symlink() => Some(
                fs::read_link(entry.path())
                    .unwrap()
                    .into_os_string()
                    .into_encoded_bytes(),
            ),
            _ => None,
        };
        (entry.path().strip_prefix(root).unwrap().to_owned(), content)
    };
    walkdir::WalkDir::new(root)
        .min_depth(1)
        .into_iter()
        .map(Result::unwrap)
        .map(describe)
        .collect()
}

/// Fails with the names that differ, since whole trees are too large to read.
#[track_caller]
pub fn assert_same(one: &Path, other: &Path) {
    let (one, other) = (tree(one), tree(other));
    let differing: BTreeSet<_> = one
        .keys()
        .chain(other.keys())
        .filter(|it| one.get(*it) != other.get(*it))
        .collect();
    assert!(differing.is_empty(), "the trees differ in {differing:?}");
}

/// The names in a directory, sorted.
#[track_caller]
pub fn names(dir: impl AsRef<Path>) -> Vec<String> {
    let entries = fs::read_dir(dir)
        .unwrap()
        .map(|entry| entry.unwrap().file_name().to_string_lossy().into_owned());
    entries.collect::<BTreeSet<_>>().into_iter().collect()
}

/// The errno of a call that must fail.
#[track_caller]
pub fn errno<T>(result: std::io::Result<T>) -> nix::Error {
    nix::Error::from_raw(
        result
            .err()
            .expect("the call succeeded")
            .raw_os_error()
            .unwrap(),
    )
}

/// Bytes that neither compress nor merge, the same for the same seed.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new()
        .update(&seed.to_le_bytes())
        .finalize_xof()
        .fill(&mut bytes);
    bytes
}

/// Forty numbered lines, some of them replaced.
pub fn lines(replaced: &[(usize, &str)]) -> String {
    let line = |number| match replaced.iter().find(|(at, _)| *at == number) {
        Some((_, text)) => format!("{text}\n"),
        None => format!("line {number}\n"),
    };
    (0..40).map(line).collect()
}
