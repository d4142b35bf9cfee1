//! What crosses the link, and when.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use nix::errno::Errno;

use super::device::Device;
use crate::commands::EndHold;
use crate::overlay::Settings;
use crate::remote::Link;
use crate::remote::fake::{Call, FakeShare, Fault, Op, Profile};

const MIB: usize = 1 << 20;

pub fn noise(size: usize, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; size];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Acts once, at the first call of this kind.
pub fn once(device: &Device, op: Op, act: impl Fn(&FakeShare, &Call) -> Fault + Send + 'static) {
    let (share, done) = (Arc::downgrade(&device.share), AtomicBool::new(false));
    device.share.set_hook(Box::new(move |call| {
        match call.op == op && !done.swap(true, Ordering::Relaxed) {
            true => act(&share.upgrade().unwrap(), call),
            false => Fault::None,
        }
    }));
}

#[test]
fn changes_rest_and_fold() {
    let device = Device::new(Profile::LOCAL, Settings::default());
    device.agree();
    for turn in 0..10 {
        device.put("kept", format!("save {turn}"));
        device.put("scratch", "x");
        device.remove("scratch").unwrap();
        device.fs().engine.run_ready();
    }
    assert_eq!(device.share.sent(), 0);
    device.idle();
    assert_eq!(
        (device.share.sent(), device.history("kept")),
        (6, vec!["save 9".to_owned()])
    );
}

#[test]
fn a_file_held_open_is_sent_once_it_is_still() {
    let device = Device::new(Profile::LOCAL, Settings::default());
    let handle = device.open("log", libc::O_WRONLY | libc::O_CREAT).unwrap();
    for (offset, sent) in [(0, None), (1, Some(b"x".to_vec()))] {
        device.write_at(handle, offset, b"x").unwrap();
        device.idle();
        assert_eq!(device.share.get("log"), sent);
        device.pass(30);
        device.idle();
    }
    assert_eq!(device.share.get("log"), Some(b"xx".into()));
}

#[test]
fn an_edit_made_during_our_upload_is_not_replaced() {
    let device = Device::offline_with(&[("a", "\0base")]);
    device.put("a", "\0mine");
    once(&device, Op::Write, |share, _| {
        (share.put("a", "\0them"), Fault::None).1
    });
    assert_eq!(device.sync().unwrap().conflicts, 1);
    assert_eq!(
        (device.share.get("a"), device.share.tree().len()),
        (Some(b"\0them".into()), 1)
    );
}

#[test]
fn a_temporary_file_that_a_rename_carried_off_is_cleared_up() {
    let device = Device::offline_with(&[("d/keep", "k")]);
    device.put("d/new", "mine");
    once(&device, Op::Rename, |share, _| {
        (share.rename("d", "e"), Fault::None).1
    });
    device.sync().unwrap();
    device.tree().unwrap();
    device.settles_on(&[("e/new", "mine"), ("e/keep", "k")]);
}

#[test]
fn a_broken_upload_resumes_after_a_restart() {
    let (device, content) = (Device::offline_with(&[]), noise(6 * MIB, 1));
    device.put("big", &content);
    once(&device, Op::Write, |_, _| Fault::Partial);
    assert!(device.fs().reconnect(None, &mut |_| true).is_err());
    device.kill();
    device.start();
    device.sync().unwrap();
    assert!(device.share.get("big") == Some(content) && device.share.sent() < 7 * MIB as u64);
}

#[test]
fn a_large_file_comes_by_range_and_versions_never_mix() {
    let (device, old, new) = (
        Device::new(Profile::LOCAL, Settings::default()),
        noise(8 * MIB, 1),
        noise(8 * MIB, 2),
    );
    device.share.put("big", &old);
    device.pass(60);
    let epoch = |offset: usize| {
        device.with("big", libc::O_RDONLY, |handle| {
            device.read_at(handle, offset as u64, 100)
        })
    };
    assert_eq!(epoch(5 * MIB).unwrap(), old[5 * MIB..][..100]);
    assert!(device.share.received() < MIB as u64);
    device.fs().disconnect().unwrap();
    device.stop();
    device.start();
    assert_eq!(
        (epoch(5 * MIB).is_ok(), epoch(0)),
        (true, Err(Errno::EHOSTDOWN))
    );
    device.sync().unwrap();
    let reader = device.open("big", libc::O_RDONLY).unwrap();
    device.share.put("big", &new);
    assert_eq!(device.read_at(reader, 0, 100), Err(Errno::ESTALE));
    device
        .with("big", libc::O_RDWR, |handle| {
            device.write_at(handle, 0, b"mine")
        })
        .unwrap();
    device.sync().unwrap();
    assert!(device.share.get("big") == Some([b"mine", &new[4..]].concat()));
}

#[test]
fn a_reader_keeps_the_version_that_it_opened() {
    let device = Device::offline_with(&[("a", "old")]);
    let reader = device.open("a", libc::O_RDONLY).unwrap();
    device.share.put("a", "newer");
    device.settles_on(&[("a", "newer")]);
    assert_eq!(device.read_at(reader, 0, 100).unwrap(), b"old");
}

#[test]
fn an_edit_within_the_mtime_step_of_a_fetch_is_seen() {
    let device = Device::new(Profile::SSHFS, Settings::default());
    device.share.put("a", "one");
    assert_eq!(device.text("a"), "one");
    device.share.put("a", "two");
    device.pass(60);
    device.settles_on(&[("a", "two")]);
}

#[test]
fn verify_always_sees_an_edit_that_keeps_a_large_files_stamp() {
    let device = Device::new(
        Profile::LOCAL,
        Settings {
            verify_always: true,
            ..Settings::default()
        },
    );
    device.share.put("big", noise(2 * MIB, 1));
    let device = device.leaving_with(&[]);
    let stamp = device.share.stat("big").unwrap().stamp;
    device.put("big", "mine");
    device.share.put("big", noise(2 * MIB, 2));
    device.share.set_mtime("big", stamp.mtime);
    assert_eq!(device.sync().unwrap().conflicts, 1);
}

#[test]
fn an_emptied_share_is_held_until_it_is_accepted_or_refilled() {
    let names: Vec<_> = (0..12).map(|n| format!("d/{n}")).collect();
    let files: Vec<_> = names.iter().map(|name| (name.as_str(), "1")).collect();
    for (end, left) in [(EndHold::Accept, &[][..]), (EndHold::Refill, &files)] {
        let device = Device::offline_with(&files);
        device.sync().unwrap();
        device.share.remove("d");
        device.put("new", "2");
        device.idle();
        assert_eq!(
            (
                device.fs().status().link,
                device.share.tree().len(),
                device.text("d/3")
            ),
            (Link::Held, 0, "1".into())
        );
        device.fs().reconnect(Some(end), &mut |_| true).unwrap();
        device.settles_on(&[left, &[("new", "2")]].concat());
    }
}

#[test]
fn hard_links_stay_links_and_a_save_by_rename_parts_them() {
    let device = Device::offline_with(&[("a", "1")]);
    device.link("a", "b").unwrap();
    device.settles_on(&[("a", "1"), ("b", "1")]);
    device.put("b", "22");
    device.settles_on(&[("a", "22"), ("b", "22")]);
    // The first upload only shows that there is room.
    assert_eq!(
        (device.share.stat("a").unwrap().links, device.share.sent()),
        (2, 4)
    );
    device.put("tmp", "333");
    device.rename("tmp", "a");
    device.settles_on(&[("a", "333"), ("b", "22")]);
}
