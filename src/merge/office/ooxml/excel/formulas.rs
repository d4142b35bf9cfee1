//! Excel writes a formula that was filled down only once, in the first of its cells. Each cell
//! needs its own before that one can be changed.

use std::collections::HashMap;

use crate::merge::Unmerged;
use crate::merge::office::Result;
use crate::merge::office::archive::past_limit;
use crate::merge::office::grid::address;
use crate::merge::office::xml::{Node, Splice, Tag, escape};

/// The most text that the formulas of one sheet may grow to.
const TEXT_LIMIT: usize = 128 << 20;

pub fn unshare(sheet: Node) -> Result<Vec<Splice>> {
    let damaged = || Unmerged::doubt("a sheet's formulas are damaged");
    let mut firsts = HashMap::new();
    let mut splices = Vec::new();
    let mut size = 0;
    let formulas = sheet.child("sheetData").descendants_named("f");
    for formula in formulas.filter(|formula| formula.get("t") == Some("shared")) {
        let (row, column) = formula
            .parent()
            .get("r")
            .and_then(address::parse)
            .ok_or_else(damaged)?;
        if !formula.content_source().is_empty() {
            firsts.insert(formula.get("si"), (formula.text(), row, column));
        }
        let (text, first_row, first_column) = firsts.get(&formula.get("si")).ok_or_else(damaged)?;
        let down = i64::from(row) - i64::from(*first_row);
        let right = i64::from(column) - i64::from(*first_column);
        let own = filled(text, down, right).ok_or_else(damaged)?;
        size += own.len();
        if size > TEXT_LIMIT {
            return Err(past_limit(format!(
                "has over {} MiB of formulas",
                TEXT_LIMIT >> 20
            )));
        }
        let tag = Tag::of(formula).without(&["t", "si", "ref"]);
        splices.push(Splice::replace(formula, tag.around(&escape(&own))));
    }
    Ok(splices)
}

/// `formula` as it reads after being copied so many cells down and to the right.
fn filled(formula: &str, down: i64, right: i64) -> Option<String> {
    let is_in_word = |c: char| c.is_alphanumeric() || matches!(c, '$' | '_' | '.' | '\\');
    let mut out = String::new();
    let mut rest = formula;
    while let Some(first) = rest.chars().next() {
        let length = match first {
            '"' | '\'' => rest[1..].find(first)? + 2,
            '[' => bracketed_length(rest)?,
            _ if is_in_word(first) => rest.find(|c| !is_in_word(c)).unwrap_or(rest.len()),
            _ => first.len_utf8(),
        };
        let (word, after) = rest.split_at(length);
        let is_in_range = out.ends_with(':') || after.starts_with(':');
        let names_sheets = after
            .trim_start_matches(|c| c == ':' || is_in_word(c))
            .starts_with('!');
        let is_name = after.starts_with(['(', '[']) || names_sheets;
        match Reference::parse(word) {
            Some(reference) if !is_name && (is_in_range || reference.is_cell()) => {
                out.push_str(&reference.moved(down, right)?);
            }
            _ => out.push_str(word),
        }
        rest = after;
    }
    Some(out)
}

fn bracketed_length(text: &str) -> Option<usize> {
    let mut depth = 0;
    let last = text.bytes().position(|byte| {
        depth += i32::from(byte == b'[') - i32::from(byte == b']');
        depth == 0
    })?;
    Some(last + 1)
}

/// `$B3`, or one end of `B:C` or `3:4`. With each number, whether a `$` fixes it.
struct Reference {
    column: Option<(bool, u32)>,
    row: Option<(bool, u32)>,
}

impl Reference {
    fn parse(word: &str) -> Option<Self> {
        let letters_end = word
            .rfind(|c: char| c.is_alphabetic())
            .map_or(0, |last| last + 1);
        let (letters, digits) = word.split_at_checked(letters_end)?;
        let part = |text: &str, parse: fn(&str) -> Option<u32>| match text.strip_prefix('$') {
            _ if text.is_empty() => Some(None),
            Some(fixed) => Some(Some((true, parse(fixed)?))),
            None => Some(Some((false, parse(text)?))),
        };
        Some(Self {
            column: part(letters, address::parse_column)?,
            row: part(digits, address::parse_row)?,
        })
    }

    fn is_cell(&self) -> bool {
        self.column.is_some() && self.row.is_some()
    }

    fn moved(&self, down: i64, right: i64) -> Option<String> {
        let part = |part, by: i64, name: fn(u32) -> String| match part {
            None => Some(String::new()),
            Some((true, number)) => Some(format!("${}", name(number))),
            Some((false, number)) => u32::try_from(i64::from(number) + by).ok().map(name),
        };
        let row_name = |row| (u64::from(row) + 1).to_string();
        Some(part(self.column, right, address::column_name)? + &part(self.row, down, row_name)?)
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_filled_formula_moves_only_its_relative_references() {
        for (first, filled) in [
            ("A1+$B$2*$C3-D$4", "B3+$B$2*$C5-E$4"),
            ("SUM(A:B,1:2,Z9:AA10)", "SUM(B:C,3:4,AA11:AB12)"),
            ("LOG10(A1)&\"A1\"&1.5E3", "LOG10(B3)&\"A1\"&1.5E3"),
            ("Q1!A1+'Q2 A1'!A1+Q1:Q4!A1", "Q1!B3+'Q2 A1'!B3+Q1:Q4!B3"),
            (
                "Tab1[[#This Row],[A1]]*TAX*größe",
                "Tab1[[#This Row],[A1]]*TAX*größe",
            ),
        ] {
            assert_eq!(super::filled(first, 2, 1).as_deref(), Some(filled));
        }
    }
}
