//! Notebooks, merged by cell.

use std::path::Path;

use serde_json::{Value, json};

use super::outcome;
use crate::merge::{Clashes, Side, as_text};

/// Each cell is `id:source:count`. A cell that ran has its count as its output.
fn notebook(cells: &[&str], python: &str) -> String {
    let cell = |cell: &&str| {
        let [id, source, count] = cell.split(':').collect::<Vec<_>>()[..] else {
            panic!("{cell}");
        };
        let count = count.parse::<u32>().ok();
        let outputs =
            count.map(|count| json!({ "output_type": "stream", "text": [count.to_string()] }));
        let mut cell = json!({
            "cell_type": "code",
            "execution_count": count,
            "metadata": {},
            "outputs": Vec::from_iter(outputs),
            "source": Vec::from_iter(source.split_inclusive('\n')),
        });
        if !id.is_empty() {
            cell["id"] = json!(id);
        }
        cell
    };
    let cells: Vec<Value> = cells.iter().map(cell).collect();
    let metadata = json!({
        "kernelspec": { "display_name": python, "name": "python3" },
        "language_info": { "version": python },
    });
    format!(
        "{:#}\n",
        json!({ "cells": cells, "metadata": metadata, "nbformat": 4, "nbformat_minor": 5 })
    )
}

fn merged(clashes: Clashes, [base, mine, theirs]: [&[&str]; 3]) -> String {
    let texts = [
        notebook(base, "3.9"),
        notebook(mine, "3.10"),
        notebook(theirs, "3.11"),
    ];
    outcome("a.ipynb", clashes, texts.each_ref().map(String::as_str))
}

#[test]
fn outputs_go_with_their_source() {
    let cases: &[[&[&str]; 4]] = &[
        [
            &["a:x:1", "b:y:2"],
            &["a:X:3", "b:y:4"],
            &["a:x:5", "b:Y:6"],
            &["a:X:3", "b:Y:6"],
        ],
        [&["a:x:1"], &["a:x:2"], &["a:x:3"], &["a:x:2"]],
        [&["a:x:1"], &["a:x:1"], &["a:x:3"], &["a:x:3"]],
        [&["a:x:1"], &["a:X:"], &["a:x:3"], &["a:X:"]],
        [
            &["a:x\ny\nz:1"],
            &["a:X\ny\nz:2"],
            &["a:x\ny\nz\nw:3"],
            &["a:X\ny\nz\nw:"],
        ],
        [
            &["a:x:1", "b:y:2"],
            &["b:y:2"],
            &["a:x:3", "b:y:4"],
            &["b:y:4"],
        ],
        [
            &["a:x:1"],
            &["a:x:1", "m:y:2"],
            &["a:x:1", "t:z:2"],
            &["a:x:1", "t:z:2", "m:y:2"],
        ],
        [
            &["a:x:1", "b:y:2"],
            &["b:Y:3", "a:x:1"],
            &["a:X:4", "b:y:2"],
            &["b:Y:3", "a:X:4"],
        ],
        [
            &[":x:1", ":y:2"],
            &[":X:3", ":y:4"],
            &[":x:5", ":Y:6"],
            &[":X:3", ":Y:6"],
        ],
        [
            &["a:x:1", "b:y:2"],
            &["c:x:1", "d:y:2"],
            &["a:X:3", "b:y:2"],
            &["c:X:3", "d:y:2"],
        ],
    ];
    for &[base, mine, theirs, expected] in cases {
        let sides = [base, mine, theirs];
        assert_eq!(
            merged(Clashes::Refuse, sides),
            notebook(expected, "3.10"),
            "{sides:?}"
        );
    }
}

#[test]
fn a_clash_names_the_cell_and_a_side_can_be_preferred() {
    let base = &["a:x:1", "b:y:2"][..];
    let theirs = &["a:X:5", "b:t:6"][..];
    for mine in [&["a:x:3", "b:m:4"][..], &["a:x:3"]] {
        let sides = [base, mine, theirs];
        assert_eq!(merged(Clashes::Refuse, sides), "! both changed cell 2");
        assert_eq!(
            merged(Clashes::Prefer(Side::Theirs), sides),
            notebook(theirs, "3.10")
        );
        let expected = [&theirs[..1], &mine[1..]].concat();
        assert_eq!(
            merged(Clashes::Prefer(Side::Mine), sides),
            notebook(&expected, "3.10")
        );
    }
}

#[test]
fn no_id_is_used_twice() {
    let sides = [&["a:x:"][..], &["a:x:", "b:m:"], &["a:x:", "b:t:"]];
    assert_eq!(
        merged(Clashes::Refuse, sides),
        "! two cells would have the same id"
    );
}

#[test]
fn a_notebook_is_shown_as_its_sources() {
    let shown = as_text(
        Path::new("a.ipynb"),
        notebook(&["a:x\ny:1", "b:z:2"], "3").as_bytes(),
    );
    assert_eq!(shown.unwrap(), "# %% [code]\nx\ny\n# %% [code]\nz\n");
}
