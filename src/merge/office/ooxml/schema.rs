//! What Microsoft's formats say about elements, as far as a merge must know. Names are local.

use crate::merge::office::meaning::Role;
use crate::merge::office::tree::Shape;
use crate::merge::office::xml::{Attribute, Node};
use crate::merge::sequence::{Order, digest};

#[rustfmt::skip]
pub const WORKSHEET: &[&str] = &[
    "sheetPr", "dimension", "sheetViews", "sheetFormatPr", "cols", "sheetData", "sheetCalcPr",
    "sheetProtection", "protectedRanges", "scenarios", "autoFilter", "sortState", "dataConsolidate",
    "customSheetViews", "mergeCells", "phoneticPr", "conditionalFormatting", "dataValidations",
    "hyperlinks", "printOptions", "pageMargins", "pageSetup", "headerFooter", "rowBreaks",
    "colBreaks", "customProperties", "cellWatches", "ignoredErrors", "smartTags", "drawing",
    "legacyDrawing", "legacyDrawingHF", "picture", "oleObjects", "controls", "webPublishItems",
    "tableParts", "extLst",
];

#[rustfmt::skip]
pub const WORKBOOK: &[&str] = &[
    "fileVersion", "fileSharing", "workbookPr", "workbookProtection", "bookViews", "sheets",
    "functionGroups", "externalReferences", "definedNames", "calcPr", "oleSize",
    "customWorkbookViews", "pivotCaches", "smartTagPr", "smartTagTypes", "webPublishing",
    "fileRecoveryPr", "webPublishObjects", "extLst",
];

#[rustfmt::skip]
const PRESENTATION: &[&str] = &[
    "sldMasterIdLst", "notesMasterIdLst", "handoutMasterIdLst", "sldIdLst", "sldSz", "notesSz",
    "smartTags", "embeddedFontLst", "custShowLst", "photoAlbum", "custDataLst", "kinsoku",
    "defaultTextStyle", "modifyVerifier", "extLst",
];

#[rustfmt::skip]
const PARAGRAPH_FORMAT: &[&str] = &[
    "pStyle", "keepNext", "keepLines", "pageBreakBefore", "framePr", "widowControl", "numPr",
    "suppressLineNumbers", "pBdr", "shd", "tabs", "suppressAutoHyphens", "kinsoku", "wordWrap",
    "overflowPunct", "topLinePunct", "autoSpaceDE", "autoSpaceDN", "bidi", "adjustRightInd",
    "snapToGrid", "spacing", "ind", "contextualSpacing", "mirrorIndents", "suppressOverlap", "jc",
    "textDirection", "textAlignment", "textboxTightWrap", "outlineLvl", "divId", "cnfStyle", "rPr",
    "sectPr", "pPrChange",
];

#[rustfmt::skip]
const SECTION: &[&str] = &[
    "headerReference", "footerReference", "footnotePr", "endnotePr", "type", "pgSz", "pgMar",
    "paperSrc", "pgBorders", "lnNumType", "pgNumType", "cols", "formProt", "vAlign", "noEndnote",
    "titlePg", "textDirection", "bidi", "rtlGutter", "docGrid", "printerSettings", "sectPrChange",
];

/// For an element that both sides changed.
pub fn shape(node: Node) -> Shape {
    let is_in_word = node.prefix() == "w:";
    match node.name() {
        "p" => Shape::Paragraph,
        "pPr" if is_in_word => Shape::Fields(PARAGRAPH_FORMAT),
        "sectPr" => Shape::Fields(SECTION),
        "r" => Shape::Parallel(&["rPr", "t"]),
        "body" | "tc" | "tbl" | "sdtContent" | "hdr" | "ftr" | "txBody" => {
            Shape::List(Order::Matters)
        }
        "tr" => Shape::Parallel(&["tblPrEx", "trPr", "tc"]),
        "sheets" | "sldIdLst" | "spTree" => Shape::List(Order::Loose),
        "workbook" => Shape::Fields(WORKBOOK),
        "presentation" => Shape::Fields(PRESENTATION),
        "sld" => Shape::Fields(&["cSld", "clrMapOvr", "transition", "timing", "extLst"]),
        "cSld" => Shape::Fields(&["bg", "spTree", "custDataLst", "controls", "extLst"]),
        "sp" | "pic" | "grpSp" | "notes" => Shape::Parallel(&[]),
        "styles" => Shape::Fields(&["docDefaults", "latentStyles", "style"]),
        "document" | "pgMar" | "sdt" | "definedNames" | "mergeCells" | "hyperlinks"
        | "dataValidations" | "commentsEx" | "commentsIds" | "commentsExtensible" | "people" => {
            Shape::Fields(&[])
        }
        "settings" | "webSettings" | "fonts" | "coreProperties" | "tblGrid" | "bookViews"
        | "sheetViews" | "sheetView" | "sheetFormatPr" | "calcPr" | "workbookPr" | "viewPr"
        | "presentationPr" | "defaultTextStyle" => Shape::Settings,
        "worksheet" | "cols" | "sheet" | "sldId" | "headerReference" | "footerReference" => {
            Shape::Own
        }
        _ => Shape::Whole,
    }
}

