//! The tables of formats in a workbook.

use std::collections::{BTreeSet, HashMap};

use crate::merge::office::Result;
use crate::merge::office::meaning::{NOTHING, meaning};
use crate::merge::office::ooxml::carry::dangling;
use crate::merge::office::ooxml::document::Document;
use crate::merge::office::ooxml::merger::Merger;
use crate::merge::office::tree;
use crate::merge::office::xml::{Attribute, Node, Splice, Tag, escape};
use crate::merge::sequence::digest;
use crate::merge::{Side, Sides, Unmerged};

const TABLES: [&str; 5] = ["fonts", "fills", "borders", "cellXfs", "dxfs"];

/// Number formats below this id are built in.
const FIRST_CUSTOM: u32 = 164;

pub struct Styles<'a> {
    root: Node<'a>,
    tables: HashMap<&'static str, Vec<Node<'a>>>,
}

/// The table in which an attribute names a position.
fn table_of(node: Node, attribute: Attribute) -> Option<&'static str> {
    let is_in_styles = || node.root().name() == "styleSheet";
    Some(match (node.name(), attribute.name) {
        ("c" | "row", "s") | ("col", "style") if !is_in_styles() => "cellXfs",
        ("xf", "fontId") if is_in_cell_format(node) => "fonts",
        ("xf", "fillId") if is_in_cell_format(node) => "fills",
        ("xf", "borderId") if is_in_cell_format(node) => "borders",
        (_, name) if (name == "dxfId" || name.ends_with("DxfId")) && !is_in_styles() => "dxfs",
        _ => return None,
    })
}

/// Nowhere else is a reference followed, so that none can lead back to itself.
fn is_in_cell_format(node: Node) -> bool {
    node.parent().name() == "cellXfs" && node.parent().parent().range() == node.root().range()
}

impl<'a> Styles<'a> {
    pub fn read(root: Node<'a>) -> Self {
        let tables = TABLES.map(|name| (name, root.child(name).children().collect()));
        Self {
            root,
            tables: tables.into(),
        }
    }

    fn entry(&self, table: &str, position: &str) -> Node<'a> {
        let entry = position
            .parse::<usize>()
            .ok()
            .and_then(|position| self.tables.get(table)?.get(position));
        entry.copied().unwrap_or(self.root.absent())
    }

    /// Zero for the workbook's default.
    pub fn of_cell(&self, document: &Document, position: Option<&str>) -> u64 {
        let format = |position| meaning(document, self.entry("cellXfs", position));
        match position.map(format) {
            Some(format_meaning) if format_meaning != format("0") => format_meaning,
            _ => 0,
        }
    }

    pub fn reference(&self, document: &Document, node: Node, attribute: Attribute) -> Option<u64> {
        let position = attribute.value;
        Some(
            match (table_of(node, attribute), node.name(), attribute.name) {
                (Some("cellXfs"), ..) => self.of_cell(document, Some(position)).max(NOTHING),
                (Some(table), ..) => meaning(document, self.entry(table, position)),
                (_, "xf", "numFmtId") => digest(self.number_format(position)),
                (_, "xf", "xfId") => digest(self.style_name(position)),
                (_, "numFmt", "numFmtId") => NOTHING,
                _ => return None,
            },
        )
    }

    fn custom_formats(&self) -> impl Iterator<Item = Node<'a>> + use<'a> {
        self.root.child("numFmts").children()
    }

    /// Its code, in one spelling.
    fn number_format(&self, id: &str) -> String {
        let custom = self
            .custom_formats()
            .find(|format| format.get("numFmtId") == Some(id));
        let code = custom.map(|format| format.get_text("formatCode"));
        let built_in = match id {
            "0" => "General",
            "1" => "0",
            "2" => "0.00",
            "3" => "#,##0",
            "4" => "#,##0.00",
            "9" => "0%",
            "10" => "0.00%",
            "49" => "@",
            _ => id,
        };
        code.as_deref()
            .unwrap_or(built_in)
            .replace('\\', "")
            .replace("GENERAL", "General")
    }

    fn named_styles(&self) -> impl Iterator<Item = Node<'a>> + use<'a> {
        self.root.child("cellStyles").children()
    }

    /// `None` for the default style, whose name depends on the language.
    fn style_name(&self, position: &str) -> Option<&'a str> {
        if position == "0" {
            return None;
        }
        let style = self
            .named_styles()
            .find(|style| style.get("xfId") == Some(position))?;
        style.get("name")
    }
}

