//! Devices that find each other on a network of the test's own.

mod reads;
mod strangers;

use std::fs;
use std::path::Path;

use crate::rig::*;

/// A share that has long held these files.
fn share_with(scratch: &Scratch, files: &[(&str, &[u8])]) -> DiskShare {
    let share = DiskShare::new(scratch);
    for (name, content) in files {
        put(share.server.join(name), content);
    }
    sh(&share.server, "find . -exec touch -d '1 hour ago' {} +");
    share
}

/// Each has cached the share, and left it.
fn travellers<const N: usize>(lan: &Lan, share: &Path) -> [Mount; N] {
    std::array::from_fn(|index| {
        let mount = lan.host(index as u8 + 1, share, "");
        mount.cache_all();
        mount.run(&["disconnect"]);
        mount
    })
}

#[track_caller]
fn arrives(mount: &Mount, name: &str, content: impl AsRef<[u8]>) {
    until(&format!("{name} has arrived"), || {
        fs::read(mount.join(name)).is_ok_and(|found| found == content.as_ref())
    });
}

#[track_caller]
fn hears(mount: &Mount, words: &str) {
    until(&format!("an event says {words:?}"), || {
        mount.run(&["events"]).contains(words)
    });
}

#[test]
fn three_in_a_chain_converge_and_then_reach_the_share_with_no_conflict() {
    let scratch = Scratch::new();
    let lan = Lan::new(&scratch);
    let text = lines(&[]);
    let files = [("all", text.as_bytes()), ("dir/a", b"a"), ("gone", b"x")];
    let share = share_with(&scratch, &files);
    let [one, two, three] = travellers(&lan, &share.path);
    lan.part(1, 3);
    pair(&one, &two);
    pair(&two, &three);

    lan.part(2, 3);
    put(one.join("all"), lines(&[(1, "one")]));
    put(two.join("all"), lines(&[(20, "two")]));
    put(three.join("all"), lines(&[(38, "three")]));
    sh(&one.path, "mv dir moved; rm gone");
    put(three.join("new/large"), noise(1, 3 << 20));
    arrives(&one, "all", lines(&[(1, "one"), (20, "two")]));
    hears(&three, "dev2 is out of reach");
    assert!(three.join("gone").exists());

    lan.heal(2, 3);
    let merged = lines(&[(1, "one"), (20, "two"), (38, "three")]);
    for mount in [&one, &two, &three] {
        arrives(mount, "all", &merged);
        arrives(mount, "new/large", noise(1, 3 << 20));
        until("all has arrived", || {
            names(&mount.path) == ["all", "moved", "new"]
        });
    }
    for mount in [&three, &one, &two] {
        mount.run(&["reconnect"]);
        assert_same(&mount.path, &share.server);
        assert_eq!(mount.paths("conflicts"), [""; 0]);
    }
    assert_eq!(read(share.server.join("all")), merged);
    assert_eq!(names(&share.server), ["all", "moved", "new"]);
}

#[test]
fn nothing_moves_until_trust_is_mutual_nor_after_it_has_ended() {
    let scratch = Scratch::new();
    let lan = Lan::new(&scratch);
    let share = share_with(&scratch, &[("a", b"a")]);
    let [one, two, three] = travellers(&lan, &share.path);
    put(one.join("from one"), "1");
    put(two.join("from two"), "2");
    trust(&one, &two);
    until("it is refused", || standing(&one, &two) == "waiting");
    hears(
        &one,
        &format!("stashfs devices --trust {}", fingerprint(&one)),
    );
    hears(&two, "which this device does not trust");
    assert!(!one.join("from two").exists() && !two.join("from one").exists());

    until("it is in sight", || standing(&two, &one) == "untrusted");
    let said = two.run(&["devices", "--trust", &fingerprint(&one)]);
    assert!(said.contains("every file that is cached"), "{said}");
    arrives(&one, "from two", "2");
    arrives(&two, "from one", "1");

    one.run(&["devices", "--drop", "dev2"]);
    pair(&one, &three);
    put(two.join("late from two"), "2");
    put(one.join("late from one"), "1");
    until("it is refused", || standing(&two, &one) == "waiting");
    arrives(&three, "late from one", "1");
    assert!(!one.join("late from two").exists() && !two.join("late from one").exists());
}

#[test]
fn a_rule_keeps_a_path_from_neighbours_and_not_from_the_share() {
    let scratch = Scratch::new();
    let lan = Lan::new(&scratch);
    let share = share_with(&scratch, &[("private/cached", b"secret")]);
    let [one] = travellers(&lan, &share.path);
    let two = lan.host(2, &share.path, "");
    names(two.join("private"));
    two.run(&["disconnect"]);
    one.run(&["rule", "private/", "travel=no"]);
    pair(&one, &two);
    sh(
        &one.path,
        "echo draft >private/draft; echo me >'.~lock.public#'; printf all >public",
    );
    arrives(&two, "public", "all");
    assert_eq!(names(two.join("private")), ["cached"]);
    assert_eq!(names(&two.path), ["private", "public"]);
    assert_eq!(
        errno(fs::read(two.join("private/cached"))),
        nix::Error::EHOSTDOWN
    );
    one.run(&["reconnect"]);
    assert_eq!(read(share.server.join("private/draft")), "draft\n");
}

