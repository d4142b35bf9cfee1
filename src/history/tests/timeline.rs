//! Past moments and logs.

use std::collections::BTreeMap;

use super::*;

fn look(parent: u64, name: &str) -> Look {
    let parent = Id(parent);
    let name = name.into();
    Look {
        parent,
        name,
        kind: Kind::File,
        mode: 0o644,
        uid: 1,
        gid: 2,
        version: None,
        target: None,
        listed: false,
    }
}

fn put(node: u64, time: i64, parent: u64, name: &str) -> Note {
    Note::Look {
        node: Id(node),
        time: Time(time),
        look: Some(look(parent, name)),
    }
}

fn delete(node: u64, time: i64) -> Note {
    Note::Look {
        node: Id(node),
        time: Time(time),
        look: None,
    }
}

/// A version whose id and time are both `number`.
fn version(number: u8, parents: &[u8]) -> Version {
    Version {
        id: VersionId([number; 16]),
        hash: None,
        size: 3,
        mtime: Time(-4),
        time: Time(number.into()),
        origin: Origin::Share,
        device: "laptop".into(),
        parents: parents
            .iter()
            .map(|parent| VersionId([*parent; 16]))
            .collect(),
    }
}

fn save(node: u64, number: u8, parents: &[u8]) -> Note {
    Note::Version {
        node: Id(node),
        version: version(number, parents),
    }
}

fn log(history: &History, path: &str, limit: usize) -> Outcome<String> {
    let versions = history.versions(Path::new(path), limit)?;
    Ok(Vec::from_iter(
        versions
            .iter()
            .map(|(path, version)| format!("{}@{}", path.display(), version.id.0[0])),
    )
    .join(" "))
}

fn node_at(history: &History, path: &str, time: i64) -> Outcome<Option<u64>> {
    Ok(history
        .at(Path::new(path), Time(time))?
        .map(|entry| entry.node.0))
}

#[test]
fn every_past_moment_matches_a_model() -> Outcome {
    for seed in 0..10 {
        let (_dir, history) = fresh()?;
        let mut random = fastrand::Rng::with_seed(seed);
        let mut tree = BTreeMap::<Id, Look>::new();
        let mut past = Vec::new();
        for time in 0..60 {
            for _ in 0..random.usize(1..4) {
                let node = random.u64(2..8);
                let new = (random.u8(..4) > 0).then(|| Look {
                    kind: [Kind::File, Kind::Dir, Kind::Symlink, Kind::Fifo][random.usize(..4)],
                    target: random.bool().then(|| "".into()),
                    ..look(random.u64(1..node.min(4)), ["a", "b"][random.usize(..2)])
                });
                tree.remove(&Id(node));
                if let Some(new) = &new {
                    tree.retain(|_, old| (old.parent, &old.name) != (new.parent, &new.name));
                    tree.insert(Id(node), new.clone());
                }
                note(
                    &history,
                    [Note::Look {
                        node: Id(node),
                        time: Time(time),
                        look: new,
                    }],
                )?;
            }
            past.push((Time(time), tree.clone()));
        }
        for (time, tree) in past {
            let child = |parent, name: &str| {
                tree.iter()
                    .find(|(_, look)| (look.parent, &look.name) == (parent, &name.into()))
            };
            let mut top = Vec::from_iter(
                tree.values()
                    .filter(|look| look.parent == Id::ROOT)
                    .cloned(),
            );
            top.sort_by(|one, other| one.name[..].cmp(&other.name));
            assert_eq!(
                Vec::from_iter(
                    history
                        .children(Id::ROOT, time)?
                        .into_iter()
                        .map(|it| it.0.look)
                ),
                top
            );
            for node in (2..8).map(Id) {
                assert_eq!(
                    history
                        .node_at(node, time)?
                        .map(|entry| entry.look)
                        .as_ref(),
                    tree.get(&node)
                );
            }
            for path in ["a", "b", "a/a", "a/b", "b/a", "b/b", "a/b/a", "b/a/a"] {
                let node = path
                    .split('/')
                    .try_fold(Id::ROOT, |parent, name| Some(*child(parent, name)?.0));
                let found = history
                    .at(Path::new(path), time)?
                    .map(|entry| (entry.node, entry.look));
                assert_eq!(
                    found,
                    node.map(|node| (node, tree[&node].clone())),
                    "seed {seed}, {path} at {time:?}"
                );
            }
        }
    }
    Ok(())
}

#[test]
fn repeats_and_unknown_deletions_add_no_rows() -> Outcome {
    let (_dir, history) = fresh()?;
    note(
        &history,
        [
            put(1, 1, 1, ""),
            put(2, 1, 1, "a"),
            put(1, 2, 1, ""),
            put(2, 2, 1, "a"),
            delete(9, 3),
        ],
    )?;
    assert_eq!(
        (count(&history, "places")?, count(&history, "looks")?),
        (2, 2)
    );
    assert_eq!(
        history.at(Path::new(""), Time(5))?,
        Some(Entry {
            node: Id::ROOT,
            look: look(1, ""),
            since: Time(1)
        })
    );
    assert_eq!(node_at(&history, "", 0)?, None);
    assert!(history.at(Path::new("../a"), Time(5)).is_err());
    Ok(())
}

