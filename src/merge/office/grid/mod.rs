//! The cells of a sheet, whatever the format.

pub mod address;
mod cells;
mod references;
mod runs;
mod shifts;

use super::Result;
use super::archive::past_limit;
use super::meaning::{self, Reading};
use super::xml::{Attribute, Node};
use crate::merge::sequence::digest;
use crate::merge::{Sides, Unmerged};

pub use cells::{MergedCell, MergedRow, choose_column, merge};
pub use references::{Book, check_references};
pub use runs::{Run, aligned, find};

/// In one sheet. Empty cells in a row that look alike count as one.
const CELL_LIMIT: u64 = 5_000_000;

#[derive(Clone, Copy, Default)]
pub struct Cell<'a> {
    /// `None` if only its row or column says how it looks.
    pub node: Option<Node<'a>>,
    /// The value or the formula, but never a formula's result. Zero if it is empty.
    pub content: u64,
    /// Such as a formula, which a program rewrites when rows move.
    pub depends_on_address: bool,
    /// Zero for the default.
    pub style: u64,
    pub style_name: &'a str,
}

pub struct Row<'a> {
    pub node: Node<'a>,
    /// Its height, and whether it is hidden. Zero for the default.
    pub look: u64,
    pub cells: Vec<Run<Cell<'a>>>,
}

#[derive(Default)]
pub struct Grid<'a> {
    pub name: String,
    /// How the cells of each column look unless they say otherwise.
    pub defaults: Vec<Run<Cell<'a>>>,
    pub rows: Vec<Run<Row<'a>>>,
    /// The meaning of everything else that is tied to an address, such as a chart.
    pub anchored: u64,
    cell_count: u64,
}

impl<'a> Grid<'a> {
    pub fn new(name: String, defaults: Vec<Run<Cell<'a>>>, anchored: u64) -> Self {
        Self {
            name,
            defaults,
            anchored,
            ..Self::default()
        }
    }

    /// Adds a row below the others. Its cells that name no style get their column's.
    pub fn push(&mut self, mut row: Run<Row<'a>>) -> Result<()> {
        let is_below = self.rows.last().is_none_or(|last| last.end <= row.start);
        if !is_below || !runs::are_in_order(&row.value.cells) {
            return Err(Unmerged::doubt("a sheet's cells are out of order"));
        }
        if !self.defaults.is_empty() {
            row.value.cells = with_defaults(&row.value.cells, &self.defaults);
        }
        for cell in &row.value.cells {
            let is_empty = cell.value.content == 0;
            self.cell_count += if is_empty { 1 } else { cell.len() * row.len() };
        }
        if self.cell_count > CELL_LIMIT {
            return Err(past_limit(format!(
                "has a sheet of over {CELL_LIMIT} cells"
            )));
        }
        self.rows.push(row);
        Ok(())
    }

    /// The cells that are not empty, each with its row and column.
    pub fn filled(&self) -> impl Iterator<Item = (u32, u32, &Cell<'a>)> {
        let filled = self
            .rows
            .iter()
            .filter(|row| row.value.filled().next().is_some());
        filled.flat_map(|row| {
            (row.start..row.end).flat_map(|y| row.value.filled().map(move |(x, cell)| (y, x, cell)))
        })
    }

    /// A line for each cell that is not empty.
    pub fn as_text(&self, show: impl Fn(Node) -> String) -> String {
        let lines = self.filled().filter_map(|(row, column, cell)| {
            let shown = show(cell.node?).trim_end().replace('\n', " ");
            let address = address::name(row, column);
            (!shown.is_empty()).then(|| format!("{}!{address}: {shown}\n", self.name))
        });
        lines.collect()
    }
}

impl<'a> Row<'a> {
    fn filled(&self) -> impl Iterator<Item = (u32, &Cell<'a>)> {
        let filled = self.cells.iter().filter(|cell| cell.value.content != 0);
        filled.flat_map(|cell| (cell.start..cell.end).map(|column| (column, &cell.value)))
    }
}

/// The meaning of some `attributes` of a row or column, in any order. Zero for the default.
pub fn look<'a>(
    reading: &dyn Reading,
    line: Node,
    attributes: impl Iterator<Item = Attribute<'a>>,
) -> u64 {
    let mut look = 0_u64;
    for attribute in attributes {
        if let Some(value) = meaning::attribute(reading, line, attribute) {
            look = look.wrapping_add(digest((attribute.name, value)));
        }
    }
    look
}

pub fn with_defaults<'a>(
    cells: &[Run<Cell<'a>>],
    defaults: &[Run<Cell<'a>>],
) -> Vec<Run<Cell<'a>>> {
    // These are no versions: `aligned` is only wanted for cutting two lists at the same columns.
    let lists = Sides {
        base: &[][..],
        mine: cells,
        theirs: defaults,
    };
    let runs = aligned(lists).into_iter();
    runs.map(|run| run.map(|found| with_default(found.mine, found.theirs)))
        .collect()
}

fn with_default<'a>(cell: Option<&Cell<'a>>, default: Option<&Cell<'a>>) -> Cell<'a> {
    let mut cell = cell.copied().unwrap_or_default();
    if let Some(default) = default
        && cell.style_name.is_empty()
    {
        cell.style = default.style;
        cell.style_name = default.style_name;
    }
    cell
}
