//! Pins, space, pauses, local-only files, patches and the brake.

use std::path::Path;
use std::time::Duration;

use nix::errno::Errno;

use super::device::Device;
use super::transfers::{noise, once};
use crate::overlay::{Error, Pinned, Settings};
use crate::remote::fake::{Fault, Op, Profile};

const MIB: usize = 1 << 20;

/// Online, with nothing cached of a share on which each of `names` has 100 bytes.
fn uncached(names: &[&str], settings: Settings) -> Device {
    let device = Device::new(
        Profile::LOCAL,
        Settings {
            min_free: Some(0),
            ..settings
        },
    );
    for name in names.iter() {
        assert!(device.share.put(name, format!("{name:100}")));
    }
    device.pass(3600);
    device
}

fn pin(device: &Device, path: &str, recent: Option<Duration>) -> Result<Pinned, Error> {
    device.fs().pin(vec![path.into()], recent, &mut |_| true)
}

fn states(device: &Device, dir: &str) -> Vec<String> {
    let row = |row: crate::commands::Listed| {
        format!(
            "{} {}{}",
            row.path,
            row.state,
            if row.pinned { " pinned" } else { "" }
        )
    };
    device
        .fs()
        .ls(Path::new(dir))
        .unwrap()
        .into_iter()
        .map(row)
        .collect()
}

fn rule(device: &Device, glob: &str, value: &str) {
    device
        .fs()
        .set_rule(glob, &[("sync".into(), value.into())])
        .unwrap();
}

#[test]
fn a_pin_carries_on_after_a_break_and_takes_in_new_files() {
    let device = uncached(&["p/a", "p/d/b", "other"], Settings::default());
    once(&device, Op::Read, |_, _| Fault::DownBefore);
    assert!(matches!(
        pin(&device, "p", None),
        Err(Error::Unreachable(_))
    ));
    device.kill();
    device.start();
    device.share.put("p/new/c", "later");
    device
        .fs()
        .pins
        .pass(&device.fs().pins.pin_tops(), true)
        .unwrap();
    device.fs().disconnect().unwrap();
    assert_eq!(
        (device.text("p/new/c"), device.text("p/d/b").len()),
        ("later".into(), 100)
    );
    assert_eq!(
        (device.fs().status().unfetched, device.read("other")),
        (0, Err(Errno::EHOSTDOWN))
    );
}

#[test]
fn a_pin_that_will_not_fit_fetches_nothing() {
    let device = uncached(
        &["big/a", "big/b", "big/c", "small/a", "old"],
        Settings {
            cache_size: Some(250),
            ..Settings::default()
        },
    );
    device.text("old");
    assert!(
        pin(&device, "big", None).is_err_and(|error| error.to_string().contains("will not fit"))
    );
    assert_eq!(device.share.received(), 100);
    pin(&device, "small", None).unwrap();
    assert_eq!(
        states(&device, ""),
        ["big cached", "old cached", "small cached pinned"]
    );
}

#[test]
fn recent_pins_what_was_used_lately_also_before_a_remount() {
    let device = uncached(&["d/old", "d/new", "d/never"], Settings::default());
    for name in ["d/old", "d/new"] {
        device.text(name);
        device.pass(86_400);
    }
    device.stop();
    device.start();
    pin(&device, "", Some(Duration::from_secs(100_000))).unwrap();
    device.put("d/tmp", "saved");
    device.rename("d/tmp", "d/new");
    assert_eq!(
        states(&device, "d"),
        ["d/never remote", "d/new pending pinned", "d/old cached"]
    );
    device.fs().unpin(Path::new("")).unwrap();
    assert_eq!(states(&device, "d")[1], "d/new pending");
}

#[test]
fn part_of_a_pinned_tree_can_be_unpinned_and_uncached() {
    let device = uncached(&["p/keep", "p/d/drop"], Settings::default());
    pin(&device, "p", None).unwrap();
    assert!(device.fs().uncache(Path::new("p/d/drop")).is_err());
    device.fs().unpin(Path::new("p/d")).unwrap();
    assert!(device.fs().uncache(Path::new("p")).is_err());
    device.sync().unwrap();
    assert_eq!(
        [states(&device, "p"), states(&device, "p/d")].concat(),
        ["p/d cached", "p/keep cached pinned", "p/d/drop remote"]
    );
}