#[test]
fn a_broken_transfer_resumes_and_an_edit_moves_only_its_chunks() {
    const SIZE: usize = 48 << 20;
    let scratch = Scratch::new();
    let lan = Lan::new(&scratch);
    let share = share_with(&scratch, &[("a", b"a")]);
    let [one, mut two] = travellers(&lan, &share.path);
    pair(&one, &two);
    let mut content = noise(1, SIZE);
    lan.throttle(1, Some(8));
    put(one.join("large"), &content);
    until("half has moved", || lan.bytes_received(2) > SIZE / 2);
    two.kill();
    lan.throttle(1, None);
    assert!(lan.bytes_received(2) < SIZE, "it was not broken off");
    two.start();
    arrives(&two, "large", &content);
    let moved = lan.bytes_received(2);
    assert!(moved < SIZE * 5 / 4, "{moved} bytes");

    content.splice(1000..1000, *b"an insertion");
    put(one.join("large"), &content);
    arrives(&two, "large", &content);
    let moved = lan.bytes_received(2) - moved;
    assert!(moved < 1 << 20, "{moved} bytes");
    two.stop();
    assert_eq!(names(two.join(".stashfs/inbox")), [""; 0]);
}

#[test]
fn a_save_does_not_wait_behind_a_large_file() {
    let scratch = Scratch::new();
    let lan = Lan::new(&scratch);
    let share = share_with(&scratch, &[("a", b"a")]);
    let [one, two] = travellers(&lan, &share.path);
    pair(&one, &two);
    lan.throttle(1, Some(1));
    put(one.join("large"), noise(1, 64 << 20));
    until("it is on its way", || lan.bytes_received(2) > 1 << 20);
    put(one.join("a"), "saved");
    arrives(&two, "a", "saved");
    assert!(!two.join("large").exists());
}

#[test]
fn work_waits_while_its_file_is_open_and_follows_a_change_of_address() {
    let scratch = Scratch::new();
    let lan = Lan::new(&scratch);
    let share = share_with(&scratch, &[("a", b"a")]);
    let [one, two] = travellers(&lan, &share.path);
    pair(&one, &two);
    let writer = fs::File::options()
        .append(true)
        .open(two.join("a"))
        .unwrap();
    sh(&one.path, "printf edited >a; printf new >b");
    arrives(&two, "b", "new");
    drop(writer);
    arrives(&two, "a", "edited");

    for host in [1, 2] {
        lan.on(
            host,
            &format!(
                "echo 1 >/proc/sys/net/ipv6/conf/eth0/disable_ipv6
             ip address flush dev eth0; ip address add 198.51.100.{host}/24 dev eth0"
            ),
        );
    }
    put(two.join("b"), "on another network");
    arrives(&one, "b", "on another network");
}

#[test]
fn only_devices_of_the_share_are_listed_and_another_name_for_it_can_be_accepted() {
    let scratch = Scratch::new();
    let lan = Lan::new(&scratch);
    let share = share_with(&scratch, &[("a", b"a")]);
    let [one] = travellers(&lan, &share.path);
    put(scratch.path("elsewhere/a"), "a");
    let other = lan.host(2, &scratch.path("elsewhere"), "");
    other.cache_all();
    for (mount, seen) in [(&one, "dev2"), (&other, "dev1")] {
        until("it is in sight", || {
            mount
                .run(&["nearby", "--all"])
                .contains(&format!("{seen}  (it seems to be of another share)"))
        });
        assert_eq!(mount.run(&["nearby"]), "");
    }
    put(one.join("new"), "work");
    one.run(&["devices", "--trust", &fingerprint(&other)]);
    other.run(&["devices", "--trust", &fingerprint(&one)]);
    hears(&other, "--any-share");
    assert!(!other.join("new").exists());
    one.run(&["devices", "--any-share", "--trust", &fingerprint(&other)]);
    other.run(&["devices", "--any-share", "--trust", &fingerprint(&one)]);
    arrives(&other, "new", "work");
}

#[test]
fn nothing_listens_while_it_is_off_or_paused() {
    let scratch = Scratch::new();
    let lan = Lan::new(&scratch);
    let share = share_with(&scratch, &[("a", b"a")]);
    let one = lan.host(1, &share.path, "nearby=off");
    let two = lan.host(2, &share.path, "");
    let sockets = || lan.on(1, "ss -Hltun");
    assert_eq!(sockets(), "");
    one.command(&["nearby"]).refuses(1, "nearby --turn on");

    for (on, off) in [
        (&["nearby", "--turn=on"][..], &["pause"][..]),
        (&["resume"], &["nearby", "--turn=off"]),
    ] {
        one.run(on);
        until("it is in sight", || standing(&two, &one) == "untrusted");
        assert!(sockets().contains(":7000"));
        one.run(off);
        until("it has left", || {
            sockets().is_empty() && standing(&two, &one).is_empty()
        });
    }
    two.command(&["devices", "--trust", &fingerprint(&one)])
        .refuses(1, "no device in sight");
    two.command(&["devices", "--trust", "dev1"])
        .refuses(2, "16 digits");
}

