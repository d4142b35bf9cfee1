//! OpenDocument texts, spreadsheets and presentations.

mod document;
mod faults;
mod manifest;
mod merger;
mod schema;
mod sheet;
mod sheet_merge;
mod tidy;

use super::archive::Archive;
use super::grid::{self, Book, Grid};
use super::meaning::{meaning, plain_text};
use super::xml::Node;
use super::{Family, Result, check_tracked_changes};
use crate::merge::sequence::digest;
use crate::merge::{Clashes, Side, Sides, Unmerged};
use document::{CONTENT, Document, STYLES};
use merger::Merger;

const MANIFEST: &str = "META-INF/manifest.xml";

pub struct OpenDocument;

impl Family for OpenDocument {
    fn check(&self, archive: &Archive) -> Result<()> {
        if archive
            .required(MANIFEST)?
            .descendants_named("encryption-data")
            .next()
            .is_some()
        {
            return Err(super::encrypted());
        }
        for name in archive.names().filter(|name| !name.ends_with('/')) {
            if name.starts_with("META-INF/") && name.contains("signatures") {
                return Err(super::signed());
            }
            // An empty library leaves only its lists behind.
            let is_list = name.ends_with("script-lc.xml") || name.ends_with("script-lb.xml");
            if (name.starts_with("Basic/") && !is_list) || name.starts_with("Scripts/") {
                return Err(super::has_macros());
            }
        }
        Ok(())
    }

    fn merge<'p>(&self, archives: Sides<&Archive<'p>>, clashes: Clashes) -> Result<Archive<'p>> {
        let documents = archives.try_map(Document::open)?;
        let documents = documents.as_ref();
        let tracked = documents.map(tracked_changes);
        check_tracked_changes(tracked.clone())?;
        if tracked.changed_side() != Some(Side::Mine) {
            return Err(tracked_in_the_way());
        }
        if documents.mine.body.name() == "spreadsheet" {
            grid::check_references(documents.map(|document| document as &dyn Book))?;
        }
        let mut merged = Merger::new(documents, archives.mine.clone()).merge(clashes)?;
        merged.edit(CONTENT, |root| Ok(tidy::tidy(root.child("body"))))?;
        Ok(merged)
    }

    fn faults(&self, archive: &Archive) -> Vec<String> {
        match Document::open(archive) {
            Ok(document) => faults::faults(&document),
            Err(_) => ["a damaged part".to_owned()].into(),
        }
    }

    fn as_text(&self, archive: &Archive) -> Result<String> {
        let document = Document::open(archive)?;
        let show = |cell: Node| match cell.get("formula") {
            Some(_) => formula_as_text(&cell.get_text("formula")),
            None => plain_text(&document, cell),
        };
        let mut text = String::new();
        for table in sheets(&document) {
            text.push_str(&sheet::read(&document, table)?.as_text(show));
        }
        for (number, page) in document.body.children_named("page").enumerate() {
            text.push_str(&format!(
                "[Slide {}]\n{}",
                number + 1,
                plain_text(&document, page)
            ));
        }
        if document.body.name() == "text" {
            let children = document
                .body
                .children()
                .filter(|child| child.name() != "tracked-changes");
            text.extend(children.map(|child| plain_text(&document, child)));
            for part in master_pages(archive).flat_map(Node::children) {
                text.push_str(&format!(
                    "[{}]\n{}",
                    part.name(),
                    plain_text(&document, part)
                ));
            }
        }
        Ok(text)
    }
}

/// The meaning of each tracked change, and the text of each paragraph that one is in.
fn tracked_changes(document: &Document) -> Vec<u64> {
    let changes = document.body.child("tracked-changes").children();
    let mut tracked = Vec::from_iter(changes.map(|change| meaning(document, change)));
    for node in document.body.descendants() {
        if matches!(node.name(), "change" | "change-start") {
            tracked.push(digest(plain_text(document, node.parent())));
        }
    }
    tracked
}

fn master_pages<'a>(archive: &'a Archive) -> impl Iterator<Item = Node<'a>> {
    let styles = archive.root(STYLES).into_iter();
    styles.flat_map(|root| root.descendants_named("master-page"))
}

fn tracked_in_the_way() -> Unmerged {
    Unmerged::doubt("tracked changes cannot be combined with the other side's edits")
}

/// `of:=SUM([.C2:.C9])` as `=SUM(C2:C9)`.
fn formula_as_text(formula: &str) -> String {
    let formula = formula.strip_prefix("of:").unwrap_or(formula);
    formula
        .replace("[.", "")
        .replace(":.", ":")
        .replace(['[', ']'], "")
}

fn sheets<'a>(document: &Document<'a>) -> impl Iterator<Item = Node<'a>> {
    let is_spreadsheet = document.body.name() == "spreadsheet";
    document
        .body
        .children()
        .filter(move |child| is_spreadsheet && child.name() == "table")
}

impl Book for Document<'_> {
    fn sheet_names(&self) -> Vec<String> {
        sheets(self)
            .map(|table| table.get_text("name").into())
            .collect()
    }

    fn grid(&self, name: &str) -> Result<Option<Grid<'_>>> {
        let table = sheets(self).find(|table| table.get_text("name") == name);
        table.map(|table| sheet::read(self, table)).transpose()
    }

    fn formulas(&self) -> Vec<String> {
        let nodes = self.body.descendants().filter(|node| node.name() != "p");
        let attributes = nodes.flat_map(Node::attributes).filter(|found| {
            let name = found.local_name();
            matches!(
                name,
                "formula" | "expression" | "condition" | "notify-on-update-of-ranges"
            ) || name.ends_with("range-address")
        });
        attributes.map(|found| found.text().into()).collect()
    }
}
