//! What happens for each pair of changes. `docs/conflicts.md` has the same table.

use nix::errno::Errno;

use super::device::{Device, lines};
use crate::overlay::{Choice, Settings};
use crate::remote::fake::Profile;
use crate::types::Time;

fn texts() -> [String; 4] {
    [
        &[][..],
        &[(3, "mine")],
        &[(30, "theirs")],
        &[(3, "mine"), (30, "theirs")],
    ]
    .map(lines)
}

#[test]
fn an_edit_is_sent_over_a_touch_and_needs_nothing_over_the_same_edit() {
    let device = Device::offline_with(&[("touched", "1"), ("same", "1")]);
    for name in ["touched", "same"] {
        device.put(name, "\0two");
    }
    device.share.set_mtime("touched", Time(5));
    device.share.put("same", "\0two");
    device.settles_on(&[("touched", "\0two"), ("same", "\0two")]);
    assert_eq!(device.share.sent(), 4);
    device.put("new", "3");
    device.share.put("new", "3");
    device.settles_on(&[("touched", "\0two"), ("same", "\0two"), ("new", "3")]);
}

#[test]
fn edits_apart_merge_however_the_editor_saves() {
    let [base, mine, theirs, both] = texts();
    let saves: [fn(&Device, &str); 5] = [
        |device, text| device.put("a", text),
        |device, text| (device.put("sed1", text), device.rename("sed1", "a")).1,
        |device, text| {
            (
                device.rename("a", "a~"),
                device.put("a", text),
                device.remove("a~").unwrap(),
            )
                .2
        },
        |device, text| (device.remove("a").unwrap(), device.put("a", text)).1,
        |device, text| {
            device.put("new.tmp", text);
            device.rename("a", "old.tmp");
            device.rename("new.tmp", "a");
            device.remove("old.tmp").unwrap();
        },
    ];
    for save in saves {
        let device = Device::offline_with(&[("a", &base)]);
        save(&device, &mine);
        device.share.put("a", &theirs);
        device.settles_on(&[("a", &both)]);
        let mut kept = device.history("a");
        kept.sort();
        assert_eq!(kept, [&base, &theirs, &mine, &both].map(String::as_str));
    }
}

#[test]
fn their_edit_does_not_vanish_into_a_backup() {
    let [base, mine, theirs, both] = texts();
    let device = Device::offline_with(&[("a", &base)]);
    device.rename("a", "a~");
    device.put("a", &mine);
    device.share.put("a", &theirs);
    device.settles_on(&[("a", &both), ("a~", &base)]);
}

#[test]
fn a_save_merges_although_its_temporary_file_was_already_sent() {
    let [base, mine, theirs, both] = texts();
    let device = Device::offline_with(&[("a", &base)]);
    device.put("tmp", &mine);
    device.settles_on(&[("a", &base), ("tmp", &mine)]);
    device.share.put("a", &theirs);
    device.rename("tmp", "a");
    device.settles_on(&[("a", &both)]);
}

#[test]
fn a_name_that_both_sides_made_is_a_conflict_unless_both_are_directories() {
    let device = Device::offline_with(&[("old", "o"), ("from/x", "x")]);
    for name in ["file", "kind"] {
        device.put(name, "mine");
    }
    device.symlink("link", "mine").unwrap();
    device.rename("old", "onto");
    device.mkdir("dir").unwrap();
    device.put("dir/mine", "1");
    device.rename("from", "into");
    for name in ["file", "onto", "kind/inside", "dir/theirs", "into/y"] {
        device.share.put(name, "theirs");
    }
    device.share.symlink("link", "theirs");
    device.sync().unwrap();
    assert_eq!(
        device.conflicts(),
        ["create file", "type kind", "create link", "rename onto"]
    );
    for name in ["file", "kind", "link", "onto"] {
        device
            .fs()
            .resolve(name.as_ref(), Choice::Theirs, None)
            .unwrap();
    }
    let theirs =
        ["file", "onto", "kind/inside", "dir/theirs", "into/y"].map(|name| (name, "theirs"));
    device.settles_on(
        &[
            &theirs[..],
            &[
                ("link", "-> theirs"),
                ("old", "o"),
                ("dir/mine", "1"),
                ("into/x", "x"),
            ],
        ]
        .concat(),
    );
    assert!(device.history("file").contains(&"mine".into()));
}

