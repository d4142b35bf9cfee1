//! Past views, snapshots, restoring, retention and erasing.

use std::path::{Path, PathBuf};

use fastrand::Rng;
use nix::errno::Errno;

use super::device::{Device, Done, Tree, scratch_dir};
use super::for_seeds;
use super::model::{operate, plain_tree};
use super::transfers::noise;
use crate::overlay::Settings;
use crate::overlay::ops::lookup::{Entry as Found, Lookup};
use crate::remote::fake::{Entry, Profile};
use crate::types::{Clock, Id, Kind, Name};

fn find(device: &Device, path: &Path) -> Done<Found> {
    let root = device.call(|fs, turn| fs.getattr(turn, Id::ROOT));
    path.iter().fold(root, |dir, name| {
        let dir = dir?.ino;
        match device.call(|fs, turn| fs.lookup(turn, dir, &name.into()))? {
            Lookup::Found(entry) => Ok(entry),
            Lookup::Absent(_) => Err(Errno::ENOENT),
        }
    })
}

fn read(device: &Device, ino: Id) -> Done<Vec<u8>> {
    let handle = device
        .call(|fs, turn| fs.open_file(turn, ino, libc::O_RDONLY, false))?
        .handle;
    let bytes = device.read_at(handle, 0, usize::MAX);
    device.close(handle).and(bytes)
}

/// All below a path, as the kernel would find it.
fn view(device: &Device, path: impl AsRef<Path>) -> Done<Tree> {
    let (mut tree, mut dirs) = (
        Tree::new(),
        vec![(PathBuf::new(), find(device, path.as_ref())?.ino)],
    );
    while let Some((path, dir)) = dirs.pop() {
        let mut found = Vec::new();
        let mut add = |name: &[u8], offset, entry: &Found| {
            (
                found.extend((offset > 2).then(|| (Name::from(name), entry.clone()))),
                true,
            )
                .1
        };
        device.call(|fs, turn| fs.readdir(turn, dir, 0, &mut add))?;
        for (name, entry) in found {
            let content = match entry.kind {
                Kind::Dir => {
                    (
                        dirs.push((path.join(name.as_path()), entry.ino)),
                        Entry::Dir,
                    )
                        .1
                }
                Kind::Symlink => Entry::Symlink(device.call(|fs, _| fs.readlink(entry.ino))?),
                _ => Entry::File(read(device, entry.ino)?),
            };
            tree.insert(path.join(name.as_path()), content);
        }
    }
    Ok(tree)
}

fn now(device: &Device) -> String {
    let now = format!(
        "{:.9}",
        jiff::Timestamp::from_nanosecond(device.clock.now().0.into()).unwrap()
    );
    device.pass(1);
    now
}

fn snapshot(device: &Device, name: &str) {
    device
        .fs()
        .snapshot(name.into(), false, &mut |_| true)
        .unwrap();
    device.pass(1);
}

#[test]
fn every_settled_moment_can_be_seen_again_after_remounts_and_gc() {
    for_seeds(40, |seed| {
        let (mut rng, device, model) = (
            Rng::with_seed(seed),
            Device::new(Profile::LOCAL, Settings::default()),
            scratch_dir(),
        );
        device.agree();
        let mut moments = Vec::new();
        for _ in 0..25 {
            (0..=rng.u8(..4)).for_each(|_| operate(&mut rng, &device, model.path()));
            device.idle();
            moments.push((now(&device), plain_tree(model.path())));
            match rng.u8(..12) {
                0 => device.fs().disconnect().unwrap(),
                1 => drop(device.sync()),
                2 => (device.kill(), device.start()).1,
                3 => (device.stop(), device.start()).1,
                4 => drop(device.fs().gc().unwrap()),
                _ => {}
            }
        }
        for (when, tree) in moments {
            assert_eq!(
                view(&device, format!(".stashfs/at/{when}")),
                Ok(tree),
                "at {when}"
            );
        }
    });
}

#[test]
fn what_was_never_cached_is_a_gap() {
    let device = Device::new(Profile::LOCAL, Settings::default());
    for name in ["unread", "unlisted/a"] {
        assert!(device.share.put(name, "1"));
    }
    device.list("").unwrap();
    snapshot(&device, "part");
    device
        .fs()
        .snapshot("full".into(), true, &mut |_| true)
        .unwrap();
    device.share.put("unlisted/a", "22");
    device.fs().uncache(Path::new("")).unwrap();
    device.sync().unwrap();
    assert_eq!(
        view(&device, ".stashfs/snapshots/part/unlisted"),
        Err(Errno::ENODATA)
    );
    assert_eq!(
        view(&device, "unlisted/.stashfs/snapshots/full").unwrap()[Path::new("a")],
        Entry::File("1".into())
    );
    let then = now(&device);
    let gap = find(
        &device,
        Path::new(&format!(".stashfs/at/{then}/unlisted/a")),
    )
    .unwrap();
    assert_eq!(
        (gap.attrs.size, read(&device, gap.ino)),
        (2, Err(Errno::ENODATA))
    );
}

