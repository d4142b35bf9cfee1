//! What OpenDocument says about elements, as far as a merge must know. Names are local.

use crate::merge::office::meaning::Role;
use crate::merge::office::tree::Shape;
use crate::merge::office::xml::{Attribute, Node};
use crate::merge::sequence::{Order, digest};

#[rustfmt::skip]
const DOCUMENT: &[&str] = &[
    "scripts", "font-face-decls", "styles", "automatic-styles", "master-styles", "body",
];

#[rustfmt::skip]
const MASTER_PAGE: &[&str] = &[
    "header", "header-left", "header-first", "footer", "footer-left", "footer-first",
];

/// For an element that both sides changed.
pub fn shape(node: Node) -> Shape {
    match node.name() {
        "p" | "h" => Shape::Paragraph,
        "table" if node.parent().name() == "spreadsheet" => Shape::Own,
        "text" | "section" | "list" | "list-item" | "table" | "table-header-rows"
        | "table-cell" | "text-box" | "header" | "footer" => Shape::List(Order::Matters),
        "spreadsheet" | "presentation" | "page" | "shapes" => Shape::List(Order::Loose),
        "table-row" | "frame" | "notes" | "span" => Shape::Parallel(&[]),
        "document-content" | "document-styles" => Shape::Fields(DOCUMENT),
        "master-page" => Shape::Fields(MASTER_PAGE),
        "body"
        | "styles"
        | "master-styles"
        | "named-expressions"
        | "conditional-formats"
        | "database-ranges" => Shape::Fields(&[]),
        "font-face-decls"
        | "document-meta"
        | "meta"
        | "document-settings"
        | "settings"
        | "config-item-set"
        | "config-item-map-named"
        | "config-item-map-indexed"
        | "config-item-map-entry"
        | "config-item"
        | "default-style"
        | "sequence-decls" => Shape::Settings,
        _ => Shape::Whole,
    }
}

pub fn key(node: Node) -> Option<String> {
    let value = |name| node.get(name).unwrap_or_default();
    Some(match node.name() {
        "style" | "default-style" => format!("{} {}", value("family"), value("name")),
        "conditional-format" => value("target-range-address").to_owned(),
        "notes-configuration" => value("note-class").to_owned(),
        "tracked-changes"
        | "forms"
        | "sequence-decls"
        | "calculation-settings"
        | "named-expressions"
        | "database-ranges"
        | "content-validations"
        | "settings"
        | "notes" => String::new(),
        "page" | "frame" | "custom-shape" => return None,
        _ => node.get("name")?.to_owned(),
    })
}

pub fn is_number_style(node: Node) -> bool {
    node.prefix() == "number:" && node.name().ends_with("-style")
}

pub fn role(node: Node) -> Role {
    match node.name() {
        "p" | "h" => Role::Paragraph,
        "span" => Role::Run,
        "page-number" | "page-count" | "date" | "time"
            if node.prefix() == "text:" && node.get("fixed") != Some("true") =>
        {
            Role::Means(digest(node.name()))
        }
        "automatic-styles" | "soft-page-break" | "note-citation" | "number"
            if node.prefix() != "number:" =>
        {
            Role::Noise
        }
        "generator" | "document-statistic" | "editing-duration" | "editing-cycles" => Role::Noise,
        // The copy of its data that a chart keeps.
        "table" if node.parent().name() == "chart" && has_source(node.parent()) => Role::Noise,
        "image"
            if node
                .parent()
                .children()
                .any(|sibling| sibling.name() == "object") =>
        {
            Role::Noise
        }
        _ if node.parent().name() == "styles" && is_number_style(node) => Role::Noise,
        name if name.ends_with("-properties") => Role::Properties,
        _ => Role::Plain,
    }
}

fn has_source(chart: Node) -> bool {
    let mut series = chart.descendants_named("series");
    series.any(|series| {
        !series
            .get_text("values-cell-range-address")
            .starts_with("local-table")
    })
}

/// Whether an attribute is bookkeeping, or spells out a default.
pub fn is_noise(node: Node, attribute: Attribute) -> bool {
    let is_on = |name| node.get(name) == Some("true");
    match (node.name(), attribute.local_name()) {
        (_, "rsid" | "paragraph-rsid" | "version" | "id" | "volatile" | "text-style-name")
        | ("annotation" | "annotation-end" | "frame", "name")
        | ("page-thumbnail", "page-number")
        | (
            "annotation",
            "x" | "y" | "width" | "height" | "caption-point-x" | "caption-point-y" | "style-name",
        ) => true,
        (_, "name") if node.parent().name() == "automatic-styles" => true,
        ("page", "name") => page_number(attribute.value).is_some(),
        (_, "z-index") => node.get("anchor-type").is_some(),
        (_, "row-height") => is_on("use-optimal-row-height"),
        (_, "use-optimal-row-height") => true,
        (_, "break-before") => attribute.value == "auto",
        (_, "column-width") => length(attribute.value) == length("0.889in"),
        _ => false,
    }
}

/// A slide that has no name of its own is called after its position.
pub fn page_number(name: &str) -> Option<u32> {
    name.strip_prefix("page")?.parse().ok()
}

/// In tenths of a millimetre, since a program writes lengths in the unit of its user's country.
pub fn length(value: &str) -> Option<i64> {
    let (number, unit) = value.split_at_checked(value.len().checked_sub(2)?)?;
    let factor = match unit {
        "cm" => 100.0,
        "mm" => 10.0,
        "in" => 254.0,
        _ => return None,
    };
    Some((number.parse::<f64>().ok()? * factor).round() as i64)
}

/// Whether an attribute names a style, which may be an automatic one.
pub fn names_a_style(attribute: Attribute) -> bool {
    let name = attribute.local_name();
    (name.ends_with("style-name") && name != "parent-style-name" && name != "next-style-name")
        || matches!(name, "page-layout-name" | "style-override")
}

/// Whether an attribute gives or uses the id of a shape.
pub fn names_a_shape(node: Node, attribute: Attribute) -> bool {
    match attribute.local_name() {
        "id" => node.prefix() == "draw:",
        "targetElement" | "start-shape" | "end-shape" | "shape-id" => true,
        _ => false,
    }
}
