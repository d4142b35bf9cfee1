//! The same edits in every encoding and line end that people save.

use super::numbered;
use crate::merge::{Unmerged, has_markers, merge, unified_diff, with_markers};

type Save = fn(&str) -> Vec<u8>;
type Ends = fn(&str) -> String;

const UTF8: Save = |text| text.into();
const MARKED_UTF8: Save = |text| format!("\u{feff}{text}").into();
const UTF16_LE: Save = |text| {
    format!("\u{feff}{text}")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect()
};
const UTF16_BE: Save = |text| {
    format!("\u{feff}{text}")
        .encode_utf16()
        .flat_map(u16::to_be_bytes)
        .collect()
};
const LATIN1: Save = |text| {
    text.chars()
        .map(|letter| u8::try_from(letter).unwrap())
        .collect()
};
const ENCODINGS: [Save; 5] = [UTF8, MARKED_UTF8, UTF16_LE, UTF16_BE, LATIN1];

const LF: Ends = str::to_owned;
const CRLF: Ends = |text| text.replace('\n', "\r\n");
const MIXED: Ends = |text| text.replace("5\n", "5\r\n");

/// The base, mine, theirs, and their merge.
fn versions(mine: &str, theirs: &str) -> [String; 4] {
    let kept = (20, "café");
    let mine = (0, mine);
    let theirs = (39, theirs);
    [
        numbered(&[kept]),
        numbered(&[kept, mine]),
        numbered(&[kept, theirs]),
        numbered(&[kept, mine, theirs]),
    ]
}

#[test]
fn every_form_merges_as_it_was_saved() {
    for save in ENCODINGS {
        for ends in [LF, CRLF, MIXED] {
            for trim in [LF, |text| text.trim_end().to_owned()] {
                let [base, mine, theirs, both] =
                    versions("müller", "señor").map(|text| save(&trim(&ends(&text))));
                assert_eq!(merge(&base, &mine, &theirs), Ok(both));
            }
        }
    }
}

#[test]
fn one_side_may_convert_line_ends() {
    for save in ENCODINGS {
        for (from, to) in [(LF, CRLF), (CRLF, LF), (MIXED, CRLF)] {
            let [base, mine, theirs, both] = versions("müller", "señor\nand more");
            let base = save(&from(&base));
            let mine = save(&to(&mine));
            let both = Ok(save(&to(&both)));
            assert_eq!(merge(&base, &mine, &save(&from(&theirs))), both);
            assert_eq!(merge(&base, &save(&from(&theirs)), &mine), both);
            assert_eq!(merge(&base, &mine, &save(&to(&theirs))), both);
        }
    }
}

#[test]
fn line_ends_that_cannot_be_merged_are_named() {
    let [base, mine, theirs, _] = versions("mine", "theirs");
    let merged = |ends: [Ends; 3]| {
        merge(
            ends[0](&base).as_bytes(),
            ends[1](&mine).as_bytes(),
            ends[2](&theirs).as_bytes(),
        )
    };
    assert_eq!(merged([MIXED, CRLF, LF]), Err(Unmerged::LineEnds));
    assert_eq!(
        merged([LF, |text| CRLF(text).replace("5\r", "5"), LF]),
        Err(Unmerged::LineEnds)
    );
    assert_eq!(
        merged([|text| text.replace('\n', "\r"); 3]),
        Err(Unmerged::CarriageReturns)
    );
    assert_eq!(
        merge(b"a\nb\n", b"a\r\nmine\r\n", b"a\ntheirs\n"),
        Err(Unmerged::Overlap)
    );
}

#[test]
fn a_changed_encoding_is_followed_or_named_but_never_mixed() {
    let latin1 = ENCODINGS.len() - 1;
    for their_edit in ["plain", "señor"] {
        let [base, mine, theirs, both] = versions("müller", their_edit);
        for (b, m, t) in (0..125).map(|n| (n / 25, n / 5 % 5, n % 5)) {
            let result = merge(
                &ENCODINGS[b](&base),
                &ENCODINGS[m](&mine),
                &ENCODINGS[t](&theirs),
            );
            let followed = |to: usize| (to != b || m == t) && result == Ok(ENCODINGS[to](&both));
            let in_doubt = m != t && ([m, t].contains(&latin1) || ![m, t].contains(&b));
            let named = in_doubt && result == Err(Unmerged::MixedEncodings);
            assert!(
                followed(m) || followed(t) || named,
                "encodings {b}, {m}, {t} with {their_edit}: {result:?}"
            );
        }
    }
}

