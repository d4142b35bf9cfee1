//! Snapshots, landmarks, retention and forgetting.

use std::collections::BTreeSet;
use std::io::Read;
use std::time::Duration;

use super::*;

const DAY: i64 = 86_400;

fn id(number: u8) -> VersionId {
    VersionId([number; 16])
}

pub fn save(node: u64, name: &str, number: u8, seconds: i64, hash: Hash) -> [Note; 2] {
    let node = Id(node);
    let time = Time::new(seconds, 0);
    let parents = vec![];
    let origin = Origin::Local;
    let device = String::new();
    let version = Version {
        id: id(number),
        hash: Some(hash),
        size: 1,
        mtime: time,
        time,
        origin,
        device,
        parents,
    };
    let parent = Id::ROOT;
    let name = name.into();
    let kind = Kind::File;
    let shown = Some(version.id);
    let look = Look {
        parent,
        name,
        kind,
        mode: 0o600,
        uid: 1,
        gid: 2,
        version: shown,
        target: None,
        listed: false,
    };
    [
        Note::Version { node, version },
        Note::Look {
            node,
            time,
            look: Some(look),
        },
    ]
}

pub fn clean(history: &History, now: i64, keep: Keep, limit: u64) -> Result<Cleaned, Error> {
    let now = Time::new(now, 0);
    history.clean(&Policy {
        now,
        limit,
        keep: &|_| keep,
        has_rules: true,
        needed: &BTreeSet::new,
        stop: &|| false,
    })
}

/// Saves `f` at these times, as versions 1, 2 and so on.
fn edits(history: &History, times: &[i64]) -> Outcome<Vec<Hash>> {
    let edit = |(number, time): (u8, &i64)| {
        let hash = store(history, &noise(number.into(), 100_000))?;
        note(history, save(2, "f", number, *time, hash))?;
        Ok(hash)
    };
    (1..).zip(times).map(edit).collect()
}

fn kept(history: &History, hashes: &[Hash]) -> Outcome<String> {
    hashes
        .iter()
        .map(|hash| Ok(if history.has(hash)? { 'k' } else { '-' }))
        .collect()
}

#[test]
fn each_rule_keeps_what_it_says() -> Outcome {
    for (rule, now, expected) in [
        ("one", 4000, "----k"),
        ("all", 900 * DAY, "kkkkk"),
        ("1h", 4000, "--kkk"),
        ("landmarks", 6 * DAY, "kkkkk"),
        ("landmarks", 8 * DAY, "--k-k"),
        ("landmarks", 90 * DAY, "----k"),
    ] {
        let (_dir, history) = fresh()?;
        let hashes = edits(&history, &[0, 10, 20, 3600, 3610])?;
        let cleaned = clean(&history, now, rule.parse()?, u64::MAX)?;
        assert_eq!(kept(&history, &hashes)?, expected, "{rule} at {now}");
        assert_eq!(cleaned.versions, expected.matches('-').count() as u64);
        assert_eq!(history.versions(Path::new("f"), 9)?.len(), 5);
    }
    assert_eq!(
        "30 days".parse(),
        Ok(Keep::For(Duration::from_secs(30 * 86_400)))
    );
    assert!(
        ["", "5", "-1d", "some"]
            .iter()
            .all(|text| text.parse::<Keep>().is_err())
    );
    Ok(())
}

#[test]
fn a_run_spans_temporary_names_and_ends_at_a_colleague_or_a_deletion() -> Outcome {
    let (_dir, history) = fresh()?;
    let mut hashes = Vec::new();
    for number in 1..=4 {
        hashes.push(store(&history, &[number])?);
        let mut notes = save(
            u64::from(number) + 1,
            "f",
            number,
            number.into(),
            Hash::of(&[number]),
        );
        if let (3.., Note::Version { version, .. }) = (number, &mut notes[0]) {
            version.origin = Origin::Share;
        }
        note(&history, notes)?;
    }
    note(
        &history,
        [Note::Look {
            node: Id(5),
            time: Time::new(5, 0),
            look: None,
        }],
    )?;
    clean(&history, 90 * DAY, Keep::Landmarks, u64::MAX)?;
    assert_eq!(kept(&history, &hashes)?, "-k-k");
    assert_eq!(history.names_ever(Id::ROOT)?, ["f".into()]);
    assert_eq!(history.holders(&hashes[1])?, [Id(3)]);
    assert_eq!(
        history.last_look(&id(2))?.map(|look| look.mode),
        Some(0o600)
    );
    Ok(())
}

#[test]
fn the_limit_frees_the_oldest_and_spares_what_is_protected() -> Outcome {
    let (_dir, history) = fresh()?;
    let mut hashes = edits(&history, &[1, 2, 3, 4, 5, 6])?;
    hashes.push(store(&history, b"its note is on its way")?);
    history.mark(&id(1), true)?;
    let limit = history.database.settled_bytes()? - 50_000;
    assert!(!clean(&history, 9, Keep::All, limit)?.over_limit && history.bytes() <= limit);
    assert_eq!(kept(&history, &hashes)?, "k-kkkkk");
    // The snapshot comes after the cleaner has judged.
    let needed = || {
        history
            .snapshot("late", Time(0))
            .map(|_| [hashes[2]].into())
            .unwrap_or_default()
    };
    let keep = &|_: &Path| Keep::One;
    let policy = Policy {
        now: Time(9),
        limit: 0,
        keep,
        has_rules: true,
        needed: &needed,
        stop: &|| false,
    };
    assert!(history.clean(&policy)?.over_limit);
    assert_eq!(kept(&history, &hashes)?, "k-k--kk");
    history.mark(&id(1), false)?;
    assert!(history.purge("late")? && !history.purge("late")? && !history.is_marked(&id(1))?);
    *history.arrivals.lock() = Default::default();
    clean(&history, 9, Keep::All, 0)?;
    assert_eq!(count(&history, "chunks")? + count(&history, "contents")?, 0);
    Ok(())
}

