//! Puts the lines of several texts beside those of their base. Pure.

use std::collections::HashMap;
use std::ops::Range;

use gix_imara_diff::{Algorithm, Diff, Token};

use crate::desktop::page::content::Unit;

/// What stands in one row: the base's line first, and then each side's.
#[derive(Debug, PartialEq)]
pub struct Aligned<'a> {
    /// The line's number in the base, or a cell's address.
    pub label: String,
    pub lines: Vec<Option<&'a str>>,
    /// Two sides have changed this place in different ways.
    pub clashes: bool,
}

impl Aligned<'_> {
    pub fn is_changed(&self) -> bool {
        self.clashes || self.lines.iter().any(|line| *line != self.lines[0])
    }
}

pub struct Hunk {
    pub before: Range<usize>,
    pub after: Range<usize>,
}

pub fn hunks<'a>(before: &[&'a str], after: &[&'a str]) -> Vec<Hunk> {
    let mut known = HashMap::new();
    let mut token = |text: &&'a str| {
        let next = Token(known.len() as u32);
        *known.entry(*text).or_insert(next)
    };
    let before: Vec<Token> = before.iter().map(&mut token).collect();
    let after: Vec<Token> = after.iter().map(&mut token).collect();
    let mut diff = Diff::default();
    diff.compute_with(Algorithm::Myers, &before, &after, known.len() as u32);
    let widen = |range: Range<u32>| range.start as usize..range.end as usize;
    let hunks = diff.hunks().map(|hunk| Hunk {
        before: widen(hunk.before),
        after: widen(hunk.after),
    });
    hunks.collect()
}

/// `texts` has the base first.
pub fn align<'a>(unit: Unit, texts: &[&'a str]) -> Vec<Aligned<'a>> {
    let texts: Vec<Vec<&str>> = texts.iter().map(|text| text.lines().collect()).collect();
    let Some(base) = texts.first() else {
        return Vec::new();
    };
    let slots: Vec<Vec<Vec<&str>>> = texts.iter().map(|text| slots(base, text)).collect();
    let mut rows = Vec::new();
    for slot in 0..=2 * base.len() {
        let here: Vec<&Vec<&str>> = slots.iter().map(|side| &side[slot]).collect();
        let label = match slot % 2 {
            1 => (slot / 2 + 1).to_string(),
            _ => String::new(),
        };
        for index in 0..here.iter().map(|lines| lines.len()).max().unwrap_or(0) {
            rows.push(Aligned {
                label: label.clone(),
                lines: here.iter().map(|lines| lines.get(index).copied()).collect(),
                clashes: clash(&here),
            });
        }
    }
    match unit {
        Unit::Cells => by_address(&rows),
        _ => rows,
    }
}

/// A side's lines by their place in the base. Slot `2n + 1` has what became of line `n`, and slot
/// `2n` what was put before it.
fn slots<'a>(base: &[&'a str], side: &[&'a str]) -> Vec<Vec<&'a str>> {
    let mut slots = vec![Vec::new(); 2 * base.len() + 1];
    for (number, line) in base.iter().enumerate() {
        slots[2 * number + 1].push(*line);
    }
    for hunk in hunks(base, side) {
        let mut new = side[hunk.after].iter().copied();
        for number in hunk.before.clone() {
            slots[2 * number + 1] = Vec::from_iter(new.next());
        }
        slots[2 * hunk.before.end].extend(new);
    }
    slots
}

fn clash<T: PartialEq>(versions: &[T]) -> bool {
    matches!(versions, [base, one, other] if one != base && other != base && one != other)
}

/// One row for each cell, in the order in which they first appear.
fn by_address<'a>(rows: &[Aligned<'a>]) -> Vec<Aligned<'a>> {
    let mut cells: Vec<Aligned> = Vec::new();
    let mut places = HashMap::new();
    let mut repeats = HashMap::new();
    for row in rows {
        for (side, line) in row.lines.iter().enumerate() {
            let Some(line) = line else {
                continue;
            };
            let (address, value) = line.split_once(": ").unwrap_or(("", line));
            // An address can have several lines, as a cell with a comment does.
            let repeat: &mut usize = repeats.entry((side, address)).or_default();
            *repeat += 1;
            let place = *places.entry((address, *repeat)).or_insert(cells.len());
            if place == cells.len() {
                cells.push(Aligned {
                    label: address.into(),
                    lines: vec![None; row.lines.len()],
                    clashes: false,
                });
            }
            cells[place].lines[side] = Some(value);
        }
    }
    for cell in &mut cells {
        cell.clashes = clash(&cell.lines);
    }
    cells
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_line_stands_beside_what_it_replaced() {
        let cases: [(Unit, &[&str], &str); 4] = [
            (
                Unit::Lines,
                &["a\nb\nc", "A\nb\nc\nd", "X\nb"],
                "1 a|A|X! 2 b|b|b 3 c|c|-  -|d|-",
            ),
            (Unit::Lines, &["", "a"], " -|a"),
            (Unit::Lines, &["a", "b", "b"], "1 a|b|b"),
            (
                Unit::Cells,
                &["B2: 1", "A1: x\nB2: 2", "B2: 3"],
                "B2 1|2|3! A1 -|x|-",
            ),
        ];
        for (unit, texts, wanted) in cases {
            let show = |row: &Aligned| {
                let lines: Vec<_> = row.lines.iter().map(|line| line.unwrap_or("-")).collect();
                let mark = if row.clashes { "!" } else { "" };
                format!("{} {}{mark}", row.label, lines.join("|"))
            };
            let rows: Vec<_> = align(unit, texts).iter().map(show).collect();
            assert_eq!(rows.join(" "), wanted);
        }
    }
}
