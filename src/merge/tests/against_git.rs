//! Runs `git merge-file` on seeded edits and compares. `docs/merging.md` has the method and the
//! figures.
//!
//! `STASHFS_MERGE_CASES` sets the number of cases of each kind, and `STASHFS_MERGE_CORPUS` the
//! directory of sources.

use std::ops::RangeInclusive;
use std::process::Command;
use std::{env, fs};

use fastrand::Rng;

use crate::merge::merge;

type Lines = Vec<String>;

#[test]
fn edited_source() {
    let corpus = corpus();
    compare("source", cases(), 98, |rng| {
        let base = corpus[rng.usize(..corpus.len())].clone();
        diverge(rng, base, 1..=5, 6)
    });
}

#[test]
fn crowded_edits_to_source() {
    let corpus = corpus();
    compare("crowded", cases(), 98, |rng| {
        let file = &corpus[rng.usize(..corpus.len())];
        let start = rng.usize(..file.len() - 30);
        diverge(rng, file[start..start + 30].to_vec(), 1..=3, 3)
    });
}

#[test]
fn repeated_lines() {
    compare("repeated", cases(), 98, |rng| {
        let length = rng.usize(..200);
        let base = repetitive(rng, length);
        diverge(rng, base, 1..=4, 4)
    });
}

/// One side rewrites so much that the search for the shortest diff is cut short.
#[test]
fn heavily_edited_files() {
    let all = corpus().concat();
    compare("heavy", cases() / 20, 98, |rng| {
        let base = if rng.bool() {
            repetitive(rng, 6000)
        } else {
            all.iter().cycle().take(6000).cloned().collect()
        };
        [
            edit(rng, &base, 200..=400, 4),
            edit(rng, &base, 1..=1, 1),
            base,
        ]
    });
}

#[test]
fn long_files() {
    let all = corpus().concat();
    compare("long", cases() / 100, 98, |rng| {
        let base = if rng.bool() {
            repetitive(rng, 50_000)
        } else {
            all.iter().cycle().take(50_000).cloned().collect()
        };
        diverge(rng, base, 1..=30, 6)
    });
}

/// Past the point where the library follows git. Lines are numbered so that any corpus has enough
/// unique ones.
#[test]
fn long_and_heavily_edited_files() {
    let all = corpus().concat();
    let number = |(n, line): (usize, &String)| {
        if line.len() > 12 {
            format!("{n} {line}")
        } else {
            line.clone()
        }
    };
    let base: Lines = all
        .iter()
        .cycle()
        .take(50_000)
        .enumerate()
        .map(number)
        .collect();
    compare("long and heavy", cases() / 50, 80, |rng| {
        [
            edit(rng, &base, 400..=800, 4),
            edit(rng, &base, 1..=1, 2),
            base.clone(),
        ]
    });
}

fn cases() -> u64 {
    env::var("STASHFS_MERGE_CASES").map_or(300, |count| count.parse().unwrap())
}

fn corpus() -> Vec<Lines> {
    let root = env::var("STASHFS_MERGE_CORPUS")
        .unwrap_or(concat!(env!("CARGO_MANIFEST_DIR"), "/src").to_owned());
    walkdir::WalkDir::new(root)
        .sort_by_file_name()
        .into_iter()
        .map(|entry| entry.unwrap().into_path())
        .filter(|path| path.extension().is_some_and(|extension| extension == "rs"))
        .map(|path| {
            fs::read_to_string(path)
                .unwrap()
                .lines()
                .map(|line| format!("{line}\n"))
                .collect::<Lines>()
        })
        .filter(|lines| lines.len() > 30)
        .collect()
}

/// Up to six different lines, in a cycle or at random.
fn repetitive(rng: &mut Rng, length: usize) -> Lines {
    let kinds = rng.usize(1..=6);
    let cyclic = rng.bool();
    (0..length)
        .map(|n| {
            format!(
                "row {}\n",
                if cyclic {
                    n % kinds
                } else {
                    rng.usize(..kinds)
                }
            )
        })
        .collect()
}

