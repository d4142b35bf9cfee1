//! Starting and stopping: refusals, signals, fstab, other users, and a share that hangs.

use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, chown, symlink};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::rig::*;

fn mount(share: &Path, dir: &Path) -> Command {
    let mut command = command(STASHFS);
    command.arg("mount").arg(share).arg(dir);
    command
}

fn unmount(dir: &Path) -> Command {
    let mut command = command(STASHFS);
    command.arg("unmount").arg(dir);
    command
}

pub fn as_nobody(program: impl AsRef<std::ffi::OsStr>) -> Command {
    let mut command = command(program);
    command.uid(NOBODY).gid(NOBODY);
    command
}

pub fn give_to_nobody(paths: &[&Path]) {
    for path in paths.iter() {
        chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
    }
}

#[test]
fn mount_returns_when_commands_work_and_unmount_when_it_can_be_repeated() {
    let scratch = Scratch::new();
    let (share, work) = (scratch.dir("a, share"), scratch.dir("my work"));
    for _ in 0..3 {
        mount(&share, &work).exits(0);
        let line = mount_line(&work).unwrap();
        assert!(
            line.contains("nosuid,nodev") && line.contains("default_permissions"),
            "{line}"
        );
        assert!(
            line.contains(&format!(
                " - fuse.stashfs {}",
                scratch.path("a,\\040share").display()
            )),
            "{line}"
        );
        command(STASHFS).arg("status").env_clear().exits(0);
        mount(&share, &work).refuses(1, "already mounted");
        unmount(".".as_ref()).current_dir(&work).exits(0);
        assert!(!is_mounted(&work));
    }
    unmount(&work).refuses(1, "no stashfs is mounted");
    command(STASHFS)
        .arg("status")
        .refuses(1, "no stashfs mount");
}

#[test]
fn every_refusal_is_one_message_and_changes_nothing() {
    let scratch = Scratch::new();
    let (share, work, inner) = (
        scratch.dir("share"),
        scratch.dir("work"),
        scratch.dir("share/inner"),
    );
    put(work.join("file"), "1");
    symlink(&work, scratch.path("link")).unwrap();
    scratch.prop(&["--bind", share.to_str().unwrap()], &scratch.dir("bound"));
    let before = tree(&scratch.path(""));

    mount(&share, &scratch.path("missing")).refuses(1, "no such directory");
    mount(&share, &work.join("file")).refuses(1, "not a directory");
    for (share, dir) in [
        (&share, &share),
        (&share, &inner),
        (&inner, &share),
        (&scratch.path("bound"), &inner),
    ] {
        mount(share, dir).refuses(2, "overlap");
    }
    mount(&scratch.path("link/not-yet"), &work).refuses(2, "overlap");
    mount(&share, &work)
        .args(["-o", "colour=red"])
        .refuses(2, "colour");
    mount(&share, &work)
        .args(["-o", "fresh=soon"])
        .refuses(2, "fresh");
    mount(&share, &work)
        .args(["-o", "setuid=nobody"])
        .refuses(1, "Permission denied");
    let without_device = r#"mount -n -t tmpfs none /dev && exec "$0" mount -f "$@""#;
    command("unshare")
        .args(["-m", "sh", "-c", without_device, STASHFS])
        .args([&share, &work])
        .refuses(1, "/dev/fuse");

    assert_eq!(tree(&scratch.path("")), before);
}

#[test]
fn a_link_on_the_share_cannot_lead_into_dir() {
    let scratch = Scratch::new();
    let (share, work) = (SshShare::new(&scratch), scratch.dir("work"));
    // Recent versions of sshfs hide links that leave the share, so DIR is brought into it.
    scratch.dir("server/inner");
    scratch.prop(
        &["--bind", work.to_str().unwrap()],
        &share.path.join("inner"),
    );
    symlink("inner", share.server.join("link")).unwrap();
    // The look at the share is brief, so a loaded machine can miss it once.
    until("the mount is refused", || {
        let output = mount(&share.path.join("link"), &work).fed("");
        unmount(&work).fed("");
        output.code == Some(2) && output.err.contains("overlap")
    });
}

