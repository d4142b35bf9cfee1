//! Files of the share that come from a neighbour's cache.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use super::{hears, share_with, travellers};
use crate::rig::*;

#[test]
fn with_the_share_gone_a_neighbour_gives_listings_and_files() {
    let scratch = Scratch::new();
    let lan = Lan::new(&scratch);
    let (large, pinned) = (noise(1, 9 << 20), noise(2, 5 << 20));
    let files = [
        ("deep/er/small", &b"small"[..]),
        ("deep/large", &large),
        ("pinned/large", &pinned),
        ("newer", b"old"),
        ("nobody's", b"x"),
    ];
    let share = share_with(&scratch, &files);
    let two = lan.host(2, &share.path, "");
    names(&two.path);
    two.run(&["disconnect"]);
    sh(
        &share.server,
        "printf 'a later version' >newer; touch -d '1 minute ago' newer",
    );
    let [one] = travellers(&lan, &share.path);
    one.run(&["uncache", "nobody's"]);
    pair(&one, &two);

    assert_eq!(read(two.join("deep/er/small")), "small");
    assert_eq!(read(two.join("newer")), "a later version");
    assert_eq!(errno(fs::read(two.join("nobody's"))), nix::Error::EHOSTDOWN);
    let mut middle = [0; 100];
    File::open(two.join("deep/large"))
        .unwrap()
        .read_exact_at(&mut middle, 5 << 20)
        .unwrap();
    assert_eq!(middle, large[5 << 20..][..100]);
    assert!(lan.bytes_received(2) < 2 << 20);
    assert!(fs::read(two.join("deep/large")).unwrap() == large);
    two.run(&["pin", "pinned"]);

    lan.part(1, 2);
    assert_eq!(errno(fs::read(two.join("nobody's"))), nix::Error::EHOSTDOWN);
    hears(&two, "dev1 is out of reach");
    assert!(fs::read(two.join("pinned/large")).unwrap() == pinned);
    put(two.join("newer"), "an edit of what came from the neighbour");
    two.run(&["reconnect"]);
    assert_same(&two.path, &share.server);
}

#[test]
fn a_neighbours_damaged_copy_is_not_taken() {
    let scratch = Scratch::new();
    let lan = Lan::new(&scratch);
    let large = noise(1, 5 << 20);
    let share = share_with(&scratch, &[("small", b"small"), ("large", &large)]);
    let [mut one] = travellers(&lan, &share.path);
    let two = lan.host(2, &share.path, "");
    names(&two.path);
    two.run(&["disconnect"]);
    one.stop();
    let damage =
        "touch -r $name ../time; printf X | dd of=$name conv=notrunc; touch -r ../time $name";
    sh(
        &one.path,
        &format!("for name in small large; do {damage}; done"),
    );
    one.start();
    pair(&one, &two);
    for name in ["large", "small"] {
        assert_eq!(errno(fs::read(two.join(name))), nix::Error::EHOSTDOWN);
    }
    hears(&two, "does not match its hash");
}

#[test]
fn a_neighbour_is_asked_in_place_of_a_slow_or_hung_share() {
    const SIZE: usize = 2 << 20;
    let scratch = Scratch::new();
    let lan = Lan::new(&scratch);
    let share = SshShare::new(&scratch);
    for (seed, name) in [(1, "slow/a"), (2, "hung/b")] {
        put(share.server.join(name), noise(seed, SIZE));
    }
    sh(&share.server, "find . -exec touch -d '1 hour ago' {} +");
    let [one] = travellers(&lan, &share.path);
    let two = lan.host(2, &share.path, "timeout=2s");
    names(&two.path);
    pair(&one, &two);

    share.link().slow_down(Duration::from_millis(30), 1 << 20);
    assert!(fs::read(two.join("slow/a")).unwrap() == noise(1, SIZE));
    assert!(lan.bytes_received(2) > SIZE);
    share.link().set_hung(true);
    assert!(fs::read(two.join("hung/b")).unwrap() == noise(2, SIZE));
}
