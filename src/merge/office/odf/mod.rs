//! OpenDocument texts, spreadsheets and presentations.

mod document;
mod manifest;
mod merger;
mod schema;
mod sheet;

use std::collections::{BTreeSet, HashSet};

use super::archive::Archive;
use super::grid::{self, Book, Grid};
use super::meaning::{meaning, plain_text};
use super::xml::{Node, Splice, Tag};
use super::{Family, Result, check_tracked_changes, quote};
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
        let documents = archives.try_map(|archive| Document::open(archive))?;
        let documents = documents.as_ref();
        let tracked = documents.map(|document| {
            let changes = document.body.child("tracked-changes").children();
            let marks = document
                .body
                .descendants()
                .filter(|node| matches!(node.name(), "change" | "change-start"));
            let marked = marks.map(|mark| digest(plain_text(document, mark.parent())));
            Vec::from_iter(
                changes
                    .map(|change| meaning(document, change))
                    .chain(marked),
            )
        });
        check_tracked_changes(tracked.clone())?;
        if tracked.changed_side() != Some(Side::Mine) {
            return Err(tracked_in_the_way());
        }
        if documents.mine.body.name() == "spreadsheet" {
            grid::check_references(documents.map(|document| document as &dyn Book))?;
        }
        let mut merged = Merger::new(documents, archives.mine.clone()).merge(clashes)?;
        merged.edit(CONTENT, |root| Ok(tidy(root.child("body"))))?;
        Ok(merged)
    }

    fn faults(&self, archive: &Archive) -> BTreeSet<String> {
        match Document::open(archive) {
            Ok(document) => faults(&document),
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
            let pages = archive
                .root(STYLES)
                .into_iter()
                .flat_map(|root| root.descendants_named("master-page"));
            for part in pages.flat_map(Node::children) {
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

    fn formulas(&self) -> HashSet<String> {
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

/// Drops every formula's stored result, so that no stale total is shown, and numbers the slides.
fn tidy(body: Node) -> Vec<Splice> {
    let mut splices = Vec::new();
    for cell in body
        .child("spreadsheet")
        .descendants()
        .filter(|cell| cell.name().ends_with("table-cell"))
    {
        if cell.get("formula").is_some() {
            let rest: String = cell
                .children()
                .filter(|child| child.name() != "p")
                .map(Node::source)
                .collect();
            splices.push(Splice::replace(
                cell,
                Tag::of(cell).without(sheet::VALUES).around(&rest),
            ));
        }
    }
    for (number, page) in (1..).zip(body.child("presentation").children_named("page")) {
        if page
            .get("name")
            .and_then(schema::page_number)
            .is_some_and(|stated| stated != number)
        {
            splices.push(Splice::set(page, "name", format!("page{number}")));
        }
    }
    splices
}

fn faults(document: &Document) -> BTreeSet<String> {
    let mut faults = BTreeSet::new();
    let mut names = BTreeSet::new();
    for name in document.sheet_names() {
        if !names.insert(name.to_lowercase()) {
            faults.insert(format!("two sheets called {}", quote(&name)));
        }
    }
    let masters = document
        .archive
        .root(STYLES)
        .into_iter()
        .flat_map(|root| root.descendants_named("master-page"));
    let mut defined: BTreeSet<_> = masters.filter_map(|master| master.get("name")).collect();
    let mut used = BTreeSet::new();
    let mut open = BTreeSet::new();
    let mut is_sound = true;
    for node in document
        .body
        .descendants()
        .filter(|node| node.name() != "table-row")
    {
        for found in node.attributes() {
            match (node.name(), found.local_name()) {
                ("annotation" | "content-validation", "name") | (_, "id") => {
                    defined.insert(found.value);
                }
                ("annotation-end", "name")
                | (_, "continue-list" | "change-id" | "master-page-name")
                | (_, "content-validation-name" | "targetElement" | "start-shape" | "end-shape") => {
                    used.insert(found.value);
                }
                ("bookmark-start" | "reference-mark-start", "name") => {
                    is_sound &= open.insert(found.value)
                }
                ("bookmark-end" | "reference-mark-end", "name") => {
                    is_sound &= open.remove(found.value)
                }
                _ => {}
            }
        }
    }
    if !is_sound || !open.is_empty() {
        faults.insert("a bookmark with only one end, or twice".to_owned());
    }
    if !used.is_subset(&defined) {
        faults.insert("a comment, list or animation that refers to something deleted".to_owned());
    }
    let is_book_or_show = matches!(document.body.name(), "spreadsheet" | "presentation");
    if is_book_or_show
        && !document
            .body
            .children()
            .any(|child| matches!(child.name(), "table" | "page"))
    {
        faults.insert("no sheet or slide".to_owned());
    }
    faults
}
