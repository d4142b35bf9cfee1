//! The mount table and fstab. Reading them never touches a share.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

pub const MOUNTINFO: &str = "/proc/self/mountinfo";

#[derive(Debug, PartialEq)]
pub struct Mounted {
    pub id: u64,
    /// As `major:minor`.
    pub device: String,
    /// The directory of the file system that shows at `point`.
    pub root: PathBuf,
    pub point: PathBuf,
    pub fs_type: String,
    pub source: PathBuf,
    /// The file system's own, not those of this mount of it.
    pub options: String,
}

pub fn table() -> io::Result<Vec<Mounted>> {
    Ok(parse_table(&fs::read(MOUNTINFO)?))
}

/// Leaves out the lines that cannot be read.
pub fn parse_table(text: &[u8]) -> Vec<Mounted> {
    text.split(|&byte| byte == b'\n')
        .filter_map(parse)
        .collect()
}

fn parse(line: &[u8]) -> Option<Mounted> {
    let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
    let [id, _parent, device, root, point, _mount_options, rest @ ..] = &fields[..] else {
        return None;
    };
    // A dash ends the optional fields, of which there may be any number.
    let dash = rest.iter().position(|&field| field == b"-")?;
    let [fs_type, source, options, ..] = &rest[dash + 1..] else {
        return None;
    };
    let text = |field: &[u8]| String::from_utf8_lossy(field).into_owned();
    Some(Mounted {
        id: text(id).parse().ok()?,
        device: text(device),
        root: unescape(root),
        point: unescape(point),
        fs_type: text(fs_type),
        source: unescape(source),
        options: text(options),
    })
}

/// The mount that `path` is on. Of several mounts on one point, the last is on top.
pub fn covering<'t>(table: &'t [Mounted], path: &Path) -> Option<&'t Mounted> {
    let above = table.iter().filter(|mount| path.starts_with(&mount.point));
    above.max_by_key(|mount| mount.point.as_os_str().len())
}

/// A mount point in `fstab` that belongs between `mounted`, the mount that `path` is on, and
/// `path`.
pub fn awaited(fstab: &[u8], mounted: &Path, path: &Path) -> Option<PathBuf> {
    fstab
        .split(|&byte| byte == b'\n')
        .filter(|line| !line.trim_ascii_start().starts_with(b"#"))
        .filter_map(|line| {
            line.split(u8::is_ascii_whitespace)
                .filter(|field| !field.is_empty())
                .nth(1)
        })
        .map(unescape)
        .find(|point| path.starts_with(point) && !mounted.starts_with(point))
}

/// Both tables write awkward bytes as a backslash and three octal digits.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::with_capacity(field.len());
    loop {
        field = match field {
            [
                b'\\',
                high @ b'0'..=b'3',
                middle @ b'0'..=b'7',
                low @ b'0'..=b'7',
                rest @ ..,
            ] => {
                let digit = |letter: &u8| letter - b'0';
                bytes.push(digit(high) * 64 + digit(middle) * 8 + digit(low));
                rest
            }
            [byte, rest @ ..] => {
                bytes.push(*byte);
                rest
            }
            [] => return OsString::from_vec(bytes).into(),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_with_escapes_and_optional_fields_is_read() {
        let line = br"41 28 0:44 /sub /mnt/my\040share rw shared:7 master:1 - fuse.sshfs me@host:/a\134b rw";
        let mounted = Mounted {
            id: 41,
            device: "0:44".into(),
            root: "/sub".into(),
            point: "/mnt/my share".into(),
            fs_type: "fuse.sshfs".into(),
            source: r"me@host:/a\b".into(),
            options: "rw".into(),
        };
        assert_eq!(parse(line), Some(mounted));
        assert_eq!(parse(b"41 28 0:44 /"), None);
    }

    #[test]
    fn only_a_listed_mount_point_that_is_not_mounted_is_awaited() {
        let fstab = b"/dev/sda / ext4\n # old:/ /srv nfs\nnas:/\t/mnt/n\\040as/  nfs noauto\n/swap none swap\n";
        let awaited = |mounted: &str, path: &str| awaited(fstab, mounted.as_ref(), path.as_ref());
        assert_eq!(awaited("/", "/mnt/n as/team"), Some("/mnt/n as".into()));
        assert_eq!(awaited("/mnt/n as", "/mnt/n as/team"), None);
        assert_eq!(awaited("/", "/srv/team"), None);
    }
}
