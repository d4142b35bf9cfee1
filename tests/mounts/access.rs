//! Nobody gains or loses access: a save leaves a file open to the same people as on the bare share.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::rig::*;

const COLLEAGUE: u32 = 1234;

fn by(user: u32, dir: &Path, script: &str) -> Command {
    let mut command = shell(dir, script);
    command.uid(user).gid(user);
    command
}

/// A share that `nobody` owns, prepared by root, and a mount that only `nobody` can use.
fn a_users_mount(scratch: &Scratch, prepare: &str) -> (PathBuf, Mount) {
    scratch.fuse_device("666");
    let share = scratch.dir("share");
    sh(
        &scratch.path(""),
        "mkdir work; chown 65534:65534 share work",
    );
    sh(&share, prepare);
    let mount = Mount::by(NOBODY, scratch, &share, "work", "");
    (share, mount)
}

/// Owner, group and the whole ACL.
fn access_to(dir: &Path, name: &str) -> String {
    sh(dir, &format!("getfacl -n {name} | sed 1d"))
}

#[test]
fn each_way_of_writing_leaves_what_it_leaves_on_the_bare_share() {
    let files = [
        "chown 1234:65534 $f; chmod 660 $f",
        "chown 65534:65534 $f; chmod 600 $f; setfacl -m u:1234:rw $f",
        "chown 65534:65534 $f; setfacl -b $f; chmod 640 $f",
        "rm $f",
    ];
    let saves = [
        "echo new > $f",
        "echo more >> $f",
        "echo new > $f.tmp; mv -f $f.tmp $f",
        "rm -f $f; mkdir $f",
    ];
    let scratch = Scratch::new();
    let mut prepare = String::from("setfacl -d -m u:4321:rwx,g::rwx,o::- .\n");
    for (at, file) in files.iter().enumerate() {
        for way in 0..saves.len() {
            prepare +=
                &format!("for f in bare{at}{way} ours{at}{way}; do echo old > $f; {file}; done\n");
        }
    }
    let (share, mount) = a_users_mount(&scratch, &prepare);
    for (way, save) in saves.iter().enumerate() {
        for at in 0..files.len() {
            by(
                NOBODY,
                &share,
                &format!("umask 022; f=bare{at}{way}; {save}"),
            )
            .exits(0);
            by(
                NOBODY,
                &mount.path,
                &format!("umask 022; f=ours{at}{way}; {save}"),
            )
            .exits(0);
        }
    }
    mount.run(&["sync"]);
    for (way, save) in saves.iter().enumerate() {
        for (at, file) in files.iter().enumerate() {
            let [ours, bare] =
                ["ours", "bare"].map(|side| access_to(&share, &format!("{side}{at}{way}")));
            assert_eq!(ours, bare, "{save} after {file}");
        }
    }
}

#[test]
fn a_backup_is_as_private_as_the_file_was() {
    let scratch = Scratch::new();
    let (share, mount) = a_users_mount(
        &scratch,
        "echo old > a; chown 65534:65534 a; chmod 600 a; setfacl -m u:1234:r a",
    );
    let before = access_to(&share, "a");
    by(
        NOBODY,
        &mount.path,
        "cat a; mv a a.1; echo new > a; chmod --reference a.1 a",
    )
    .exits(0);
    mount.run(&["sync"]);
    assert_eq!(
        [access_to(&share, "a"), access_to(&share, "a.1")],
        [before.clone(), before]
    );
}

#[test]
fn what_the_share_would_refuse_to_write_is_not_replaced() {
    let scratch = Scratch::new();
    let (share, mount) = a_users_mount(
        &scratch,
        "echo old | tee locked unlocked; chown 65534 *; chmod 444 unlocked",
    );
    by(NOBODY, &mount.path, "cat *").exits(0);
    mount.run(&["disconnect"]);
    by(
        NOBODY,
        &mount.path,
        "echo new > locked; chmod 644 unlocked; echo new >> unlocked; chmod 444 unlocked",
    )
    .exits(0);
    sh(&share, "chown 0 locked");
    mount.command(&["reconnect"]).exits(4);
    assert_eq!(mount.paths("problems"), ["locked"]);
    assert_eq!(
        sh(&share, "cat locked unlocked; stat -c %a unlocked; ls -A"),
        "old\nold\nnew\n444\nlocked\nunlocked\n"
    );
}

