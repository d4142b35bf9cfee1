//! State and carriers that releases have left in the middle of an exchange. The fixtures are never
//! made again.
//!
//! Ann has grafted `src` to `copy`, and handed Bob a first round of work. She has then changed
//! `binary` again, deleted `draft` and `gone`, renamed `old` and `dir`, swapped `x` and `y`, made
//! `link`, and pushed. Bob has edited `text` since.

use std::fs;
use std::path::Path;
use std::process::Command;

use super::device::{Device, lines};
use super::grafts::graft;
use super::stick::{Stick, devices, named};
use crate::devices::carrier::DIR;
use crate::types::Time;

const FIXTURES: [&str; 2] = ["exchange-2.tar.gz", "exchange-3.tar.gz"];

/// Ann's and Bob's laptops, a third that has only read the share, and the carrier.
fn open(fixture: &str) -> ([Device; 3], Stick) {
    let ([third], stick) = devices::<1>(&[]);
    let base = lines(&[]);
    let files = [
        ("text", &*base),
        ("binary", "\0v0"),
        ("old", "old"),
        ("dir/kept", "kept"),
        ("gone", "gone"),
        ("x", "xx"),
        ("y", "yyy"),
        ("src/a", &*base),
        ("src/b", "b"),
    ];
    for (at, (path, content)) in (0..).zip(files) {
        assert!(
            third.share.put(path, content)
                && third
                    .share
                    .set_mtime(path, Time::new(1_600_000_000 + 10 * at, 1))
        );
    }
    third.pass(100_000);
    third.sync().unwrap();
    third.agree();
    third.fs().disconnect().unwrap();

    let unpacked = tempfile::tempdir().unwrap();
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("tests/fixtures")
        .join(fixture);
    let run = |command: &mut Command| assert!(command.status().unwrap().success());
    run(Command::new("tar")
        .args(["--no-same-owner", "-xpzf"])
        .arg(fixture)
        .arg("-C")
        .arg(unpacked.path()));
    stick.0.mkdir(DIR);
    for pack in fs::read_dir(unpacked.path().join(DIR))
        .unwrap()
        .map(Result::unwrap)
    {
        stick.0.put(
            Path::new(DIR).join(pack.file_name()),
            fs::read(pack.path()).unwrap(),
        );
    }
    let [ann, bob] = [(1, "ann"), (2, "bob")].map(|(number, name)| {
        let device = named(&third.share, &third.clock, number);
        device.kill();
        fs::remove_dir_all(device.dir.path()).unwrap();
        run(Command::new("cp")
            .arg("-a")
            .arg(unpacked.path().join(name))
            .arg(device.dir.path()));
        device.start();
        device
    });
    ([ann, bob, third], stick)
}

/// `text` has Ann's edit, and these.
fn settles_with(device: &Device, edits: &[(usize, &str)]) {
    let base = lines(&[]);
    let text = lines(&[&[(3, "ann")], edits].concat());
    device.pass(60);
    device.settles_on(&[
        ("binary", "\0v2"),
        ("copy/a", &base),
        ("copy/b", "b"),
        ("folder/kept", "kept"),
        ("link", "-> new"),
        ("new", "old"),
        ("src/a", &base),
        ("src/b", "b"),
        ("text", &text),
        ("x", "yyy"),
        ("y", "xx"),
    ]);
}

#[test]
fn an_old_carrier_brings_all_its_work() {
    for fixture in FIXTURES {
        let ([ann, bob, third], stick) = open(fixture);
        for device in [&third, &bob] {
            let pulled = stick.pull(device);
            assert_eq!(
                (pulled.conflicts, pulled.held.len()),
                (0, 0),
                "{pulled:?} {:?}",
                device.fs().conflicts()
            );
        }
        assert_eq!(third.tree(), ann.tree());
        settles_with(&third, &[]);
        settles_with(&bob, &[(30, "bob")]);
        settles_with(&ann, &[(30, "bob")]);
    }
}

#[test]
fn the_exchange_goes_on_in_the_new_format() {
    for fixture in FIXTURES {
        let ([ann, bob, _], stick) = open(fixture);
        assert_eq!(
            stick.carry(&bob, &ann).conflicts + stick.carry(&ann, &bob).conflicts,
            0
        );
        assert_eq!(ann.tree(), bob.tree());
        settles_with(&bob, &[(30, "bob")]);
        settles_with(&ann, &[(30, "bob")]);
    }
}

#[test]
fn work_that_had_travelled_is_recognised_on_the_share() {
    for fixture in FIXTURES {
        let ([ann, bob, _], _) = open(fixture);
        assert_eq!(bob.sync().unwrap().conflicts, 0);
        settles_with(&ann, &[(30, "bob")]);
    }
}

#[test]
fn an_old_graft_is_merged_when_it_is_repeated() {
    for fixture in FIXTURES {
        let ([ann, ..], _) = open(fixture);
        ann.remove("src/b").unwrap();
        ann.put("src/a", lines(&[(3, "source")]));
        ann.put("copy/a", lines(&[(30, "copy")]));
        assert_eq!(graft(&ann, "src", &ann, "copy").merged, 1);
        assert_eq!(
            (ann.text("copy/a"), ann.list("copy").unwrap().len()),
            (lines(&[(3, "source"), (30, "copy")]), 1)
        );
    }
}