/// Mine, theirs and the base. At times both sides share an edit, or the final newline is missing.
fn diverge(rng: &mut Rng, base: Lines, edits: RangeInclusive<usize>, longest: usize) -> [Lines; 3] {
    let shared = if rng.u8(..5) == 0 {
        edit(rng, &base, 1..=1, longest)
    } else {
        base.clone()
    };
    let mut sides = [
        edit(rng, &shared, edits.clone(), longest),
        edit(rng, &shared, edits, longest),
        base,
    ];
    if rng.u8(..8) == 0 {
        for side in &mut sides {
            if rng.u8(..4) > 0
                && let Some(last) = side.last_mut()
            {
                last.pop();
            }
        }
    }
    sides
}

fn edit(rng: &mut Rng, base: &Lines, edits: RangeInclusive<usize>, longest: usize) -> Lines {
    let mut lines = base.clone();
    for _ in 0..rng.usize(edits) {
        let start = rng.usize(..=lines.len());
        let block = start..lines.len().min(start + rng.usize(1..=longest));
        let fresh: Lines = (0..rng.usize(1..=longest))
            .map(|_| {
                if rng.u8(..4) == 0 {
                    "\n".to_owned()
                } else {
                    format!("new {}\n", rng.u32(..))
                }
            })
            .collect();
        let old = lines[block.clone()].to_vec();
        let (replaced, new) = match rng.u8(..7) {
            0 => (start..start, fresh),
            1 => (block, fresh),
            2 => (block, Vec::new()),
            3 => (
                block,
                old.iter().map(|line| format!("    {line}")).collect(),
            ),
            4 => (start..start, old),
            copy_or_move => {
                if copy_or_move == 6 {
                    lines.drain(block);
                }
                let to = rng.usize(..=lines.len());
                (to..to, old)
            }
        };
        lines.splice(replaced, new);
    }
    lines
}

/// `percent` is the share of git's clean merges that must be clean here too.
fn compare(kind: &str, cases: u64, percent: u64, generate: impl Fn(&mut Rng) -> [Lines; 3]) {
    let mut clean_in_git = 0;
    let mut same = 0;
    let mut other_bytes = Vec::new();
    let mut only_we_merge = Vec::new();
    for seed in 0..cases {
        let [mine, theirs, base] =
            generate(&mut Rng::with_seed(seed)).map(|lines| lines.concat().into_bytes());
        let by_git = git_merge(&base, &mine, &theirs);
        clean_in_git += u64::from(by_git.is_some());
        match (merge(&base, &mine, &theirs), by_git) {
            (Ok(ours), Some(gits)) if ours == gits => same += 1,
            (Ok(_), Some(_)) => other_bytes.push(seed),
            (Ok(_), None) => only_we_merge.push(seed),
            (Err(_), _) => {}
        }
    }
    let other = other_bytes.len();
    let only = only_we_merge.len();
    println!(
        "{kind}: {cases} cases, {clean_in_git} clean in git, {same} same, {other} other, {only} clean only here"
    );
    assert!(
        other_bytes.is_empty(),
        "other bytes than git's with seeds {other_bytes:?}"
    );
    assert!(
        only_we_merge.is_empty(),
        "merged where git conflicts with seeds {only_we_merge:?}"
    );
    assert!(
        same >= clean_in_git * percent / 100,
        "only {same} of git's {clean_in_git} clean merges"
    );
    assert!(
        cases < 100 || (1..cases).contains(&clean_in_git),
        "the cases must include merges and conflicts"
    );
}

/// What git makes of the three versions, or `None` for a conflict.
fn git_merge(base: &[u8], mine: &[u8], theirs: &[u8]) -> Option<Vec<u8>> {
    let dir = tempfile::tempdir().unwrap();
    for (name, content) in [("base", base), ("mine", mine), ("theirs", theirs)] {
        fs::write(dir.path().join(name), content).unwrap();
    }
    let output = Command::new("git")
        .args(["merge-file", "--stdout", "mine", "base", "theirs"])
        .envs([
            ("GIT_CONFIG_GLOBAL", "/dev/null"),
            ("GIT_CONFIG_SYSTEM", "/dev/null"),
        ])
        .current_dir(&dir)
        .output()
        .expect("this test needs git on the PATH");
    match output.status.code() {
        Some(0) => Some(output.stdout),
        Some(1..=127) => None,
        _ => panic!("git failed: {}", String::from_utf8_lossy(&output.stderr)),
    }
}
