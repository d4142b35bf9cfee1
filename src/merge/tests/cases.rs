//! Named cases for merges, markers and diffs of plain text.

use super::{numbered, numbered_up_to};
use crate::merge::{SIZE_LIMIT, Unmerged, has_markers, merge, unified_diff, with_markers};

fn merged(base: &str, mine: &str, theirs: &str) -> Result<String, Unmerged> {
    merge(base.as_bytes(), mine.as_bytes(), theirs.as_bytes())
        .map(|bytes| String::from_utf8(bytes).unwrap())
}

fn marked(base: &str, mine: &str, theirs: &str) -> String {
    String::from_utf8(with_markers(base.as_bytes(), mine.as_bytes(), theirs.as_bytes()).unwrap())
        .unwrap()
}

fn diffed(old: &str, new: &str) -> String {
    String::from_utf8(unified_diff(old.as_bytes(), new.as_bytes()).unwrap()).unwrap()
}

#[test]
fn edits_merge_only_with_an_unchanged_line_between_them() {
    assert_eq!(
        merged("a\nb\nc\n", "A\nb\nc\n", "a\nb\nC\n").unwrap(),
        "A\nb\nC\n"
    );
    assert_eq!(
        merged("a\nb\nc\n", "A\nb\nc\n", "a\nB\nc\n"),
        Err(Unmerged::Neighbours)
    );
    assert_eq!(
        merged("a\nb\n", "a\nnew\nb\n", "a\nB\n"),
        Err(Unmerged::Neighbours)
    );
    assert_eq!(
        merged("a\n", "a\nmine\n", "a\ntheirs\n"),
        Err(Unmerged::Overlap)
    );
    assert_eq!(merged("", "mine\n", "theirs\n"), Err(Unmerged::Overlap));
    assert_eq!(merged("a\nb\n", "", "a\nB\n"), Err(Unmerged::Overlap));
}

#[test]
fn an_edit_made_on_both_sides_is_applied_once() {
    assert_eq!(
        merged("a\nb\nc\n", "a\nx\nb\nc\n", "a\nx\nb\nC\n").unwrap(),
        "a\nx\nb\nC\n"
    );
}

#[test]
fn binary_files_are_taken_whole_or_not_at_all() {
    for (head, tail) in [("\0", ""), ("", "\0"), ("%PDF-1.4\n", "")] {
        let file = |edits| format!("{head}{}{tail}", numbered_up_to(2000, edits));
        let base = file(&[]);
        let mine = file(&[(3, "mine")]);
        let theirs = file(&[(30, "theirs")]);
        assert_eq!(merged(&base, &mine, &theirs), Err(Unmerged::Binary));
        assert_eq!(
            with_markers(base.as_bytes(), mine.as_bytes(), theirs.as_bytes()),
            Err(Unmerged::Binary)
        );
        assert_eq!(
            unified_diff(base.as_bytes(), mine.as_bytes()),
            Err(Unmerged::Binary)
        );
        assert_eq!(merged(&base, &base, &theirs), Ok(theirs));
    }
}

#[test]
fn the_size_limit_is_exact() {
    let mut long = vec![b'x'; SIZE_LIMIT as usize];
    assert!(merge(b"a", b"a", &long).is_ok());
    long.push(b'x');
    assert_eq!(merge(b"a", b"b", &long), Err(Unmerged::TooLarge));
    assert_eq!(with_markers(&long, b"a", b"b"), Err(Unmerged::TooLarge));
    assert_eq!(unified_diff(b"a", &long), Err(Unmerged::TooLarge));
    assert_eq!(
        Unmerged::TooLarge.to_string(),
        "the file is larger than the merge limit of 64 MiB"
    );
}

#[test]
fn json_stays_valid() {
    let base = "[\n[\n1,\n2,\n3,\n4\n]\n]\n";
    let mine = "[\n{\"a\":[\n1,\n2,\n3,\n4\n]}\n]\n";
    let theirs = "[\n[\n1,\n2],[\n3,\n4\n]\n]\n";
    assert_eq!(merged(base, mine, theirs), Err(Unmerged::BrokenJson));
    let with_mark = |text| format!("\u{feff}{text}");
    assert_eq!(
        merged(&with_mark(base), &with_mark(mine), &with_mark(theirs)),
        Err(Unmerged::BrokenJson)
    );
    assert!(has_markers(marked(base, mine, theirs).as_bytes()));
    assert_eq!(
        merged(base, mine, &base.replace('2', "5")),
        Ok(mine.replace('2', "5"))
    );
    assert_eq!(
        merged(base, mine, &base.replace('2', "oops")),
        Ok(mine.replace('2', "oops"))
    );
}

