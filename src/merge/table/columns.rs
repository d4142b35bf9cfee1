//! Finds which column of each version is which.

use std::collections::{HashMap, HashSet};

use super::read::{BLANK, Table};
use crate::merge::sequence::digest;
use crate::merge::{Side, Sides, Unmerged};

/// Columns are recognised by about this many cells from the top of the table.
const SAMPLE_CELLS: usize = 100_000;

const COLUMN_LIMIT: usize = 16_384;

/// Where each version has a column.
pub type Column = Sides<Option<usize>>;

pub struct Columns {
    /// Those of the result, and then those that were removed.
    pub all: Vec<Column>,
    /// How many the result has.
    pub width: usize,
    /// The side that inserted, removed or moved columns. Appending some moves none.
    pub rearranged_by: Option<Side>,
}

pub fn merge(tables: Sides<&Table>) -> Result<Columns, Unmerged> {
    let width = tables
        .mine
        .width
        .max(tables.theirs.width)
        .max(tables.base.width);
    if width > COLUMN_LIMIT {
        return Err(Unmerged::doubt(format!(
            "the table has more than {COLUMN_LIMIT} columns"
        )));
    }
    let mine = follow(tables.base, tables.mine)?;
    let theirs = follow(tables.base, tables.theirs)?;
    let has_grown = |side| tables.take(side).width > tables.base.width;
    match (stay(&mine), stay(&theirs)) {
        (true, true) if !append_different_columns(tables) => {
            let everywhere = |column| tables.map(|_| Some(column));
            Ok(Columns {
                all: (0..width).map(everywhere).collect(),
                width,
                rearranged_by: None,
            })
        }
        (false, true) if !has_grown(Side::Theirs) => Ok(rearranged(Side::Mine, tables.mine, &mine)),
        (true, false) if !has_grown(Side::Mine) => {
            Ok(rearranged(Side::Theirs, tables.theirs, &theirs))
        }
        _ => Err(Unmerged::doubt("both sides changed the columns")),
    }
}

pub fn any_moved(base: &Table, side: &Table) -> bool {
    let is_small = base.width.max(side.width) <= COLUMN_LIMIT;
    is_small && follow(base, side).is_ok_and(|positions| has_moves(&positions))
}

fn has_moves(positions: &[Option<usize>]) -> bool {
    let mut positions = positions.iter().enumerate();
    positions.any(|(column, position)| position.is_some_and(|it| it != column))
}

fn stay(positions: &[Option<usize>]) -> bool {
    positions
        .iter()
        .zip(0..)
        .all(|(position, column)| *position == Some(column))
}

fn append_different_columns(tables: Sides<&Table>) -> bool {
    let headers = tables.map(|table| table.values(table.header()));
    let mut appended = headers
        .mine
        .iter()
        .zip(headers.theirs)
        .skip(tables.base.width);
    appended.any(|(mine, theirs)| mine != theirs)
}

fn rearranged(side: Side, table: &Table, positions: &[Option<usize>]) -> Columns {
    let column = |old: Option<usize>, new: Option<usize>| {
        let column = Sides {
            base: old,
            mine: new,
            theirs: old,
        };
        if side == Side::Mine {
            column
        } else {
            column.swapped()
        }
    };
    let mut all: Vec<_> = (0..table.width)
        .map(|new| column(None, Some(new)))
        .collect();
    for (old, &position) in positions.iter().enumerate() {
        match position {
            Some(new) => all[new] = column(Some(old), position),
            None => all.push(column(Some(old), None)),
        }
    }
    Columns {
        all,
        width: table.width,
        rearranged_by: Some(side),
    }
}