#[test]
fn the_oldest_files_go_and_never_one_that_is_needed() {
    let names = ["a-pinned", "b-open", "c-edited", "d-old", "e-new"];
    let device = uncached(
        &names,
        Settings {
            cache_size: Some(490),
            ..Settings::default()
        },
    );
    for name in names {
        device.text(name);
        device.pass(10);
    }
    pin(&device, "a-pinned", None).unwrap();
    device.fs().disconnect().unwrap();
    let open = device.open("b-open", libc::O_RDONLY).unwrap();
    device.put("c-edited", format!("{:100}", "mine"));
    device.pass(10);
    assert!(device.fs().space.make_room().unwrap());
    let left = |device: &Device| names.map(|name| device.node(name).unwrap().cached.is_some());
    assert_eq!(left(&device), [true, true, true, false, true]);
    device.put("large", [0; 400]);
    device.pass(10);
    assert!(!device.fs().space.make_room().unwrap());
    assert_eq!(
        (left(&device), device.fs().status().warnings.len()),
        ([true, true, true, false, false], 1)
    );
    assert!(device.events().contains(&"space ".into()));
    device.close(open).unwrap();
}

#[test]
fn a_pause_holds_only_what_nobody_asked_for() {
    let device = uncached(&["cached", "uncached"], Settings::default());
    device.text("cached");
    device.fs().pause(true).unwrap();
    device.stop();
    device.start();
    device.put("new", "1");
    device.share.put("cached", "changed");
    device.pass(10);
    device.list("").unwrap();
    device.idle();
    assert_eq!(
        (device.share.get("new"), device.share.received()),
        (None, 100)
    );
    assert_eq!(device.text("uncached").len(), 100);
    device.sync().unwrap();
    device.put("later", "2");
    device.idle();
    assert_eq!(
        (device.share.get("new").is_some(), device.share.get("later")),
        (true, None)
    );
    device.fs().pause(false).unwrap();
    device.idle();
    assert!(device.share.get("later").is_some());
}

#[test]
fn small_files_go_before_large_ones() {
    let device = Device::offline_with(&[]);
    device.put("large", noise(MIB, 1));
    device.put("small", "1");
    once(&device, Op::Rename, |_, _| Fault::DownAfter);
    assert!(device.fs().reconnect(None, &mut |_| true).is_err());
    assert_eq!(
        (device.share.get("small").is_some(), device.share.sent()),
        (true, 1)
    );
}

#[test]
fn what_a_rule_keeps_local_is_neither_sent_nor_deleted() {
    let device = Device::offline_with(&[("target/old", "1"), ("target/gone", "2"), ("a", "base")]);
    device.put("target/early", "x");
    for glob in ["target/", "*~"] {
        rule(&device, glob, "no");
    }
    device.put("target/old", "rebuilt");
    device.remove("target/gone").unwrap();
    device.rename("a", "a~");
    device.put("a", "saved");
    device.put("target/out", "kept");
    device.rename("target/out", "out");
    device.sync().unwrap();
    let there = [
        "target/old",
        "target/gone",
        "target/early",
        "a",
        "a~",
        "out",
    ]
    .map(|name| device.share.get(name).map(|it| it.len()));
    assert_eq!(there, [Some(1), Some(1), None, Some(5), None, Some(4)]);
    assert_eq!(
        states(&device, "target"),
        [
            "target/early local",
            "target/gone remote",
            "target/old local"
        ]
    );
    assert!(device.fs().uncache(Path::new("target")).is_err());
    for glob in ["target/", "*~"] {
        rule(&device, glob, "");
    }
    let target = [
        ("target/old", "rebuilt"),
        ("target/gone", "2"),
        ("target/early", "x"),
    ];
    device.settles_on(
        &[
            &target[..],
            &[("a", "saved"), ("a~", "base"), ("out", "kept")],
        ]
        .concat(),
    );
}

