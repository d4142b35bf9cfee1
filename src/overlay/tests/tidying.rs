//! A colleague renames and moves things on the share.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::device::{Device, lines};
use crate::overlay::Settings;
use crate::remote::fake::{Fault, Op, Profile};
use crate::types::Clock;

/// A change, and the files that the share then has.
type Case = (fn(&Device), &'static [(&'static str, &'static str)]);

const LARGE: usize = 300 << 10;

fn large(letter: &str) -> String {
    letter.repeat(LARGE)
}

/// Online, with all of `files` cached, and with a folder that it has never listed.
fn online_with(profile: Profile, files: &[(&str, &str)]) -> Device {
    let device = Device::new(profile, Settings::default()).leaving_with(files);
    assert!(device.share.mkdir("unseen/deep"));
    device.pass(3600);
    device.sync().unwrap();
    device.pass(3600);
    device
}

fn pin(device: &Device, path: &str) {
    let id = device.node(path).unwrap().id;
    let pins = &device.fs().pins;
    pins.pin(&[id], Path::new(path), &Default::default())
        .unwrap();
}

fn pass_over_pins(device: &Device) {
    let pins = &device.fs().pins;
    pins.pass(&pins.pin_tops(), true).unwrap();
}

fn is_pinned(device: &Device, path: &str) -> bool {
    let id = device.node(path).unwrap().id;
    device.fs().state().tree().is_pinned(id)
}

fn move_on_share(device: &Device, from: &str, to: &str) {
    device.share.mkdir(Path::new(to).parent().unwrap());
    assert!(device.share.rename(from, to));
    touch_parent(device, from);
    touch_parent(device, to);
}

/// The fake share leaves a directory's time alone.
fn touch_parent(device: &Device, path: &str) {
    let dir = Path::new(path).parent().unwrap();
    assert!(device.share.set_mtime(dir, device.clock.now()));
}

#[track_caller]
fn has_event(device: &Device, event: &str) {
    let events = device.events();
    assert!(events.iter().any(|it| it == event), "{events:?}");
}

#[test]
fn the_cache_and_the_pin_follow_wherever_it_goes_and_whoever_notices() {
    let data = large("d");
    let noticers: [fn(&Device, &str); 4] = [
        |device, _| drop(device.list("work").unwrap()),
        |device, _| pass_over_pins(device),
        |device, _| _ = device.sync().unwrap(),
        |device, file| drop(device.read(file).unwrap()),
    ];
    for profile in [Profile::LOCAL, Profile::SSHFS] {
        for (what, inside) in [("work/thesis", "/data"), ("work/thesis/data", "")] {
            for to in ["work/x", "other/x", "new/er/x", "unseen/deep/x"] {
                for (turn, notice) in noticers.into_iter().enumerate() {
                    let case = format!("{what} to {to} on {}, noticer {turn}", profile.name);
                    let files = [("work/thesis/data", &*data), ("other/k", "k")];
                    let device = online_with(profile, &files);
                    pin(&device, what);
                    move_on_share(&device, what, to);
                    device.pass(60);
                    let before = device.share.received();
                    let file = format!("{to}{inside}");
                    notice(&device, &file);
                    device.sync().unwrap();
                    assert!(device.share.received() - before < 50 << 10, "{case}");
                    device.fs().disconnect().unwrap();
                    assert!(device.read(&file) == Ok(data.clone().into()), "{case}");
                    assert!(is_pinned(&device, &file), "{case}");
                    assert!(device.node(what).is_err(), "{case}");
                    has_event(&device, &format!("followed {to}"));
                }
            }
        }
    }
}

#[test]
fn history_follows_and_outlasts_a_kill() {
    let device = online_with(Profile::LOCAL, &[("d/a", "first")]);
    device.put("d/a", "second");
    device.sync().unwrap();
    device.pass(60);
    move_on_share(&device, "d/a", "e/b");
    device.sync().unwrap();
    device.kill();
    device.start();
    assert_eq!(device.history("e/b"), ["second", "first"]);
    device.settles_on(&[("e/b", "second")]);
}

#[test]
fn files_of_one_stamp_are_told_apart() {
    let [a, b, c] = ["a", "b", "c"].map(large);
    let device = online_with(Profile::SSHFS, &[("a", &a), ("b", &b), ("gone", &c)]);
    let time = device.share.stat("a").unwrap().stamp.mtime;
    assert!(device.share.rename("a", "y") && device.share.rename("b", "x"));
    assert!(device.share.remove("gone") && device.share.put("z", large("z")));
    assert!(device.share.set_mtime("z", time));
    let before = device.share.received();
    device.list("").unwrap();
    assert!(device.text("x") == b && device.text("y") == a);
    assert!(device.share.received() - before < 50 << 10);
    assert!(device.text("z") == large("z"));
}

#[test]
fn a_deleted_file_is_not_taken_for_one_that_was_beside_it() {
    for is_cached in [false, true] {
        let device = Device::new(Profile::SSHFS, Settings::default());
        assert!(device.share.put("a", "same") && device.share.put("b", "same"));
        device.pass(60);
        device.sync().unwrap();
        if is_cached {
            device.agree();
        }
        assert!(device.share.remove("a"));
        device.pass(21);
        device.settles_on(&[("b", "same")]);
        has_event(&device, "removed a");
    }
}

#[test]
fn another_folder_with_the_same_names_and_stamps_gets_none_of_our_work() {
    let device = Device::offline_with(&[("d/a", "AAAA"), ("d/b", "BBBB")]);
    device.put("d/a", "mine");
    device.remove("d/b").unwrap();
    for (name, content) in [("a", "XXXX"), ("b", "YYYY")] {
        let time = device.share.stat(format!("d/{name}")).unwrap().stamp.mtime;
        let path = format!("e/{name}");
        assert!(device.share.put(&path, content) && device.share.set_mtime(&path, time));
    }
    assert!(device.share.remove("d"));
    device.settles_on(&[("d/a", "mine"), ("e/a", "XXXX"), ("e/b", "YYYY")]);
}

#[test]
fn an_old_copy_is_not_where_a_deleted_folder_went() {
    let device = online_with(Profile::LOCAL, &[("d/a", "base")]);
    let time = device.share.stat("d/a").unwrap().stamp.mtime;
    assert!(device.share.put("unseen/d/a", "base") && device.share.set_mtime("unseen/d/a", time));
    device.pass(3600);
    device.sync().unwrap();
    device.fs().disconnect().unwrap();
    device.pass(60);
    device.put("d/a", "mine");
    assert!(device.share.remove("d"));
    touch_parent(&device, "d");
    device.settles_on(&[("d/a", "mine"), ("unseen/d/a", "base")]);
}

#[test]
fn each_kind_of_unsent_work_follows_its_folder() {
    let files = [("d/a", "a"), ("d/k", "k")];
    let works: [Case; 5] = [
        (|it| it.put("d/a", "mine"), &[("a", "mine"), ("k", "k")]),
        (
            |it| it.put("d/n", "n"),
            &[("a", "a"), ("k", "k"), ("n", "n")],
        ),
        (|it| it.remove("d/a").unwrap(), &[("k", "k")]),
        (|it| it.rename("d/a", "d/b"), &[("b", "a"), ("k", "k")]),
        (
            |it| it.chmod("d/a", 0o600).unwrap(),
            &[("a", "a"), ("k", "k")],
        ),
    ];
    for (work, wanted) in works {
        for to in ["e", "d-2027", "unseen/deep/d"] {
            for lists_first in [false, true] {
                let device = online_with(Profile::SSHFS, &files);
                device.fs().disconnect().unwrap();
                work(&device);
                move_on_share(&device, "d", to);
                if lists_first {
                    device.fs().remote.reconnect(false).unwrap();
                    device.list("").unwrap();
                }
                let paths: Vec<_> = wanted.iter().map(|it| format!("{to}/{}", it.0)).collect();
                let wanted = paths.iter().zip(wanted).map(|(path, it)| (&**path, it.1));
                device.settles_on(&wanted.collect::<Vec<_>>());
            }
        }
    }
}

#[test]
fn work_waits_for_a_listing_that_shows_the_new_name() {
    for (from, to, wanted) in [("d", "e", "e/a"), ("d/a", "d/b", "d/b")] {
        let device = online_with(Profile::SSHFS, &[("d/a", "base")]);
        device.put("d/a", "mine");
        move_on_share(&device, from, to);
        device.sync().unwrap();
        device.settles_on(&[(wanted, "mine")]);
    }
}

#[test]
fn an_edit_meets_theirs_in_the_renamed_folder() {
    let device = Device::offline_with(&[("d/a", &lines(&[])), ("d/k", "k")]);
    device.put("d/a", lines(&[(1, "mine")]));
    assert!(device.share.rename("d", "e") && device.share.put("e/a", lines(&[(30, "theirs")])));
    let merged = lines(&[(1, "mine"), (30, "theirs")]);
    device.settles_on(&[("e/a", &merged), ("e/k", "k")]);
}

#[test]
fn a_new_file_follows_a_folder_that_was_empty() {
    let device = online_with(Profile::LOCAL, &[("k", "k")]);
    assert!(device.share.mkdir("d"));
    device.pass(60);
    device.agree();
    device.put("d/new", "new");
    assert!(device.share.rename("d", "e"));
    device.settles_on(&[("e/new", "new"), ("k", "k")]);
}

#[test]
fn a_pin_that_goes_is_reported() {
    for to in [None, Some(".Trash-1000/files/d")] {
        let device = online_with(Profile::LOCAL, &[("d/a", "a"), ("k", "k")]);
        pin(&device, "d");
        match to {
            Some(to) => move_on_share(&device, "d", to),
            None => assert!(device.share.remove("d")),
        }
        pass_over_pins(&device);
        has_event(&device, "unpinned d");
        assert!(device.fs().pins.pin_tops().is_empty());
    }
}

#[test]
fn a_save_that_is_seen_half_way_leaves_the_name_pinned() {
    let device = online_with(Profile::LOCAL, &[("a", "old")]);
    pin(&device, "a");
    assert!(device.share.rename("a", "a.bak"));
    device.pass(5);
    device.list("").unwrap();
    assert!(device.share.put("a", "newer"));
    device.settles_on(&[("a", "newer"), ("a.bak", "old")]);
    assert!(is_pinned(&device, "a"));
}

#[test]
fn work_does_not_follow_a_folder_that_is_being_saved() {
    let device = Device::offline_with(&[("d/a", "a")]);
    device.put("d/new", "new");
    assert!(device.share.rename("d", "d.old"));
    device.fs().remote.reconnect(false).unwrap();
    device.list("").unwrap();
    device.idle();
    assert!(device.share.put("d/a", "saved") && device.share.remove("d.old"));
    device.settles_on(&[("d/a", "saved"), ("d/new", "new")]);
}

#[test]
fn a_step_whose_folder_another_has_dealt_with_is_no_problem() {
    for is_renamed in [false, true] {
        let device = Device::offline_with(&[("d/a", "a"), ("k", "k")]);
        device.put("d/new", "new");
        device.idle();
        assert!(device.share.rename("d", "e"));
        assert!(is_renamed || device.share.remove("e"));
        let fs = device.fs();
        fs.remote.reconnect(false).unwrap();
        // The root is listed between the upload's refusal and its look for the reason.
        let lister = fs.engine.lister.clone();
        let mut stage = 0;
        device.share.set_hook(Box::new(move |call| {
            if stage == 0 && call.op == Op::Write {
                stage = 1;
            } else if stage == 1 && call.op == Op::Stat {
                stage = 2;
                lister.refresh(crate::types::Id::ROOT).unwrap();
            }
            Fault::None
        }));
        device.idle();
        device.idle();
        assert_eq!(device.problems(), [""; 0]);
        let path = if is_renamed { "e/new" } else { "d/new" };
        assert_eq!(device.share.get(path).unwrap(), b"new");
        device.share.set_hook(Box::new(|_| Fault::None));
    }
}

#[test]
fn deletions_in_many_folders_cost_about_one_listing_each() {
    const DIRS: usize = 60;
    let paths: Vec<_> = (0..DIRS).map(|n| format!("d{n}/f")).collect();
    let files: Vec<_> = paths.iter().map(|path| (&**path, &**path)).collect();
    let device = online_with(Profile::LOCAL, &files);
    for path in &paths {
        assert!(device.share.remove(path));
    }
    let listings = Arc::new(AtomicUsize::new(0));
    let counter = listings.clone();
    device.share.set_hook(Box::new(move |call| {
        counter.fetch_add(usize::from(call.op == Op::List), Ordering::Relaxed);
        Fault::None
    }));
    device.sync().unwrap();
    let listings = listings.load(Ordering::Relaxed);
    assert!(listings < 3 * DIRS, "{listings}");
}

#[test]
fn unsent_work_does_not_go_into_a_backup_that_fits_better() {
    let device = online_with(Profile::LOCAL, &[("t/a", "a"), ("t/b", "b"), ("t/c", "c")]);
    let mtime_of = |name| device.node(format!("t/{name}")).unwrap().attrs.mtime;
    let originals = ["a", "b", "c"].map(|name| (name, mtime_of(name)));
    device.fs().disconnect().unwrap();
    device.put("t/a", "mine");
    device.remove("t/b").unwrap();
    device.pass(60);
    for (name, mtime) in originals {
        let copy = format!("backup/{name}");
        device.share.put(&copy, name);
        device.share.set_mtime(&copy, mtime);
    }
    move_on_share(&device, "t", "final");
    device.share.put("final/c", "theirs");
    device.sync().unwrap();
    for (path, content) in [("backup/a", "a"), ("backup/b", "b"), ("t/a", "mine")] {
        assert_eq!(
            device.share.get(path).unwrap(),
            content.as_bytes(),
            "{path}"
        );
    }
}

#[test]
fn many_files_that_move_unread_are_no_setback() {
    let device = Device::new(Profile::LOCAL, Settings::default());
    for number in 0..10 {
        device
            .share
            .put(format!("d/{number}"), "pixels".repeat(number + 1));
    }
    device.pass(3600);
    device.list("").unwrap();
    device.list("d").unwrap();
    device.pass(60);
    for number in 0..10 {
        move_on_share(&device, &format!("d/{number}"), &format!("e/{number}"));
    }
    assert_eq!(device.sync().unwrap().setback, None);
}