/// Where each column of `base` is in `side`. One that is not recognised counts as removed, so that
/// any change to it is a clash.
fn follow(base: &Table, side: &Table) -> Result<Vec<Option<usize>>, Unmerged> {
    let rows = (SAMPLE_CELLS / base.width.max(side.width).max(1)).max(2);
    let old = sample(base, rows);
    let new = sample(side, rows);
    let mut positions = by_own_values(&old, &new);
    let mut taken = HashSet::new();
    let is_clear = positions
        .iter()
        .flatten()
        .all(|&position| taken.insert(position));
    let any_moved = has_moves(&positions);

    let header = filled_part(base.values(base.header()));
    let keeps_header = side.values(side.header()).starts_with(header);
    let names_all =
        header.len() == base.width && HashSet::<&u64>::from_iter(header).len() == header.len();
    let is_one_column = base.width == 1 && side.width == 1;
    if is_one_column || (keeps_header && names_all && !(is_clear && any_moved)) {
        return Ok((0..base.width).map(Some).collect());
    }
    if !is_clear || (keeps_header && names_all) {
        return Err(Unmerged::doubt("cells were moved between columns"));
    }
    by_name(base, side, &mut positions);
    if !has_moves(&positions) && side.width >= base.width {
        for (column, position) in positions.iter_mut().enumerate() {
            if are_alike(&old[column], &new[column]) {
                *position = Some(column);
            }
        }
    }
    Ok(positions)
}

fn filled_part(values: &[u64]) -> &[u64] {
    let blanks = values
        .iter()
        .rev()
        .take_while(|&&value| value == BLANK)
        .count();
    &values[..values.len() - blanks]
}

/// The values of each column in the first `rows`.
fn sample(table: &Table, rows: usize) -> Vec<Vec<u64>> {
    let rows = 0..rows.min(table.height());
    let values = |column| {
        rows.clone()
            .map(|row| table.cell(row, column).value)
            .collect()
    };
    (0..table.width).map(values).collect()
}

/// A column went where most of the values went that no other column has.
fn by_own_values(old: &[Vec<u64>], new: &[Vec<u64>]) -> Vec<Option<usize>> {
    let new_owners = owners(new);
    let mut own_values = vec![0_usize; old.len()];
    let mut votes = HashMap::<_, usize>::new();
    for (value, column) in owners(old) {
        own_values[column] += 1;
        if let Some(&position) = new_owners.get(&value) {
            *votes.entry((column, position)).or_default() += 1;
        }
    }
    let mut positions = vec![None; old.len()];
    for ((column, position), count) in votes {
        if 2 * count > own_values[column] {
            positions[column] = Some(position);
        }
    }
    positions
}

/// The values that only one column has. A column as a whole counts as a value too, since columns of
/// `yes` and `no` have no other.
fn owners(columns: &[Vec<u64>]) -> HashMap<u64, usize> {
    let mut owners = HashMap::new();
    let mut shared = HashSet::from([BLANK]);
    for (column, values) in columns.iter().enumerate() {
        for &value in values.iter().chain(&[digest(values)]) {
            if *owners.entry(value).or_insert(column) != column {
                shared.insert(value);
            }
        }
    }
    owners.retain(|value, _| !shared.contains(value));
    owners
}

/// Whether at least half of the cells of the shorter column have their value in the other.
fn are_alike(old: &[u64], new: &[u64]) -> bool {
    let filled =
        |values: &[u64]| -> Vec<u64> { values.iter().copied().filter(|&it| it != BLANK).collect() };
    let mut pair = [filled(old), filled(new)];
    pair.sort_by_key(Vec::len);
    let [shorter, longer] = pair;
    if shorter.is_empty() {
        return longer.is_empty();
    }
    let known = HashSet::<u64>::from_iter(longer);
    2 * shorter.iter().filter(|value| known.contains(value)).count() >= shorter.len()
}

/// Pairs the columns that are left if their headings are the same, and unique.
fn by_name(base: &Table, side: &Table, positions: &mut [Option<usize>]) {
    let names = |table: &Table| {
        let header = table.values(table.header());
        owners(&header.iter().map(|&name| vec![name]).collect::<Vec<_>>())
    };
    let old_names = names(base);
    let new_names = names(side);
    let taken: HashSet<_> = positions.iter().flatten().copied().collect();
    for (position, name) in positions.iter_mut().zip(base.values(base.header())) {
        if position.is_none() && old_names.contains_key(name) {
            *position = new_names
                .get(name)
                .copied()
                .filter(|new| !taken.contains(new));
        }
    }
}
