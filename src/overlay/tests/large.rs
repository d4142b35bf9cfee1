//! Directories and backlogs that are worked through in batches, with others at work in between.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use super::device::Device;
use crate::cache::Place;
use crate::overlay::Settings;
use crate::remote::fake::Profile;
use crate::replaylog::{Observer, State};
use crate::types::Id;

/// More than two batches.
const FILES: usize = 2100;

fn name(number: usize) -> String {
    format!("d/{number}")
}

fn offline_with_many() -> Device {
    let names = Vec::from_iter((0..FILES).map(name));
    Device::offline_with(&Vec::from_iter(names.iter().map(|name| (&**name, "old"))))
}

fn restart(device: &Device) {
    device.kill();
    device.start();
}

/// Only the log knows of a deletion, so one that a checkpoint fails to carry over is lost.
#[test]
fn a_checkpoint_keeps_every_deletion_wherever_it_is_cut_short() {
    let device = offline_with_many();
    for number in 0..FILES {
        device.remove(name(number)).unwrap();
    }
    for batch in 1..=4 {
        device.fs().store.signals.crash_after(batch);
        assert_eq!(device.fs().store.checkpoint().is_ok(), batch == 4);
        restart(&device);
        assert_eq!(device.fs().state().tree().deleted_files(), FILES);
    }
}

#[test]
fn changes_made_during_checkpoints_survive_a_kill() {
    let device = offline_with_many();
    for number in 0..FILES {
        device.rename(&name(number), &format!("d/moved-{number}"));
    }
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                device.fs().store.checkpoint().unwrap();
            }
        });
        let results = Vec::from_iter((0..FILES).step_by(7).map(|number| {
            device.remove(format!("d/moved-{number}"))?;
            device.try_put(format!("new-{number}"), "new")
        }));
        is_done.store(true, Ordering::Relaxed);
        assert!(results.iter().all(Result::is_ok));
    });
    let before = device.tree().unwrap();
    restart(&device);
    assert_eq!(device.fs().state().tree().deleted_files(), FILES / 7);
    assert!(device.tree().unwrap() == before);
}

#[test]
fn a_colleagues_deletions_are_found_in_every_batch() {
    let device = offline_with_many();
    device.stop();
    device.start();
    for number in (0..FILES).step_by(100) {
        device.share.remove(name(number));
    }
    device.pass(5);
    device.sync().unwrap();
    assert_eq!(device.list("d").unwrap().len(), FILES - FILES / 100);
}

#[test]
fn a_long_walk_lets_go_of_what_it_is_done_with() {
    const KNOWN: usize = 60_000;
    let device = Device::new(Profile::LOCAL, Settings::default());
    for number in 0..KNOWN {
        device.share.put(format!("{}/{number}", number / 500), "");
    }
    let fs = device.fs();
    let list = |dir| Ok(fs.engine.lister.refresh(dir).is_ok());
    fs.store.walk(Id::ROOT, 1, &list).unwrap();
    assert_eq!(fs.state().totals().files, KNOWN as u64);
    assert!(fs.state().tree().len() < KNOWN / 2);
    assert_eq!(device.list("0").unwrap().len(), 500);
}

#[derive(Default)]
struct Pruned(Mutex<Vec<Id>>);

impl Observer for Pruned {
    fn inode(&self, _: Id, _: bool) {}

    fn entry(&self, _: &Place) {}

    fn prune(&self, inos: Vec<Id>) {
        self.0.lock().extend(inos);
    }

    fn can_prune(&self) -> bool {
        true
    }
}

#[test]
fn the_kernel_is_asked_to_forget_what_it_knows_and_was_opened_longest_ago() {
    let device = Device::offline_with(&[("old/known", ""), ("old/unknown", ""), ("new/known", "")]);
    let (fs, kernel) = (device.fs(), Arc::new(Pruned::default()));
    fs.state().open_files.set_kernel(kernel.clone(), false);
    let [old, _] = ["old/known", "new/known"].map(|path| {
        device.pass(60);
        device.text(path);
        let ino = device.node(path).unwrap().ino;
        fs.state().open_files.hold(ino);
        ino
    });
    State::prune_kernel(&mut fs.state(), 1);
    assert_eq!(*kernel.0.lock(), [old]);
}

#[test]
fn edits_that_share_a_search_each_find_their_file_in_a_known_directory() {
    let device = Device::offline_with(&[("a/1", "one"), ("a/2", "two"), ("b/3", "one")]);
    device.put("a/1", "first");
    device.put("a/2", "second");
    device.pass(5);
    device.share.rename("a/1", "b/1");
    device.share.rename("a/2", "b/renamed");
    device.settles_on(&[("b/1", "first"), ("b/renamed", "second"), ("b/3", "one")]);
}
