mod against_git;
mod cases;
mod json;
mod notebooks;
mod office;
mod properties;
mod saved_forms;
mod sequences;
mod tables;
mod text;

use std::path::Path;

use crate::merge::{Clashes, Sides, merge_file};

/// Base, mine, theirs, and the merged text or else `! ` and the reason.
type Case<'a> = [&'a str; 4];

fn outcome(name: &str, clashes: Clashes, [base, mine, theirs]: [&str; 3]) -> String {
    let sides = Sides { base, mine, theirs }.map(str::as_bytes);
    match merge_file(Path::new(name), sides, clashes) {
        Ok(merged) => String::from_utf8(merged).unwrap(),
        Err(cause) => format!("! {cause}"),
    }
}

#[track_caller]
fn check_cases(name: &str, clashes: Clashes, cases: &[Case]) {
    for &[base, mine, theirs, expected] in cases {
        let sides = [base, mine, theirs];
        assert_eq!(outcome(name, clashes, sides), expected, "{sides:?}");
    }
}

/// Forty numbered lines, some of them replaced.
fn numbered(edits: &[(usize, &str)]) -> String {
    numbered_up_to(40, edits)
}

fn numbered_up_to(count: usize, edits: &[(usize, &str)]) -> String {
    let mut lines: Vec<_> = (0..count).map(|n| format!("line {n}")).collect();
    for &(n, text) in edits {
        lines[n] = text.to_owned();
    }
    lines.join("\n") + "\n"
}
