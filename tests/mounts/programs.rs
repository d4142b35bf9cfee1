//! Real programs at work in a mount.

use std::fs;

use crate::rig::*;

/// Makes `source`, a tree with links, modes, times and a hole.
const SOURCE: &str = "mkdir -p source/d/e source/empty source/closed; cd source
    for n in $(seq 40); do seq $n > d/$n; done; echo x > closed/x; truncate -s 5M d/e/sparse
    ln d/1 d/e/hard; ln -s ../2 d/e/soft; chmod 755 d/3; chmod 400 d/4; chown 12:34 d/5; chmod 555 closed
    find . -type f -exec touch -d '2020-02-02 02:02:02' {} +";

const DESCRIBE: &str = r"find . -mindepth 1 \( -type f -printf '%p %m %U:%G %s %n %T@\n' -o -printf '%p %y %m %l\n' \) | sort";

#[test]
fn tar_unpacks_a_tree_that_reaches_the_share_whole() {
    let scratch = Scratch::new();
    let (share, source) = (scratch.dir("share"), scratch.path("source"));
    sh(&scratch.path(""), SOURCE);
    let mount = Mount::new(&scratch, &share, "");
    sh(
        &mount.path,
        "tar -C ../source -cf ../tar .; tar -xpf ../tar; tar -df ../tar",
    );
    mount.run(&["sync"]);
    for root in [&mount.path, &share] {
        assert_eq!(sh(root, DESCRIBE), sh(&source, DESCRIBE));
        assert_same(root, &source);
    }
}

#[test]
fn rsync_finds_nothing_left_to_do() {
    let scratch = Scratch::new();
    let share = SshShare::new(&scratch);
    sh(&scratch.path(""), SOURCE);
    let mut mount = Mount::new(&scratch, &share.path, "");
    for change in [
        "true",
        "rm -r d/e d/7; echo more >> d/8; mv d/9 nine; mkdir d/7",
    ] {
        sh(&scratch.path("source"), change);
        sh(&mount.path, "rsync -aH --delete ../source/ .");
        mount.run(&["sync"]);
        mount.stop();
        mount.start();
        assert_eq!(sh(&mount.path, "rsync -aHOJi --delete ../source/ ."), "");
        assert_same(&share.server, &scratch.path("source"));
    }
}

#[test]
fn git_commits_offline_and_the_servers_repository_is_sound() {
    let scratch = Scratch::new();
    let mut share = SshShare::new(&scratch);
    let git = |dir, script: &str| {
        sh(
            dir,
            &format!(
                r#"git() {{ command git -c user.name=A -c user.email=a@example.org "$@"; }}; {script}"#
            ),
        )
    };
    let server = share.server.clone();
    git(
        &server,
        "git init -q; mkdir src; for n in $(seq 20); do seq $n > src/$n; done; git add .; git commit -qm one",
    );
    let mount = Mount::new(&scratch, &share.path, "");
    mount.cache_all();
    share.unplug();
    git(
        &mount.path,
        "git checkout -qb side; git mv src lib; echo more >> lib/1; git commit -qam two
         git checkout -q -; echo new > new; git add new; git commit -qm three; git merge -q --no-edit side; git gc -q",
    );
    put(server.join("notes"), "theirs");
    share.plug();
    mount.run(&["sync"]);
    assert_same(&mount.path, &server);
    assert_eq!(
        git(
            &server,
            "git fsck --strict; git rev-list --count HEAD; git status -s"
        ),
        "4\n?? notes\n"
    );
}

#[test]
fn sqlite_in_wal_mode_takes_two_writers() {
    let scratch = Scratch::new();
    let share = scratch.dir("share");
    sh(
        &share,
        "sqlite3 db 'pragma journal_mode=wal; create table t(x)'",
    );
    let mount = Mount::new(&scratch, &share, "delay=0");
    let inserts = "insert into t values (randomblob(3000));\n".repeat(100);
    fs::write(scratch.path("script"), format!(".timeout 40000\n{inserts}")).unwrap();
    let mut writers =
        [(); 2].map(|()| shell(&mount.path, "exec sqlite3 -bail db < ../script").start());
    mount.run(&["sync"]);
    assert_eq!(writers.each_mut().map(|writer| writer.wait()), [Some(0); 2]);
    mount.run(&["sync"]);
    assert_same(&mount.path, &share);
    assert_eq!(
        sh(
            &share,
            "sqlite3 db 'pragma integrity_check; select count(*) from t'"
        ),
        "ok\n200\n"
    );
}
