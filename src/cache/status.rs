//! Status files: each directory's entries as of the last checkpoint.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;

use nix::fcntl::{OFlag, openat, renameat};
use nix::sys::stat::Mode;
use nix::unistd::{UnlinkatFlags, unlinkat};
use serde::{Deserialize, Serialize, Serializer};

use super::{FORMAT, Node, newer_format};
use crate::types::Id;

pub const NAME: &str = ".stashfs-status";
const STAGED: &str = ".stashfs-status.new";

const CHECKSUM_KEY: &str = r#","crc32":"#;
/// Room for about four million entries in one directory.
const SIZE_LIMIT: u64 = 2 << 30;

#[derive(Serialize, Deserialize)]
pub struct Status<N> {
    pub format: u32,
    pub dir: Id,
    pub entries: Vec<N>,
}

#[derive(Default)]
pub enum Loaded {
    #[default]
    Missing,
    Damaged,
    Whole(Status<Box<Node>>),
}

pub fn read(dir: impl AsFd) -> io::Result<Loaded> {
    let flags = OFlag::O_RDONLY | OFlag::O_NOFOLLOW | OFlag::O_NONBLOCK | OFlag::O_CLOEXEC;
    let mut file = match openat(dir, NAME, flags, Mode::empty()) {
        Ok(fd) => File::from(fd),
        Err(nix::Error::ENOENT) => return Ok(Loaded::Missing),
        Err(nix::Error::ELOOP) => return Ok(Loaded::Damaged),
        Err(error) => return Err(error.into()),
    };
    let about = file.metadata()?;
    let mut bytes = Vec::new();
    if !about.is_file() || about.len() > SIZE_LIMIT || file.read_to_end(&mut bytes).is_err() {
        return Ok(Loaded::Damaged);
    }
    parse(&bytes)
}

/// Whether the checksum at the end is wrong. Formats 1 and 2 have none.
fn is_corrupt(bytes: &[u8]) -> bool {
    let Some((covered, end)) = bytes.split_at_checked(bytes.len().saturating_sub(ending(0).len()))
    else {
        return false;
    };
    end.starts_with(CHECKSUM_KEY.as_bytes()) && end != ending(crc32fast::hash(covered)).as_bytes()
}

fn ending(checksum: u32) -> String {
    format!("{CHECKSUM_KEY}\"{checksum:08x}\"}}")
}

pub fn parse(bytes: &[u8]) -> io::Result<Loaded> {
    if is_corrupt(bytes) {
        return Ok(Loaded::Damaged);
    }
    #[derive(Deserialize)]
    struct Head {
        format: u32,
    }

    let parsed = serde_json::from_slice::<Status<Box<Node>>>(bytes);
    let format = parsed.as_ref().map(|status| status.format);
    match format.or_else(|_| serde_json::from_slice::<Head>(bytes).map(|head| head.format)) {
        Ok(format) if format > FORMAT => Err(newer_format(NAME, format)),
        _ => Ok(parsed
            .ok()
            .filter(is_sound)
            .map_or(Loaded::Damaged, Loaded::Whole)),
    }
}

fn is_sound(status: &Status<Box<Node>>) -> bool {
    let placed = |node: &Node| {
        node.place
            .as_ref()
            .is_some_and(|place| place.parent == status.dir)
    };
    status
        .entries
        .iter()
        .all(|node| node.id != Id::ROOT && node.id != status.dir && placed(node) && node.is_sound())
}

/// Adds up all that is written through it.
struct Summing<W>(W, crc32fast::Hasher);

impl<W: Write> Write for Summing<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.0.write(bytes)?;
        self.1.update(&bytes[..written]);
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

pub fn write(
    out: impl Write,
    dir: Id,
    entries: impl IntoIterator<Item = impl Serialize>,
) -> io::Result<()> {
    let mut buffered =
        io::BufWriter::with_capacity(256 << 10, Summing(out, crc32fast::Hasher::new()));
    write!(
        buffered,
        r#"{{"format":{FORMAT},"dir":{},"entries":"#,
        dir.0
    )?;
    serde_json::Serializer::new(&mut buffered).collect_seq(entries)?;
    let Summing(mut out, checksum) = buffered
        .into_inner()
        .map_err(io::IntoInnerError::into_error)?;
    out.write_all(ending(checksum.finalize()).as_bytes())
}

/// Creates the next status file beside the current one. `publish` it once it is written and
/// durable.
pub fn stage(dir: impl AsFd) -> io::Result<File> {
    let _ = unlinkat(&dir, STAGED, UnlinkatFlags::NoRemoveDir);
    let flags = OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_EXCL | OFlag::O_CLOEXEC;
    Ok(openat(&dir, STAGED, flags, Mode::from_bits_truncate(0o600))?.into())
}

pub fn publish(dir: impl AsFd) -> io::Result<()> {
    Ok(renameat(&dir, STAGED, &dir, NAME)?)
}

/// Clears a directory that is about to be removed.
pub fn remove(dir: impl AsFd) {
    for name in [STAGED, NAME] {
        let _ = unlinkat(&dir, name, UnlinkatFlags::NoRemoveDir);
    }
}
