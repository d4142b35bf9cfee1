//! What is special to Excel files. A cell names its text and its format by their positions in
//! tables that every save sorts anew.

mod faults;
mod formulas;
mod sheet;
mod styles;
mod tidy;

use super::carry::dangling;
use super::document::Document;
use super::merger::Merger;
use crate::merge::Sides;
use crate::merge::office::grid::{self, Book, Grid};
use crate::merge::office::meaning::{self, NOTHING, Role, meaning, plain_text};
use crate::merge::office::xml::{Attribute, Node};
use crate::merge::office::{Result, check_tracked_changes};
use crate::merge::sequence::digest;
use styles::Styles;

pub use faults::faults;
pub use sheet::{carry_cell, merge_columns, merge_sheet};
pub use styles::add_definitions;
pub use tidy::{spell_out, tidy};

/// How many cells are enough to recognise a sheet that was renamed.
const FEATURE_LIMIT: usize = 500;

pub struct Excel<'a> {
    strings: Vec<Node<'a>>,
    styles: Styles<'a>,
}

impl<'a> Excel<'a> {
    pub fn read(styles: Node<'a>, strings: Node<'a>) -> Self {
        Self {
            strings: strings.children().collect(),
            styles: Styles::read(styles),
        }
    }

    pub fn role(&self, document: &Document, node: Node) -> Option<Role> {
        if node.name() != "c" || node.parent().name() != "row" {
            return None;
        }
        let style = self.styles.of_cell(document, node.get("s"));
        Some(match (content(document, node), style) {
            (0, 0) => Role::Noise,
            cell => Role::Means(digest((node.get("r"), cell))),
        })
    }

    /// What an attribute refers to, if it is a reference.
    pub fn reference(&self, document: &Document, node: Node, attribute: Attribute) -> Option<u64> {
        match (node.name(), attribute.name) {
            // Unless the user chose a height, it is whatever the program worked out.
            ("row", "ht") if !is_on(node.get("customHeight")) => Some(NOTHING),
            // In quarters of a character, since programs round a width to their pixels.
            ("col", "width") => Some(digest(
                (attribute.value.parse::<f64>().ok()? * 4.0).round() as i64
            )),
            _ => self.styles.reference(document, node, attribute),
        }
    }

    /// The text of a cell that holds text, wherever it is kept.
    fn string<'n>(&self, cell: Node<'n>) -> Option<Node<'n>>
    where
        'a: 'n,
    {
        match cell.get("t")? {
            "s" => self
                .strings
                .get(cell.child("v").content_source().parse::<usize>().ok()?)
                .copied(),
            "inlineStr" => Some(cell.child("is")),
            _ => None,
        }
    }
}

fn is_on(value: Option<&str>) -> bool {
    matches!(value, Some("1" | "true"))
}

/// The meaning of a cell's value or formula. Zero if it has none.
fn content(document: &Document, cell: Node) -> u64 {
    let formula = cell.child("f");
    let value = cell.child("v").text();
    if !formula.is_absent() {
        return digest((formula.text(), formula.get("ref"), formula.get("r1")));
    }
    if let Some(string) = document.excel.string(cell) {
        return meaning(document, string);
    }
    if value.is_empty() {
        return 0;
    }
    match (cell.get("t"), value.parse::<f64>()) {
        // Programs write the same number with 15 or with 17 digits.
        (None | Some("n"), Ok(number)) if value.len() > 15 => {
            digest(format!("{number:.14e}").parse().map(f64::to_bits).ok())
        }
        (None | Some("n"), Ok(number)) => digest(Some(number.to_bits())),
        (kind, _) => digest((kind, value, cell.get("vm"))),
    }
}

pub fn features(document: &Document, sheet: Node) -> Vec<u64> {
    let cells = sheet.child("sheetData").children().flat_map(Node::children);
    let filled = cells
        .map(|cell| content(document, cell))
        .filter(|&content| content != 0);
    filled.take(FEATURE_LIMIT).collect()
}

