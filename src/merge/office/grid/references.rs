//! Formulas that refer to other sheets.

use super::Grid;
use super::shifts::{has_moves, moved};
use crate::merge::office::{Result, counted, quote};
use crate::merge::{Side, Sides, Unmerged};

/// One version of a workbook.
pub trait Book {
    fn sheet_names(&self) -> Vec<String>;

    fn grid(&self, name: &str) -> Result<Option<Grid<'_>>>;

    /// Every text that may refer to cells: formulas, named ranges, the ranges of charts.
    fn formulas(&self) -> Vec<String>;
}

/// Refuses a new formula that refers to a sheet which the other side renamed or rearranged.
pub fn check_references(books: Sides<&dyn Book>) -> Result<()> {
    let formulas = books.map(|book| counted(book.formulas()));
    for side in [Side::Mine, Side::Theirs] {
        let own = formulas.as_ref().take(side).iter();
        let new: String = own
            .filter(|&(formula, count)| Some(count) > formulas.base.get(formula))
            .map(|(formula, _)| formula.replace('\'', "") + "\n")
            .collect();
        for name in books.base.sheet_names() {
            let plain = name.replace('\'', "");
            if !new.contains(&format!("{plain}!")) && !new.contains(&format!("{plain}.")) {
                continue;
            }
            check_sheet_stays(books.base, books.take(side.other()), &name)?;
        }
    }
    Ok(())
}

fn check_sheet_stays(base: &dyn Book, side: &dyn Book, name: &str) -> Result<()> {
    match (base.grid(name)?, side.grid(name)?) {
        (Some(before), Some(after)) if has_moves(&before, &after) => Err(moved(&before)),
        (Some(_), None) => Err(Unmerged::doubt(format!(
            "a new formula refers to the sheet {}, which the other side renamed or deleted",
            quote(name)
        ))),
        _ => Ok(()),
    }
}
