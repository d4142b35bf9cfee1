//! Merges files that real programs saved, and has LibreOffice judge the results. The cases are in
//! `tests/office/`. A failed test leaves its folder behind.

use std::fs;
use std::path::Path;
use std::process::{Command, Output};

use serde::Deserialize;

use super::merged;
use crate::merge::{Clashes, Side, Sides};

const DRIVER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/office/driver.py");

#[derive(Deserialize)]
struct Case {
    name: String,
    extension: String,
    outcome: Outcome,
    reason: String,
    prefer: Option<String>,
}

#[derive(Deserialize, Clone, Copy, PartialEq)]
#[serde(rename_all = "lowercase")]
enum Outcome {
    Merge,
    Either,
    Conflict,
}

#[derive(Clone, Copy, PartialEq)]
enum Order {
    AsMade,
    Swapped,
}

#[derive(Default)]
struct Tally {
    merged: usize,
    conflicts: usize,
    failures: Vec<String>,
}

impl Tally {
    /// Leaves the merge in the case's folder for the driver to check.
    fn try_case(&mut self, folder: &Path, order: Order) {
        let case: Case =
            serde_json::from_slice(&fs::read(folder.join("case.json")).unwrap()).unwrap();
        let path = |name: &str| folder.join(name).with_extension(&case.extension);
        let names = Sides {
            base: "base",
            mine: "mine",
            theirs: "theirs",
        };
        let (names, result) = match order {
            Order::AsMade => (names, "merged"),
            Order::Swapped => (names.swapped(), "merged-swapped"),
        };
        let clashes = match &case.prefer {
            None => Clashes::Refuse,
            Some(name) if name == names.mine => Clashes::Prefer(Side::Mine),
            Some(_) => Clashes::Prefer(Side::Theirs),
        };
        let files = names.map(|name| fs::read(path(name)).unwrap());
        match merged(&case.extension, &files, clashes) {
            Ok(file) => {
                self.merged += 1;
                fs::write(path(result), file).unwrap();
            }
            Err(cause) => {
                self.conflicts += 1;
                let report = format!("{} ({result}): {cause}", case.name);
                if case.outcome == Outcome::Merge {
                    self.failures.push(format!("MUST MERGE {report}"));
                } else if !cause.to_string().contains(&case.reason) {
                    self.failures
                        .push(format!("MUST SAY {:?} {report}", case.reason));
                } else if case.outcome == Outcome::Either {
                    println!("allowed conflict in {report}");
                }
            }
        }
    }
}

fn driver(command: &str, folder: &Path, arguments: &[&str]) -> Output {
    // Only the system's Python has LibreOffice's bridge.
    Command::new("/usr/bin/python3")
        .args(["-B", DRIVER, command])
        .arg(folder)
        .args(arguments)
        .output()
        .expect("scripts/test installs Python and LibreOffice")
}

fn printed(output: &Output) -> String {
    String::from_utf8_lossy(&[&output.stdout[..], &output.stderr].concat()).into_owned()
}

fn assert_merged_rightly(selection: &[&str], orders: &[Order], least_percent: usize) {
    let folder = tempfile::tempdir().unwrap();
    let made = driver("make", folder.path(), selection);
    assert!(
        made.status.success(),
        "scripts/test installs what the driver needs:\n{}",
        printed(&made)
    );

    let mut tally = Tally::default();
    for entry in walkdir::WalkDir::new(folder.path())
        .min_depth(1)
        .max_depth(1)
        .sort_by_file_name()
    {
        let entry = entry.unwrap();
        for &order in orders {
            tally.try_case(entry.path(), order);
        }
    }
    let checked = driver("check", folder.path(), &[]);
    let total = tally.merged + tally.conflicts;
    println!("{} of {total} merged\n{}", tally.merged, printed(&checked));

    if !checked.status.success() {
        tally
            .failures
            .push("LibreOffice does not show what it should".to_owned());
    }
    if total == 0 || tally.merged * 100 < total * least_percent {
        tally
            .failures
            .push(format!("under {least_percent}% merged"));
    }
    assert!(
        tally.failures.is_empty(),
        "{}\nThe cases are in {}",
        tally.failures.join("\n"),
        folder.keep().display()
    );
}

fn assert_named_cases_hold(names: &str) {
    assert_merged_rightly(
        &["--named", "--only", names],
        &[Order::AsMade, Order::Swapped],
        0,
    );
}

#[test]
fn named_cases_of_texts() {
    assert_named_cases_hold("^(docx|odt)");
}

#[test]
fn named_cases_of_workbooks() {
    assert_named_cases_hold("^(xlsx|ods)");
}

#[test]
fn named_cases_of_presentations() {
    assert_named_cases_hold("^(pptx|odp)");
}

#[test]
fn random_edits_to_different_places_merge() {
    let count = std::env::var("STASHFS_OFFICE_CASES").unwrap_or_else(|_| "60".to_owned());
    assert_merged_rightly(&["--random", &count], &[Order::AsMade], 95);
}
