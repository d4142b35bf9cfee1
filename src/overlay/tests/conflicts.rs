//! A conflict as stored data, and the ways to settle one.

use std::path::Path;

use nix::errno::Errno;

use super::device::{Device, lines};
use crate::overlay::{Choice, Policy, Settings};
use crate::remote::fake::{Fault, Op, Profile};

fn diverged(conflict: Policy) -> Device {
    let device = Device::new(
        Profile::LOCAL,
        Settings {
            conflict,
            ..Settings::default()
        },
    )
    .leaving_with(&[("a.txt", "base\n")]);
    device.put("a.txt", "mine\n");
    device.share.put("a.txt", "theirs\n");
    device.sync().unwrap();
    device
}

fn names(device: &Device) -> Vec<String> {
    device
        .list("")
        .unwrap()
        .iter()
        .map(|(path, _)| path.display().to_string())
        .collect()
}

#[test]
fn a_conflict_follows_later_edits_and_renames_on_both_sides() {
    let device = diverged(Policy::Ask);
    device.rename("a.txt", "b.txt");
    device.share.put("a.txt", "theirs again\n");
    device.kill();
    device.start();
    device.sync().unwrap();
    assert_eq!(names(&device), ["b.txt", "b.txt:base", "b.txt:theirs"]);
    let sides = device.fs().sides(Path::new("b.txt")).unwrap();
    assert_eq!(
        [sides.base, sides.mine, sides.theirs],
        ["base\n", "mine\n", "theirs again\n"].map(|it| it.as_bytes().to_vec())
    );
    device.share.rename("b.txt", "c.txt");
    device.sync().unwrap();
    assert_eq!(device.conflicts(), ["edit c.txt"]);
    device.put("c.txt", "theirs again\n");
    device.settles_on(&[("c.txt", "theirs again\n")]);
}

#[test]
fn deleting_our_side_leaves_theirs() {
    let device = diverged(Policy::Ask);
    device.remove("a.txt").unwrap();
    device.settles_on(&[("a.txt", "theirs\n")]);
}

#[test]
fn each_policy_settles_it_and_the_loser_stays_in_history() {
    for (policy, winner) in [(Policy::Mine, "mine\n"), (Policy::Theirs, "theirs\n")] {
        let device = diverged(policy);
        device.settles_on(&[("a.txt", winner)]);
        assert!(
            ["base\n", "mine\n", "theirs\n"]
                .iter()
                .all(|text| device.history("a.txt").contains(&text.to_string()))
        );
    }
}

#[test]
fn their_side_is_sent_if_it_is_chosen_after_the_share_lost_its_directory() {
    for dir in ["d", "renamed"] {
        let device = Device::offline_with(&[("d/a", "base\n"), ("other", "")]);
        device.put("d/a", "mine\n");
        device.share.put("d/a", "theirs\n");
        assert_eq!(device.sync().unwrap().conflicts, 1);
        device.share.remove("d/a");
        device.share.remove("d");
        device.pass(400);
        device.list("").unwrap();
        if dir != "d" {
            device.rename("d", dir);
        }
        let path = format!("{dir}/a");
        device
            .fs()
            .resolve(Path::new(&path), Choice::Theirs, None)
            .unwrap();
        device.settles_on(&[("other", ""), (&path, "theirs\n")]);
    }
}

#[test]
fn copies_are_numbered() {
    let device = diverged(Policy::Both);
    device.put("a.txt", "mine 2\n");
    device.share.put("a.txt", "theirs 2\n");
    device.sync().unwrap();
    let copies = names(&device);
    assert!(
        copies[0].starts_with("a (lap 20") && copies[0].ends_with(" 2).txt"),
        "{copies:?}"
    );
    device.settles_on(&[
        ("a.txt", "theirs 2\n"),
        (&copies[0], "mine 2\n"),
        (&copies[1], "mine\n"),
    ]);
}

#[test]
fn a_decision_about_what_has_changed_since_is_refused() {
    let (device, path) = (diverged(Policy::Ask), Path::new("a.txt"));
    let seen = device.fs().sides(path).unwrap().seen;
    device.share.put("a.txt", "theirs again\n");
    device.sync().unwrap();
    assert!(device.fs().resolve(path, Choice::Mine, Some(seen)).is_err());
    let seen = device.fs().sides(path).unwrap().seen;
    device
        .fs()
        .resolve(path, Choice::Edited(b"edited\n".into()), Some(seen))
        .unwrap();
    device.settles_on(&[("a.txt", "edited\n")]);
}

#[test]
fn a_file_that_is_open_for_writing_merges_only_once_it_is_closed() {
    let device = Device::offline_with(&[("a", &lines(&[]))]);
    let handle = device.open("a", libc::O_WRONLY).unwrap();
    device.write_at(handle, 0, b"LINE").unwrap();
    device.share.put("a", lines(&[(30, "theirs")]));
    assert_eq!(device.sync().unwrap().conflicts, 1);
    assert!(
        device
            .fs()
            .resolve(Path::new("a"), Choice::Theirs, None)
            .is_err()
    );
    device.write_at(handle, 7, b"LINE").unwrap();
    device.close(handle).unwrap();
    device.idle();
    assert_eq!(
        device.share.get("a"),
        Some(lines(&[(0, "LINE 0"), (1, "LINE 1"), (30, "theirs")]).into())
    );
}

#[test]
fn rules_forbid_a_merge_or_name_its_command() {
    let base = lines(&[]);
    let device = Device::offline_with(&[
        ("a.no", &base),
        ("b.fails", &base),
        (".git/c.cat", &base),
        (".git/d", &base),
    ]);
    for (glob, value) in [
        ("*.no", "no"),
        ("*.fails", "false %A"),
        ("*.cat", "cp %O %A"),
    ] {
        device
            .fs()
            .set_rule(glob, &[("merge".into(), value.into())])
            .unwrap();
    }
    device.stop();
    device.start();
    for name in ["a.no", "b.fails", ".git/c.cat", ".git/d"] {
        device.put(name, lines(&[(3, "mine")]));
        device.share.put(name, lines(&[(30, "theirs")]));
    }
    device.sync().unwrap();
    assert_eq!(
        device.conflicts(),
        ["edit .git/d", "edit a.no", "edit b.fails"]
    );
    assert_eq!(device.share.get(".git/c.cat"), Some(base.into()));
}

#[test]
fn skip_gives_up_only_the_refused_change() {
    let device = Device::offline_with(&[("edited", "1"), ("renamed", "2"), ("deleted", "3")]);
    device.put("edited", "mine");
    device.rename("renamed", "new");
    device.remove("deleted").unwrap();
    let refuses = |op| matches!(op, Op::Write | Op::Rename | Op::Remove);
    device.share.set_hook(Box::new(move |call| {
        if refuses(call.op) {
            Fault::Errno(Errno::EROFS)
        } else {
            Fault::None
        }
    }));
    device.sync().unwrap();
    assert_eq!(device.problems(), ["deleted", "edited", "new"]);
    assert!(device.fs().retry(Path::new("edited")).is_err());
    device
        .problems()
        .iter()
        .for_each(|path| drop(device.fs().skip(Path::new(path)).unwrap()));
    device.settles_on(&[("edited", "1"), ("renamed", "2"), ("deleted", "3")]);
    assert!(device.history("edited").contains(&"mine".into()));
}