#[test]
fn a_busy_mount_refuses_unmount_but_not_a_signal() {
    let scratch = Scratch::new();
    let mut mount = Mount::new(&scratch, &scratch.dir("share"), "");
    for signal in [Signal::SIGTERM, Signal::SIGINT] {
        let _held = File::open(&mount.path).unwrap();
        unmount(&mount.path).refuses(1, "busy");
        mount.run(&["status"]);
        assert_eq!(mount.signal(signal), Some(0));
        assert!(!is_mounted(&mount.path));
        mount.start();
    }
    command("umount").arg(&mount.path).exits(0);
    assert_eq!(mount.wait(), Some(0));
}

#[test]
fn a_dead_mount_is_explained_and_cleared() {
    let scratch = Scratch::new();
    let mut mount = Mount::new(&scratch, &scratch.dir("share"), "");
    mount.signal(Signal::SIGKILL);
    mount.command(&["status"]).refuses(1, "stashfs unmount");
    mount.start();
    mount.run(&["status"]);
    let _held = File::open(&mount.path).unwrap();
    mount.signal(Signal::SIGKILL);
    unmount(&mount.path).exits(0);
    assert!(!is_mounted(&mount.path));
}

#[test]
fn unsent_work_is_announced_kept_and_can_be_rescued() {
    let scratch = Scratch::new();
    let share = DiskShare::new(&scratch);
    let mut mount = Mount::new(&scratch, &share.path, "");
    mount.run(&["sync"]);
    fs::read_dir(&mount.path).unwrap().for_each(drop);
    share.unplug();
    put(mount.join("d/new"), "mine");
    let rescue = |out| {
        command(STASHFS)
            .arg("rescue")
            .arg(scratch.path("work"))
            .arg(scratch.path(out))
            .fed("")
    };
    assert!(rescue("early").err.contains("is mounted"));
    assert!(mount.stop().contains("Not on the share yet"));
    assert!(rescue("out").out.contains("d/new"));
    assert_eq!(read(scratch.path("out/d/new")), "mine");

    share.plug();
    mount.start();
    mount.run(&["sync"]);
    assert_eq!(read(share.server.join("d/new")), "mine");
    assert_eq!(mount.stop(), "");
}

#[test]
fn starting_and_stopping_do_not_wait_for_a_hung_share() {
    let scratch = Scratch::new();
    let share = SshShare::new(&scratch);
    put(share.server.join("below/a"), "1");
    share.link().set_hung(true);
    let mut mount = Mount::new(&scratch, &share.path.join("below"), "timeout=1h");
    mount.command(&["sync", "--timeout", "200ms"]).exits(3);
    mount.stop();
    mount.start();
    mount.kill();
    mount.start();
    assert_eq!(mount.signal(Signal::SIGTERM), Some(0));
}

#[test]
fn work_arrives_over_a_link_that_dies_and_returns_slow() {
    let scratch = Scratch::new();
    let mut share = SshShare::new(&scratch);
    put(share.server.join("a"), "1");
    let mount = Mount::new(&scratch, &share.path, "");
    assert_eq!(tree(&mount.path), tree(&share.server));
    share.crash();
    put(mount.join("b"), vec![7; 1 << 20]);
    mount.command(&["sync"]).exits(3);
    share.unplug();
    share.plug();
    share.link().slow_down(Duration::from_millis(20), 2 << 20);
    mount.run(&["reconnect"]);
    assert!(tree(&mount.path) == tree(&share.server) && share.server.join("b").exists());
}

