//! `add`, `list`, `remove` and `mount DIR`, by a user who is not root.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use serde_json::{Value, json};

use crate::rig::{
    Home, PASSWORD, Run, Scratch, Terminal, is_mounted, lines, names, put, read, until,
};

fn over_ssh(home: &mut Home) -> String {
    home.start_sshd();
    home.trust_sshd();
    format!("sftp://127.0.0.1:2222{}", home.server.display())
}

fn answer(home: &Home, words: &str) -> Value {
    serde_json::from_str(&home.sh(&format!("stashfs --json {words}"))).unwrap()
}

/// Everything in the home directory that is not a folder or ssh's.
fn files(home: &Home) -> String {
    home.sh("find . -name .ssh -prune -o ! -type d -size +0 -print")
}

/// Reads a file of the share, and sends one.
fn check_both_ways(home: &Home, name: &str) {
    home.sh(&format!("echo there >$SERVER/{name}-a"));
    until("the file shows", || {
        home.shell(&format!("grep there team/{name}-a"))
            .fed("")
            .code
            == Some(0)
    });
    home.sh(&format!("echo here >team/{name}-b"));
    until("the file is sent", || {
        std::fs::read(home.server.join(format!("{name}-b"))).is_ok_and(|sent| sent == b"here\n")
    });
}

#[test]
fn a_share_over_ssh_shows_with_no_network_and_comes_back_by_itself() {
    let scratch = Scratch::new();
    let mut home = Home::new(&scratch);
    let address = over_ssh(&mut home);
    home.sh(&format!("printf '{}' >$SERVER/plan", lines(&[])));
    let said = home
        .stashfs(&["add", &address, "--pin", "plan"])
        .exits(0)
        .out;
    assert!(
        said.contains("node_modules") && said.contains("500"),
        "{said}"
    );
    let team = home.path("team");
    assert_eq!(
        read(home.path(".config/gtk-3.0/bookmarks")),
        format!("file://{}\n", team.display())
    );

    home.sh("stashfs unmount team");
    assert_eq!(home.share_mounts(), 0);
    home.kill("sshd");
    let row =
        json!({"dir": team, "address": address, "mounted": false, "link": null, "pending": null});
    assert_eq!(answer(&home, "list"), json!([row]));
    // As a desktop does at login.
    home.sh("gio launch .config/autostart/stashfs-team-*.desktop");
    until("the folder shows", || is_mounted(&team));
    home.sh("sed -i 's/^line 3$/mine/' team/plan; sed -i 's/^line 30$/theirs/' $SERVER/plan");
    assert_eq!(answer(&home, "list")[0]["link"], "offline");
    home.stashfs(&["sync"])
        .refuses(3, "no connection to sftp://127.0.0.1");

    home.start_sshd();
    until("the edit is merged", || {
        read(home.server.join("plan")) == lines(&[(3, "mine"), (30, "theirs")])
    });
    home.kill("sshfs");
    check_both_ways(&home, "after-a-crash");
    assert_eq!(home.share_mounts(), 1);

    // A file shows on the server before the daemon has logged that it is sent.
    home.stashfs(&["sync"]).exits(0);
    home.kill("stashfs\0mount");
    until("the share is unmounted", || home.share_mounts() == 0);
    home.sh("stashfs mount team; stashfs mount team; stashfs remove team");
    assert_eq!(files(&home), "");
}

