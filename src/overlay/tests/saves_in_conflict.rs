//! Merging by hand: a conflict stands however the file is saved.

use std::ffi::OsStr;

use super::device::Device;
use crate::overlay::Choice;
use crate::overlay::ops::lookup::Lookup;

fn in_conflict(has_base: bool) -> Device {
    let files = [("d/k", "k"), ("d/a", "base")];
    let device = Device::offline_with(&files[..1 + usize::from(has_base)]);
    device.put("d/a", "mine");
    device.share.put("d/a", "theirs");
    device.sync().unwrap();
    device.fs().disconnect().unwrap();
    device
}

fn side(device: &Device, folder: &str) -> Option<Vec<u8>> {
    let mut ino = device.node("d").unwrap().ino;
    for name in [".stashfs", folder, "a"].map(OsStr::new) {
        let found = device.call(|fs, turn| fs.lookup(turn, ino, &name.into()));
        let Ok(Lookup::Found(entry)) = found else {
            return None;
        };
        ino = entry.ino;
    }
    let opened = device.call(|fs, turn| fs.open_file(turn, ino, libc::O_RDONLY, false));
    device.read_at(opened.unwrap().handle, 0, 100).ok()
}

#[test]
fn a_conflict_outlasts_each_way_of_saving() {
    let saves: [fn(&Device); 4] = [
        |device| {
            device.put("d/tmp", "both");
            device.rename("d/tmp", "d/a");
        },
        |device| {
            device.rename("d/a", "d/a~");
            device.put("d/a", "both");
            device.remove("d/a~").unwrap();
        },
        |device| {
            device.put("d/tmp", "both");
            device.rename("d/a", "d/a~");
            device.rename("d/tmp", "d/a");
            device.remove("d/a~").unwrap();
        },
        |device| {
            device.remove("d/a").unwrap();
            device.put("d/a", "both");
        },
    ];
    for has_base in [true, false] {
        for save in saves {
            let device = in_conflict(has_base);
            let before = device.conflicts();
            save(&device);
            device.kill();
            device.start();
            assert_eq!(device.conflicts(), before);
            assert_eq!(side(&device, "theirs"), Some(b"theirs".into()));
            assert_eq!(side(&device, "base"), has_base.then(|| b"base".into()));
            device
                .fs()
                .resolve("d/a".as_ref(), Choice::Mine, None)
                .unwrap();
            assert_eq!(side(&device, "theirs"), None);
            device.settles_on(&[("d/k", "k"), ("d/a", "both")]);
        }
    }
}

#[test]
fn a_conflict_that_has_ended_does_not_come_back() {
    let device = in_conflict(true);
    device.remove("d/a").unwrap();
    device.settles_on(&[("d/k", "k"), ("d/a", "theirs")]);
    device.put("d/tmp", "later");
    device.rename("d/tmp", "d/a");
    assert_eq!(device.conflicts(), [""; 0]);
}