/// A new named style or default font can be kept, but not carried.
pub fn check_named_styles(documents: Sides<&Document>) -> Result<()> {
    let styles = documents.map(|document| &document.excel.styles);
    let names = styles.map(|styles| {
        let positions = styles.named_styles().filter_map(|style| style.get("xfId"));
        BTreeSet::from_iter(positions.filter_map(|position| styles.style_name(position)))
    });
    let defaults = documents
        .zip(styles)
        .map(|(document, styles)| meaning(document, styles.entry("cellXfs", "0")));
    let has_new_name = !(&(&names.theirs - &names.base) - &names.mine).is_empty();
    if has_new_name || defaults.changed_side() != Some(Side::Mine) {
        return Err(Unmerged::doubt("both changed the workbook's cell styles"));
    }
    Ok(())
}

pub fn carry(merger: &mut Merger, node: Node, attribute: Attribute) -> Result<Option<String>> {
    let Sides { mine, theirs, .. } = merger.documents.map(|document| &document.excel.styles);
    let position = attribute.value;
    Ok(Some(
        match (table_of(node, attribute), node.name(), attribute.name) {
            (Some(table), ..) => carry_entry(merger, table, position)?,
            (_, "xf", "numFmtId") => merger.renumber("numFmts", position, |merger| {
                Ok(carry_number_format(merger, position))
            })?,
            (_, "xf", "xfId") => {
                let name = theirs.style_name(position);
                let own = mine
                    .named_styles()
                    .find(|style| name.is_some() && style.get("name") == name);
                own.and_then(|style| style.get("xfId"))
                    .unwrap_or("0")
                    .to_owned()
            }
            _ => return Ok(None),
        },
    ))
}

/// The position in my table of what theirs has at `position`.
pub fn carry_entry(merger: &mut Merger, table: &'static str, position: &str) -> Result<String> {
    let Sides { mine, theirs, .. } = merger.documents;
    merger.renumber(table, position, |merger| {
        if table == "cellXfs" && theirs.excel.styles.of_cell(theirs, Some(position)) == 0 {
            return Ok("0".to_owned());
        }
        let entry = theirs.excel.styles.entry(table, position);
        let wanted = meaning(theirs, entry);
        let own = &mine.excel.styles.tables[table];
        if let Some(found) = own.iter().position(|&own| meaning(mine, own) == wanted) {
            return Ok(found.to_string());
        }
        if entry.is_absent() {
            return Err(dangling());
        }
        let text = tree::copy(merger, Side::Theirs, entry)?;
        let added = merger.formats.entry(table).or_default();
        added.push(text);
        Ok((own.len() + added.len() - 1).to_string())
    })
}

fn carry_number_format(merger: &mut Merger, id: &str) -> String {
    let Sides { mine, theirs, .. } = merger.documents.map(|document| &document.excel.styles);
    let Some(format) = theirs
        .custom_formats()
        .find(|format| format.get("numFmtId") == Some(id))
    else {
        return id.to_owned();
    };
    let code = format.get_text("formatCode");
    if let Some(own) = mine
        .custom_formats()
        .find(|own| own.get_text("formatCode") == code)
    {
        return own.get_text("numFmtId").into();
    }
    let used = mine
        .custom_formats()
        .filter_map(|own| own.number("numFmtId"));
    let number = merger.next_number("numFmts", || used.chain([FIRST_CUSTOM - 1]).collect());
    let tag = Tag::new(format.full_name())
        .with("numFmtId", number.clone())
        .with("formatCode", escape(&code));
    merger
        .formats
        .entry("numFmts")
        .or_default()
        .push(tag.around(""));
    number
}

/// Adds the formats that were carried to my tables.
pub fn add_definitions(merger: &mut Merger) -> Result<()> {
    let Sides { mine, theirs, .. } = merger.documents.map(|document| document.excel.styles.root);
    for (name, entries) in std::mem::take(&mut merger.formats) {
        let table = mine.child(name);
        let count = table.children().count() + entries.len();
        let tag = Tag::new(format!("{}{name}", mine.prefix())).with("count", count.to_string());
        let text = tag.around(&(table.content_source().to_owned() + &entries.concat()));
        let splice = match name {
            _ if !table.is_absent() => Splice::replace(table, text),
            "numFmts" if !mine.is_absent() => Splice::insert(mine.content_range().start, text),
            "dxfs" if !mine.child("cellStyles").is_absent() => {
                Splice::insert(mine.child("cellStyles").range().end, text)
            }
            _ => return Err(dangling()),
        };
        merger.splices_of(mine, theirs).push(splice);
    }
    Ok(())
}