#[test]
fn a_clock_that_steps_back_keeps_the_order() -> Outcome {
    let (_dir, history) = fresh()?;
    note(
        &history,
        [
            put(2, 10, 1, "a"),
            save(2, 10, &[]),
            put(2, 5, 1, "b"),
            put(3, 6, 1, "a"),
        ],
    )?;
    assert_eq!(
        (node_at(&history, "a", 9)?, node_at(&history, "b", 9)?),
        (None, None)
    );
    assert_eq!(
        (node_at(&history, "a", 10)?, node_at(&history, "b", 10)?),
        (Some(3), Some(2))
    );
    assert_eq!(log(&history, "a", 9)?, "a@10");
    Ok(())
}

#[test]
fn a_files_log_follows_renames_replacements_and_parents() -> Outcome {
    let (_dir, history) = fresh()?;
    note(
        &history,
        [put(9, 1, 1, "other"), save(9, 1, &[]), save(9, 20, &[1])],
    )?;
    note(
        &history,
        [
            put(2, 2, 1, "draft"),
            save(2, 2, &[1, 99]),
            put(2, 3, 1, "report"),
            save(2, 4, &[2]),
        ],
    )?;
    note(
        &history,
        [
            put(3, 5, 1, "tmp"),
            save(3, 5, &[4]),
            put(3, 6, 1, "report"),
            delete(2, 6),
            delete(3, 7),
        ],
    )?;
    assert_eq!(
        log(&history, "report", usize::MAX)?,
        "report@5 report@4 report@2 report@1"
    );
    assert_eq!(log(&history, "report", 2)?, "report@5 report@4");
    assert_eq!(log(&history, "never", 9)?, "");
    Ok(())
}

#[test]
fn a_directorys_log_holds_what_is_or_was_below_it() -> Outcome {
    let (_dir, history) = fresh()?;
    note(
        &history,
        [
            put(1, 0, 1, ""),
            put(2, 1, 1, "d"),
            put(3, 1, 2, "f"),
            save(3, 1, &[]),
        ],
    )?;
    note(
        &history,
        [
            put(4, 2, 2, "sub"),
            put(5, 2, 4, "g"),
            save(5, 2, &[]),
            put(4, 3, 1, "out"),
        ],
    )?;
    note(
        &history,
        [put(6, 4, 4, "late"), save(6, 4, &[]), delete(2, 5)],
    )?;
    note(
        &history,
        [
            put(7, 6, 1, "d"),
            put(8, 6, 7, "f"),
            save(8, 6, &[]),
            save(8, 1, &[]),
        ],
    )?;
    assert_eq!(log(&history, "d/f", 9)?, "d/f@6 d/f@1");
    assert_eq!(log(&history, "d", 9)?, "d/f@6 out/g@2 d/f@1");
    assert_eq!(log(&history, "d/sub/late", 9)?, "");
    assert_eq!(log(&history, "", 9)?, "d/f@6 out/late@4 out/g@2 d/f@1");
    assert_eq!(log(&history, "", 1)?, "d/f@6");
    Ok(())
}

#[test]
fn versions_of_one_moment_come_in_order_of_arrival() -> Outcome {
    let (_dir, history) = fresh()?;
    let save = |number| Note::Version {
        node: Id(2),
        version: Version {
            time: Time(1),
            ..version(number, &[])
        },
    };
    note(&history, [put(2, 1, 1, "f"), save(7), save(3), save(5)])?;
    assert_eq!(log(&history, "f", 9)?, "f@5 f@3 f@7");
    assert_eq!(log(&history, "", 9)?, "f@5 f@3 f@7");
    Ok(())
}

#[test]
fn a_version_gains_its_hash_once() -> Outcome {
    let (_dir, history) = fresh()?;
    let fetched = Version {
        hash: Some(Hash::of(b"abc")),
        ..version(0xa1, &[1, 2])
    };
    let fill = Note::Version {
        node: Id(2),
        version: fetched.clone(),
    };
    note(
        &history,
        [
            save(2, 0xa1, &[1, 2]),
            fill,
            save(2, 0xa1, &[1, 2]),
            save(2, 0xa2, &[]),
            save(2, 0xa3, &[]),
        ],
    )?;
    note(&history, [put(2, 1, 1, "f")])?;
    assert_eq!(history.versions(Path::new("f"), 9)?[2].1, fetched);
    for version in [fetched, version(1, &[])] {
        assert_eq!(
            serde_json::from_str::<Version>(&serde_json::to_string(&version)?)?,
            version
        );
    }
    Ok(())
}