#[test]
fn an_acl_lets_the_user_into_their_own_mount_as_far_as_into_the_share() {
    let scratch = Scratch::new();
    let prepare = "mkdir d; echo old | tee d/write d/read d/closed; chown -R 1234:1234 d; chmod -R go= d
                   setfacl -m u:65534:rwx d; setfacl -m u:65534:rw d/write; setfacl -m u:65534:r d/read";
    let (share, mount) = a_users_mount(&scratch, prepare);
    let before = access_to(&share, "d/write");
    by(
        NOBODY,
        &mount.path,
        "cat d/read; echo new > d/write; echo new > d/new; ! cat d/closed",
    )
    .exits(0);
    by(NOBODY, &mount.path, "echo new >> d/read").exits(2);
    mount.run(&["sync"]);
    assert_eq!(
        (
            sh(&share, "cat d/write d/new"),
            access_to(&share, "d/write")
        ),
        ("new\nnew\n".into(), before)
    );
}

#[test]
fn another_id_on_an_ssh_server_is_no_obstacle() {
    let scratch = Scratch::new();
    scratch.fuse_device("666");
    let share = SshShare::new(&scratch);
    sh(
        &scratch.path(""),
        "mkdir work server/d; chown 65534 work; echo old > server/d/a; chmod -R go= server/d",
    );
    let mount = Mount::by(NOBODY, &scratch, &share.path, "work", "");
    by(NOBODY, &mount.path, "sed -i s/old/new/ d/a; echo new > d/b").exits(0);
    mount.run(&["sync"]);
    assert_eq!(
        sh(&share.server, "cat d/a d/b; stat -c %a d/a"),
        "new\nnew\n600\n"
    );
}

#[test]
fn an_acl_that_sshfs_cannot_show_survives_a_save() {
    let scratch = Scratch::new();
    let share = SshShare::new(&scratch);
    let prepare = "echo old | tee private public; chmod 600 private; chmod 644 public
                   setfacl -m u:1234:r private; setfacl -m u:1234:rw public";
    sh(&share.server, prepare);
    let before = access_to(&share.server, "private public");
    let mount = Mount::new(&scratch, &share.path, "");
    sh(
        &mount.path,
        "cat private public; echo new | tee private public",
    );
    mount.run(&["sync"]);
    assert_eq!(sh(&share.server, "cat private public"), "new\nnew\n");
    assert_eq!(access_to(&share.server, "private public"), before);
}

#[test]
fn made_up_modes_and_owners_never_reach_the_server() {
    for (options, saves) in [
        (
            "passive,umask=077,uid=0,gid=0",
            &["echo new > a", "sed -i s/^/x/ a"][..],
        ),
        ("passive,uid=0,gid=0", &["echo new > a"]),
    ] {
        let scratch = Scratch::new();
        let share = SshShare::with(&scratch, options);
        sh(
            &share.server,
            "echo old > a; chown 1234:4321 a; chmod 664 a",
        );
        let mount = Mount::new(&scratch, &share.path, "");
        for save in saves {
            sh(&mount.path, save);
            mount.run(&["sync"]);
            assert_eq!(
                sh(&share.server, "stat -c '%a %u %g' a"),
                "664 1234 4321\n",
                "{save} with {options}"
            );
            assert_same(&mount.path, &share.server);
        }
    }
}

