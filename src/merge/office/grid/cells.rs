//! Merges a sheet cell by cell. A cell's content and its format may come from different sides.

use super::{Cell, Grid, Row, Run, address, aligned, find, shifts};
use crate::merge::office::Result;
use crate::merge::office::xml::Node;
use crate::merge::{Clashes, Side, Sides};

/// A row that they changed, in my numbering.
pub struct MergedRow<'a> {
    /// Whose height it has.
    pub look_side: Side,
    /// That side's row, if it has one.
    pub look_node: Option<Node<'a>>,
    pub cells: Vec<Run<MergedCell<'a>>>,
}

pub struct MergedCell<'a> {
    pub content_side: Side,
    /// That side's cell, if it has one.
    pub content_node: Option<Node<'a>>,
    pub style_side: Side,
    /// That side's cell.
    pub styled: Cell<'a>,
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
        // My rows have other numbers, so each is looked up below.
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
            let can_follow = run.len() == 1 && edits.iter().all(can_move);
            match moves.get(&run.start) {
                Some(&target) if can_follow => run.start = target,
                _ => return Err(shifts::moved(grids.base)),
            }
            run.end = run.start + 1;
            run.value.mine = find(&grids.mine.rows, run.start);
        }
        let sheet = &grids.base.name;
        let row = run.start;
        let look_side = clashes.choose(run.value.map(look_of), || {
            format!("the height of row {} in {sheet}", row + 1)
        })?;
        let cells = merge_cells(cells_of(grids, run.value), clashes, |column| {
            format!("{sheet}!{}", address::name(row, column))
        })?;
        if are_two_records(cells_of(grids, run.value)) {
            clashes.winner(|| format!("the new row {} in {sheet}", row + 1))?;
        }
        merged.push(run.map(|rows| MergedRow {
            look_side,
            look_node: rows.take(look_side).map(|row| row.node),
            cells,
        }));
    }
    merged.sort_by_key(|row| row.start);
    Ok(merged)
}

/// The side whose width a column has.
pub fn choose_column(looks: Sides<u64>, column: u32, clashes: Clashes) -> Result<Side> {
    clashes.choose(looks, || {
        format!("the width of column {}", address::column_name(column))
    })
}

/// Whether their edit of a cell means the same in another row.
fn can_move(cells: &Sides<Cell>) -> bool {
    !cells.theirs.depends_on_address || cells.theirs.content == cells.base.content
}

/// Whether each side began the same empty row with an entry of its own. They agree in some cell, such
/// as the date, and together they would read as an entry that nobody made.
fn are_two_records(rows: Sides<&[Run<Cell>]>) -> bool {
    if rows.base.iter().any(|cell| cell.value.content != 0) {
        return false;
    }
    let columns = aligned(rows).into_iter();
    let contents = Vec::from_iter(
        columns.map(|run| run.value.map(|cell| cell.map_or(0, |cell| cell.content))),
    );
    contents
        .iter()
        .any(|cell| cell.mine == cell.theirs && cell.mine != 0)
        && contents.iter().any(|cell| cell.mine != cell.theirs)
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
        let content_side = clashes.choose(cells.map(|cell| cell.content), || place(run.start))?;
        let style_side = clashes.choose(cells.map(|cell| cell.style), || {
            format!("the format of {}", place(run.start))
        })?;
        Ok(run.map(|_| MergedCell {
            content_side,
            content_node: cells.take(content_side).node,
            style_side,
            styled: cells.take(style_side),
        }))
    };
    aligned(rows).into_iter().map(merge).collect()
}
