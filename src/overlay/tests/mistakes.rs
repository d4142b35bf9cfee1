//! Taking things back, and what `status` says meanwhile.

use std::path::Path;

use fastrand::Rng;

use super::device::{Device, lines, scratch_dir};
use super::for_seeds;
use super::model::operate;
use crate::commands::{DeletedBy, Doubt};
use crate::overlay::{Choice, Settings};
use crate::remote::fake::Profile;
use crate::types::{Bytes, Clock, Time};

fn discard(device: &Device, path: &str) -> Vec<String> {
    let rows = device.fs().discard(&[path.into()]).unwrap();
    rows.iter()
        .map(|row| format!("{} {}", row.change, row.path))
        .collect()
}

fn restore(device: &Device, path: &str) -> u64 {
    device.fs().undelete(Path::new(path)).unwrap().restored
}

fn deleted(device: &Device) -> Vec<(String, DeletedBy, bool)> {
    let rows = device.fs().deleted(Path::new("")).unwrap();
    rows.iter()
        .map(|row| (row.path.to_string(), row.by, row.kept))
        .collect()
}

fn photo(number: usize) -> String {
    format!("photos/{number}")
}

/// Online, with `count` photos that are listed and not fetched, and one note that is.
fn with_photos(count: usize) -> Device {
    let device = Device::new(Profile::LOCAL, Settings::default());
    device.share.put("photos/note", "note");
    device.share.put("other", "other");
    for number in 0..count {
        device.share.put(photo(number), "pixels");
    }
    device.pass(3600);
    device.list("").unwrap();
    device.list("photos").unwrap();
    device.text("photos/note");
    device
}

fn remove_photos(device: &Device, count: usize) {
    device.remove("photos/note").unwrap();
    for number in 0..count {
        device.remove(photo(number)).unwrap();
    }
    device.remove("photos").unwrap();
}

#[test]
fn discarding_everything_shows_the_share_again_with_no_link() {
    for_seeds(40, |seed| {
        let files = [("a", "1"), ("b/a", "2"), ("b/b/c", "3"), ("c/a", "4")];
        let device = Device::offline_with(&files);
        let before = device.tree().unwrap();
        let model = scratch_dir();
        for (path, content) in files {
            let path = model.path().join(path);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, content).unwrap();
        }
        let mut rng = Rng::with_seed(seed);
        for _ in 0..rng.u32(1..40) {
            operate(&mut rng, &device, model.path());
        }
        discard(&device, "");
        assert!(
            device.fs().pending().is_empty(),
            "seed {seed}: {:?}",
            device.fs().pending()
        );
        assert_eq!(device.tree().unwrap(), before, "seed {seed}");
        device.kill();
        device.start();
        device.settles_on(&files);
    });
}

#[test]
fn a_discard_takes_along_what_it_needs_and_nothing_else() {
    let device = Device::offline_with(&[("d/a", "a"), ("d/b", "b"), ("c", "c"), ("e", "e")]);
    device.rename("d/a", "c");
    device.remove("d/b").unwrap();
    device.remove("d").unwrap();
    device.put("e", "mine");
    assert_eq!(
        discard(&device, "d/a"),
        ["delete c", "rename c", "delete d"]
    );
    device.settles_on(&[("d/a", "a"), ("c", "c"), ("e", "mine")]);
}

#[test]
fn what_is_discarded_stays_in_history_and_a_refusal_changes_nothing() {
    let device = Device::offline_with(&[("a", "a")]);
    device.put("a", "mine");
    device.put("new", "draft");
    let handle = device.open("new", libc::O_WRONLY).unwrap();
    for paths in [vec![Bytes::from("")], vec!["a".into(), "missing".into()]] {
        assert!(device.fs().discard(&paths).is_err());
        assert_eq!(device.text("a"), "mine");
    }
    device.close(handle).unwrap();
    assert_eq!(discard(&device, ""), ["edit a", "create new"]);
    assert!(device.history("a").contains(&"mine".into()));
    assert_eq!(restore(&device, "new"), 1);
    device.settles_on(&[("a", "a"), ("new", "draft")]);
}

#[test]
fn discarding_a_conflict_takes_the_shares_side() {
    let device = Device::offline_with(&[("a", "a")]);
    device.put("a", "mine");
    device.share.put("a", "theirs");
    assert_eq!(device.sync().unwrap().conflicts, 1);
    assert_eq!(discard(&device, "a"), ["edit a"]);
    device.settles_on(&[("a", "theirs")]);
}

#[test]
fn a_deletion_that_history_cannot_undo_rests_for_ten_minutes_online() {
    let device = with_photos(10);
    let before = device.share.tree();
    remove_photos(&device, 10);
    device.pass(10);
    device.remove("other").unwrap();
    device.idle();
    assert_eq!(
        device.share.tree().len(),
        before.len() - 1,
        "only the later deletion goes"
    );
    let status = device.fs().status();
    assert_eq!(
        (status.deletions, status.resting.unwrap().deletions),
        (12, 12)
    );
    assert!(
        device
            .events()
            .iter()
            .any(|event| event.contains("resting"))
    );

    device.kill();
    device.start();
    device.fs().probe();
    device.pass(300);
    device.fs().disconnect().unwrap();
    device.pass(3600);
    device.fs().remote.reconnect(false).unwrap();
    device.pass(290);
    device.idle();
    assert_eq!(device.share.tree().len(), before.len() - 1);
    device.pass(10);
    device.idle();
    assert!(device.share.tree().is_empty());
}

