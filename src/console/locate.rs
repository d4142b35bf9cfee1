//! From the paths that a user types to a mount and the paths inside it, touching neither the mount
//! nor the share.

use std::fs;
use std::path::{Component, Path, PathBuf};

use nix::unistd::geteuid;

use super::{Failure, Mount, MountTable};
use crate::types::{Bytes, shown};

/// The kernel's own limit.
const MOST_LINKS: u32 = 40;

/// Makes `path` absolute and follows its links, except where `is_opaque` forbids a look. It need
/// not exist.
pub fn follow_links(path: &Path, is_opaque: impl Fn(&Path) -> bool) -> Result<PathBuf, Failure> {
    let mut left = std::path::absolute(path).map_err(|error| Failure::at(path, error))?;
    let mut done = PathBuf::new();
    let mut links = 0;
    loop {
        let mut components = left.components();
        let Some(component) = components.next() else {
            return Ok(done);
        };
        let mut rest = components.as_path().to_owned();
        match component {
            Component::CurDir => {}
            Component::ParentDir => {
                done.pop();
            }
            _ => done.push(component),
        }
        if matches!(component, Component::Normal(_))
            && !is_opaque(&done)
            && let Ok(target) = fs::read_link(&done)
        {
            links += 1;
            if links > MOST_LINKS {
                return Err(Failure::at(path, "too many levels of symbolic links"));
            }
            done.pop();
            rest = target.join(rest);
        }
        left = rest;
    }
}

/// The full path of a carrier for the mount on `point`. It is not looked at, because it may hang.
pub fn carrier_path(typed: &Path, point: &Path) -> Result<PathBuf, Failure> {
    if follow_links(typed, |_| true)?.starts_with(point) {
        return Err(Failure::at(
            typed,
            "a carrier cannot be inside the mount; name a directory outside it",
        ));
    }
    // `..` may follow a link, so it is left for the kernel, unless it only leads out of the mount.
    let path = std::path::absolute(typed).map_err(|error| Failure::at(typed, error))?;
    if path.starts_with(point) {
        follow_links(&path, |_| true)
    } else {
        Ok(path)
    }
}

/// A mount, and the directory that typed paths are relative to.
pub struct Location {
    pub mount: Mount,
    base: PathBuf,
    /// What `-C` named, for paths that are outside the mount.
    directory: PathBuf,
    table: MountTable,
}

impl Location {
    /// The mount is that of `directory` (`-C`), else of `path`, else of the working directory, else
    /// the user's only one.
    pub fn find(directory: Option<&Path>, path: Option<&Path>) -> Result<Self, Failure> {
        let table = MountTable::read()?;
        let base = resolve(&table, directory.unwrap_or(".".as_ref()));
        let path = path.filter(|path| *path != Path::new("."));
        let (mount, base) = match (directory, path) {
            (Some(directory), _) => {
                let base = base?;
                (
                    table
                        .stashfs_around(&base)
                        .ok_or_else(|| outside(directory))?,
                    base,
                )
            }
            (None, Some(path)) => {
                let mount = table
                    .stashfs_around(&resolve(&table, path)?)
                    .ok_or_else(|| outside(path))?;
                (mount, base.unwrap_or_default())
            }
            (None, None) => match base
                .ok()
                .and_then(|base| Some((table.stashfs_around(&base)?, base)))
            {
                Some(found) => found,
                None => only_mount(&table).map(|mount| (mount.clone(), mount.point))?,
            },
        };
        Ok(Self {
            mount,
            base,
            directory: directory.map(Into::into).unwrap_or_default(),
            table,
        })
    }

    pub(super) fn base(&self) -> &Path {
        &self.base
    }

    /// What a path means that is not in the mount.
    pub fn outside(&self, typed: &Path) -> PathBuf {
        self.directory.join(typed)
    }

    pub(super) fn carrier(&self, typed: &Path) -> Result<Bytes, Failure> {
        let path = carrier_path(&self.outside(typed), &self.mount.point)?;
        Ok(path.as_path().into())
    }

