//! A share that is swapped or emptied.

use crate::rig::*;

/// Twelve cached files, of which `1` has an unsent edit, and a share that `swap` has changed
/// meanwhile.
fn held(scratch: &Scratch, swap: impl FnOnce(&DiskShare)) -> (DiskShare, Mount) {
    let share = DiskShare::new(scratch);
    sh(
        &share.server,
        "mkdir d; for n in $(seq 6); do echo $n | tee $n d/$n; done",
    );
    let mut mount = Mount::new(scratch, &share.path, "");
    mount.cache_all();
    mount.run(&["disconnect"]);
    put(mount.join("1"), "mine");
    let mine = tree(&mount.path);
    swap(&share);
    let theirs = tree(&share.path);
    mount.command(&["reconnect"]).exits(3);
    mount.stop();
    mount.start();
    mount.command(&["sync"]).exits(3);
    assert_eq!(
        (mount.link(), tree(&mount.path), tree(&share.path)),
        ("held".into(), mine, theirs)
    );
    (share, mount)
}

fn empty(share: &DiskShare) {
    sh(&share.server, "rm -r ./*");
}

fn swap(share: &DiskShare) {
    share.unplug();
    command("mount")
        .args(["-n", "-t", "tmpfs", "another"])
        .arg(&share.path)
        .exits(0);
    put(share.path.join("stranger"), "1");
}

#[test]
fn a_hold_ends_when_the_right_share_is_back() {
    let scratch = Scratch::new();
    let (share, mount) = held(&scratch, swap);
    share.unplug();
    share.plug();
    mount.run(&["sync"]);
    assert_eq!(
        (read(share.server.join("1")), tree(&share.server).len()),
        ("mine".into(), 13)
    );
}

#[test]
fn accept_believes_the_share_and_keeps_unsent_work() {
    for (change, left) in [(empty as fn(&DiskShare), "1"), (swap, "1 stranger")] {
        let scratch = Scratch::new();
        let (share, mount) = held(&scratch, change);
        mount.run(&["reconnect", "--accept"]);
        assert_eq!(
            (names(&share.path).join(" "), read(share.path.join("1"))),
            (left.into(), "mine".into())
        );
        assert_same(&mount.path, &share.path);
    }
}

#[test]
fn refill_sends_every_cached_file() {
    for (change, count) in [(empty as fn(&DiskShare), 13), (swap, 14)] {
        let scratch = Scratch::new();
        let (share, mount) = held(&scratch, change);
        mount.run(&["reconnect", "--refill"]);
        assert_eq!(
            (tree(&share.path).len(), sh(&share.path, "cat 1 d/6")),
            (count, "mine6\n".into())
        );
        assert_same(&mount.path, &share.path);
    }
}
