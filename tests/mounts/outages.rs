//! sshfs that hangs, dies and returns.

use std::fs;
use std::os::unix::process::ExitStatusExt;
use std::time::Duration;

use nix::Error;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::rig::*;

/// `cached` has been read, and `uncached` and `unlisted/` only seen.
fn partly_cached(scratch: &Scratch, options: &str) -> (SshShare, Mount) {
    let share = SshShare::new(scratch);
    put(share.server.join("cached"), lines(&[]));
    put(share.server.join("uncached"), "1");
    put(share.server.join("large"), noise(1, 8 << 20));
    put(share.server.join("unlisted/a"), "1");
    let mount = Mount::new(scratch, &share.path, options);
    assert_eq!(names(&mount.path).len(), 4);
    read(mount.join("cached"));
    (share, mount)
}

fn work_through(cut: fn(&mut SshShare), mend: fn(&mut SshShare)) {
    let scratch = Scratch::new();
    let (mut share, mount) = partly_cached(&scratch, "timeout=2s");
    cut(&mut share);
    assert_eq!(read(mount.join("cached")), lines(&[]));
    put(mount.join("cached"), lines(&[(1, "mine")]));
    put(mount.join("new/a"), "mine");
    assert_eq!(errno(fs::read(mount.join("uncached"))), Error::EHOSTDOWN);
    assert_eq!(
        errno(fs::metadata(mount.join("unlisted/a"))),
        Error::EHOSTDOWN
    );
    shell(&mount.path, "ls unlisted").refuses(2, "Host is down");
    assert_eq!(
        (mount.link(), names(&mount.path).len()),
        ("offline".into(), 5)
    );

    put(share.server.join("cached"), lines(&[(30, "theirs")]));
    mend(&mut share);
    until("the work is sent unasked", || {
        mount.json(&["status"])["pending"] == 0
    });
    assert_eq!(
        read(share.server.join("cached")),
        lines(&[(1, "mine"), (30, "theirs")])
    );
    assert_same(&mount.path, &share.server);
}

#[test]
fn work_goes_on_through_a_hang() {
    work_through(
        |share| share.link().set_hung(true),
        |share| share.link().set_hung(false),
    );
}

#[test]
fn work_goes_on_through_the_death_of_sshfs() {
    work_through(SshShare::crash, |share| {
        share.unplug();
        share.plug();
    });
}

#[test]
fn a_bare_mount_point_is_not_an_emptied_share() {
    work_through(SshShare::unplug, |share| {
        assert!(names(&share.path).is_empty());
        share.plug();
    });
}

#[test]
fn cached_work_does_not_wait_for_the_watchdog() {
    let scratch = Scratch::new();
    let (share, mount) = partly_cached(&scratch, "timeout=1h,fresh=1ms");
    share.link().set_hung(true);
    sh(
        &mount.path,
        "ls -l; cat cached; echo more >> cached; mkdir d; mv cached d; sync d/cached; rm uncached; df .",
    );
    share.link().set_hung(false);
    mount.run(&["sync"]);
    assert_eq!(names(&share.server), ["d", "large", "unlisted"]);
}

#[test]
fn a_signal_ends_a_program_that_waits_for_the_share() {
    let scratch = Scratch::new();
    let (share, mount) = partly_cached(&scratch, "timeout=1h,fresh=1h");
    share.link().set_hung(true);
    for signal in [Signal::SIGINT, Signal::SIGKILL] {
        for script in [
            "cat uncached",
            "cat large",
            "ls unlisted",
            "stat unlisted/a",
            "truncate -s 9 large",
        ] {
            let mut program =
                shell(&mount.path, &format!("exec env --default-signal {script}")).start();
            let pid = program.0.id();
            // A call that is answered also sleeps there, but not at several looks in a row.
            let mut looks = 0;
            until("the program waits", || {
                looks = if read(format!("/proc/{pid}/stat")).contains(") R ") {
                    0
                } else {
                    looks + 1
                };
                looks > 10
            });
            kill(Pid::from_raw(pid as i32), signal).unwrap();
            until(&format!("{signal} ends `{script}`"), || {
                program.0.try_wait().unwrap().is_some()
            });
            assert_eq!(
                program.0.wait().unwrap().signal(),
                Some(signal as i32),
                "{script}"
            );
        }
    }
    share.link().set_hung(false);
    assert_same(&mount.path, &share.server);
}

#[test]
fn an_upload_that_is_cut_off_leaves_the_old_file_and_is_finished_later() {
    let scratch = Scratch::new();
    let (mut share, mount) = partly_cached(&scratch, "delay=0");
    share.link().slow_down(Duration::from_millis(2), 1 << 20);
    put(mount.join("cached"), noise(2, 16 << 20));
    until("a part has arrived", || {
        !sh(&share.server, "find . -name '.stashfs-tmp*' -size +100k").is_empty()
    });
    share.unplug();
    assert_eq!(read(share.server.join("cached")), lines(&[]));
    share.plug();
    mount.run(&["sync"]);
    assert!(fs::read(share.server.join("cached")).unwrap() == noise(2, 16 << 20));
    assert_same(&mount.path, &share.server);
}

#[test]
fn an_idle_share_can_be_unmounted() {
    let scratch = Scratch::new();
    let (share, mount) = partly_cached(&scratch, "");
    put(mount.join("new"), "1");
    mount.cache_all();
    until("the share is let go", || {
        command("umount").arg("-n").arg(&share.path).fed("").code == Some(0)
    });
    mount.command(&["sync"]).exits(3);
}
