//! JSON, merged by key.

use fastrand::Rng;
use serde_json::{Value, json};

use super::{check_cases, outcome};
use crate::merge::{Clashes, Side};

#[test]
fn objects_merge_by_key() {
    check_cases(
        "settings",
        Clashes::Refuse,
        &[
            [
                r#"{"b":1,"a":1.50}"#,
                r#"{"b":2e0,"a":1.50}"#,
                r#"{"b":1,"a":1.50,"c":3}"#,
                r#"{"b":2e0,"a":1.50,"c":3}"#,
            ],
            [
                r#"{"a": 1}"#,
                r#"{"a": 1, "m": 2}"#,
                r#"{"a": 1, "t": 3}"#,
                r#"{"a": 1, "t": 3, "m": 2}"#,
            ],
            [
                r#"{"a": 1}"#,
                r#"{"m": 2, "a": 1}"#,
                r#"{"t": 3, "a": 1}"#,
                r#"{"t": 3, "m": 2, "a": 1}"#,
            ],
            [
                "{}",
                "{\n\t\"m\": 1\n}",
                "{\n\t\"t\": 1\n}",
                "{\n\t\"t\": 1,\n\t\"m\": 1\n}",
            ],
            [r#"{"a": 1, "b": 2}"#, r#"{"b": 2}"#, r#"{"a": 1}"#, "{}"],
            [
                r#"{"a":1,"b":2}"#,
                r#"{"b":2,"a":1}"#,
                r#"{"a":3,"b":2}"#,
                r#"{"b":2,"a":3}"#,
            ],
            [
                r#"{"é":"é"}"#,
                r#"{"\u00e9":"\u00e9"}"#,
                r#"{"é":"e"}"#,
                r#"{"\u00e9":"e"}"#,
            ],
            [
                "{\n\"a\":1,\n\"b\":2\n}",
                "{\n\"k\":0,\n\"a\":1,\n\"b\":2\n}",
                "{\n\"a\":1,\n\"k\":0,\n\"b\":2\n}",
                "{\n\"a\":1,\n\"k\":0,\n\"b\":2\n}",
            ],
        ],
    );
}

#[test]
fn a_clash_names_its_path() {
    check_cases(
        "a.json",
        Clashes::Refuse,
        &[
            [
                r#"{"a":{"b":1}}"#,
                r#"{"a":{"b":2}}"#,
                r#"{"a":{"b":3}}"#,
                "! both changed a.b",
            ],
            [
                r#"{"a":{"b":1}}"#,
                "{}",
                r#"{"a":{"b":3}}"#,
                "! both changed a",
            ],
            ["{}", r#"{"a\n":1}"#, r#"{"a\n":2}"#, "! both changed a "],
            [
                r#"{"at":[1,2]}"#,
                r#"{"at":[5,2]}"#,
                r#"{"at":[1,5]}"#,
                "! both changed at",
            ],
            [
                r#"[{"id":1,"v":1}]"#,
                r#"[{"id":1,"v":2}]"#,
                r#"[{"id":1,"v":3}]"#,
                "! both changed [0].v",
            ],
            [
                "[]",
                r#"[{"id":1,"v":2}]"#,
                r#"[{"id":1,"v":3}]"#,
                "! both changed [0]",
            ],
            [
                r#"{"a":1,"a":2}"#,
                r#"{"a":3,"a":2}"#,
                r#"{"a":1,"a":4}"#,
                "! both changed the top level",
            ],
            ["{}", "{", "{ }", "! both sides changed the same lines"],
        ],
    );
}

#[test]
fn arrays_merge_by_item() {
    check_cases(
        "a.json",
        Clashes::Refuse,
        &[
            [
                r#"["a"]"#,
                r#"["a", "m"]"#,
                r#"["a", "t"]"#,
                r#"["a", "t", "m"]"#,
            ],
            [
                r#"["a","b","c"]"#,
                r#"["b","c"]"#,
                r#"["A","b","c"]"#,
                "! both changed [0]",
            ],
            [
                r#"[{"id":1},{"id":2}]"#,
                r#"[{"id":2},{"id":1}]"#,
                r#"[{"id":1,"t":0},{"id":2}]"#,
                r#"[{"id":2},{"id":1,"t":0}]"#,
            ],
        ],
    );
}

#[test]
fn a_preferred_side_wins_only_the_key() {
    let [base, mine, theirs] = [
        r#"{"a":0,"b":0,"c":0}"#,
        r#"{"a":1,"b":1,"c":0}"#,
        r#"{"a":0,"c":2}"#,
    ];
    check_cases(
        "a.json",
        Clashes::Prefer(Side::Mine),
        &[[base, mine, theirs, r#"{"a":1,"b":1,"c":2}"#]],
    );
    check_cases(
        "a.json",
        Clashes::Prefer(Side::Theirs),
        &[[base, mine, theirs, r#"{"a":1,"c":2}"#]],
    );
}

#[test]
fn comments_and_layout_stay() {
    check_cases(
        "a.json",
        Clashes::Refuse,
        &[
            [
                "// top\n{\n  // on a\n  \"a\": 1 // one\n}\n",
                "// top\n{\n  // on a, really\n  \"a\": 1, // one\n  \"m\": 2 // mine\n}\n",
                "// TOP\n{\n  // on a\n  \"a\": 5, // one\n  /* new */\n  \"t\": 3\n}\n",
                "// TOP\n{\n  // on a, really\n  \"a\": 5, // one\n  /* new */\n  \"t\": 3,\n  \"m\": 2 // mine\n}\n",
            ],
            [
                "{\"a\":1,}",
                "{\"a\":1,\"m\":2,}",
                "{\"a\":1,\"t\":3,}",
                "{\"a\":1,\"t\":3,\"m\":2,}",
            ],
            [
                "{\n\"a\":1 //x\n}",
                "{\n\"a\":1 //y\n}",
                "{\n\"a\":1 //z\n}",
                "! both changed a comment at a",
            ],
            [
                "{\n  \"a\": 1\n}",
                "{\r\n\t\"a\": 1\r\n}",
                "{\n  \"a\": [\n    2\n  ]\n}",
                "{\r\n\t\"a\": [\r\n\t\t2\r\n\t]\r\n}",
            ],
        ],
    );
}

#[test]
fn comments_do_not_hide_a_key_that_lines_would_repeat() {
    let object = |first, last| format!("{{\n{first}// on a\n\"a\": 1,\n{last}}}\n");
    let sides = [
        object("", ""),
        object("\"k\": 1,\n", ""),
        object("", "\"k\": 2,\n"),
    ];
    let merged = outcome(
        "a.json",
        Clashes::Refuse,
        sides.each_ref().map(String::as_str),
    );
    assert_eq!(merged, "! both changed k");
}

#[test]
fn limits_are_named() {
    let nested = |n| format!("{}{n}{}", "[".repeat(100_000), "]".repeat(100_000));
    let long = |n| format!("[{}{n}]", "\"\",".repeat(1_000_000));
    check_cases(
        "a.json",
        Clashes::Refuse,
        &[
            [
                &nested(1),
                &nested(2),
                &nested(3),
                "! the JSON is nested more than 64 deep",
            ],
            [
                &long(1),
                &long(2),
                &long(3),
                "! the JSON has more than 1000000 values",
            ],
        ],
    );
}

/// Edits one of the records whose number has this `parity`, or a field that only this side edits.
fn edit(document: &mut Value, seed: u64, parity: usize) {
    let rng = &mut Rng::with_seed(seed);
    for n in 0..3 {
        let id = 2 * rng.usize(..4) + parity;
        let kind = rng.u8(..5);
        let new = format!("new {parity} {n}");
        let records = document["records"].as_array_mut().unwrap();
        match (kind, records.iter().position(|record| record["id"] == id)) {
            (0, Some(at)) => drop(records.remove(at)),
            (1, Some(at)) => records[at]["note"] = json!(new),
            (2, Some(at)) => records[at]["tags"].as_array_mut().unwrap().push(json!(new)),
            (3, _) => records.push(json!({ "id": new })),
            _ => document["settings"][new] = json!([n]),
        }
    }
}

#[test]
fn random_edits_give_what_making_them_in_turn_gives() {
    let records = (0..8).map(|id| json!({ "id": id, "note": "same", "tags": ["x"] }));
    let base = json!({ "records": Vec::from_iter(records), "settings": {} });
    for seed in 0..500 {
        let [mut mine, mut theirs] = [base.clone(), base.clone()];
        edit(&mut mine, seed, 0);
        edit(&mut theirs, !seed, 1);
        let mut both = theirs.clone();
        edit(&mut both, seed, 0);
        let minified = |value: &Value| format!("{value}");
        let pretty = |value: &Value| format!("{value:#}");
        for write in [minified, pretty] {
            let texts = [&base, &mine, &theirs].map(write);
            let merged = outcome(
                "a.json",
                Clashes::Refuse,
                texts.each_ref().map(String::as_str),
            );
            assert_eq!(
                serde_json::from_str::<Value>(&merged).ok().as_ref(),
                Some(&both),
                "seed {seed}: {merged}"
            );
        }
    }
}
