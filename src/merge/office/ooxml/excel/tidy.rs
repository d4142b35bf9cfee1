//! Makes a workbook ready for a merge, and puts the merged one in order.

use super::formulas;
use crate::merge::Unmerged;
use crate::merge::office::Result;
use crate::merge::office::archive::Archive;
use crate::merge::office::ooxml::package::Relationships;
use crate::merge::office::ooxml::schema::WORKBOOK;
use crate::merge::office::xml::{Node, Splice, Tag};

fn parts_with_root(archive: &Archive, name: &str) -> Vec<String> {
    let roots = archive.roots().filter(|root| root.name() == name);
    roots.map(|root| root.part().to_owned()).collect()
}

fn local_names(workbook: Node<'_>) -> impl Iterator<Item = (Node<'_>, &str)> {
    let names = workbook.child("definedNames").children();
    names.filter_map(|name| Some((name, name.get("localSheetId")?)))
}

/// Gives each cell its own formula. A name that belongs to a sheet gets that sheet's name in place
/// of its position, until [`tidy`].
pub fn spell_out(archive: &mut Archive) -> Result<()> {
    for part in parts_with_root(archive, "worksheet") {
        archive.edit(&part, formulas::unshare)?;
    }
    for part in parts_with_root(archive, "workbook") {
        archive.edit(&part, |workbook| {
            let sheets = Vec::from_iter(workbook.child("sheets").children());
            let by_name = |(name, position): (Node, &str)| {
                let sheet = sheets.get(position.parse::<usize>().ok()?)?;
                Some(Splice::set(
                    name,
                    "localSheetId",
                    sheet.get("name")?.to_owned(),
                ))
            };
            Ok(local_names(workbook).filter_map(by_name).collect())
        })?;
    }
    Ok(())
}

pub fn tidy(archive: &mut Archive, links: &Relationships) -> Result<()> {
    for part in parts_with_root(archive, "worksheet") {
        archive.edit(&part, |sheet| Ok(tidy_sheet(sheet)))?;
    }
    archive.edit(links.main(), tidy_workbook)
}

/// Drops every formula's stored result, so that no stale total is shown, and the counts and bounds
/// that no longer hold.
fn tidy_sheet(sheet: Node) -> Vec<Splice> {
    let mut splices = Vec::new();
    for formula in sheet.child("sheetData").descendants_named("f") {
        let cell = formula.parent();
        splices.push(Splice::replace(
            cell,
            Tag::of(cell).without(&["t", "vm"]).around(formula.source()),
        ));
    }
    for child in sheet.children() {
        let count = child.children().count();
        match child.name() {
            "dimension" => splices.push(Splice::remove(child)),
            "cols" | "mergeCells" | "dataValidations" | "hyperlinks" if count == 0 => {
                splices.push(Splice::remove(child))
            }
            "mergeCells" | "dataValidations"
                if child
                    .number("count")
                    .is_some_and(|stated| stated as usize != count) =>
            {
                splices.push(Splice::set(child, "count", count.to_string()));
            }
            _ => {}
        }
    }
    splices
}

fn tidy_workbook(workbook: Node) -> Result<Vec<Splice>> {
    let sheets = Vec::from_iter(workbook.child("sheets").children());
    let mut splices = Vec::new();
    for (name, sheet) in local_names(workbook) {
        let position = sheets
            .iter()
            .position(|found| found.get("name") == Some(sheet));
        let position = position.ok_or_else(|| {
            Unmerged::doubt(
                "a named range belongs to a sheet that the other side renamed or deleted",
            )
        })?;
        splices.push(Splice::set(name, "localSheetId", position.to_string()));
    }
    for view in workbook.child("bookViews").children() {
        if view
            .number("activeTab")
            .is_some_and(|tab| tab as usize >= sheets.len())
        {
            splices.push(
                Tag::of(view)
                    .without(&["activeTab", "firstSheet"])
                    .replacing(view),
            );
        }
    }
    splices.push(recalculate_on_load(workbook));
    Ok(splices)
}

fn recalculate_on_load(workbook: Node) -> Splice {
    let settings = workbook.child("calcPr");
    if !settings.is_absent() {
        return Tag::of(settings)
            .with("fullCalcOnLoad", "1")
            .replacing(settings);
    }
    let later = WORKBOOK.iter().skip_while(|&&name| name != "calcPr");
    let next = workbook
        .children()
        .find(|child| later.clone().any(|&name| name == child.name()));
    let position = next.map_or(workbook.content_range().end, |next| next.range().start);
    let tag = Tag::new(format!("{}calcPr", workbook.prefix())).with("fullCalcOnLoad", "1");
    Splice::insert(position, tag.around(""))
}
