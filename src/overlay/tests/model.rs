//! Random operations against a model, which is a plain directory. With no colleague, there is one
//! right answer.

use std::fs;
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use fastrand::Rng;
use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};

use super::device::{Device, Tree, scratch_dir};
use super::{for_seeds, trace};
use crate::overlay::Settings;
use crate::overlay::ops::attributes::SetAttrs;
use crate::overlay::ops::names::Renaming;
use crate::remote::fake::{Entry, Fault, Profile};

pub fn plain_tree(root: &Path) -> Tree {
    let entry = |path: &Path| match fs::read_link(path) {
        Ok(target) => Entry::Symlink(target.as_path().into()),
        Err(_) if path.is_dir() => Entry::Dir,
        Err(_) => Entry::File(fs::read(path).unwrap()),
    };
    let found = walkdir::WalkDir::new(root)
        .min_depth(1)
        .into_iter()
        .map(|found| found.unwrap().path().to_owned());
    found
        .map(|path| (path.strip_prefix(root).unwrap().into(), entry(&path)))
        .collect()
}

/// Names come from a tiny alphabet, so that they collide.
pub fn random_path(rng: &mut Rng, dirs: &[PathBuf]) -> PathBuf {
    rng.choice(dirs)
        .unwrap()
        .join(rng.choice(["a", "b", "c", "a~"]).unwrap())
}

pub fn dirs_of(tree: &Tree) -> Vec<PathBuf> {
    let dirs = tree
        .iter()
        .filter(|(path, entry)| **entry == Entry::Dir && path.iter().count() < 4);
    dirs.map(|(path, _)| path.clone())
        .chain([PathBuf::new()])
        .collect()
}

/// Does one random thing to both, and checks that both take it or both refuse it.
pub fn operate(rng: &mut Rng, device: &Device, model: &Path) {
    let dirs = dirs_of(&plain_tree(model));
    let (path, other, text) = (
        random_path(rng, &dirs),
        random_path(rng, &dirs),
        format!("{}\n", rng.u32(..)),
    );
    let (there, other_there) = (model.join(&path), model.join(&other));
    let open = |create| {
        fs::File::options()
            .write(true)
            .create(create)
            .truncate(create)
            .custom_flags(libc::O_NOFOLLOW)
            .open(&there)
    };
    let rename = |flags| renameat2(AT_FDCWD, &there, AT_FDCWD, &other_there, flags).is_ok();
    let (what, offset) = (rng.u8(..20), rng.u64(..16));
    trace(|| format!("operation {what} on {path:?}, {other:?}"));
    let (ours, models) = match what {
        0..4 => (
            device.try_put(&path, &text),
            open(true)
                .and_then(|file| file.write_all_at(text.as_bytes(), 0))
                .is_ok(),
        ),
        4 => (
            device.with(&path, libc::O_WRONLY, |handle| {
                device.write_at(handle, offset, text.as_bytes())
            }),
            open(false)
                .and_then(|file| file.write_all_at(text.as_bytes(), offset))
                .is_ok(),
        ),
        5 if there.symlink_metadata().is_ok_and(|about| about.is_file()) => (
            device.set(
                &path,
                SetAttrs {
                    size: Some(offset),
                    ..SetAttrs::default()
                },
            ),
            open(false).and_then(|file| file.set_len(offset)).is_ok(),
        ),
        6..9 => (device.mkdir(&path), fs::create_dir(&there).is_ok()),
        9..12 => (
            device.remove(&path),
            fs::remove_file(&there)
                .or_else(|_| fs::remove_dir(&there))
                .is_ok(),
        ),
        12..16 => (
            device.rename_as(&path, &other, Renaming::Replace),
            rename(RenameFlags::empty()),
        ),
        16 => (
            device.rename_as(&path, &other, Renaming::Exchange),
            rename(RenameFlags::RENAME_EXCHANGE),
        ),
        17 => (
            device.symlink(&path, text.trim()),
            std::os::unix::fs::symlink(text.trim(), &there).is_ok(),
        ),
        18 => (
            device.link(&path, &other),
            fs::hard_link(&there, &other_there).is_ok(),
        ),
        _ if !there.is_symlink() => {
            let mode = 0o700 | rng.u32(..0o100);
            (
                device.chmod(&path, mode),
                fs::set_permissions(&there, fs::Permissions::from_mode(mode)).is_ok(),
            )
        }
        _ => return,
    };
    assert_eq!(
        ours.is_ok(),
        models,
        "operation {what} on {path:?}, {other:?}: {ours:?}"
    );
}

fn run(seed: u64) {
    let mut rng = Rng::with_seed(seed);
    let profile = rng
        .choice([Profile::LOCAL, Profile::NFS, Profile::SSHFS])
        .unwrap();
    let (device, model) = (Device::new(profile, Settings::default()), scratch_dir());
    device.agree();
    let mut faults = rng.fork();
    device.share.set_hook(Box::new(move |call| {
        let fault = [Fault::DownBefore, Fault::DownAfter, Fault::Partial]
            .get(faults.usize(..40))
            .copied()
            .unwrap_or(Fault::None);
        trace(|| format!("  {call:?} {fault:?}"));
        fault
    }));
    for _ in 0..rng.usize(10..120) {
        match rng.u8(..40) {
            0..3 => device.fs().disconnect().unwrap(),
            3..6 => drop(device.fs().reconnect(None, &mut |_| true)),
            6..9 => device.idle(),
            9 => (device.kill(), device.start()).1,
            10 => (device.stop(), device.start()).1,
            11 => device.fs().store.checkpoint().unwrap(),
            _ => operate(&mut rng, &device, model.path()),
        }
        assert_eq!(device.tree(), Ok(plain_tree(model.path())));
    }
    device.share.set_hook(Box::new(|_| Fault::None));
    let synced = device.sync().unwrap();
    assert_eq!(
        (synced.conflicts, synced.problems),
        (0, 0),
        "{:?} {:?}",
        device.fs().conflicts(),
        device.fs().problems()
    );
    assert_eq!(
        device.fs().status().pending,
        0,
        "{:?}",
        device.fs().pending()
    );
    assert_eq!(device.agree(), plain_tree(model.path()));
    for (path, entry) in device.share.tree() {
        let mode = model
            .path()
            .join(&path)
            .symlink_metadata()
            .unwrap()
            .permissions()
            .mode()
            & 0o777;
        // Modes that were never set come from the umask of whoever runs the test.
        if mode & 0o700 == 0o700 && matches!(entry, Entry::File(_)) {
            assert_eq!(device.share.stat(&path).unwrap().mode, mode, "{path:?}");
        }
    }
}

#[test]
fn random_operations_match_the_model_through_disconnections_and_kills() {
    for_seeds(150, run);
}
