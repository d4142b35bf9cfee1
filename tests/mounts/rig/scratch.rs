//! A directory and a mount namespace for one test.

use std::cell::RefCell;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use nix::mount::{MntFlags, MsFlags, umount2};
use nix::sched::{CloneFlags, unshare};

use super::{Run, STASHFS, command, sh};

fn mount_table() -> Vec<(PathBuf, String)> {
    let table = fs::read("/proc/thread-self/mountinfo").unwrap();
    let entry = |line: &str| {
        (
            line.split(' ').nth(4).unwrap().replace("\\040", " ").into(),
            line.into(),
        )
    };
    String::from_utf8_lossy(&table).lines().map(entry).collect()
}

/// The kernel's line about the topmost mount on `path`.
pub fn mount_line(path: &Path) -> Option<String> {
    mount_table()
        .into_iter()
        .rfind(|(point, _)| point == path)
        .map(|(_, line)| line)
}

pub fn is_mounted(path: &Path) -> bool {
    mount_line(path).is_some()
}

pub fn detach(path: &Path) {
    while is_mounted(path) && umount2(path, MntFlags::MNT_DETACH).is_ok() {}
}

/// The namespace belongs to the calling thread and to what that starts, so tests see neither each
/// other's mounts nor the user's, and nothing that they mount reaches the machine.
pub struct Scratch {
    root: tempfile::TempDir,
    props: RefCell<Vec<PathBuf>>,
}

impl Scratch {
    pub fn new() -> Self {
        unshare(CloneFlags::CLONE_NEWNS).expect("these tests need root: run scripts/test");
        nix::mount::mount::<str, _, str, str>(
            None,
            "/",
            None,
            MsFlags::MS_REC | MsFlags::MS_PRIVATE,
            None,
        )
        .unwrap();
        let temporary = std::env::temp_dir().canonicalize().unwrap();
        for (point, line) in mount_table() {
            // A copy in here would keep somebody's FUSE mount alive after they have unmounted it.
            if line.contains(" - fuse")
                && !Path::new(STASHFS).starts_with(&point)
                && !temporary.starts_with(&point)
            {
                detach(&point);
            }
        }
        let root = tempfile::Builder::new()
            .prefix("stashfs-test-")
            .tempdir_in(temporary)
            .unwrap();
        fs::set_permissions(&root, Permissions::from_mode(0o755)).unwrap();
        Self {
            root,
            props: RefCell::default(),
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root.path().join(name)
    }

    pub fn dir(&self, name: &str) -> PathBuf {
        fs::create_dir_all(self.path(name)).unwrap();
        self.path(name)
    }

    /// Runs mount(8) for something that lasts until the test ends.
    pub fn prop(&self, arguments: &[&str], point: &Path) {
        command("mount")
            .arg("-n")
            .args(arguments)
            .arg(point)
            .exits(0);
        self.props.borrow_mut().push(point.canonicalize().unwrap());
    }

    /// Mounts a new file system of this type on `name`. Its image is `NAME.img`.
    pub fn disk(&self, name: &str, kind: &str, size: &str) -> PathBuf {
        let point = self.dir(name);
        if kind == "tmpfs" {
            self.prop(
                &["-t", "tmpfs", "-o", &format!("size={size}"), name],
                &point,
            );
            return point;
        }
        // No blocks are set aside for root, whom the tests run as.
        let flags = if kind == "ext4" {
            "-b 4096 -m 0 -E lazy_itable_init=0"
        } else {
            ""
        };
        sh(
            self.root.path(),
            &format!("truncate -s {size} {name}.img; mkfs.{kind} {flags} {name}.img"),
        );
        self.mount_image(name, kind)
    }

    /// Mounts `NAME.img` on `name`.
    pub fn mount_image(&self, name: &str, kind: &str) -> PathBuf {
        let (kind, options) = match kind {
            "exfat" => ("exfat-fuse", "loop"),
            // The image then changes only when something is synced.
            "ext4" => (kind, "loop,commit=600"),
            _ => (kind, "loop"),
        };
        let image = self.path(&format!("{name}.img"));
        self.prop(
            &["-t", kind, "-o", options, image.to_str().unwrap()],
            &self.dir(name),
        );
        self.path(name)
    }

    /// Shows `server` at `share` through bindfs, with these options and no caches.
    pub fn bindfs(&self, options: &str) -> (PathBuf, PathBuf) {
        let (server, share) = (self.dir("server"), self.dir("share"));
        sh(
            self.root.path(),
            &format!("bindfs {options} -o attr_timeout=0,entry_timeout=0 server share"),
        );
        self.props.borrow_mut().push(share.clone());
        (server, share)
    }

    /// The program, in a place where every user can run it.
    pub fn public_program(&self) -> PathBuf {
        let copy = self.path("stashfs");
        if !copy.exists() {
            command("install").arg(STASHFS).arg(&copy).exits(0);
        }
        copy
    }

    /// Gives this namespace a `/dev/fuse` of its own with `mode`, whatever the machine's has.
    pub fn fuse_device(&self, mode: &str) {
        let devices = self.dir(&format!("dev-{mode}"));
        self.prop(&["-t", "tmpfs", "devices"], &devices);
        command("mknod")
            .args(["-m", mode])
            .arg(devices.join("fuse"))
            .args(["c", "10", "229"])
            .exits(0);
        self.prop(
            &["--bind", devices.join("fuse").to_str().unwrap()],
            "/dev/fuse".as_ref(),
        );
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        for point in self.props.get_mut().iter().rev() {
            let _ = umount2(point, MntFlags::MNT_DETACH);
        }
        let mut leaked = mount_table();
        leaked.retain(|(point, _)| point.starts_with(&self.root));
        leaked.iter().rev().for_each(|(point, _)| detach(point));
        assert!(
            leaked.is_empty() || std::thread::panicking(),
            "the test left mounts behind: {leaked:?}"
        );
    }
}
