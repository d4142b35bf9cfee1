//! A program that has a file open sees what is appended on the share, with nothing else going on.

use std::fs::File;
use std::io::{Read, Write};

use crate::rig::*;

#[test]
fn a_reader_at_the_end_of_a_log_gets_the_next_line() {
    let scratch = Scratch::new();
    let share = scratch.dir("share");
    // The large one is passed through.
    let logs = [("small", 1), ("large", 300_000)];
    for (name, lines) in logs {
        put(share.join(name), "line\n".repeat(lines));
    }
    let mount = Mount::new(&scratch, &share, "");
    mount.cache_all();
    let readers = logs.map(|(name, _)| {
        let mut reader = File::open(mount.join(name)).unwrap();
        reader.read_to_end(&mut Vec::new()).unwrap();
        let mut writer = File::options().append(true).open(share.join(name)).unwrap();
        writer.write_all(b"more\n").unwrap();
        reader
    });
    for mut reader in readers {
        let mut seen = String::new();
        until("the line arrives", || {
            reader.read_to_string(&mut seen).unwrap();
            seen == "more\n"
        });
    }
}