#[test]
fn the_brake_holds_a_large_batch_of_deletions_and_nothing_else() {
    for retry in [true, false] {
        let files = ["d/1", "d/2", "d/3", "keep"].map(|name| (name, "1"));
        let device = Device::new(
            Profile::LOCAL,
            Settings {
                max_deletes: Some(2),
                ..Settings::default()
            },
        )
        .leaving_with(&files);
        for name in ["d/1", "d/2", "d/3", "d"] {
            device.remove(name).unwrap();
        }
        device.put("new", "2");
        for _ in 0..2 {
            assert_eq!(
                (device.sync().unwrap().problems, device.share.tree().len()),
                (1, 6)
            );
        }
        let path = device.problems().remove(0);
        if retry {
            device.fs().retry(Path::new(&path))
        } else {
            device.fs().skip(Path::new(&path)).map(drop)
        }
        .unwrap();
        device.settles_on(&[&files[if retry { 3 } else { 0 }..], &[("new", "2")]].concat());
        device.remove("new").unwrap();
        assert_eq!(device.sync().unwrap().problems, 0);
    }
}

#[test]
fn a_patch_finishes_after_a_crash_unless_somebody_else_wrote_too() {
    for colleague in [false, true] {
        let (device, mut content) = (
            Device::new(
                Profile::LOCAL,
                Settings {
                    patch: true,
                    ..Settings::default()
                },
            ),
            noise(5 * MIB, 1),
        );
        device.share.put("vm", &content);
        let device = device.leaving_with(&[]);
        for offset in [MIB, 3 * MIB, 5 * MIB] {
            device
                .with("vm", libc::O_WRONLY, |handle| {
                    device.write_at(handle, offset as u64, &[7; 1000])
                })
                .unwrap();
            content.splice(offset..content.len().min(offset + 1000), [7; 1000]);
        }
        once(&device, Op::Write, |_, _| Fault::Partial);
        assert!(device.fs().reconnect(None, &mut |_| true).is_err());
        device.kill();
        device.start();
        if colleague {
            content = [b"theirs", &device.share.get("vm").unwrap()[6..]].concat();
            device.share.put("vm", &content);
        }
        assert_eq!(device.sync().unwrap().conflicts, u64::from(colleague));
        assert!(device.share.get("vm") == Some(content) && device.share.sent() < MIB as u64 / 2);
    }
}

#[test]
fn the_new_version_of_a_large_file_resumes_while_the_old_one_serves() {
    let (device, old, new) = (
        Device::new(Profile::LOCAL, Settings::default()),
        noise(5 * MIB, 1),
        noise(12 * MIB, 2),
    );
    device.share.put("big", &old);
    let device = device.leaving_with(&[]);
    device.share.put("big", &new);
    device.pass(60);
    let (before, mut reads) = (device.share.received(), 0);
    device.share.set_hook(Box::new(move |call| {
        reads += u32::from(call.op == Op::Read);
        if call.op == Op::Read && reads == 2 {
            Fault::DownBefore
        } else {
            Fault::None
        }
    }));
    assert!(device.fs().reconnect(None, &mut |_| true).is_err());
    assert!(device.read("big").unwrap() == old);
    device.stop();
    device.start();
    device.sync().unwrap();
    assert!(
        device.read("big").unwrap() == new && device.share.received() - before == new.len() as u64
    );
}

#[test]
fn the_feed_tells_of_changes_on_the_share() {
    let device = Device::offline_with(&[("edited", "1"), ("removed", "2")]);
    device.share.put("added", "3");
    device.share.put("edited", "11");
    device.share.remove("removed");
    device.sync().unwrap();
    assert!(
        ["added added", "updated edited", "removed removed"]
            .iter()
            .all(|event| device.events().contains(&event.to_string()))
    );
}

#[test]
fn eviction_never_takes_a_write_that_bypassed_us_or_a_version_that_they_replaced() {
    let device = uncached(&["written", "replaced"], Settings::default());
    for name in ["written", "replaced"] {
        drop(device.text(name));
    }
    device.fs().pause(true).unwrap();
    std::fs::write(device.dir.path().join("written"), "unseen").unwrap();
    device.share.put("replaced", "theirs");
    device.pass(60);
    device.list("").unwrap();
    device.fs().uncache(Path::new("")).unwrap();
    assert_eq!(device.history("replaced").len(), 1);
    device.settles_on(&[("written", "unseen"), ("replaced", "theirs")]);
}

#[test]
fn nothing_is_erased_while_the_share_is_held() {
    let device = Device::offline_with(&[("a", "1")]);
    device.share.swap_identity();
    assert!(device.fs().reconnect(None, &mut |_| true).is_err());
    assert!(
        device.fs().forget_content(Path::new("a")).is_err()
            && device.fs().uncache(Path::new("a")).is_err()
    );
    assert_eq!(device.text("a"), "1");
}