#[test]
fn a_small_deletion_and_a_sync_do_not_wait() {
    let device = with_photos(9);
    remove_photos(&device, 9);
    device.idle();
    assert_eq!(device.share.tree().len(), 1);

    let device = with_photos(10);
    remove_photos(&device, 10);
    device.settles_on(&[("other", "other")]);
}

#[test]
fn saving_over_files_that_were_never_fetched_is_no_deletion() {
    let device = with_photos(10);
    for number in 0..10 {
        device.put("photos/new", "better");
        device.rename("photos/new", &photo(number));
    }
    device.remove("other").unwrap();
    device.idle();
    assert_eq!(device.fs().status().pending, 0);
}

#[test]
fn restore_cancels_an_unsent_deletion_of_what_was_never_fetched() {
    let device = with_photos(12);
    let before = device.share.tree();
    device.fs().disconnect().unwrap();
    remove_photos(&device, 12);
    assert_eq!(
        deleted(&device),
        [("photos".into(), DeletedBy::Here, false)]
    );
    assert_eq!(restore(&device, "photos"), 13);
    assert_eq!(device.text("photos/note"), "note");
    assert_eq!(device.list("photos").unwrap().len(), 13);
    assert!(deleted(&device).is_empty() && device.fs().status().resting.is_none());
    device.sync().unwrap();
    assert_eq!(device.agree(), before);
}

#[test]
fn a_tree_comes_back_as_it_last_was_and_earlier_deletions_are_listed_apart() {
    let device = Device::offline_with(&[("d/old", "0"), ("d/a", "1"), ("d/s/b", "2"), ("t", "3")]);
    device.remove("d/old").unwrap();
    device.pass(100);
    for path in ["d/a", "d/s/b", "d/s", "d"] {
        device.remove(path).unwrap();
    }
    device.share.remove("t");
    device.settles_on(&[]);
    let row = |path: &str, by| (path.to_owned(), by, true);
    assert_eq!(
        deleted(&device),
        [
            row("t", DeletedBy::Share),
            row("d", DeletedBy::Here),
            row("d/old", DeletedBy::Here)
        ]
    );
    assert_eq!(restore(&device, "d") + restore(&device, "t"), 3);
    device.settles_on(&[("d/a", "1"), ("d/s/b", "2"), ("t", "3")]);
    assert_eq!(restore(&device, "d"), 1);
    assert!(device.fs().undelete(Path::new("d")).is_err());
    assert_eq!(device.text("d/old"), "0");
}

#[test]
fn a_share_that_went_back_to_a_backup_is_reported_with_the_way_back() {
    let names: Vec<String> = (0..12).map(|number| format!("d/{number}")).collect();
    let files: Vec<(&str, &str)> = names.iter().map(|name| (name.as_str(), "march")).collect();
    let device = Device::offline_with(&files);
    for name in &names[..6] {
        device.share.remove(name);
    }
    for name in &names[6..] {
        device.share.put(name, "january");
        device.share.set_mtime(name, Time::new(1_600_000_000, 0));
    }
    device.pass(5);
    let setback = device.sync().unwrap().setback.unwrap();
    assert_eq!(
        (setback.path.to_string(), setback.removed, setback.older),
        ("d".into(), 6, 6)
    );
    device.stop();
    device.start();
    assert_eq!(device.sync().unwrap().setback, None, "it is news once");
    assert_eq!(device.fs().status().setback.as_ref(), Some(&setback));
    device.pass(60);
    assert_eq!(device.text("d/10"), "january");
    device.put("d/10", "mine");
    device.share.put("d/11", "theirs");
    device.sync().unwrap();
    device
        .fs()
        .restore_lost(setback.path.as_path(), &setback.at)
        .unwrap();
    device.settles_on(&[&files[..10], &[("d/10", "mine"), ("d/11", "theirs")]].concat());
    assert_eq!(device.fs().status().setback, None);
}

#[test]
fn a_merge_is_turned_into_a_conflict_while_the_share_keeps_it() {
    let (mine, theirs) = (lines(&[(1, "mine")]), lines(&[(8, "theirs")]));
    let merged = lines(&[(1, "mine"), (8, "theirs")]);
    for (choice, wanted) in [(Choice::Mine, &mine), (Choice::Theirs, &theirs)] {
        let device = Device::offline_with(&[("a", &lines(&[]))]);
        let unmerge = || device.fs().unmerge(Path::new("a"));
        assert!(unmerge().is_err());
        device.put("a", &mine);
        device.share.put("a", &theirs);
        device.settles_on(&[("a", &merged)]);
        unmerge().unwrap();
        assert_eq!(device.sync().unwrap().conflicts, 1);
        assert_eq!(device.share.get("a").unwrap(), merged.as_bytes());
        let sides = device.fs().sides(Path::new("a")).unwrap();
        assert_eq!(
            [sides.base, sides.mine, sides.theirs],
            [lines(&[]), mine.clone(), theirs.clone()].map(String::into_bytes)
        );
        device.fs().resolve(Path::new("a"), choice, None).unwrap();
        device.settles_on(&[("a", wanted)]);
    }
}

