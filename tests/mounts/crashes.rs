//! Kills and power loss.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, waitpid};

use crate::rig::*;

const GROUPS: usize = 6;

/// Does `script` in each of several directories, numbered `$n`.
fn in_groups(root: &Path, script: &str) {
    sh(
        root,
        &format!("for n in $(seq {GROUPS}); do mkdir -p $n; cd $n; {script}; cd ..; done"),
    );
}

/// Replays changes of every kind over a slow link, and calls `strike` whenever the share has moved
/// on.
fn replay_under(strike: fn(&mut Mount)) {
    let scratch = Scratch::new();
    let (share, model) = (SshShare::new(&scratch), scratch.dir("model"));
    let before = "mkdir dir old; for f in edited merged removed x y dir/a old/a; do seq -f $f$n-%g 40 > $f; done";
    let mine =
        "seq $n 9000 > edited; sed -i 1s/^/mine/ merged; rm -r removed old; mv x t; mv y x; mv t y
        mv dir moved; echo more >> moved/a; mkdir new; echo $n > new/a; ln -s edited link";
    let theirs = "sed -i 30s/^/theirs/ merged";
    in_groups(&share.server, before);
    let mut mount = Mount::new(&scratch, &share.path, "transfers=4");
    mount.cache_all();
    mount.run(&["disconnect"]);
    in_groups(&mount.path, mine);
    in_groups(&share.server, theirs);
    in_groups(&model, &[before, mine, theirs].join("\n"));
    let (old, new) = (tree(&share.server), tree(&model));
    let changes_left = || {
        let now: BTreeMap<_, _> = new
            .keys()
            .map(|name| (name, fs::read(share.server.join(name)).ok()))
            .collect();
        for (name, content) in now
            .iter()
            .filter(|(name, _)| name.ends_with("edited") || name.ends_with("merged"))
        {
            assert!(
                *content == old[*name] || *content == new[*name],
                "{name:?} is neither old nor new"
            );
        }
        now.iter()
            .filter(|(name, content)| !name.ends_with("link") && **content != new[**name])
            .count()
    };

    share.link().slow_down(Duration::from_millis(2), 8 << 20);
    let (mut left, mut strikes) = (changes_left(), 0);
    let mut random = fastrand::Rng::with_seed(1);
    while left > 0 {
        let mut reconnect = mount.command(&["reconnect"]);
        let mut asking = reconnect
            .stdout(std::process::Stdio::null())
            .stderr(std::process::Stdio::null())
            .start();
        until("the replay moves on", || {
            changes_left() < left || asking.0.try_wait().unwrap().is_some()
        });
        // Spreads the strikes over the calls of a step.
        std::thread::sleep(Duration::from_millis(random.u64(..20)));
        strike(&mut mount);
        (left, strikes) = (changes_left(), strikes + 1);
        assert!(
            strikes < 40 * GROUPS,
            "the replay is stuck: {}",
            mount.run(&["status"])
        );
    }
    assert!(strikes > 3, "only {strikes} strikes hit the replay");
    until("the share is reached", || {
        mount.command(&["sync"]).fed("").code != Some(3)
    });
    mount.run(&["sync"]);
    assert_same(&share.server, &model);
    assert_same(&mount.path, &model);
}

#[test]
fn the_daemon_is_killed_throughout_a_replay() {
    replay_under(|mount| {
        mount.kill();
        mount.start();
    });
}

#[test]
fn the_worker_is_killed_throughout_a_replay() {
    replay_under(|mount| _ = mount.kill_workers());
}

#[test]
fn what_returned_survives_a_kill_with_no_share() {
    let scratch = Scratch::new();
    let share = DiskShare::new(&scratch);
    sh(&share.server, "echo 1 | tee moved removed");
    let mut mount = Mount::new(&scratch, &share.path, "");
    mount.cache_all();
    share.unplug();
    sh(&mount.path, "mkdir d; mv moved d; rm removed");
    let mut open = File::create(mount.join("open")).unwrap();
    open.write_all(b"never closed\n").unwrap();
    mount.kill();
    mount.start();
    assert_eq!(
        sh(&mount.path, "ls; cat open d/moved"),
        "d\nopen\nnever closed\n1\n"
    );
    share.plug();
    mount.run(&["sync"]);
    assert_same(&mount.path, &share.server);
}

/// Goes on from a copy of the disk's image, which lacks whatever was only in memory.
fn lose_power(scratch: &Scratch, mut mount: Mount, share: &Path) -> Mount {
    kill(mount.pid(), Signal::SIGSTOP).unwrap();
    waitpid(mount.pid(), Some(WaitPidFlag::WUNTRACED)).unwrap();
    sh(&scratch.path(""), "cp disk.img after.img");
    mount.kill();
    scratch.mount_image("after", "ext4");
    Mount::by(0, scratch, share, "after/work", "")
}