#[test]
fn a_parent_that_became_a_file_is_a_conflict() {
    let device = Device::offline_with(&[("d/a", "1"), ("d/clean", "c"), ("keep", "k")]);
    device.put("d/a", "mine");
    device.share.remove("d");
    device.share.put("d", "a file");
    device.sync().unwrap();
    assert_eq!(device.conflicts(), ["type d"]);
    let copy = device
        .fs()
        .resolve("d".as_ref(), Choice::Both, None)
        .unwrap()
        .unwrap();
    device.settles_on(&[
        ("d", "a file"),
        (&format!("{copy}/a"), "mine"),
        ("keep", "k"),
    ]);
}

#[test]
fn work_outlives_a_deletion_on_either_side() {
    let files = [
        "d/e/edited",
        "d/clean",
        "theirs-edits",
        "x/old",
        "x/edited",
        "keep",
    ]
    .map(|name| (name, "1"));
    let device = Device::offline_with(&files);
    device.put("d/e/edited", "mine");
    for name in ["theirs-edits", "x/old", "x/edited", "x"] {
        device.remove(name).unwrap();
    }
    device.share.remove("d");
    for name in ["theirs-edits", "x/new", "x/edited"] {
        assert!(device.share.put(name, "theirs"));
    }
    let theirs = ["theirs-edits", "x/new", "x/edited"].map(|name| (name, "theirs"));
    device.settles_on(&[&theirs[..], &[("d/e/edited", "mine"), ("keep", "1")]].concat());
    assert!(
        ["revived d/e/edited", "restored theirs-edits", "restored x"]
            .iter()
            .all(|it| device.events().contains(&it.to_string()))
    );
    assert_eq!(device.history("d/clean"), ["1"]);
}

#[test]
fn their_edit_follows_our_rename_with_no_download() {
    let device = Device::new(Profile::LOCAL, Settings::default());
    device.share.put("d/a", "1");
    device.list("d").unwrap();
    device.fs().disconnect().unwrap();
    device.rename("d/a", "d/b");
    device.rename("d", "e");
    device.share.put("d/a", "theirs");
    device.sync().unwrap();
    assert_eq!(device.share.received() + device.share.sent(), 0);
    device.settles_on(&[("e/b", "theirs")]);
}

#[test]
fn our_edit_follows_their_rename_of_the_file_or_its_directory() {
    let device = Device::offline_with(&[
        ("a", "one"),
        ("d/sub/b", "two"),
        ("d/sub/copy", "two"),
        ("known/k", "k"),
    ]);
    device.put("a", "mine 1");
    device.put("d/sub/b", "mine 2");
    device.share.rename("a", "known/a2");
    device.share.rename("d", "e");
    device.settles_on(&[
        ("known/a2", "mine 1"),
        ("e/sub/b", "mine 2"),
        ("e/sub/copy", "two"),
        ("known/k", "k"),
    ]);
    assert_eq!(device.node("d").unwrap_err(), Errno::ENOENT);
}

#[test]
fn an_edit_follows_neither_an_old_copy_nor_one_of_two() {
    let device = Device::offline_with(&[("a", "one"), ("old-copy", "one"), ("b", "two")]);
    for name in ["a", "b"] {
        device.put(name, "mine");
    }
    device.share.remove("a");
    device.share.rename("b", "b2");
    device.share.put("b3", "two");
    device.settles_on(&[
        ("a", "mine"),
        ("old-copy", "one"),
        ("b", "mine"),
        ("b2", "two"),
        ("b3", "two"),
    ]);
}

#[test]
fn a_rename_outlives_their_deletion_or_rename_and_theirs_outlives_our_deletion() {
    let device = Device::offline_with(&[("a", "1"), ("b", "2"), ("c", "3"), ("d/x", "4")]);
    for (from, to) in [("a", "a-mine"), ("b", "b-mine"), ("d", "d-mine")].iter() {
        device.rename(from, to);
    }
    device.remove("c").unwrap();
    device.share.remove("a");
    device.share.remove("d");
    device.share.rename("b", "b-theirs");
    device.share.rename("c", "c-theirs");
    device.settles_on(&[
        ("a-mine", "1"),
        ("b-mine", "2"),
        ("b-theirs", "2"),
        ("c-theirs", "3"),
        ("d-mine/x", "4"),
    ]);
}