#[test]
fn ssh_itself_asks_about_the_host_and_for_the_password() {
    let scratch = Scratch::new();
    let mut home = Home::new(&scratch);
    home.start_sshd();
    let address = format!("sftp://ann@127.0.0.1:2222{}", home.server.display());
    home.stashfs(&["add", &address])
        .refuses(3, "Host key verification failed");

    let mut terminal = Terminal::run(home.stashfs(&["add", &address]));
    terminal.expect("continue connecting");
    terminal.press("yes\n");
    terminal.expect("password:");
    terminal.press(&format!("{PASSWORD}\n"));
    terminal.expect("ssh-copy-id");
    assert_eq!(terminal.exit_code(), Some(0));
    check_both_ways(&home, "first");

    home.sh("stashfs unmount team; stashfs mount team");
    let mut terminal = Terminal::run(home.stashfs(&["reconnect"]));
    terminal.expect("password:");
    terminal.press(&format!("{PASSWORD}\n"));
    assert_eq!(terminal.exit_code(), Some(0));
    check_both_ways(&home, "second");
    home.sh("stashfs unmount team");
    home.shell(&format!("grep -r '{PASSWORD}' . ../run"))
        .exits(1);
}

#[test]
fn shares_through_gvfs_are_mounted_again_when_they_are_ejected() {
    let scratch = Scratch::new();
    let mut home = Home::new(&scratch);
    home.start_desktop();
    home.start_samba();
    home.start_webdav();
    for (name, address) in [
        ("smb", "smb://127.0.0.1/team"),
        ("dav", "dav://127.0.0.1:8080/team"),
    ] {
        home.stashfs(&["add", &format!("{address}/absent"), "other"])
            .exits(3);
        home.stashfs(&["add", address]).exits(0);
        check_both_ways(&home, name);
        home.sh(&format!("gio mount -u -f {address}"));
        check_both_ways(&home, &format!("{name}-again"));
        home.sh("stashfs sync; stashfs remove team");
    }
}

#[test]
fn a_share_through_rclone_is_mounted_again_when_rclone_dies() {
    let scratch = Scratch::new();
    let home = Home::new(&scratch);
    home.sh("rclone config create nas alias remote=$SERVER/..");
    home.stashfs(&["add", "rclone:nas:absent"])
        .refuses(3, "not found");
    home.stashfs(&["add", "rclone:nas:team"]).exits(0);
    check_both_ways(&home, "first");
    home.kill("rclone\0mount");
    check_both_ways(&home, "second");
    home.sh("stashfs sync; stashfs remove team");
    assert_eq!(home.share_mounts(), 0);
}

#[test]
fn a_failure_names_its_cause_and_leaves_nothing() {
    let scratch = Scratch::new();
    let mut home = Home::new(&scratch);
    let address = over_ssh(&mut home);
    let absent = format!("{address}/absent");
    for (words, code, cause) in [
        (&["add", &absent][..], 3, "No such file"),
        (&["add", "sftp://127.0.0.1:1/team"], 3, "cannot be reached"),
        (&["add", &address, "-o", "colour"], 2, "unknown option"),
        (&["add", &address, "--pin", "absent"], 1, "absent"),
        (&["add", &address, ".ssh"], 1, "is not empty"),
        (&["add", "/absent"], 1, "no such directory"),
        (&["add", "..", "team"], 1, "overlaps the share"),
        (&["mount", &absent, ".ssh"], 3, "No such file"),
        (&["mount", &address, "absent"], 1, "create it first"),
        (&["mount", "team"], 2, "no share is known"),
        (&["remove", ".ssh"], 1, "was not added"),
    ] {
        home.stashfs(words).refuses(code, cause);
        assert_eq!(
            (files(&home), home.share_mounts()),
            (String::new(), 0),
            "{words:?}"
        );
        assert!(!home.path("team").exists() && !home.path("absent").exists());
    }
    home.stashfs(&["add", &address])
        .env("PATH", "/absent")
        .refuses(1, "apt install sshfs");
}