#[test]
fn a_code_page_is_not_mixed_into_a_file_that_was_ascii() {
    let base = UTF8(&numbered(&[]));
    let theirs = LATIN1(&numbered(&[(30, "señor")]));
    for mine in [
        UTF8(&numbered(&[(3, "müller")])),
        MARKED_UTF8(&numbered(&[])),
        UTF16_LE(&numbered(&[])),
    ] {
        assert_eq!(merge(&base, &mine, &theirs), Err(Unmerged::MixedEncodings));
    }
}

#[test]
fn a_line_converted_from_a_code_page_and_edited_names_the_encoding() {
    let base = numbered(&[(3, "café")]);
    let theirs = numbered(&[(3, "cafés")]);
    assert_eq!(
        merge(&LATIN1(&base), &UTF8(&base), &LATIN1(&theirs)),
        Err(Unmerged::MixedEncodings)
    );
}

#[test]
fn the_mark_stays_in_front_of_a_new_first_line() {
    let [base, mine, theirs] = ["a\nb\n", "new\na\nb\n", "a\nB\n"].map(MARKED_UTF8);
    assert_eq!(merge(&base, &mine, &theirs), Ok(MARKED_UTF8("new\na\nB\n")));
}

#[test]
fn utf16_is_split_at_characters_not_bytes() {
    // Both letters have a byte that equals a line feed.
    let [base, mine, theirs, both] = versions("\u{10a}\u{a05}", "🦀").map(|text| UTF16_LE(&text));
    assert_eq!(merge(&base, &mine, &theirs), Ok(both));
    for (damage, cause) in [
        (&b"x"[..], Unmerged::BrokenUtf16),
        (b"\0\xd8", Unmerged::BrokenUtf16),
        (b"\0\0", Unmerged::Binary),
    ] {
        assert_eq!(merge(&base, &[&mine, damage].concat(), &theirs), Err(cause));
    }
}

#[test]
fn markers_are_written_and_found_in_every_form() {
    let expected = "é\n<<<<<<< mine\nü\n||||||| base\nb\n=======\nñ\n>>>>>>> theirs\n";
    for save in ENCODINGS {
        for (ends, my_ends) in [(LF, LF), (CRLF, CRLF), (LF, CRLF)] {
            let marked = with_markers(
                &save(&ends("é\nb\n")),
                &save(&my_ends("é\nü\n")),
                &save(&ends("é\nñ\n")),
            );
            assert_eq!(marked, Ok(save(&my_ends(expected))));
            assert!(has_markers(&marked.unwrap()));
            assert!(!has_markers(&save(&ends("é\n=======\n"))));
        }
    }
}

#[test]
fn markers_leave_no_mixed_encodings_unmarked() {
    let marked = with_markers(
        b"a\n-\nb\n-\nc\n",
        &UTF8("ü\n-\nmine\n-\nc\n"),
        &LATIN1("a\n-\ntheirs\n-\nñ\n"),
    );
    assert_eq!(
        String::from_utf8_lossy(&marked.unwrap())
            .matches("<<<<<<< mine")
            .count(),
        3
    );
}

#[test]
fn diffs_show_utf16_as_utf8_and_other_bytes_as_they_are() {
    let expected = "@@ -1 +1 @@\n-é\r\n+ü\r\n";
    assert_eq!(
        unified_diff(&UTF16_BE("é\r\n"), &UTF16_BE("ü\r\n")),
        Ok(UTF8(expected))
    );
    assert_eq!(
        unified_diff(&LATIN1("é\r\n"), &LATIN1("ü\r\n")),
        Ok(LATIN1(expected))
    );
    assert_eq!(
        unified_diff(&MARKED_UTF8("a"), &UTF16_LE("a")),
        Ok(UTF8("\\ Encoding changed from UTF-8 to UTF-16LE\n"))
    );
}
