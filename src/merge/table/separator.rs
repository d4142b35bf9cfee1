//! Finds what separates the cells of a table.

use std::collections::BTreeMap;

use super::read::{Fields, unquoted, value_of};
use crate::merge::Sides;

const SAMPLE_ROWS: usize = 200;

/// The separator that a first line such as `sep=;` names, and the text after that line.
pub fn declared(text: &[u8]) -> (Option<u8>, &[u8]) {
    match text.strip_prefix(b"sep=") {
        Some([separator, b'\r', b'\n', rest @ ..] | [separator, b'\r' | b'\n', rest @ ..])
            if separator.is_ascii() && !b"\"\r\n".contains(separator) =>
        {
            (Some(*separator), rest)
        }
        _ => (None, text),
    }
}

/// Of `candidates` that fit equally well the last wins. A side is read as the base is, unless it
/// clearly has another separator.
pub fn detect(texts: Sides<&[u8]>, candidates: &[u8]) -> Sides<u8> {
    let best = |text| {
        let candidates = candidates.iter().copied();
        candidates
            .max_by_key(|&candidate| fit(text, candidate))
            .unwrap_or(b',')
    };
    let (declaration, base_text) = declared(texts.base);
    let base = declaration.unwrap_or_else(|| best(base_text));
    let base_is_split = fit(base_text, base) > 0;
    let of_side = |text| match declared(text) {
        (Some(separator), _) => separator,
        (None, text) => {
            let own = best(text);
            if base_is_split && fit(text, own) > fit(text, base) {
                own
            } else {
                base
            }
        }
    };
    Sides {
        base,
        mine: of_side(texts.mine),
        theirs: of_side(texts.theirs),
    }
}

/// Grows with the number of rows that `separator` cuts into equally many cells. Zero unless it cuts
/// a good part of them.
fn fit(text: &[u8], separator: u8) -> usize {
    let rows = sample(text, separator);
    // One heading above `1,5` and `2,25` is one column of decimals.
    if let [heading, below @ ..] = rows.as_slice()
        && separator == b','
        && heading.width == 1
        && below.iter().all(|row| !row.has_words)
    {
        return 0;
    }
    let split: Vec<_> = rows.iter().filter(|row| row.width > 1).collect();
    if 3 * split.len() < rows.len() {
        return 0;
    }
    let mut scores = BTreeMap::<usize, usize>::new();
    for row in split {
        // The wrong separator cuts through quoted cells, and makes several rows of a long one.
        *scores.entry(row.width).or_default() += if row.has_stray_quotes { 1 } else { 16 };
    }
    scores.into_values().max().unwrap_or(0)
}

#[derive(Default)]
struct Row {
    width: usize,
    has_words: bool,
    has_stray_quotes: bool,
}

/// The first rows that are not empty.
fn sample(text: &[u8], separator: u8) -> Vec<Row> {
    let mut rows = Vec::new();
    let mut row = Row::default();
    for field in Fields::new(text, separator) {
        if rows.len() == SAMPLE_ROWS || value_of(field.text, separator).is_none() {
            break;
        }
        row.width += 1;
        row.has_words |= field
            .text
            .iter()
            .any(|byte| !b"0123456789-.".contains(byte));
        row.has_stray_quotes |= field.text.contains(&b'"') && unquoted(field.text).is_none();
        if field.row_end.is_some() {
            let row = std::mem::take(&mut row);
            if row.width > 1 || !field.text.is_empty() {
                rows.push(row);
            }
        }
    }
    rows
}