#[test]
fn removing_never_loses_work_and_never_changes_the_share() {
    let scratch = Scratch::new();
    let home = Home::new(&scratch);
    home.sh(
        "echo a >$SERVER/a; echo b >$SERVER/b; stashfs add $SERVER --pin .
             mkdir -p team/node_modules/x; echo x >team/node_modules/x/y; stashfs sync",
    );
    assert_eq!(answer(&home, "status")["local"], 0);
    home.sh("stashfs rule '*.private' sync=no; echo diary >team/my.private");
    home.stashfs(&["remove", "team"]).refuses(1, "my.private");
    home.sh("stashfs disconnect; rm team/a; echo edited >team/b; stashfs unmount team");
    home.stashfs(&["remove", "team"]).refuses(1, "a, b");
    assert!(!is_mounted(&home.path("team")));

    home.sh("stashfs remove --force team");
    assert_eq!(names(home.path("team")), ["b", "my.private"]);
    assert_eq!(home.sh("cat team/* $SERVER/*"), "edited\ndiary\na\nb\n");
    assert_eq!(answer(&home, "list"), json!([]));
}

#[test]
fn a_dependency_that_was_to_be_sent_is_work() {
    let scratch = Scratch::new();
    let home = Home::new(&scratch);
    home.sh(
        "echo a >$SERVER/a; stashfs add $SERVER; stashfs rule node_modules/ sync=; stashfs pause
             mkdir team/node_modules; echo patch >team/node_modules/x
             stashfs unmount team; stashfs remove --force team",
    );
    assert_eq!(read(home.path("team/node_modules/x")), "patch\n");
    assert_eq!(names(&home.server), ["a"]);
}

#[test]
fn removing_keeps_what_the_share_has_lost() {
    let scratch = Scratch::new();
    let home = Home::new(&scratch);
    home.sh("for n in $(seq 20); do echo $n >$SERVER/$n; done; stashfs add $SERVER --pin .; rm $SERVER/*");
    home.stashfs(&["probe"]).exits(3);
    home.stashfs(&["remove", "team"])
        .refuses(1, "may lack files");
    home.sh("stashfs remove --force team");
    assert_eq!(names(home.path("team")).len(), 20);
}

#[test]
fn a_folder_works_offline_from_the_moment_that_it_is_added() {
    let scratch = Scratch::new();
    let home = Home::new(&scratch);
    home.sh("echo a >$SERVER/a; stashfs add $SERVER; stashfs disconnect; echo b >team/b");
    assert_eq!(home.sh("ls team"), "a\nb\n");
    home.sh("stashfs unmount team");
}

#[test]
fn a_plain_mount_is_remembered_with_its_options() {
    let scratch = Scratch::new();
    let home = Home::new(&scratch);
    home.sh(
        "echo a >$SERVER/a; mkdir 'my team' a:b; stashfs mount ../server/team 'my team' -o ro
             stashfs unmount 'my team'; cd /; stashfs mount ~/'my team'",
    );
    assert_eq!(home.sh("cat 'my team/a'"), "a\n");
    assert!(
        home.shell("touch 'my team/b'")
            .exits(1)
            .err
            .contains("Read-only")
    );
    home.sh("stashfs unmount 'my team'");
    assert_eq!(answer(&home, "list"), json!([]));

    // What exists is a directory, whatever it looks like.
    home.sh("mkdir other; echo c >a:b/c; stashfs mount a:b other; grep c other/c; stashfs unmount other");
}

#[test]
fn settings_of_format_1_are_read_and_newer_ones_are_left_alone() {
    let scratch = Scratch::new();
    let home = Home::new(&scratch);
    let released = include_str!("../fixtures/share-1.toml");
    let newer = released.replace("format = 1", "format = 2");
    home.sh("stashfs add $SERVER; stashfs unmount team");
    let folder = home.path(".config/stashfs/shares");
    let own = folder.join(&names(&folder)[0]);
    std::fs::write(&own, &newer).unwrap();
    put(folder.join("released.toml"), released);

    assert_eq!(answer(&home, "list")[0]["address"], "smb://nas/team");
    for command in ["mount", "remove"] {
        home.stashfs(&[command, "team"]).refuses(1, "newer stashfs");
    }
    home.sh("stashfs mount $SERVER team; stashfs unmount team");
    assert_eq!(read(own), newer);
}

struct NetworkManager(Arc<AtomicU32>);

