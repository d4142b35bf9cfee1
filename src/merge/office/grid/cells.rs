//! Merges a sheet cell by cell. A cell's content and its format may come from different sides.

use super::{Cell, Grid, Row, Run, address, aligned, find, shifts};
use crate::merge::office::Result;
use crate::merge::office::xml::Node;
use crate::merge::{Clashes, Side, Sides};

/// A row that they changed, in my numbering.
pub struct MergedRow<'a> {
    /// Whose height it has.
    pub look: (Side, Option<Node<'a>>),
    pub cells: Vec<Run<MergedCell<'a>>>,
}

pub struct MergedCell<'a> {
    pub content: (Side, Cell<'a>),
    pub style: (Side, Cell<'a>),
}

/// The rows that must differ from mine, from top to bottom. `is_mine_changed` is false if my sheet
/// is the base's in every respect.
pub fn merge<'a>(
    grids: Sides<&Grid<'a>>,
    is_mine_changed: bool,
    clashes: Clashes,
) -> Result<Vec<Run<MergedRow<'a>>>> {
    let moves = if is_mine_changed {
        shifts::my_moves(grids)?
    } else {
        None
    };
    let mut lists = grids.map(|grid| &grid.rows[..]);
    if moves.is_some() {
        lists.mine = &[];
    }
    let mut merged = Vec::new();
    for mut run in aligned(lists) {
        let edits = their_edits(cells_of(grids, run.value));
        let looks = run.value.map(look_of);
        if edits.is_empty() && looks.theirs == looks.base {
            continue;
        }
        if let Some(moves) = &moves {
            let has_new_formula = edits
                .iter()
                .any(|cells| cells.theirs.is_formula && cells.theirs.content != cells.base.content);
            match moves.get(&run.start) {
                Some(&target) if run.len() == 1 && !has_new_formula => run.start = target,
                _ => return Err(shifts::moved(grids.base)),
            }
            run.end = run.start + 1;
            run.value.mine = find(&grids.mine.rows, run.start);
        }
        let sheet = &grids.base.name;
        let row = run.start;
        let look = choose(run.value.map(look_of), clashes, || {
            format!("the height of row {} in {sheet}", row + 1)
        })?;
        let cells = merge_cells(cells_of(grids, run.value), clashes, |column| {
            format!("{sheet}!{}", address::name(row, column))
        })?;
        merged.push(run.map(|rows| MergedRow {
            look: (look, rows.take(look).map(|row| row.node)),
            cells,
        }));
    }
    merged.sort_by_key(|row| row.start);
    Ok(merged)
}

fn look_of(row: Option<&Row>) -> u64 {
    row.map_or(0, |row| row.look)
}

fn cells_of<'g, 'a>(
    grids: Sides<&'g Grid<'a>>,
    rows: Sides<Option<&'g Row<'a>>>,
) -> Sides<&'g [Run<Cell<'a>>]> {
    rows.zip(grids)
        .map(|(row, grid)| row.map_or(&grid.defaults[..], |row| &row.cells))
}

fn their_edits<'a>(rows: Sides<&[Run<Cell<'a>>]>) -> Vec<Sides<Cell<'a>>> {
    aligned(rows)
        .into_iter()
        .map(|run| run.value.map(|cell| cell.copied().unwrap_or_default()))
        .filter(|cells| {
            cells.theirs.content != cells.base.content || cells.theirs.style != cells.base.style
        })
        .collect()
}

fn merge_cells<'a>(
    rows: Sides<&[Run<Cell<'a>>]>,
    clashes: Clashes,
    place: impl Fn(u32) -> String,
) -> Result<Vec<Run<MergedCell<'a>>>> {
    let merge = |run: Run<Sides<Option<&Cell<'a>>>>| {
        let cells = run.value.map(|cell| cell.copied().unwrap_or_default());
        let content = choose(cells.map(|cell| cell.content), clashes, || place(run.start))?;
        let style = choose(cells.map(|cell| cell.style), clashes, || {
            format!("the format of {}", place(run.start))
        })?;
        Ok(run.map(|_| MergedCell {
            content: (content, cells.take(content)),
            style: (style, cells.take(style)),
        }))
    };
    aligned(rows).into_iter().map(merge).collect()
}

pub fn choose(
    meanings: Sides<u64>,
    clashes: Clashes,
    place: impl FnOnce() -> String,
) -> Result<Side> {
    meanings
        .changed_side()
        .map_or_else(|| clashes.winner(place), Ok)
}
