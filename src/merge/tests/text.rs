//! Preferring a side, keeping both, and keys that a merge of lines would repeat.

use std::path::Path;

use fastrand::Rng;

use super::{check_cases, outcome};
use crate::merge::{Clashes, Side, Sides, Unmerged, excerpt, merge_file};

#[test]
fn a_preferred_side_wins_only_where_lines_clash() {
    let [base, mine, theirs] = ["a\nb\nc\nd\ne\n", "A\nb\nm\nd\ne\n", "a\nb\nt\nd\nE\n"];
    check_cases(
        "a.txt",
        Clashes::Prefer(Side::Mine),
        &[
            [base, mine, theirs, "A\nb\nm\nd\nE\n"],
            [
                base,
                &mine.replace('\n', "\r\n"),
                theirs,
                "A\r\nb\r\nm\r\nd\r\nE\r\n",
            ],
            ["a\0", "b\0", "c\0", "! the file is binary"],
        ],
    );
    check_cases(
        "a.txt",
        Clashes::Prefer(Side::Theirs),
        &[[base, mine, theirs, "A\nb\nt\nd\nE\n"]],
    );
}

#[test]
fn keeping_both_puts_theirs_first_and_repeats_nothing() {
    check_cases(
        "a.log",
        Clashes::KeepBoth,
        &[
            ["a\n", "a\nm\n", "a\nt\n", "a\nt\nm\n"],
            ["", "m\n", "t\n", "t\nm\n"],
            ["a", "a\nm", "a\nt", "a\nt\nm"],
            ["a\n", "a\nm", "a\nt", "a\nt\nm"],
            ["a\r\n", "a\r\nm\r\n", "a\r\nt", "a\r\nt\r\nm"],
            ["a\n", "a\nx\nm\ny\n", "a\nx\nt\ny\n", "a\nx\nt\nm\ny\n"],
            ["a\n", "a\nx\n", "a\nx\ny\n", "a\nx\ny\n"],
            ["a\nb\n", "A\nb\n", "a\nB\n", "A\nB\n"],
            ["a\nb", "a\nb\nm", "a\nB", "a\nB\nm"],
            ["a\nb\n", "a\nb\nx\n", "a\nB\nx\n", "a\nB\nx\n"],
            ["a\nb\n", "a\nx\nb\n", "a\nx\nB\n", "a\nx\nB\n"],
            ["a\nb\nc\n", "m\nc\n", "a\nt\n", "t\nm\n"],
            ["a\nb\n", "a\nb\nm\n", "", "m\n"],
            ["a\nb\n", "a\n", "a\nB\n", "a\nB\n"],
            [
                "\u{feff}a\n",
                "\u{feff}m\na\n",
                "\u{feff}t\na\n",
                "\u{feff}t\nm\na\n",
            ],
            ["a\0", "b\0", "c\0", "! the file is binary"],
        ],
    );
}

#[test]
fn keeping_both_goes_by_lines_in_any_format_but_does_not_break_it() {
    check_cases(
        "a.csv",
        Clashes::KeepBoth,
        &[["1,a,b\n", "1,A,b\n", "1,a,B\n", "1,a,B\n1,A,b\n"]],
    );
    check_cases(
        "a.json",
        Clashes::KeepBoth,
        &[[
            "[1]\n",
            "[2]\n",
            "[3]\n",
            "! the merged file would not be valid JSON",
        ]],
    );
}

#[test]
fn keeping_both_has_exactly_the_lines_that_nobody_removed() {
    for seed in 0..2000 {
        let rng = &mut Rng::with_seed(seed);
        let base: Vec<_> = (0..rng.usize(..8)).map(|n| format!("b{n}")).collect();
        let [mine, theirs] = ["m", "t"].map(|name| {
            let mut lines = base.clone();
            for n in 0..rng.usize(..4) {
                let start = rng.usize(..=lines.len());
                let end = lines.len().min(start + rng.usize(..3));
                lines.splice(start..end, rng.bool().then(|| format!("{name}{n}")));
            }
            lines
        });
        let texts = [&base, &mine, &theirs].map(|lines| {
            lines
                .iter()
                .map(|line| format!("{line}\n"))
                .collect::<String>()
        });
        let merged = outcome("a", Clashes::KeepBoth, texts.each_ref().map(String::as_str));
        let mut found: Vec<_> = merged.lines().collect();
        found.sort_unstable();
        let mut expected: Vec<_> = mine.iter().chain(&theirs).collect();
        expected
            .retain(|line| !base.contains(line) || (mine.contains(line) && theirs.contains(line)));
        expected.sort_unstable();
        expected.dedup();
        assert_eq!(found, expected, "seed {seed}");
    }
}