#[test]
fn a_snapshot_of_an_older_database_stands_when_the_clock_steps_back() -> Outcome {
    let (dir, history) = fresh()?;
    let hashes = edits(&history, &[10, 20])?;
    sql(
        &history,
        "DROP TABLE snapshots; DROP TABLE landmarks; DROP INDEX looks_by_version",
    )?;
    sql(&history, "DELETE FROM state WHERE key = 'latest'")?;
    drop(history);
    let history = History::open(dir.path())?;
    let first = history.snapshot("first", Time(5))?.ok_or("taken")?;
    assert_eq!(history.snapshot("first", Time(6))?, None);
    note(&history, save(2, "f", 3, 1, Hash::of(b"later")))?;
    assert!(
        !history.is_held(&hashes[0])?
            && history.is_held(&hashes[1])?
            && !history.is_held(&Hash::of(b"later"))?
    );
    let second = history.snapshot("second", Time(5))?.ok_or("taken")?;
    for (snapshot, number) in [(&first, 2), (&second, 3)] {
        assert_eq!(
            history
                .child(Id::ROOT, b"f", snapshot.time)?
                .and_then(|it| it.1)
                .map(|it| it.id),
            Some(id(number))
        );
    }
    assert_eq!(
        History::open(copy_of(dir.path())?.path())?.snapshots()?,
        [first, second]
    );
    Ok(())
}

#[test]
fn forgotten_bytes_are_in_no_file() -> Outcome {
    let (dir, history) = fresh()?;
    let mut random = fastrand::Rng::with_seed(1);
    let mut samples = rustc_hash::FxHashSet::default();
    for number in 1..=250_u8 {
        let bytes = noise(
            number.into(),
            if number % 49 == 0 {
                200_000
            } else {
                random.usize(32..900)
            },
        );
        let node = 2 + number % 3;
        let name = ["secret", "cleaned", "other"][usize::from(node - 2)];
        note(
            &history,
            save(
                node.into(),
                name,
                number,
                number.into(),
                store(&history, &bytes)?,
            ),
        )?;
        if node == 2 {
            samples.extend(bytes.as_chunks::<16>().0.iter().copied());
        }
    }
    note(
        &history,
        save(9, "copy", 255, 300, Hash::of(&noise(147, 200_000))),
    )?;
    history.snapshot("holds", Time(0))?;
    std::fs::write(dir.path().join("history.damaged-1.db"), noise(147, 200_000))?;
    for name in ["cleaned", "secret"] {
        let found = history.to_forget(Path::new(name))?;
        assert_eq!(found.others.len(), usize::from(name == "secret"));
        history.forget(&found.hashes)?;
    }
    store(&history, b"a write must not bring old pages back")?;
    for entry in std::fs::read_dir(dir.path())? {
        assert!(
            !std::fs::read(entry?.path())?
                .windows(16)
                .any(|window| samples.contains(window))
        );
    }
    let checked = history.check(&|| false)?;
    assert_eq!((checked.contents, checked.damaged.len()), (84, 0));
    let verdict: String = history
        .database
        .read(|db| db.query_row("PRAGMA integrity_check", [], |row| row.get(0)))?;
    assert_eq!(verdict, "ok");
    Ok(())
}

#[test]
fn a_long_run_of_zeros_takes_one_chunk() -> Outcome {
    let (_dir, history) = fresh()?;
    history.store(&mut std::io::repeat(0).take(64 << 20))?;
    assert_eq!(count(&history, "chunks")?, 1);
    assert!(history.database.settled_bytes()? < 200_000);
    Ok(())
}

#[test]
fn a_check_names_the_versions_that_damage_affects() -> Outcome {
    let (_dir, history) = fresh()?;
    edits(&history, &[1, 2])?;
    sql(
        &history,
        "UPDATE chunks SET data = zeroblob(size) WHERE id = 1",
    )?;
    let checked = history.check(&|| false)?;
    let named = checked
        .damaged
        .iter()
        .flat_map(|damage| &damage.versions)
        .map(|(path, it)| (path.as_path(), it.id));
    assert_eq!(Vec::from_iter(named), [(Path::new("f"), id(1))]);
    assert_eq!((checked.contents, checked.bytes), (2, 200_000));
    Ok(())
}

#[test]
fn the_first_format_gains_snapshots() -> Outcome {
    let dir = tempfile::tempdir()?;
    let fixture = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/fixtures/format-1.tar.gz"
    );
    let mut tar = std::process::Command::new("tar");
    assert!(
        tar.args(["-xzf", fixture, "--no-same-owner", "-C"])
            .arg(dir.path())
            .status()?
            .success()
    );
    let history = History::open(&dir.path().join(".stashfs"))?;
    let snapshot = history.snapshot("first", Time(0))?.ok_or("taken")?;
    assert!(!history.was_rebuilt() && !history.children(Id::ROOT, snapshot.time)?.is_empty());
    assert!(history.check(&|| false)?.damaged.is_empty());
    Ok(())
}
