//! The store, tested through its own API on real files.

mod content;
mod files;
mod keeping;
mod timeline;
mod when;

use std::path::Path;

use tempfile::TempDir;

use super::*;
use crate::types::{Hash, Id, Kind, Time, VersionId};

type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;

fn fresh() -> Outcome<(TempDir, History)> {
    let dir = tempfile::tempdir()?;
    let history = History::open(dir.path())?;
    Ok((dir, history))
}

fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new()
        .update(&seed.to_le_bytes())
        .finalize_xof()
        .fill(&mut bytes);
    bytes
}

fn store(history: &History, mut bytes: &[u8]) -> Result<Hash, Error> {
    history.store(&mut bytes)
}

fn note(history: &History, notes: impl IntoIterator<Item = Note>) -> Result<(), Error> {
    history.apply(&[(history.applied() + 1, notes.into_iter().collect())])
}

fn event(number: i64) -> Event {
    Event {
        time: Time(number),
        kind: "merge".into(),
        path: b"caf\xe9"[..].into(),
        detail: number.to_string(),
    }
}

fn sql(history: &History, sql: &str) -> Result<(), Error> {
    history.database.read(|db| db.execute_batch(sql))
}

fn count(history: &History, table: &str) -> Result<i64, Error> {
    history.database.read(|db| {
        db.query_row(&format!("SELECT count(*) FROM {table}"), [], |row| {
            row.get(0)
        })
    })
}

/// What a kill at this moment would leave.
fn copy_of(dir: &Path) -> std::io::Result<TempDir> {
    let copy = tempfile::tempdir()?;
    for entry in std::fs::read_dir(dir)? {
        let entry = entry?;
        std::fs::copy(entry.path(), copy.path().join(entry.file_name()))?;
    }
    Ok(copy)
}

#[test]
fn repeated_records_are_skipped_after_a_restart_too() -> Outcome {
    let (dir, history) = fresh()?;
    let record = |number: u64| (number, [Note::Event(event(number as i64))].into());
    history.apply(&[record(3), record(5)])?;
    drop(history);
    let history = History::open(dir.path())?;
    assert_eq!(history.applied(), 5);
    history.apply(&[record(3), record(5), record(6), record(6)])?;
    assert_eq!(
        history.events(0)?,
        [(1, event(3)), (2, event(5)), (3, event(6))]
    );
    assert_eq!(history.events(2)?, [(3, event(6))]);
    assert_eq!(history.events(u64::MAX)?, []);
    Ok(())
}

#[test]
fn only_the_newest_events_are_kept() -> Outcome {
    let (_dir, history) = fresh()?;
    note(
        &history,
        (1..=10_005).map(|number| Note::Event(event(number))),
    )?;
    let events = history.events(0)?;
    assert_eq!((events.len(), &events[0]), (10_000, &(6, event(6))));
    Ok(())
}