#[test]
fn a_conflict_or_a_merge_opens_nothing_to_another_user() {
    let scratch = Scratch::new();
    let share = DiskShare::new(&scratch);
    put(share.server.join("open/merged"), lines(&[]));
    sh(
        &share.server,
        "chmod 777 open; chmod 666 open/merged; mkdir -m 1777 tmp",
    );
    let mount = Mount::new(&scratch, &share.path, "allow_other");
    mount.cache_all();
    mount.run(&["disconnect"]);
    by(
        COLLEAGUE,
        &mount.path,
        "echo mine > tmp/report; sed -i 2s/.*/mine/ open/merged",
    )
    .exits(0);
    sh(
        &share.server,
        "umask 077; echo secret > tmp/report; sed -i 30s/.*/secret/ open/merged; chmod 600 open/merged",
    );
    mount.command(&["reconnect"]).exits(4);
    assert!(read(mount.join("open/merged")).contains("secret"));
    for attempt in [
        "cat tmp/report:theirs",
        "rm -f tmp/report:theirs",
        "cat open/merged",
    ] {
        by(COLLEAGUE, &mount.path, attempt).exits(1);
    }
    assert_eq!(
        sh(&share.server, "stat -c '%a %u' open/merged; cat tmp/report"),
        "600 0\nsecret\n"
    );
}

#[test]
fn a_users_file_is_theirs_however_it_came_to_be_new() {
    let scratch = Scratch::new();
    let share = DiskShare::new(&scratch);
    sh(
        &share.server,
        "mkdir d; echo old | tee d/revived d/saved; chown -R 1234:1234 d",
    );
    let mount = Mount::new(&scratch, &share.path, "allow_other");
    mount.cache_all();
    mount.run(&["disconnect"]);
    let work = "cd d; echo new > t; ln t linked; rm t; echo new > revived; mv saved backup; echo new > saved; mkdir sub";
    by(COLLEAGUE, &mount.path, work).exits(0);
    sh(&share.server, "rm d/revived");
    mount.run(&["reconnect"]);
    assert_eq!(
        sh(&share.server, "ls d; find d ! -user 1234"),
        "backup\nlinked\nrevived\nsaved\nsub\n"
    );
}

#[test]
fn a_colleagues_file_that_is_moved_aside_stays_theirs_and_their_edit_is_not_buried() {
    let scratch = Scratch::new();
    let (share, mount) = a_users_mount(
        &scratch,
        "seq 9 | tee quiet edited; chown 1234:1234 *; chmod 644 *",
    );
    by(NOBODY, &mount.path, "cat *").exits(0);
    mount.run(&["disconnect"]);
    by(
        NOBODY,
        &mount.path,
        "for f in *; do mv $f $f.old; sed s/1/mine/ $f.old > $f; done",
    )
    .exits(0);
    sh(&share, "sed -i s/9/theirs/ edited");
    mount.run(&["reconnect"]);
    assert_eq!(sh(&share, "stat -c %u quiet.old quiet"), "1234\n65534\n");
    assert_eq!(sh(&share, "xargs < edited"), "mine 2 3 4 5 6 7 8 theirs\n");
}

#[test]
fn a_merge_into_a_save_by_rename_is_as_private_as_their_file() {
    let scratch = Scratch::new();
    let (share, mount) = a_users_mount(&scratch, "seq 9 > a; chown 65534:65534 a; chmod 640 a");
    by(NOBODY, &mount.path, "cat a").exits(0);
    mount.run(&["disconnect"]);
    by(
        NOBODY,
        &mount.path,
        "umask 022; sed s/1/mine/ a > new; mv new a",
    )
    .exits(0);
    sh(&share, "sed -i s/9/theirs/ a");
    mount.run(&["reconnect"]);
    assert_eq!(
        sh(&share, "stat -c %a a; xargs < a"),
        "640\nmine 2 3 4 5 6 7 8 theirs\n"
    );
    by(NOBODY, &mount.path, "test $(stat -c %a a) = 640").exits(0);
}

#[test]
fn what_is_moved_under_a_default_acl_stays_as_private_as_it_was_made() {
    let scratch = Scratch::new();
    let (share, mount) = a_users_mount(
        &scratch,
        "mkdir team; chown 65534 team; setfacl -d -m u:1234:rwx,o::rx team",
    );
    mount.run(&["ls", "team"]);
    mount.run(&["disconnect"]);
    by(
        NOBODY,
        &mount.path,
        "umask 077; echo secret > file; mkdir folder; mv file folder team",
    )
    .exits(0);
    mount.run(&["reconnect"]);
    assert_eq!(sh(&share, "stat -c %a team/file team/folder"), "600\n700\n");
}