#[test]
fn a_chmod_and_an_edit_both_hold() {
    let device = Device::offline_with(&[("a", "1"), ("b", "1")]);
    device.chmod("a", 0o700).unwrap();
    device.share.put("a", "theirs");
    device.put("b", "mine");
    device.share.chmod("b", 0o600);
    device.settles_on(&[("a", "theirs"), ("b", "mine")]);
    for (name, mode) in [("a", 0o700), ("b", 0o600)] {
        assert_eq!(
            (
                device.share.stat(name).unwrap().mode,
                device.node(name).unwrap().attrs.mode
            ),
            (mode, mode)
        );
    }
}

#[test]
fn a_link_that_both_sides_changed_is_a_conflict() {
    let device = Device::new(Profile::LOCAL, Settings::default());
    device.share.symlink("link", "base");
    let device = device.leaving_with(&[]);
    device.symlink("new", "mine").unwrap();
    device.rename("new", "link");
    device.share.remove("link");
    device.share.symlink("link", "theirs");
    device.sync().unwrap();
    assert_eq!(device.conflicts(), ["edit link"]);
    device
        .fs()
        .resolve("link".as_ref(), Choice::Mine, None)
        .unwrap();
    device.settles_on(&[("link", "-> mine")]);
}

#[test]
fn a_database_and_its_journal_come_from_one_side() {
    let outcomes = [
        (Choice::Mine, vec![("x.db", "base"), ("x.db-wal", "mine")]),
        (Choice::Theirs, vec![("x.db", "theirs")]),
        (
            Choice::Both,
            vec![
                ("x.db", "theirs"),
                ("x (lap DATE).db", "base"),
                ("x (lap DATE).db-wal", "mine"),
            ],
        ),
    ];
    for (choice, files) in outcomes {
        let device = Device::offline_with(&[("x.db", "base")]);
        device.put("x.db-wal", "mine");
        device.share.put("x.db", "theirs");
        device.sync().unwrap();
        assert_eq!(
            (device.conflicts(), device.text("x.db")),
            (vec!["edit x.db".to_owned()], "base".into())
        );
        assert_eq!(device.share.get("x.db-wal"), None);
        let copy = device
            .fs()
            .resolve("x.db".as_ref(), choice, None)
            .unwrap()
            .unwrap_or_default()
            .to_string();
        let named: Vec<_> = files
            .iter()
            .map(|(name, content)| (name.replace("x (lap DATE).db", &copy), *content))
            .collect();
        device.settles_on(
            &named
                .iter()
                .map(|(name, content)| (name.as_str(), *content))
                .collect::<Vec<_>>(),
        );
    }
}

#[test]
fn their_journal_keeps_our_database_off_the_share() {
    let device = Device::offline_with(&[("x.db", "base")]);
    device.put("x.db", "mine");
    device.share.put("x.db-wal", "theirs");
    device.sync().unwrap();
    assert_eq!(
        (device.share.get("x.db"), device.read("x.db-wal")),
        (Some(b"base".into()), Err(Errno::ENOENT))
    );
    device
        .fs()
        .resolve("x.db".as_ref(), Choice::Mine, None)
        .unwrap();
    device.settles_on(&[("x.db", "mine")]);
}

#[test]
fn names_that_the_share_folds_or_refuses_are_problems() {
    let device = Device::new(Profile::EXFAT, Settings::default())
        .leaving_with(&[("README", "r"), ("OLD", "o")]);
    device.rename("README", "readme");
    device.remove("OLD").unwrap();
    for name in ["Twin", "twin", "a:b", "old"] {
        device.put(name, "same");
    }
    device.sync().unwrap();
    assert_eq!(device.problems(), ["a:b", "twin"]);
    device.rename("twin", "other");
    device.fs().skip("a:b".as_ref()).unwrap();
    assert_eq!(
        (device.sync().unwrap().problems, device.text("a:b")),
        (0, "same".into())
    );
    device.rename("a:b", "a-b");
    device.settles_on(&[
        ("readme", "r"),
        ("Twin", "same"),
        ("other", "same"),
        ("a-b", "same"),
        ("old", "same"),
    ]);
}

#[test]
fn renames_that_need_each_others_names_in_another_case_are_both_made() {
    let device =
        Device::new(Profile::SMB, Settings::default()).leaving_with(&[("a", "1"), ("d/A", "22")]);
    device.rename("a", "d/a");
    device.rename("d/A", "A");
    device.settles_on(&[("A", "22"), ("d/a", "1")]);
}
