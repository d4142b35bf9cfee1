//! The database's files: where they go, and what happens when they are newer, damaged or out of
//! room.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Read;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::{Command, Stdio};

use super::*;

fn files(dir: &Path) -> Outcome<BTreeMap<String, Vec<u8>>> {
    let read = |entry: fs::DirEntry| {
        Ok((
            entry.file_name().to_string_lossy().into(),
            fs::read(entry.path())?,
        ))
    };
    fs::read_dir(dir)?.map(|entry| read(entry?)).collect()
}

fn overwrite(dir: &Path, offset: u64, bytes: &[u8]) -> std::io::Result<()> {
    File::options()
        .write(true)
        .open(dir.join("history.db"))?
        .write_all_at(bytes, offset)
}

#[test]
fn the_directory_is_reached_only_through_its_descriptor() -> Outcome {
    let top = tempfile::tempdir()?;
    let old = top.path().join("old");
    let new = top.path().join("new");
    fs::create_dir(&old)?;
    let held = File::open(&old)?;
    let history = History::open(Path::new(&format!("/proc/self/fd/{}", held.as_raw_fd())))?;
    let path = history
        .database
        .read(|db| Ok(db.path().map(String::from)))?;
    assert!(path.is_some_and(|path| path.starts_with("/proc/self/fd/")));
    drop(held);
    fs::rename(&old, &new)?;
    fs::create_dir(&old)?;
    let hash = store(&history, &noise(1, 2 << 20))?;
    history.sync()?;
    assert!(files(&old)?.is_empty());
    assert_eq!(
        Vec::from_iter(files(&new)?.into_keys()),
        ["history.db", "history.db-wal"]
    );
    for entry in fs::read_dir(&new)? {
        assert_eq!(entry?.metadata()?.mode() & 0o777, 0o600);
    }
    drop(history);
    assert!(History::open(&new)?.has(&hash)?);
    Ok(())
}

#[test]
fn the_wal_that_is_synced_and_counted_is_the_one_in_use() -> Outcome {
    let (dir, history) = fresh()?;
    for number in 0..300 {
        note(&history, [Note::Event(event(number))])?;
        assert!(history.bytes() < 512 << 10);
    }
    assert_eq!(
        history.bytes(),
        files(dir.path())?
            .values()
            .map(|bytes| bytes.len() as u64)
            .sum::<u64>()
    );
    assert_eq!(History::open(copy_of(dir.path())?.path())?.applied(), 300);
    Ok(())
}

#[test]
fn a_newer_format_is_refused_untouched() -> Outcome {
    let dir = tempfile::tempdir()?;
    History::check_format(dir.path())?;
    assert!(files(dir.path())?.is_empty());
    sql(&History::open(dir.path())?, "PRAGMA user_version = 2")?;
    let before = files(dir.path())?;
    assert!(
        matches!(
            History::open(dir.path()),
            Err(Error::Newer { found: 2, .. })
        ),
        "known only to the WAL"
    );
    assert!(files(dir.path())? == before);

    overwrite(dir.path(), 60, &2_u32.to_be_bytes())?;
    let before = files(dir.path())?;
    assert!(matches!(
        History::check_format(dir.path()),
        Err(Error::Newer { found: 2, .. })
    ));
    assert!(matches!(
        History::open(dir.path()),
        Err(Error::Newer { .. })
    ));
    assert!(files(dir.path())? == before);
    Ok(())
}

#[test]
fn what_cannot_be_opened_is_set_aside_whole() -> Outcome {
    let dir = tempfile::tempdir()?;
    for (number, garbage) in [(1, noise(1, 50_000)), (2, vec![]), (3, vec![0; 8192])] {
        note(&History::open(dir.path())?, [Note::Event(event(1))])?;
        fs::write(dir.path().join("history.db"), &garbage)?;
        let wal = fs::read(dir.path().join("history.db-wal"))?;
        History::check_format(dir.path())?;
        let history = History::open(dir.path())?;
        assert!(history.was_rebuilt() && history.applied() == 0);
        let files = files(dir.path())?;
        assert!(files[&format!("history.damaged-{number}.db")] == garbage);
        assert!(files[&format!("history.damaged-{number}.db-wal")] == wal);
    }
    assert!(!History::open(dir.path())?.was_rebuilt());
    Ok(())
}

#[test]
fn damage_met_later_is_set_aside_at_the_next_start() -> Outcome {
    let (dir, history) = fresh()?;
    let sql = "SELECT rootpage FROM sqlite_schema WHERE name = 'events'";
    let page: u32 = history
        .database
        .read(|db| db.query_row(sql, [], |row| row.get(0)))?;
    drop(history);
    overwrite(dir.path(), u64::from(page - 1) * 4096, &[0xff; 4096])?;
    let history = History::open(dir.path())?;
    assert!(!history.was_rebuilt());
    assert!(matches!(history.events(0), Err(Error::Damaged { .. })));
    drop(history);
    let history = History::open(dir.path())?;
    assert!(history.was_rebuilt() && history.events(0)?.is_empty());
    Ok(())
}