#[test]
fn a_json_key_added_on_both_sides_is_a_conflict() {
    let object =
        |first, last| format!("[{{\n{first}\"a\": null,\n\"b\": -1.5,\n{last}\"c\": true\n}}]\n");
    let base = object("", "");
    let mine = object("\"k\": 1,\n", "");
    assert_eq!(
        merged(&base, &mine, &object("", "\"k\": 2,\n")),
        Err(Unmerged::DuplicateJsonKey)
    );
    assert_eq!(
        merged(&base, &mine, &object("", "\"j\": 2,\n")),
        Ok(object("\"k\": 1,\n", "\"j\": 2,\n"))
    );
}

#[test]
fn long_files_with_many_changes_merge_between_unique_lines() {
    // Deleted blank lines defeat the exact search, and insertions alone defeat the sliding of
    // hunks.
    for (old, new) in [("\n", ""), ("", "added\n")] {
        let file = |extra: &str| {
            (0..100_000)
                .map(|n| format!("{n}\n{}", ["", extra][n % 2]))
                .collect::<String>()
        };
        let edited = |text: &str| text.replace("\n500\n", "\n500\ntheirs\n");
        let base = file(old);
        let mine = file(new);
        assert!(merged(&base, &mine, &edited(&base)) == Ok(edited(&mine)));
        assert_eq!(
            merged(&base, &mine, &base.replace("\n501\n", "\n501\nx\n")),
            Err(Unmerged::TooManyChanges)
        );
    }
}

#[test]
fn an_edit_within_a_reordered_part_of_a_long_file_is_a_conflict() {
    let base = numbered_up_to(80_000, &[]);
    let mut lines: Vec<_> = base.split_inclusive('\n').collect();
    lines[10..70_000].reverse();
    let mine = lines.concat();
    let edited = |text: &str, n| text.replace(&format!("line {n}\n"), "theirs\n");
    assert_eq!(
        merged(&base, &mine, &edited(&base, 35_004)),
        Err(Unmerged::TooManyChanges)
    );
    assert!(merged(&base, &mine, &edited(&base, 75_000)) == Ok(edited(&mine, 75_000)));
}

#[test]
fn a_section_moved_across_a_long_file_leaves_the_rest_mergeable() {
    let base = numbered_up_to(50_000, &[]);
    let mut lines: Vec<_> = base.split_inclusive('\n').collect();
    lines.rotate_left(300);
    let mine = lines.concat();
    let edited = |text: &str| text.replace("line 25000\n", "theirs\n");
    assert!(merged(&base, &mine, &edited(&base)) == Ok(edited(&mine)));
}

#[test]
fn markers_surround_only_what_overlaps() {
    assert_eq!(
        marked("a\nb\nc", "A\nb\nmine", "a\nb\ntheirs"),
        "A\nb\n<<<<<<< mine\nmine\n||||||| base\nc\n=======\ntheirs\n>>>>>>> theirs\n"
    );
    assert_eq!(marked("a\nb\nc\n", "A\nb\nc\n", "a\nb\nC\n"), "A\nb\nC\n");
}

#[test]
fn markers_are_told_from_look_alikes() {
    for text in [
        "a\n>>>>>>> theirs",
        "\u{feff}<<<<<<< mine\r\n",
        "<<<<<<< HEAD\na\n=======\nb\n>>>>>>> topic\n",
    ] {
        assert!(has_markers(text.as_bytes()), "{text:?}");
    }
    for text in [
        "",
        "Heading\n=======\n",
        "Heading\n=======\n>>>>>>> quoted\n",
        "see <<<<<<< mine\n",
    ] {
        assert!(!has_markers(text.as_bytes()), "{text:?}");
    }
}

#[test]
fn diffs_are_in_the_unified_format() {
    assert_eq!(diffed("a\n", "a\n"), "");
    assert_eq!(diffed("", "a\n"), "@@ -0,0 +1 @@\n+a\n");
    assert_eq!(
        diffed("a\nb\n", "a\nb"),
        "@@ -1,2 +1,2 @@\n a\n-b\n+b\n\\ No newline at end of file\n"
    );
    assert_eq!(
        diffed(&numbered(&[]), &numbered(&[(10, "x\ny")])),
        "@@ -8,7 +8,8 @@\n line 7\n line 8\n line 9\n-line 10\n+x\n+y\n line 11\n line 12\n line 13\n"
    );
    let headers = |second| {
        diffed(&numbered(&[]), &numbered(&[(10, "x"), (second, "y")]))
            .matches("@@ -")
            .count()
    };
    assert_eq!((headers(17), headers(18)), (1, 2));
}

#[test]
fn a_file_of_too_many_lines_is_refused() {
    let long = vec![b'\n'; 4_000_001];
    let refusal = merge(b"a", b"b", &long).unwrap_err();
    assert!(refusal.to_string().contains("4 million lines"));
    assert_eq!(with_markers(&long, b"a", b"b"), Err(refusal));
    assert!(merge(b"a", b"a", &long[1..]).is_ok());
}