#[test]
fn a_merge_does_not_repeat_a_toml_key() {
    let repeats = |key| format!("! the merged TOML would have the key {key} twice");
    check_cases(
        "a.toml",
        Clashes::Refuse,
        &[
            ["a = 1\n", "p = 1\na = 1\n", "a = 1\np = 2\n", &repeats("p")],
            [
                "a = 1\n",
                "p = 1\na = 1\n",
                "a = 1\np.q = 2\n",
                &repeats("p"),
            ],
            ["[a]\n", "[t]\n[a]\n", "[a]\n[t]\n", &repeats("t")],
            [
                "[a]\n",
                "p = 1\n[a]\n",
                "[a]\np = 2\n",
                "p = 1\n[a]\np = 2\n",
            ],
            [
                "[a]\n",
                "[[t]]\n[a]\n",
                "[a]\n[[t]]\n",
                "[[t]]\n[a]\n[[t]]\n",
            ],
            [
                "a=1\na=2\n",
                "m=1\na=1\na=2\n",
                "a=1\na=2\nt=1\n",
                "m=1\na=1\na=2\nt=1\n",
            ],
        ],
    );
}

#[test]
fn a_merge_does_not_repeat_a_yaml_key() {
    let repeats = "! the merged YAML would have the key p twice";
    check_cases(
        "a.YML",
        Clashes::Refuse,
        &[
            ["a: 1\n", "p: 1\na: 1\n", "a: 1\n'p': 2\n", repeats],
            [
                "- a: &x [1]\n  b: *x\n",
                "- a: &x [1]\n  p: 1\n  b: *x\n",
                "- a: &x [1]\n  b: *x\n  p: 2\n",
                repeats,
            ],
            [
                "a:\n  b: p\n",
                "p: 1\na:\n  b: p\n",
                "a:\n  b: p\n  p: 2\n",
                "p: 1\na:\n  b: p\n  p: 2\n",
            ],
            [
                "a: 1\n---\n",
                "p: 1\na: 1\n---\n",
                "a: 1\n---\np: 2\n",
                "p: 1\na: 1\n---\np: 2\n",
            ],
        ],
    );
    check_cases(
        "a.yaml",
        Clashes::KeepBoth,
        &[["p: 0\n", "p: 1\n", "p: 2\n", repeats]],
    );
}

#[test]
fn deep_nesting_does_not_overflow_the_stack() {
    for (name, start) in [("a.toml", "a = "), ("a.yaml", "a: ")] {
        let base = format!("{start}{}\n", "[".repeat(100_000));
        let sides = [&*base, &format!("# m\n{base}"), &format!("{base}# t\n")];
        assert!(outcome(name, Clashes::Refuse, sides).starts_with("# m"));
    }
}

#[test]
fn formats_keep_their_encoding() {
    let utf16 = |text: &str| -> Vec<u8> {
        let units = "\u{feff}".encode_utf16().chain(text.encode_utf16());
        units.flat_map(u16::to_le_bytes).collect()
    };
    let latin1 = |text: &str| -> Vec<u8> { text.chars().map(|letter| letter as u8).collect() };
    for (name, form) in [
        ("a.json", r#"{"å":"X","b":"Y"}"#),
        ("a.csv", "a,b,c\nå,X,Y\n"),
    ] {
        let [base, mine] = [form, &form.replace('X', "é")].map(str::to_owned);
        let theirs = base.replace('Y', "ü");
        let merge = |[base, mine, theirs]: [&[u8]; 3]| {
            merge_file(
                Path::new(name),
                Sides { base, mine, theirs },
                Clashes::Refuse,
            )
        };
        for encode in [utf16, latin1] {
            let merged = merge([&encode(&base), &encode(&mine), &encode(&theirs)]);
            assert_eq!(merged, Ok(encode(&mine.replace('Y', "ü"))));
        }
        let mixed = merge([base.as_bytes(), mine.as_bytes(), &latin1(&theirs)]);
        assert_eq!(mixed, Err(Unmerged::MixedEncodings));
    }
}

#[test]
fn what_a_reason_quotes_is_short_and_printable() {
    assert_eq!(excerpt(b"a\n\x1b[0m\xff"), "a  [0m\u{fffd}");
    assert_eq!(excerpt("😀".repeat(99).as_bytes()), "😀".repeat(40) + "…");
}