#[test]
fn what_was_fsynced_survives_power_loss_and_still_merges() {
    let scratch = Scratch::new();
    let share = scratch.dir("share");
    put(share.join("d/text"), lines(&[]));
    sh(&share, "echo 1 | tee moved removed saved");
    scratch.disk("disk", "ext4", "64M");
    let mount = Mount::by(0, &scratch, &share, "disk/work", "");
    mount.cache_all();
    mount.run(&["disconnect"]);
    put(mount.join("d/text"), lines(&[(1, "mine")]));
    sh(
        &mount.path,
        "mkdir -p e/f; echo new > e/f/new; echo 2 > tmp; sync d/text e/f/new tmp",
    );
    sh(
        &mount.path,
        "mv tmp saved; mv moved e; rm removed; sync . e",
    );
    put(share.join("d/text"), lines(&[(30, "theirs")]));

    let mount = lose_power(&scratch, mount, &share);
    mount.run(&["reconnect"]);
    assert_eq!(
        read(share.join("d/text")),
        lines(&[(1, "mine"), (30, "theirs")])
    );
    assert_eq!(
        sh(&share, "ls; cat e/f/new e/moved saved"),
        "d\ne\nsaved\nnew\n1\n2\n"
    );
    assert_same(&mount.path, &share);
}

#[test]
fn what_power_loss_tore_is_never_sent_or_taken_for_the_shares() {
    let scratch = Scratch::new();
    let share = scratch.dir("share");
    let content = |seed| noise(seed, 200_000);
    (0..6).for_each(|seed| put(share.join(format!("fetched-{seed}")), content(seed)));
    put(share.join("edited"), content(10));
    scratch.disk("disk", "ext4", "64M");
    let mount = Mount::by(0, &scratch, &share, "disk/work", "");
    mount.cache_all();
    mount.run(&["disconnect"]);
    put(mount.join("edited"), content(11));
    put(mount.join("new"), content(12));
    // The log and the names become durable, and the other files' data does not.
    sh(&mount.path, "echo 1 > synced; sync synced");

    let mount = lose_power(&scratch, mount, &share);
    let outcome = mount.command(&["reconnect"]).fed("");
    assert!(matches!(outcome.code, Some(0 | 4)), "{outcome:?}");
    let sent = |name| fs::read(share.join(name)).ok();
    assert!([Some(content(10)), Some(content(11))].contains(&sent("edited")));
    assert!([None, Some(content(12))].contains(&sent("new")));
    for path in mount.paths("problems") {
        assert!(
            ["edited", "new"].contains(&&*path),
            "{}",
            mount.run(&["problems"])
        );
        mount.run(&["skip", &path]);
    }
    mount.run(&["sync"]);
    assert_eq!(read(share.join("synced")), "1\n");
    for name in ["edited".into()]
        .into_iter()
        .chain((0..6).map(|seed| format!("fetched-{seed}")))
    {
        assert!(
            fs::read(mount.join(&name)).unwrap() == fs::read(share.join(&name)).unwrap(),
            "{name}"
        );
    }
    assert!(
        (0..6)
            .all(|seed| fs::read(share.join(format!("fetched-{seed}"))).unwrap() == content(seed))
    );
}

#[test]
fn a_large_fetch_and_synchronous_writes_survive_power_loss() {
    use std::os::unix::fs::{FileExt, OpenOptionsExt};
    let scratch = Scratch::new();
    let share = scratch.dir("share");
    let (opened, mut written) = (noise(1, 6 << 20), noise(2, 2 << 20));
    put(share.join("opened"), &opened);
    put(share.join("written"), &written);
    sh(&share, "touch -d 2020-01-01 opened written");
    scratch.disk("disk", "ext4", "128M");
    let mount = Mount::by(0, &scratch, &share, "disk/work", "");
    mount.run(&["pin", "written"]);
    assert!(fs::read(mount.join("opened")).unwrap() == opened);
    until("it is whole", || {
        mount.json(&["ls", "opened"])[0]["state"] == "cached"
    });
    mount.run(&["disconnect"]);
    let _appender = fs::File::options()
        .append(true)
        .open(mount.join("opened"))
        .unwrap();
    let _reader = fs::File::open(mount.join("written")).unwrap();
    let writer = fs::File::options()
        .write(true)
        .custom_flags(libc::O_DSYNC)
        .open(mount.join("written"))
        .unwrap();
    writer.write_all_at(b"new", 0).unwrap();
    written[..3].copy_from_slice(b"new");

    lose_power(&scratch, mount, &share).run(&["reconnect"]);
    assert!(
        fs::read(share.join("opened")).unwrap() == opened
            && fs::read(share.join("written")).unwrap() == written
    );
}