#[test]
fn mount_all_takes_both_types_once_and_before_the_share_is_there() {
    let scratch = Scratch::new();
    let (sbin, plain, fuse) = (
        scratch.dir("sbin"),
        scratch.dir("plain"),
        scratch.dir("fuse"),
    );
    for name in ["mount.stashfs", "stashfs"] {
        symlink(STASHFS, sbin.join(name)).unwrap();
    }
    let layers = format!("lowerdir={}:/sbin", sbin.display());
    scratch.prop(
        &["-t", "overlay", "helpers", "-o", &layers],
        "/sbin".as_ref(),
    );
    let entry = |label, dir: &Path, kind| {
        format!(
            "{label} {} {kind} remote={},nofail,_netdev,x-note 0 0\n",
            dir.display(),
            scratch.path("late").display()
        )
    };
    put(
        scratch.path("fstab"),
        entry("one", &plain, "stashfs") + &entry("two", &fuse, "fuse.stashfs"),
    );
    let mount_all = |flags| {
        command("/bin/mount")
            .env_clear()
            .args([flags, "-T"])
            .arg(scratch.path("fstab"))
            .exits(0)
    };

    command("/sbin/mount.stashfs")
        .arg("one")
        .arg(&plain)
        .args(["-sfnv", "-o", "remote=/late,odd"])
        .exits(0);
    command("/sbin/mount.stashfs")
        .arg("one")
        .arg(&plain)
        .refuses(2, "remote=");
    assert!(!is_mounted(&plain));
    mount_all("-an");
    mount_all("-an");
    command(STASHFS).arg("status").refuses(2, "several mounts");
    for (label, dir) in [("one", plain), ("two", fuse)] {
        assert!(
            mount_line(&dir)
                .unwrap()
                .contains(&format!(" - fuse.stashfs {label} "))
        );
        unmount(&dir).exits(0);
        assert!(!is_mounted(&dir));
    }
}