/// What users call an element of a worksheet.
pub fn setting_name(element: &str) -> &'static str {
    match element {
        "drawing" => "charts and pictures",
        "legacyDrawing" => "comments",
        "conditionalFormatting" => "conditional formats",
        "dataValidation" => "validity rules",
        "autoFilter" | "sortState" => "filter",
        "tableParts" => "tables",
        "hyperlink" => "links",
        "col" | "cols" => "column widths",
        _ => "settings",
    }
}

fn entries<'a>(document: &Document<'a>) -> impl Iterator<Item = Node<'a>> {
    document.main.child("sheets").children()
}

impl Book for Document<'_> {
    fn sheet_names(&self) -> Vec<String> {
        entries(self)
            .map(|entry| entry.get_text("name").into())
            .collect()
    }

    fn grid(&self, name: &str) -> Result<Option<Grid<'_>>> {
        let entry = entries(self).find(|entry| entry.get_text("name") == name);
        entry
            .map(|entry| sheet::read(self, self.target(entry)))
            .transpose()
    }

    fn formulas(&self) -> Vec<String> {
        let nodes = self.archive.roots().flat_map(Node::descendants);
        let texts = nodes.filter(|node| {
            matches!(
                node.name(),
                "f" | "definedName" | "formula" | "formula1" | "formula2"
            )
        });
        let across_sheets = texts.map(Node::text).filter(|text| text.contains('!'));
        across_sheets.map(String::from).collect()
    }
}

/// Refuses what cannot be merged.
pub fn check(documents: Sides<&Document>) -> Result<()> {
    for document in documents.all() {
        for entry in entries(document) {
            let part = document.links.target(entry).ok_or_else(dangling)?;
            document.archive.required(part)?;
        }
    }
    check_tracked_changes(documents.map(|document| {
        let log = document.links.part(document.main.part(), "revisionHeaders");
        Vec::from_iter(log.map(|part| document.part_meaning(part)))
    }))?;
    styles::check_named_styles(documents)?;
    grid::check_references(documents.map(|document| document as &dyn Book))
}

pub fn carry<'a>(
    merger: &mut Merger<'a, '_>,
    node: Node<'a>,
    attribute: Attribute,
) -> Result<Option<String>> {
    let mine = merger.documents.mine;
    match (node.name(), attribute.name) {
        ("sheet", "sheetId") => {
            let used = || {
                entries(mine)
                    .filter_map(|entry| entry.number("sheetId"))
                    .collect()
            };
            Ok(Some(merger.next_number("sheet", used)))
        }
        ("table", "id") => {
            let tables = mine.archive.roots().filter(|root| root.name() == "table");
            let used = || tables.filter_map(|table| table.number("id")).collect();
            Ok(Some(merger.next_number("table", used)))
        }
        _ => styles::carry(merger, node, attribute),
    }
}

pub fn as_text(document: &Document) -> Result<String> {
    let show = |cell: Node| match (cell.child("f"), document.excel.string(cell)) {
        (formula, _) if !formula.is_absent() => format!("={}", formula.text()),
        (_, Some(string)) => plain_text(document, string),
        (_, None) => cell.child("v").text().into(),
    };
    let mut text = String::new();
    for entry in entries(document) {
        let sheet = document.target(entry);
        text.push_str(&sheet::read(document, sheet)?.as_text(show));
        let comments = document.links.part(sheet.part(), "comments");
        let comments = comments.and_then(|part| document.archive.root(part));
        for comment in comments
            .into_iter()
            .flat_map(|root| root.descendants_named("comment"))
        {
            let words = meaning::plain_text(document, comment).replace('\n', " ");
            text.push_str(&format!(
                "{}!{} comment: {words}\n",
                entry.get_text("name"),
                comment.get_text("ref")
            ));
        }
    }
    Ok(text)
}
