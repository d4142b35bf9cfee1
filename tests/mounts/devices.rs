//! Carriers, peers and grafts between real mounts.

use std::fs;
use std::path::Path;

use crate::rig::*;

fn device(scratch: &Scratch, share: &Path, name: &str, options: &str) -> Mount {
    Mount::by(0, scratch, share, name, &format!("device={name},{options}"))
}

/// Two devices that have cached the share and left it.
fn travellers(scratch: &Scratch, share: &Path, options: &str) -> [Mount; 2] {
    ["ann", "bob"].map(|name| {
        let mount = device(scratch, share, name, options);
        mount.cache_all();
        mount.run(&["disconnect"]);
        mount
    })
}

fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}

#[test]
fn work_travels_on_exfat_and_reaches_the_share_once() {
    let scratch = Scratch::new();
    let (share, stick) = (scratch.dir("share"), scratch.disk("stick", "exfat", "32M"));
    put(share.join("both"), lines(&[]));
    sh(&share, "mkdir dir; echo old | tee removed dir/a");
    let ([ann, bob], stick) = (travellers(&scratch, &share, ""), text(&stick));
    put(ann.join("both"), lines(&[(1, "ann")]));
    put(bob.join("both"), lines(&[(30, "bob")]));
    put(bob.join("what?"), noise(1, 3 << 20));
    sh(
        &ann.path,
        "rm removed; mv dir moved; ln -s both link; echo lower > a; echo upper > A",
    );
    std::thread::scope(|scope| {
        for mount in [&ann, &bob] {
            scope.spawn(move || mount.run(&["push", stick]));
        }
    });

    let fingerprint = ann.json(&["devices"])[0]["fingerprint"]
        .as_str()
        .unwrap()
        .to_owned();
    bob.command(&["pull", stick])
        .refuses(1, &format!("ann (fingerprint {fingerprint})"));
    assert!(bob.join("removed").exists());
    for mount in [&ann, &bob] {
        assert_eq!(mount.json(&["pull", "--trust", stick])["merged"], 1);
    }
    assert_same(&ann.path, &bob.path);
    for mount in [&bob, &ann] {
        mount.run(&["reconnect"]);
        assert_same(&mount.path, &share);
    }
    assert_eq!(names(&share).join(" "), "A a both link moved what?");
    assert_eq!(read(share.join("both")), lines(&[(1, "ann"), (30, "bob")]));
    bob.run(&["devices", "--drop", "ann"]);
    bob.command(&["pull", stick]).refuses(1, "--trust");
}

#[test]
fn a_carrier_that_hangs_holds_up_nothing_else() {
    let scratch = Scratch::new();
    let (share, far, stick) = (
        scratch.dir("disk"),
        SshShare::new(&scratch),
        scratch.dir("stick"),
    );
    let mut mount = device(
        &scratch,
        &share,
        "ann",
        &format!("timeout=2,peer={}", text(&far.path)),
    );
    mount.cache_all();
    mount.run(&["disconnect"]);
    put(mount.join("a"), "1");
    until("the peer has a pack", || {
        far.server.join("stashfs-carrier").exists()
    });
    far.link().set_hung(true);
    std::thread::scope(|scope| {
        for command in ["push", "pull"] {
            let mut command = mount.command(&[command, text(&far.path)]);
            scope.spawn(move || command.refuses(3, "out of reach"));
        }
        put(mount.join("a"), "2");
        mount.run(&["push", text(&stick)]);
        mount.run(&["reconnect"]);
    });
    assert_eq!(read(share.join("a")), "2");
    mount.stop();
}

#[test]
fn a_carrier_is_an_existing_directory_outside_the_mount() {
    let scratch = Scratch::new();
    let mount = Mount::new(&scratch, &scratch.dir("share"), "");
    put(mount.join("dir/a"), "1");
    mount
        .command(&["push", text(&mount.join("dir"))])
        .refuses(1, "inside");
    std::os::unix::fs::symlink(mount.join("dir"), scratch.path("link")).unwrap();
    mount
        .command(&["push", text(&scratch.path("link"))])
        .refuses(1, "inside");
    mount
        .command(&["push", text(&scratch.path("missing"))])
        .refuses(1, "missing");
    assert_eq!(
        (names(mount.join("dir")), scratch.path("missing").exists()),
        (vec!["a".to_owned()], false)
    );
}

#[test]
fn peers_exchange_once_the_carrier_is_there() {
    let scratch = Scratch::new();
    let (share, first, stick) = (
        scratch.dir("share"),
        scratch.dir("first"),
        scratch.path("stick"),
    );
    let [ann, bob] = travellers(&scratch, &share, &format!("peer={}", text(&stick)));
    for words in [
        &["push", text(&first)][..],
        &["pull", "--trust", text(&first)],
    ] {
        ann.run(words);
        bob.run(words);
    }
    put(ann.join("a"), "from ann");
    put(bob.join("b"), "from bob");
    fs::create_dir(&stick).unwrap();
    until("both have both", || {
        bob.join("a").exists() && ann.join("b").exists()
    });
    assert_eq!(
        (read(bob.join("a")), read(ann.join("b"))),
        ("from ann".into(), "from bob".into())
    );
    assert!(names(&share).is_empty());
}

#[test]
fn repair_mends_history_from_the_peer() {
    let scratch = Scratch::new();
    let stick = scratch.dir("stick");
    let mut mount = device(
        &scratch,
        &scratch.dir("share"),
        "ann",
        &format!("peer={}", text(&stick)),
    );
    for content in ["first", "second"] {
        put(mount.join("a"), content);
        // A file that is sent within a tick of its mtime is not vouched for until it is read again.
        sh(&mount.path, "touch -d '1 hour ago' a");
        mount.run(&["sync"]);
        mount.run(&["push", "--full", text(&stick)]);
    }
    mount.run(&["gc"]);
    mount.stop();
    sh(
        &mount.path,
        "sqlite3 .stashfs/history.db \"UPDATE chunks SET data = CAST('fir5t' AS BLOB) WHERE size = 5\"",
    );
    mount.start();
    assert!(mount.command(&["check"]).exits(1).out.contains("damaged"));
    assert!(mount.run(&["check", "--repair"]).contains("repaired"));
    mount.run(&["check"]);
}

#[test]
fn a_graft_keeps_history_and_merges_on_the_way_back() {
    let scratch = Scratch::new();
    let [home, office] = ["home", "office"]
        .map(|name| device(&scratch, &scratch.dir(&format!("{name}-share")), name, ""));
    let (original, copy, temporary) = (
        home.join("project"),
        office.join("copy"),
        scratch.dir("temporary"),
    );
    let graft = |from: &Path, to: &Path| {
        command(STASHFS)
            .env("TMPDIR", &temporary)
            .arg("graft")
            .args([from, to])
            .exits(0);
    };
    for content in ["draft".into(), lines(&[])] {
        put(original.join("text"), content);
        home.run(&["sync"]);
    }
    graft(&original, &copy);
    assert_eq!(
        office.json(&["log", "copy/text"]).as_array().unwrap().len(),
        2
    );
    put(original.join("text"), lines(&[(1, "home")]));
    put(copy.join("text"), lines(&[(30, "office")]));
    graft(&copy, &original);
    graft(&original, &copy);
    office.run(&["sync"]);
    assert_eq!(
        read(scratch.path("office-share/copy/text")),
        lines(&[(1, "home"), (30, "office")])
    );
    assert_same(&original, &copy);
    assert!(names(&temporary).is_empty());
}