/// The attribute that tells an element from others of its name. Empty if its name is enough.
pub fn key_attribute(node: Node) -> Option<&'static str> {
    Some(match node.name() {
        "sheet" | "font" | "compatSetting" => "name",
        "headerReference" | "footerReference" => "type",
        "mergeCell" | "hyperlink" if node.prefix() != "w:" => "ref",
        "conditionalFormatting" | "dataValidation" => "sqref",
        "commentEx" | "commentId" => "paraId",
        "commentExtensible" => "durableId",
        "person" => "author",
        "sectPr" | "tblPr" | "tblGrid" | "tcPr" | "bodyPr" | "lstStyle" | "nvGrpSpPr"
        | "grpSpPr" | "extLst" => "",
        _ => return None,
    })
}

pub fn role(node: Node) -> Role {
    match node.name() {
        "p" | "si" | "is" => Role::Paragraph,
        "r" | "t" => Role::Run,
        "pPr" | "rPr" | "trPr" | "tblPrEx" | "endParaRPr" | "font" | "alignment" | "protection"
        | "border" | "left" | "right" | "top" | "bottom" | "diagonal" | "patternFill" | "fill"
        | "workbookProtection" | "definedNames" | "printOptions" => Role::Properties,
        "fld" => Role::Means(digest(node.get("type"))),
        "pStyle" if node.get("val") == Some("Normal") => Role::Noise,
        "numCache"
        | "strCache"
        | "proofErr"
        | "lastRenderedPageBreak"
        | "lang"
        | "noProof"
        | "rsid"
        | "rsids"
        | "nsid"
        | "tmpl"
        | "latentStyles"
        | "dimension"
        | "selection"
        | "fileVersion"
        | "revisionPtr"
        | "absPath"
        | "family"
        | "charset"
        | "scheme"
        | "modified"
        | "lastModifiedBy"
        | "revision"
        | "creationId"
        | "modId" => Role::Noise,
        "bgColor" if node.parent().get("patternType") == Some("solid") => Role::Noise,
        // It holds the folder in which Excel last saved the file.
        "AlternateContent" if node.parent().name() == "workbook" => Role::Noise,
        _ => Role::Plain,
    }
}

/// Whether an attribute is bookkeeping, or spells out a default.
pub fn is_noise(node: Node, attribute: Attribute) -> bool {
    let name = attribute.local_name();
    let is_off = matches!(attribute.value, "0" | "false");
    match (node.name(), name) {
        ("ins" | "del" | "moveFrom" | "moveTo" | "rPrChange" | "pPrChange", "id")
        | ("docPr" | "cNvPr" | "fld" | "sldId" | "sldMasterId" | "sldLayoutId", "id")
        | ("footnote" | "endnote" | "comment" | "shape" | "table", "id")
        | ("abstractNum", "abstractNumId" | "restartNumberingAfterBreak")
        | ("p" | "tr", "paraId" | "textId")
        | ("lvl", "tplc" | "tentative")
        | ("sheet", "sheetId")
        | ("axId" | "crossAx", "val")
        | ("cfRule", "priority")
        | ("workbookView" | "sheetView", _) => true,
        ("alignment" | "border" | "row" | "col" | "printOptions" | "definedName", _) if is_off => {
            true
        }
        _ => {
            attribute.name == "xml:space"
                || name.starts_with("rsid")
                || name.starts_with("apply")
                || NOISE.contains(&name)
                || DEFAULTS.contains(&(node.name(), name, switch(attribute.value)))
        }
    }
}

#[rustfmt::skip]
const NOISE: &[&str] = &[
    "count", "uid", "spans", "dyDescent", "anchorId", "editId", "dirty", "err", "lang", "altLang",
    "customWidth", "bestFit", "pivotButton", "calcId",
];

const DEFAULTS: &[(&str, &str, &str)] = &[
    ("b", "val", "1"),
    ("i", "val", "1"),
    ("strike", "val", "1"),
    ("u", "val", "single"),
    ("alignment", "horizontal", "general"),
    ("alignment", "vertical", "bottom"),
    ("protection", "locked", "1"),
    ("protection", "hidden", "0"),
    ("patternFill", "patternType", "none"),
    ("sheet", "state", "visible"),
    ("xf", "quotePrefix", "0"),
];

/// One spelling for each of on and off.
pub fn switch(value: &str) -> &str {
    match value {
        "true" | "on" => "1",
        "false" | "off" => "0",
        other => other,
    }
}