#[test]
fn a_restore_can_itself_be_undone() {
    let device = Device::offline_with(&[("d/edited", "1"), ("d/sub/deleted", "2")]);
    snapshot(&device, "before");
    device.put("d/edited", "later");
    for name in ["d/sub/deleted", "d/sub"] {
        device.remove(name).unwrap();
    }
    device.put("d/newer", "3");
    device.chmod("d", 0o700).unwrap();
    snapshot(&device, "after");
    assert_eq!(
        device
            .fs()
            .restore(Path::new("d"), "before", false)
            .unwrap()
            .newer,
        1
    );
    device.settles_on(&[("d/edited", "1"), ("d/sub/deleted", "2"), ("d/newer", "3")]);
    assert_eq!(device.share.stat("d").unwrap().mode, 0o755);
    device.fs().restore(Path::new(""), "after", true).unwrap();
    device.settles_on(&[("d/edited", "later"), ("d/newer", "3")]);
    device
        .fs()
        .restore(Path::new("d/sub/deleted"), "before", false)
        .unwrap();
    let mut diff = Vec::new();
    device
        .fs()
        .diff(Path::new("d"), Some("before"), &mut diff)
        .unwrap();
    let headers: Vec<_> = str::from_utf8(&diff)
        .unwrap()
        .lines()
        .filter(|line| line.starts_with("+++"))
        .collect();
    assert_eq!(headers, ["+++ b/d/edited\tmine", "+++ b/d/newer\tmine"]);
}

#[test]
fn the_cleaner_spares_snapshots_landmarks_and_merge_bases() {
    let device = Device::new(
        Profile::LOCAL,
        Settings {
            history_size: Some(1),
            ..Settings::default()
        },
    )
    .leaving_with(&[("a", "base")]);
    for text in ["freed", "snapshot", "landmark", "freed too", "now"] {
        device.put("a", text);
        device.idle();
        match text {
            "snapshot" => snapshot(&device, "s"),
            "landmark" => drop(device.fs().landmark(Path::new("a"), None, true).unwrap()),
            _ => {}
        }
    }
    assert!(device.fs().gc().unwrap().over_limit);
    assert_eq!(device.history("a"), ["now", "landmark", "snapshot", "base"]);
}

#[test]
fn forgotten_content_is_in_no_file() {
    let (device, secret) = (Device::offline_with(&[]), noise(3000, 1));
    let holders = |device: &Device| {
        let has = |entry: &Entry| matches!(entry, Entry::File(bytes) if bytes.windows(64).any(|part| part == &secret[100..164]));
        plain_tree(device.dir.path())
            .into_iter()
            .filter(|(_, entry)| has(entry))
            .map(|(path, _)| path)
            .collect::<Vec<_>>()
    };
    for name in ["key", "copy"] {
        device.put(name, &secret);
    }
    snapshot(&device, "s");
    device.put("key", [&secret[..], b"more"].concat());
    assert!(device.fs().forget_content(Path::new("key")).is_err());
    device.sync().unwrap();
    device.fs().gc().unwrap();
    assert_eq!(
        device.fs().forget_content(Path::new("key")).unwrap().others,
        ["copy".into()]
    );
    assert_eq!(holders(&device), [Path::new("copy")]);
}

#[test]
fn check_finds_a_rotten_cache_file_and_repair_fetches_it_again() {
    let device = Device::offline_with(&[("a", "good")]);
    device.sync().unwrap();
    let file = std::fs::File::options()
        .write(true)
        .open(device.dir.path().join("a"))
        .unwrap();
    std::os::unix::fs::FileExt::write_all_at(&file, b"b", 0).unwrap();
    let outcomes = [false, true, false].map(|repair| {
        device
            .fs()
            .check(repair)
            .unwrap()
            .damaged
            .iter()
            .map(|row| row.repaired)
            .collect::<Vec<_>>()
    });
    assert_eq!(
        (outcomes, device.text("a")),
        ([vec![false], vec![true], vec![]], "good".into())
    );
}
