//! Several people at work on one share, with real programs.

use std::fs;
use std::time::Duration;

use crate::rig::*;

#[test]
fn an_editor_saves_from_what_it_read_whatever_other_programs_have_read_since() {
    let scratch = Scratch::new();
    let share = DiskShare::new(&scratch);
    put(share.server.join("a"), lines(&[]));
    let mount = Mount::new(&scratch, &share.path, "");
    let buffer = read(mount.join("a"));
    put(share.server.join("a"), lines(&[(30, "theirs")]));
    mount.run(&["sync"]);
    assert!(sh(&mount.path, "cat a").contains("theirs"));
    for mine in ["mine", "mine again"] {
        // Another thread of the same process.
        std::thread::scope(|scope| {
            scope.spawn(|| {
                put(
                    mount.join("a"),
                    buffer.replace("line 3\n", &format!("{mine}\n")),
                )
            });
        });
        mount.run(&["sync"]);
        assert_eq!(
            read(share.server.join("a")),
            lines(&[(3, mine), (30, "theirs")])
        );
    }
}

#[test]
fn laptops_that_return_together_lose_no_edit_and_no_new_file() {
    let scratch = Scratch::new();
    let shares = ["one", "two", "three"].map(|name| SshShare::at(&scratch, name, "passive"));
    let server = &shares[0].server;
    for number in 0..12 {
        put(server.join(format!("f{number}")), lines(&[]));
    }
    let mut mounts = Vec::new();
    for (at, share) in shares.iter().enumerate() {
        let mount = Mount::by(
            0,
            &scratch,
            &share.path,
            &format!("work{at}"),
            &format!("device=d{at},conflict=both"),
        );
        mount.cache_all();
        mount.run(&["disconnect"]);
        sh(
            &mount.path,
            &format!("sed -i '{}s/.*/mine/' f*; echo {at} > new", 10 * at + 1),
        );
        share.link().slow_down(Duration::from_millis(5), 10 << 20);
        mounts.push(mount);
    }
    let returning: Vec<_> = mounts
        .iter()
        .map(|mount| mount.command(&["reconnect"]).start())
        .collect();
    for mut command in returning {
        assert_eq!(command.wait(), Some(0));
    }
    for number in 0..12 {
        assert_eq!(
            read(server.join(format!("f{number}"))),
            lines(&[(0, "mine"), (10, "mine"), (20, "mine")])
        );
    }
    assert_eq!(sh(server, "sort new*; ls -A | wc -l"), "0\n1\n2\n15\n");
}

#[test]
fn a_move_between_volumes_is_a_copy_and_then_a_deletion() {
    let scratch = Scratch::new();
    let share = scratch.dir("share");
    scratch.disk("share/volume", "tmpfs", "16M");
    sh(
        &share,
        "mkdir -p d/sub; echo 1 | tee cached uncached d/a d/sub/b; chmod 640 uncached; ln -s a d/link",
    );
    let mount = Mount::new(&scratch, &share, "");
    sh(&mount.path, "cat cached; mv cached uncached d volume");
    mount.run(&["sync"]);
    assert_eq!(
        sh(
            &share,
            "ls -A; cd volume; cat cached uncached d/link d/sub/b; stat -c %a uncached"
        ),
        "volume\n1\n1\n1\n1\n640\n"
    );
    assert_same(&mount.path, &share);
}

#[test]
fn replacing_one_hard_link_and_editing_the_other_is_no_conflict() {
    let scratch = Scratch::new();
    let share = scratch.dir("share");
    sh(&share, "echo old > a; ln a b");
    let mount = Mount::new(&scratch, &share, "");
    mount.cache_all();
    mount.run(&["disconnect"]);
    put(mount.join("t"), noise(1, 1000));
    sh(&mount.path, "mv t b; echo new > a");
    mount.run(&["reconnect"]);
    assert!(
        read(share.join("a")) == "new\n" && fs::read(share.join("b")).unwrap() == noise(1, 1000)
    );
}