#[test]
fn status_counts_what_is_only_here_also_after_a_new_mount() {
    let device = Device::offline_with(&[("a", "a")]);
    device
        .fs()
        .set_rule("drafts/", &[("sync".into(), "no".into())])
        .unwrap();
    device.mkdir("drafts").unwrap();
    device.put("drafts/one", "1");
    device.put("drafts/two", "2");
    device.stop();
    device.start();
    assert_eq!(
        (device.fs().status().local, device.fs().status().doubt),
        (2, None)
    );
    device.rename("drafts/two", "two");
    assert_eq!(device.sync().unwrap().local, 1);
}

#[test]
fn status_doubts_a_share_that_is_held() {
    let device = Device::offline_with(&[("a", "a")]);
    device.share.swap_identity();
    assert!(device.fs().reconnect(None, &mut |_| true).is_err());
    assert_eq!(device.fs().status().doubt, Some(Doubt::Held));
}

#[test]
fn a_folder_is_whole_only_with_all_its_bytes() {
    let device = with_photos(2);
    let is_whole = || device.fs().ls(Path::new("")).unwrap()[1].whole;
    assert!(!is_whole());
    device.fs().disconnect().unwrap();
    assert!(
        device
            .fs()
            .pin(vec!["photos".into()], None, &mut |_| true)
            .is_err()
    );
    let sizes = || {
        device
            .fs()
            .pins()
            .unwrap()
            .iter()
            .map(|row| (row.bytes, row.missing_bytes))
            .collect::<Vec<_>>()
    };
    assert_eq!(sizes(), [(16, 12)]);
    device.sync().unwrap();
    assert!(is_whole());
    assert_eq!(sizes(), [(16, 0)]);
}

#[test]
fn history_is_in_order_and_not_in_the_future_after_a_wrong_clock() {
    for hours in [8, -8] {
        let device = Device::offline_with(&[("a", "first")]);
        let mut times = Vec::new();
        for (shift, text) in [(0, "before"), (hours, "during"), (0, "after")] {
            device.set_clock_wrong_by(shift * 3600);
            device.pass(10);
            device.put("a", text);
            device.idle();
            device.fs().store.flush_notes().unwrap();
            times.push(device.clock.now());
        }
        assert_eq!(
            device.history("a"),
            ["after", "during", "before", "first"],
            "{hours}"
        );
        for (time, text) in [(times[0], "before"), (times[2], "after")] {
            let when = jiff::Timestamp::from_nanosecond(time.0.into())
                .unwrap()
                .to_string();
            let mut shown = Vec::new();
            device.fs().cat(Path::new("a"), &when, &mut shown).unwrap();
            assert_eq!(shown, text.as_bytes(), "{hours}");
        }
    }
}

#[test]
fn rescuing_some_files_leaves_the_others_resting() {
    for rests_first in [false, true] {
        let device = with_photos(10);
        let before = device.share.tree();
        remove_photos(&device, 10);
        if rests_first {
            device.idle();
        }
        assert_eq!(restore(&device, &photo(1)), 1);
        device.pass(60);
        device.idle();
        assert_eq!(device.share.tree(), before);
    }
}

#[test]
fn an_unsent_edit_comes_back_with_its_file_and_still_merges() {
    let device = Device::offline_with(&[("d/a", &lines(&[])), ("d/b", "b")]);
    device.put("d/a", lines(&[(1, "mine")]));
    device.pass(10);
    device.idle();
    for path in ["d/a", "d/b", "d"] {
        device.remove(path).unwrap();
    }
    assert_eq!(restore(&device, "d"), 2);
    device.share.put("d/a", lines(&[(8, "theirs")]));
    device.settles_on(&[("d/a", &lines(&[(1, "mine"), (8, "theirs")])), ("d/b", "b")]);
}

#[test]
fn what_was_renamed_and_deleted_comes_back_under_its_last_name() {
    let device = with_photos(2);
    device.fs().disconnect().unwrap();
    device.rename("photos", "old");
    device.rename("old/0", "old/zero");
    for path in ["old/zero", "old/1", "old/note", "old"] {
        device.remove(path).unwrap();
    }
    assert!(device.fs().deleted(Path::new("old")).unwrap()[0].pending);
    assert_eq!(restore(&device, "old"), 3);
    device.settles_on(&[
        ("old/zero", "pixels"),
        ("old/1", "pixels"),
        ("old/note", "note"),
        ("other", "other"),
    ]);
}