#[test]
fn running_out_of_room_changes_nothing_and_passes() -> Outcome {
    let (_dir, history) = fresh()?;
    sql(&history, "PRAGMA max_page_count = 600")?;
    let bytes = noise(2, 4 << 20);
    assert!(matches!(store(&history, &bytes), Err(Error::Full)));
    assert_eq!(count(&history, "chunks")?, 0);
    let huge = Event {
        detail: "x".repeat(4 << 20),
        ..event(2)
    };
    assert!(matches!(
        note(&history, [Note::Event(event(1)), Note::Event(huge)]),
        Err(Error::Full)
    ));
    assert_eq!((history.applied(), history.events(0)?), (0, vec![]));
    sql(&history, "PRAGMA max_page_count = 100000")?;
    assert!(history.has(&store(&history, &bytes)?)?);
    Ok(())
}

/// A disk of 12 MiB, and the child in whose mount namespace it lives until the child's input is
/// closed.
fn small_disk(point: &Path) -> Outcome<(std::process::Child, std::path::PathBuf)> {
    let mut child = Command::new("unshare")
        .args([
            "-rm",
            "sh",
            "-c",
            r#"mount -t tmpfs -o size=12m small "$0" && echo && cat"#,
        ])
        .arg(point)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()?;
    child
        .stdout
        .take()
        .ok_or("no pipe")?
        .read_exact(&mut [0])
        .map_err(|_| "this test needs `unshare -rm` to work")?;
    let dir = format!("/proc/{}/root{}", child.id(), point.display());
    Ok((child, dir.into()))
}

#[test]
fn forgetting_on_a_full_disk_says_what_to_free_and_then_finishes() -> Outcome {
    let point = tempfile::tempdir()?;
    let (mut child, dir) = small_disk(point.path())?;
    let history = History::open(&dir)?;
    let secret = noise(1, 100_000);
    let other = store(&history, &noise(2, 2 << 20))?;
    let hash = store(&history, &secret)?;
    history.database.checkpoint();
    assert!(fs::write(dir.join("filler"), vec![1; 20 << 20]).is_err());

    let Err(Error::TracesRemain { to_free }) = history.forget(&[hash].into()) else {
        return Err("there is no room to remove the traces, and `forget` did not say so".into());
    };
    assert!(!history.has(&hash)?);

    let filler = fs::File::options().write(true).open(dir.join("filler"))?;
    filler.set_len(filler.metadata()?.len() - to_free.next_multiple_of(1 << 20))?;
    history.forget(&[hash].into())?;
    for name in ["history.db", "history.db-wal"] {
        assert!(
            !fs::read(dir.join(name))?
                .windows(16)
                .any(|window| window == &secret[..16])
        );
    }
    assert_eq!(history.read_at(&other, 0, 2 << 20)?, noise(2, 2 << 20));
    child.wait()?;
    Ok(())
}

#[test]
fn a_disk_that_fills_is_given_back_and_a_full_one_still_opens() -> Outcome {
    let point = tempfile::tempdir()?;
    let (mut child, dir) = small_disk(point.path())?;
    let dir = dir.as_path();

    let history = History::open(dir)?;
    let hash = store(&history, b"kept")?;
    assert!(matches!(
        store(&history, &noise(1, 20 << 20)),
        Err(Error::Full)
    ));
    assert!(history.bytes() < 256 << 10);
    note(&history, [Note::Event(event(1))])?;
    drop(history);

    assert!(fs::write(dir.join("filler"), vec![1; 20 << 20]).is_err());
    let history = History::open(dir)?;
    assert_eq!(
        (history.read_at(&hash, 0, 9)?, history.applied()),
        (b"kept".to_vec(), 1)
    );
    assert!(matches!(
        note(&history, [Note::Event(event(2))]),
        Err(Error::Full)
    ));
    history.sync()?;
    fs::remove_file(dir.join("filler"))?;
    note(&history, [Note::Event(event(2))])?;
    assert!(history.has(&store(&history, &noise(2, 2 << 20))?)?);

    let large = store(&history, &noise(3, 2 << 20))?;
    note(&history, keeping::save(2, "f", 1, 1, large))?;
    history.database.checkpoint();
    assert!(fs::write(dir.join("filler"), vec![1; 20 << 20]).is_err());
    assert!(keeping::clean(&history, 2, Keep::All, 0)?.bytes > 1 << 20);
    assert!(!history.has(&large)?);
    child.wait()?;
    Ok(())
}
