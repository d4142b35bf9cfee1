//! Times change when a program or a colleague changes something, and not when a change is sent.

use super::device::Device;
use crate::types::{Clock, Time};

fn times(device: &Device) -> (Time, Time) {
    let attrs = device.node("dir").unwrap().attrs;
    (attrs.mtime, attrs.ctime)
}

/// With a new file in `dir`, made a while ago and not yet sent.
fn with_pending_file() -> Device {
    let device = Device::offline_with(&[("dir/old", "old")]);
    device.put("dir/mine", "mine");
    device.pass(60);
    device
}

/// Syncs, gives `dir` the new time that a real share would and the twin does not, and looks at it.
fn sync_twice(device: &Device) {
    device.sync().unwrap();
    assert!(device.share.set_mtime("dir", device.clock.now()));
    device.pass(60);
    device.sync().unwrap();
}

#[test]
fn sending_a_file_leaves_its_directorys_times_alone() {
    let device = with_pending_file();
    let before = times(&device);
    sync_twice(&device);
    assert_eq!(times(&device), before);

    sync_twice(&device);
    assert!(times(&device).0 > before.0, "the next change is not ours");
}

#[test]
fn a_colleagues_file_changes_the_times_of_a_directory_that_we_send_to() {
    let device = with_pending_file();
    let before = times(&device);
    assert!(device.share.put("dir/theirs", "theirs"));
    sync_twice(&device);
    assert!(times(&device).0 > before.0);
}