#[test]
fn all_that_a_device_with_the_share_does_reaches_a_neighbour_without_it() {
    let scratch = Scratch::new();
    let lan = Lan::new(&scratch);
    let share = share_with(&scratch, &[("log", b""), ("dir/a", b"a")]);
    let [one, two] = travellers(&lan, &share.path);
    pair(&one, &two);
    put(one.join("first"), "first");
    arrives(&two, "first", "first");
    one.run(&["reconnect"]);
    for (round, log) in ["0\n", "0\n1\n", "0\n1\n2\n"].into_iter().enumerate() {
        sh(
            &one.path,
            &format!("echo {round} >>log; echo new >new{round}"),
        );
        one.run(&["sync"]);
        arrives(&two, "log", log);
        arrives(&two, &format!("new{round}"), "new\n");
    }
    sh(&one.path, "mv dir moved");
    one.run(&["sync"]);
    arrives(&two, "moved/a", "a");
    until("the old name has gone", || !two.join("dir").exists());

    let stick = scratch.dir("stick");
    put(one.join("large"), noise(1, 2 << 20));
    one.run(&["sync"]);
    arrives(&two, "large", noise(1, 2 << 20));
    let pushed = one.json(&["push", stick.to_str().unwrap()]);
    assert_eq!(pushed["changes"], 0, "{pushed}");
    assert!(pushed["bytes"].as_u64().unwrap() < 1 << 20);
}

#[test]
fn what_may_not_travel_stays_when_a_folder_above_it_is_renamed() {
    let scratch = Scratch::new();
    let lan = Lan::new(&scratch);
    let share = share_with(&scratch, &[]);
    let [one, two] = travellers(&lan, &share.path);
    one.run(&["rule", "team/hr/", "travel=no"]);
    pair(&one, &two);
    put(one.join("team/hr/pay"), "secret");
    put(one.join("team/open"), "open");
    arrives(&two, "team/open", "open");
    for (mover, old, new) in [(&two, "team", "theirs"), (&one, "theirs", "ours")] {
        sh(&mover.path, &format!("mv {old} {new}"));
        arrives(&one, &format!("{new}/hr/pay"), "secret");
        put(one.join(format!("{new}/open")), new);
        arrives(&two, &format!("{new}/open"), new);
        assert_eq!(names(two.join(new)), ["open"]);
    }
}

#[test]
fn a_neighbours_new_file_that_is_edited_and_moved_with_its_folder_is_no_conflict() {
    let scratch = Scratch::new();
    let lan = Lan::new(&scratch);
    let share = share_with(&scratch, &[("dir/old", b"old")]);
    let [one, two] = travellers(&lan, &share.path);
    pair(&one, &two);
    put(one.join("dir/new"), "hi\n");
    arrives(&two, "dir/new", "hi\n");
    lan.part(1, 2);
    sh(&two.path, "echo more >>dir/new; mv dir moved");
    two.run(&["push", scratch.dir("stick").to_str().unwrap()]);
    one.run(&["reconnect"]);
    two.run(&["reconnect"]);
    assert_eq!(names(&share.server), ["moved"]);
    assert_eq!(
        fs::read(share.server.join("moved/new")).unwrap(),
        b"hi\nmore\n"
    );
}

#[test]
fn git_status_on_one_device_never_undoes_or_fights_a_commit_on_another() {
    let scratch = Scratch::new();
    let lan = Lan::new(&scratch);
    let share = share_with(&scratch, &[("a", b"a"), ("b", b"b")]);
    let git = "git -c user.name=n -c user.email=e@example.org -c safe.directory='*'";
    sh(
        &share.server,
        &format!("{git} init -q; {git} add .; {git} commit -qm one"),
    );
    let [one, two] = travellers(&lan, &share.path);
    pair(&one, &two);
    lan.part(1, 2);
    sh(&one.path, &format!("echo new >a; {git} commit -qam two"));
    sh(
        &two.path,
        &format!("{git} status; cp b c; mv c b; {git} status"),
    );
    lan.heal(1, 2);
    let index = || [&one, &two].map(|mount| fs::read(mount.join(".git/index")).ok());
    until("they have one index", || index()[0] == index()[1]);
    arrives(&two, "a", "new\n");
    for mount in [&one, &two] {
        let status = format!("{git} --no-optional-locks status --short");
        until("nothing is staged", || sh(&mount.path, &status).is_empty());
        assert_eq!(mount.json(&["status"])["conflicts"], 0);
    }
}