#[test]
fn setuid_gives_up_root_for_good_and_still_stops() {
    let scratch = Scratch::new();
    scratch.fuse_device("600");
    let (share, work) = (scratch.dir("share"), scratch.dir("work"));
    give_to_nobody(&[&share, &work]);
    let mut mount = Mount::new(&scratch, &share, "setuid=nobody");
    as_nobody(scratch.public_program()).arg("status").exits(0);
    assert!(
        mount_line(&work)
            .unwrap()
            .contains(&format!("user_id={NOBODY},"))
    );
    let status = read(format!("/proc/{}/status", mount.pid()));
    assert!(
        status.contains(&format!("Uid:{}", format!("\t{NOBODY}").repeat(4))),
        "{status}"
    );
    assert!(status.contains("CapPrm:\t0000000000000000"), "{status}");
    mount.stop();
    mount.start();
    assert_eq!(mount.signal(Signal::SIGTERM), Some(0));
    assert!(!is_mounted(&work));
    mount.start();
    as_nobody("sh")
        .args(["-c", r#"echo mine > "$0""#])
        .arg(work.join("a"))
        .exits(0);
    mount.run(&["sync"]);
    mount.stop();
    assert_eq!(share.join("a").metadata().unwrap().uid(), NOBODY);
    assert!(
        tree(&work)
            .keys()
            .all(|name| work.join(name).metadata().unwrap().uid() == NOBODY)
    );
}

#[test]
fn setuid_takes_a_number_that_no_user_database_knows() {
    let scratch = Scratch::new();
    let share = scratch.dir("share");
    sh(&scratch.path(""), "mkdir work; chown 54321:4321 share work");
    let mount = Mount::new(&scratch, &share, "setuid=54321");
    shell(&mount.path, "echo mine > a")
        .uid(54321)
        .gid(4321)
        .exits(0);
    mount.run(&["sync"]);
    assert_eq!(sh(&share, "stat -c '%u %g' a"), "54321 4321\n");
}

#[test]
fn the_generic_options_of_mount_take_effect() {
    let scratch = Scratch::new();
    let share = scratch.dir("share");
    sh(&share, "echo text > file; ln -s file link");
    let mount = Mount::new(&scratch, &share, "nosymfollow,dirsync,uhelper=udisks2");
    assert_eq!(
        sh(&mount.path, "readlink link; ! cat link; mkdir d; cat file"),
        "file\ntext\n"
    );
    assert!(mount_line(&mount.path).unwrap().contains("dirsync"));
}

#[test]
fn the_helper_mounts_in_the_namespace_that_it_is_given() {
    let scratch = Scratch::new();
    let (share, work, helper) = (
        scratch.dir("share"),
        scratch.dir("work"),
        scratch.path("mount.stashfs"),
    );
    put(share.join("a"), "text");
    symlink(STASHFS, &helper).unwrap();
    let other = shell(
        &scratch.path(""),
        "exec unshare -m sh -c 'touch ready; exec sleep 60'",
    )
    .start();
    until("the namespace is there", || scratch.path("ready").exists());
    let pid = other.0.id().to_string();
    command(&helper)
        .args([&share, &work])
        .args(["-N", &pid])
        .exits(0);
    let inside = || {
        let mut nsenter = command("nsenter");
        nsenter.args(["-m", "-t", &pid]);
        nsenter
    };
    let seen = (
        is_mounted(&work),
        inside().arg("cat").arg(work.join("a")).fed("").out,
    );
    inside().args([STASHFS, "unmount"]).arg(&work).exits(0);
    assert_eq!(seen, (false, "text".into()));
}

#[test]
fn an_ordinary_user_needs_no_root() {
    let scratch = Scratch::new();
    let (share, work) = (scratch.dir(r"a,\share"), scratch.dir("work"));
    give_to_nobody(&[&share, &work]);
    scratch.fuse_device("600");
    as_nobody(scratch.public_program())
        .arg("mount")
        .args([&share, &work])
        .refuses(1, "/dev/fuse");
    assert!(tree(&work).is_empty());

    scratch.fuse_device("666");
    let mut mount = Mount::by(NOBODY, &scratch, &share, "work", "noatime");
    let line = mount_line(&work).unwrap();
    assert!(
        line.contains(" - fuse.stashfs ")
            && line.contains(r"/a,\134share ")
            && line.contains("noatime"),
        "{line}"
    );
    command(STASHFS).arg("-C").arg(&work).arg("status").exits(0);
    assert_eq!(mount.signal(Signal::SIGTERM), Some(0));
    assert!(!is_mounted(&work));
    mount.start();
    mount.signal(Signal::SIGKILL);
    mount.start();
    mount.stop();

    mount.start();
    as_nobody("sh")
        .args(["-c", r#"echo mine > "$0""#])
        .arg(work.join("a"))
        .exits(0);
    mount.run(&["sync"]);
    assert_eq!(read(share.join("a")), "mine\n");
}

#[test]
fn only_the_owner_root_and_the_console_group_give_commands() {
    let scratch = Scratch::new();
    let mount = Mount::new(
        &scratch,
        &scratch.dir("share"),
        "allow_other,console-group=4242",
    );
    let with_groups = |groups: &str, words: &[&str]| {
        let mut command = command("setpriv");
        command.args([
            format!("--reuid={NOBODY}"),
            format!("--regid={NOBODY}"),
            format!("--groups={groups}"),
        ]);
        command
            .arg(scratch.public_program())
            .arg("-C")
            .arg(&mount.path)
            .args(words);
        command
    };
    with_groups("4241", &["status"]).refuses(1, "only from its owner");
    with_groups("4241,4242", &["status"]).exits(0);
    for rule in ["merge=no", "merge=lines", "merge=union"] {
        with_groups("4242", &["rule", "*.x", rule]).exits(0);
    }
    with_groups("4242", &["rule", "*.x", "merge=true"]).refuses(1, "name a program");
    with_groups("4242", &["unmount", "."]).refuses(1, "owner");
}
