//! What was done in a read-only directory while it was unlocked here is done on the share too.

use std::path::Path;
use std::sync::Arc;

use nix::errno::Errno;

use super::device::Device;
use crate::overlay::Settings;
use crate::remote::fake::{Fault, Op, Profile};
use crate::types::Name;

/// A change, and the files that the share then has.
type Case = (fn(&Device), &'static [(&'static str, &'static str)]);

/// Its share refuses changes to the names in a read-only directory, as it would an ordinary user's.
fn with_locked(files: &[(&str, &str)], locked: &[&str]) -> Device {
    let device = Device::new(Profile::LOCAL, Settings::default());
    for (path, content) in files {
        assert!(device.share.put(path, content));
    }
    for dir in locked {
        assert!(device.share.chmod(dir, 0o555));
    }
    let share = Arc::downgrade(&device.share);
    device.share.set_hook(Box::new(move |call| {
        let share = share.upgrade().unwrap();
        let is_barred = |path: &Path| {
            let dir = path.parent().and_then(|dir| share.stat(dir));
            dir.is_some_and(|dir| dir.mode & 0o200 == 0)
        };
        let changes_a_name = match call.op {
            Op::Write => Name::from(call.path.file_name().unwrap()).is_reserved(),
            Op::Mkdir | Op::Symlink | Op::Rename | Op::Remove => true,
            _ => false,
        };
        if changes_a_name && (is_barred(&call.path) || call.to.as_deref().is_some_and(is_barred)) {
            Fault::Errno(Errno::EACCES)
        } else {
            Fault::None
        }
    }));
    device.leaving_with(&[])
}

#[test]
fn a_read_only_tree_is_unlocked_and_removed() {
    let device = with_locked(&[("m/p/f", "f"), ("m/g", "g"), ("k", "k")], &["m", "m/p"]);
    for dir in ["m", "m/p"] {
        device.chmod(dir, 0o755).unwrap();
    }
    for path in ["m/p/f", "m/p", "m/g", "m"] {
        device.remove(path).unwrap();
    }
    device.settles_on(&[("k", "k")]);
}

#[test]
fn a_directory_is_unlocked_changed_and_locked_again() {
    let changes: [Case; 6] = [
        (|it| it.put("d/n", "n"), &[("d/a", "a"), ("d/n", "n")]),
        (|it| it.mkdir("d/sub").unwrap(), &[("d/a", "a")]),
        (|it| it.remove("d/a").unwrap(), &[]),
        (|it| it.rename("d/a", "d/b"), &[("d/b", "a")]),
        (|it| it.rename("d/a", "out"), &[("out", "a")]),
        (
            |it| {
                it.put("d/tmp", "saved");
                it.rename("d/tmp", "d/a");
            },
            &[("d/a", "saved")],
        ),
    ];
    for (change, wanted) in changes {
        for is_unlock_sent in [false, true] {
            let device = with_locked(&[("d/a", "a")], &["d"]);
            device.chmod("d", 0o755).unwrap();
            if is_unlock_sent {
                device.sync().unwrap();
            }
            change(&device);
            device.chmod("d", 0o555).unwrap();
            device.settles_on(wanted);
            assert_eq!(device.share.stat("d").unwrap().mode, 0o555);
        }
    }
}

#[test]
fn a_listing_and_a_kill_while_it_is_open_do_not_leave_it_so() {
    let device = with_locked(&[("d/a", "a")], &["d"]);
    device.chmod("d", 0o755).unwrap();
    device.put("d/n", "n");
    device.chmod("d", 0o555).unwrap();
    device.fs().remote.reconnect(false).unwrap();
    device.pass(60);
    while device.share.get("d/n").is_none() {
        device
            .fs()
            .engine
            .run(device.fs().engine.next_job().unwrap());
    }
    device.list("").unwrap();
    device.kill();
    device.start();
    device.settles_on(&[("d/a", "a"), ("d/n", "n")]);
    assert_eq!(device.share.stat("d").unwrap().mode, 0o555);
    assert_eq!(device.node("d").unwrap().attrs.mode, 0o555);
}

#[test]
fn a_colleagues_lock_stays() {
    let device = with_locked(&[("d/a", "a")], &[]);
    device.put("d/n", "n");
    assert!(device.share.chmod("d", 0o555));
    for _ in 0..2 {
        assert_eq!(device.sync().unwrap().problems, 1);
    }
    assert_eq!(device.share.stat("d").unwrap().mode, 0o555);
}