#[zbus::interface(name = "org.freedesktop.NetworkManager")]
impl NetworkManager {
    #[zbus(property)]
    fn metered(&self) -> u32 {
        self.0.load(Ordering::SeqCst)
    }
}

#[test]
fn a_metered_link_pauses_the_mount_and_ends_no_pause_of_the_users() {
    const OBJECT: &str = "/org/freedesktop/NetworkManager";
    const YES: u32 = 1;
    const NO: u32 = 2;
    let scratch = Scratch::new();
    let mut home = Home::new(&scratch);
    let metered = Arc::new(AtomicU32::new(YES));
    let bus = zbus::blocking::connection::Builder::address(&*home.start_bus("system"))
        .and_then(|bus| bus.name("org.freedesktop.NetworkManager"))
        .and_then(|bus| {
            bus.serve_at(OBJECT, NetworkManager(metered.clone()))?
                .build()
        })
        .unwrap();
    let announce = |value| {
        metered.store(value, Ordering::SeqCst);
        let properties = "org.freedesktop.DBus.Properties";
        bus.emit_signal(None::<()>, OBJECT, properties, "PropertiesChanged", &())
            .unwrap();
    };
    let is_paused = || answer(&home, "status")["paused"] == true;

    home.sh("echo a >$SERVER/a; stashfs add $SERVER -o reconnect=manual");
    until("the mount pauses", is_paused);
    announce(NO);
    until("the mount resumes", || !is_paused());

    home.sh("stashfs pause");
    for value in [YES, NO] {
        home.shell("mv $SERVER gone; stashfs probe").exits(3);
        home.sh("mv gone $SERVER");
        announce(value);
        until("the share is looked for", || {
            answer(&home, "status")["link"] == "online"
        });
    }
    assert!(is_paused());
    home.sh("stashfs remove team");
}

#[test]
fn a_carrier_and_a_peer_can_be_ssh_addresses() {
    let scratch = Scratch::new();
    let mut home = Home::new(&scratch);
    home.start_sshd();
    home.trust_sshd();
    let carrier = format!("sftp://127.0.0.1:2222{}", home.path("carrier").display());
    home.sh("mkdir carrier ann bob; echo old >$SERVER/a");
    let run = |script: &str| home.shell(&format!("CARRIER={carrier}; {script}"));
    run(
        "stashfs mount $SERVER ann -o device=ann; ls ann; stashfs -C ann disconnect
         echo first >ann/first; stashfs -C ann push $CARRIER",
    )
    .exits(0);
    assert_eq!(names(home.path("carrier/stashfs-carrier")).len(), 1);
    assert_eq!(home.share_mounts(), 0);
    run("stashfs -C ann push $CARRIER/missing").refuses(3, &format!("{carrier}/missing"));
    run("stashfs -C ann pull smb://127.0.0.1/team").refuses(2, "a directory or an ssh address");

    run("stashfs mount $SERVER bob -o device=bob,peer=$CARRIER; ls bob; stashfs -C bob disconnect")
        .exits(0);
    run("stashfs -C bob pull $CARRIER").refuses(1, &format!("{carrier}: nothing was taken"));
    run("echo pull --trust $CARRIER | stashfs -C bob console; test -e bob/first").exits(0);
    home.kill("sshfs");
    run("echo second >ann/second; stashfs -C ann push $CARRIER").exits(0);
    until("the peer is back", || {
        run("test -e bob/second").fed("").code == Some(0)
    });
    home.sh("stashfs unmount ann; stashfs unmount bob");
    until("the peer is unmounted", || home.share_mounts() == 0);
}

#[test]
fn turning_nearby_on_is_remembered() {
    let scratch = Scratch::new();
    let home = Home::new(&scratch);
    home.sh(
        "mkdir work; stashfs mount $SERVER work; stashfs -C work nearby --turn on
             stashfs unmount work; stashfs mount work; stashfs -C work nearby
             stashfs unmount work",
    );
}