    /// `typed` relative to the overlay's root.
    pub fn inside(&self, typed: &Path) -> Result<Bytes, Failure> {
        let path = resolve(&self.table, &self.base.join(typed))?;
        let mount = self
            .table
            .stashfs_around(&path)
            .filter(|mount| mount.token == self.mount.token);
        let below = mount.and_then(|mount| {
            Some(
                mount
                    .root
                    .iter()
                    .chain(path.strip_prefix(&mount.point).ok()?)
                    .collect(),
            )
        });
        let below: PathBuf = below.ok_or_else(|| {
            Failure::at(
                typed,
                format!("not inside the mount on {}", shown(&self.mount.point)),
            )
        })?;
        Ok(below.as_path().into())
    }

    /// How to type `path`, which is relative to the overlay's root, from here.
    pub(super) fn show(&self, path: &Bytes) -> String {
        let Ok(below) = path.as_path().strip_prefix(&self.mount.root) else {
            return shown(path.as_path());
        };
        let Ok(here) = self.base.strip_prefix(&self.mount.point) else {
            return shown(&self.mount.point.join(below));
        };
        let common = here
            .iter()
            .zip(below)
            .take_while(|(ours, theirs)| ours == theirs)
            .count();
        let up = here.iter().skip(common).map(|_| "..".as_ref());
        shown(&up.chain(below.iter().skip(common)).collect::<PathBuf>())
    }
}

/// Links inside a mount are left alone: a command is about the link itself, and root may not be let
/// in.
fn resolve(table: &MountTable, path: &Path) -> Result<PathBuf, Failure> {
    follow_links(path, |path| table.stashfs_around(path).is_some())
}

fn outside(path: &Path) -> Failure {
    Failure::at(
        path,
        "not in a stashfs mount; mount one with `stashfs mount SHARE DIR`, or name one with -C DIR",
    )
}

fn only_mount(table: &MountTable) -> Result<Mount, Failure> {
    let mut mounts: Vec<_> = table
        .stashfs_mounts()
        .filter(|mount| mount.owner == geteuid())
        .collect();
    if mounts.is_empty() && geteuid().is_root() {
        mounts.extend(table.stashfs_mounts());
    }
    match &mounts[..] {
        [] => Err(Failure::failed(
            "you have no stashfs mount; start one with `stashfs mount SHARE DIR`",
        )),
        [first, others @ ..] if others.iter().all(|other| other.token == first.token) => {
            Ok(first.clone())
        }
        _ => {
            let points: Vec<_> = mounts.iter().map(|mount| shown(&mount.point)).collect();
            Err(Failure::usage(format!(
                "there are several mounts; choose one with -C: {}",
                points.join(", ")
            )))
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn links_are_followed_up_to_what_is_opaque() {
        let scratch = tempfile::tempdir().unwrap();
        let root = scratch.path().canonicalize().unwrap();
        fs::create_dir_all(root.join("a/b")).unwrap();
        for (target, link) in [("a/b", "deep"), ("/nowhere", "a/b/out"), ("loop", "loop")] {
            symlink(target, root.join(link)).unwrap();
        }
        let follow = |path, opaque| {
            follow_links(&root.join(path), |path| path.starts_with(root.join(opaque)))
        };
        assert_eq!(
            follow("deep/../new/./x", "none").unwrap(),
            root.join("a/new/x")
        );
        assert_eq!(
            follow("deep/out/x", "none").unwrap(),
            Path::new("/nowhere/x")
        );
        assert_eq!(follow("deep/out/x", "a").unwrap(), root.join("a/b/out/x"));
        assert!(follow("loop", "none").is_err());
    }

    #[test]
    fn a_shown_path_can_be_typed_back() {
        let table = MountTable::parse(
            b"3 2 0:41 / /no/work rw - fuse.stashfs w rw,user_id=0,max_read=1073741831",
        );
        let mount = table.stashfs_mounts().next().unwrap();
        let location = Location {
            mount,
            base: "/no/work/a/b".into(),
            directory: PathBuf::new(),
            table,
        };
        for (inside, typed) in [("a/b/c", "c"), ("a/x", "../x"), ("a/b", "."), ("", "../..")] {
            assert_eq!(location.show(&inside.into()), typed);
            assert_eq!(location.inside(typed.as_ref()).unwrap(), inside.into());
        }
        assert!(location.inside("../../..".as_ref()).is_err());
    }
}
