//! Finding out what is at the share's path.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;

use rustix::fs::OFlags;
use rustix::io::Errno;

use super::handle::Handle;
use super::{Share, Visit, list};
use crate::remote::backend::{Family, Probed, is_shown};
use crate::remote::identity::{Identity, Source};
use crate::remote::mounts::{self, Mounted};
use crate::remote::wire::Stop;

impl Share {
    pub(super) fn probe(&self) -> Result<Probed, Stop> {
        let root = Handle::root(&self.path)?;
        let id = root.mount_table_id();
        // An automount point that is still in sight has failed to mount.
        let table = mounts::table()?;
        let mounted = table
            .iter()
            .find(|mount| Some(mount.id) == id && mount.fs_type != "autofs");
        let mounted = mounted.ok_or(Errno::NODEV)?;
        let path = fs::read_link(root.path())?;
        let below = path
            .strip_prefix(&mounted.point)
            .map_err(|_| Errno::NODEV)?;
        let visit = Visit {
            share: self,
            root,
            family: Family::of(&mounted.fs_type),
        };
        let usage = rustix::fs::fstatvfs(&visit.root)?;
        let fs_type = match mounted.fs_type.as_str() {
            "nfs4" => "nfs",
            "smb3" => "cifs",
            other => other,
        };
        let identity = Identity {
            mount_point: mounted.point.as_path().into(),
            fs_type: fs_type.into(),
            source: source(
                mounted,
                &visit.root,
                usage.f_blocks.saturating_mul(usage.f_frsize),
            ),
            root: mounted
                .root
                .iter()
                .chain(below)
                .collect::<PathBuf>()
                .as_path()
                .into(),
        };
        if visit.family == Family::Sshfs {
            self.hides_owners
                .store(is_given_owners(&mounted.source), Ordering::Relaxed);
        }
        if visit.family.is_gateway() {
            visit.confirm_link()?;
        }
        let volumes = table
            .iter()
            .filter_map(|other| other.point.strip_prefix(&path).ok());
        let volumes = volumes
            .filter(|below| !below.as_os_str().is_empty())
            .map(Into::into)
            .collect();
        let awaited = mounts::awaited(
            &fs::read("/etc/fstab").unwrap_or_default(),
            &mounted.point,
            &path,
        );
        Ok(Probed {
            identity,
            mount: visit.root.mount(visit.family)?,
            path: path.as_path().into(),
            awaited: awaited.as_deref().map(Into::into),
            empty: visit.root_is_empty()?,
            is_mount_point: below.as_os_str().is_empty(),
            volumes,
        })
    }
}

impl Visit<'_> {
    pub(super) fn root_is_empty(&self) -> Result<bool, Errno> {
        let witness = self.share.witness.lock().clone();
        if witness.is_some_and(|name| {
            self.root
                .child(name.as_path().as_os_str(), OFlags::empty())
                .is_ok()
        }) {
            return Ok(false);
        }
        let first = list::names(&self.root, is_shown)?.next().transpose()?;
        let witness = first.map(|(name, _)| name);
        let empty = witness.is_none();
        *self.share.witness.lock() = witness;
        Ok(empty)
    }
}

/// Whether the sshfs that mounted `source` was given `uid=` or `gid=`. Nothing but its command line
/// tells.
fn is_given_owners(source: &Path) -> bool {
    let is_sshfs = |process: &PathBuf| {
        fs::read(process.join("comm")).is_ok_and(|name| {
            [&b"sshfs\n"[..], b"mount.sshfs\n", b"mount.fuse.sshf\n"].contains(&&name[..])
        })
    };
    let processes = fs::read_dir("/proc")
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.path());
    processes
        .filter(is_sshfs)
        .flat_map(|process| fs::read(process.join("cmdline")))
        .any(|line| {
            let words = || line.split(|byte| *byte == 0);
            let mut options = words().flat_map(|word| {
                word.strip_prefix(b"-o")
                    .unwrap_or(word)
                    .split(|byte| *byte == b',')
            });
            words().any(|word| word == source.as_os_str().as_encoded_bytes())
                && options.any(|option| option.starts_with(b"uid=") || option.starts_with(b"gid="))
        })
}

fn source(mounted: &Mounted, root: &Handle, size: u64) -> Source {
    let device = &mounted.source;
    if !device.starts_with("/dev") || device == Path::new("/dev/fuse") {
        return Source::Name(device.as_path().into());
    }
    let uuid = uuid_from_kernel(root)
        .or_else(|| uuid_from_udev(device))
        .or_else(|| fat_serial(device));
    Source::Disk {
        uuid: uuid.map(|uuid| uuid.to_ascii_lowercase()),
        size,
    }
}

/// `FS_IOC_GETFSUUID`, since Linux 6.9, gives a length and 16 bytes.
fn uuid_from_kernel(root: &Handle) -> Option<String> {
    nix::ioctl_read!(get_fs_uuid, 0x15, 0, [u8; 17]);
    let dir = root.open(OFlags::RDONLY).ok()?;
    let mut answer = [0; 17];
    // SAFETY: the descriptor is open, and the buffer has the size that the request's number states.
    unsafe { get_fs_uuid(dir.as_raw_fd(), &mut answer) }.ok()?;
    let [16, uuid @ ..] = answer else { return None };
    let hex = format!(
        "{:032x}",
        std::num::NonZero::new(u128::from_be_bytes(uuid))?
    );
    Some(
        [
            &hex[..8],
            &hex[8..12],
            &hex[12..16],
            &hex[16..20],
            &hex[20..],
        ]
        .join("-"),
    )
}

fn uuid_from_udev(device: &Path) -> Option<String> {
    let number = fs::metadata(device).ok()?.rdev();
    let mut links = fs::read_dir("/dev/disk/by-uuid").ok()?.flatten();
    links
        .find(|link| fs::metadata(link.path()).is_ok_and(|found| found.rdev() == number))?
        .file_name()
        .into_string()
        .ok()
}

/// The serial number in an exFAT or FAT32 boot sector, written as udev writes it.
fn fat_serial(device: &Path) -> Option<String> {
    let mut sector = [0; 512];
    File::open(device)
        .ok()?
        .read_exact_at(&mut sector, 0)
        .ok()?;
    let at = if sector[3..].starts_with(b"EXFAT   ") {
        100
    } else if sector[82..].starts_with(b"FAT32   ") {
        67
    } else {
        return None;
    };
    let serial = u32::from_le_bytes(*sector[at..].first_chunk()?);
    Some(format!("{:04x}-{:04x}", serial >> 16, serial & 0xffff))
}
