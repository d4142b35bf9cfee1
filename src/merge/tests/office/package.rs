//! The smallest document of each format. It has the words `FIRST`, `MIDDLE` and `LAST` in three
//! paragraphs, cells or slides.

use std::io::{Cursor, Write};

use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipWriter};

pub const EXTENSIONS: [&str; 6] = ["docx", "xlsx", "pptx", "odt", "ods", "odp"];

const WORDS: [&str; 3] = ["FIRST", "MIDDLE", "LAST"];
const OOXML: &str = "http://schemas.openxmlformats.org";
const ODF: &str = "urn:oasis:names:tc:opendocument:xmlns";
const CONTENT_TYPES: &str = "[Content_Types].xml";
const MANIFEST: &str = "META-INF/manifest.xml";

#[derive(Clone)]
pub struct Package {
    extension: &'static str,
    members: Vec<(String, Vec<u8>)>,
}

impl Package {
    pub fn new(extension: &'static str) -> Self {
        let empty = Self {
            extension,
            members: Vec::new(),
        };
        match extension {
            "docx" => empty.docx(),
            "xlsx" => empty.xlsx(),
            "pptx" => empty.pptx(),
            "odt" => empty.odf(
                "text",
                &each_word(|_, word| format!("<text:p>{word}</text:p>")),
            ),
            "ods" => empty.ods(),
            _ => empty.odp(),
        }
    }

    pub fn is_odf(&self) -> bool {
        self.extension.starts_with("od")
    }

    /// The member that holds `LAST`.
    pub fn main_part(&self) -> &'static str {
        match self.extension {
            "docx" => "word/document.xml",
            "xlsx" => "xl/worksheets/sheet1.xml",
            "pptx" => "ppt/slides/slide3.xml",
            _ => "content.xml",
        }
    }

    pub fn without(mut self, name: &str) -> Self {
        self.members.retain(|(member, _)| member != name);
        self
    }

    pub fn with(self, name: &str, content: impl Into<Vec<u8>>) -> Self {
        let mut package = self.without(name);
        package.members.push((name.to_owned(), content.into()));
        package
    }

    /// Adds a member, and names it in the manifest or the content types.
    pub fn with_listed(self, name: &str, media_type: &str, content: impl Into<Vec<u8>>) -> Self {
        let (end, entry) = if self.is_odf() {
            ("</manifest:manifest>", manifest_entry(name, media_type))
        } else {
            (
                "</Types>",
                format!(r#"<Override PartName="/{name}" ContentType="{media_type}"/>"#),
            )
        };
        self.replacing(end, &(entry + end)).with(name, content)
    }

    /// Replaces text in every member that is text.
    pub fn replacing(mut self, old: &str, new: &str) -> Self {
        for (_, content) in &mut self.members {
            if let Ok(text) = str::from_utf8(content) {
                *content = text.replace(old, new).into_bytes();
            }
        }
        self
    }

    pub fn zipped(&self) -> Vec<u8> {
        self.zipped_by(CompressionMethod::Deflated)
    }

    pub fn zipped_by(&self, method: CompressionMethod) -> Vec<u8> {
        let mut zip = ZipWriter::new(Cursor::new(Vec::new()));
        for (name, content) in &self.members {
            let method = if name == "mimetype" {
                CompressionMethod::Stored
            } else {
                method
            };
            let options = SimpleFileOptions::default().compression_method(method);
            zip.start_file(name, options).unwrap();
            zip.write_all(content).unwrap();
        }
        zip.finish().unwrap().into_inner()
    }

    fn ooxml(self, root: &str) -> Self {
        let types = format!(
            r#"<Types xmlns="{OOXML}/package/2006/content-types"><Default Extension="xml" ContentType="application/xml"/><Default Extension="rels" ContentType="application/vnd.openxmlformats-package.relationships+xml"/></Types>"#
        );
        self.with(CONTENT_TYPES, xml(&types))
            .with("_rels/.rels", relationships(&[("officeDocument", root)]))
    }

    pub fn with_part(self, name: &str, kind: &str, root: &str) -> Self {
        let media_type = format!("application/vnd.openxmlformats-officedocument.{kind}+xml");
        self.with_listed(name, &media_type, xml(root))
    }

    fn docx(self) -> Self {
        let paragraphs = each_word(|_, word| format!("<w:p><w:r><w:t>{word}</w:t></w:r></w:p>"));
        let root = format!(
            r#"<w:document xmlns:w="{OOXML}/wordprocessingml/2006/main"><w:body>{paragraphs}<w:sectPr/></w:body></w:document>"#
        );
        let name = self.main_part();
        self.ooxml(name)
            .with_part(name, "wordprocessingml.document.main", &root)
    }

    fn xlsx(self) -> Self {
        let namespace = format!(r#"xmlns="{OOXML}/spreadsheetml/2006/main""#);
        let workbook = format!(
            r#"<workbook {namespace} xmlns:r="{OOXML}/officeDocument/2006/relationships"><sheets><sheet name="Sheet1" sheetId="1" r:id="rId1"/></sheets></workbook>"#
        );
        let rows = each_word(|row, word| {
            format!(
                r#"<row r="{row}"><c r="A{row}" t="inlineStr"><is><t>{word}</t></is></c></row>"#
            )
        });
        let sheet = format!("<worksheet {namespace}><sheetData>{rows}</sheetData></worksheet>");
        self.ooxml("xl/workbook.xml")
            .with_part("xl/workbook.xml", "spreadsheetml.sheet.main", &workbook)
            .with(
                "xl/_rels/workbook.xml.rels",
                relationships(&[("worksheet", "worksheets/sheet1.xml")]),
            )
            .with_part(
                "xl/worksheets/sheet1.xml",
                "spreadsheetml.worksheet",
                &sheet,
            )
    }

    fn pptx(self) -> Self {
        let namespaces = format!(
            r#"xmlns:p="{OOXML}/presentationml/2006/main" xmlns:a="{OOXML}/drawingml/2006/main" xmlns:r="{OOXML}/officeDocument/2006/relationships""#
        );
        let ids =
            each_word(|slide, _| format!(r#"<p:sldId id="{}" r:id="rId{slide}"/>"#, 255 + slide));
        let root =
            format!("<p:presentation {namespaces}><p:sldIdLst>{ids}</p:sldIdLst></p:presentation>");
        let slides = [
            "slides/slide1.xml",
            "slides/slide2.xml",
            "slides/slide3.xml",
        ];
        let mut package = self
            .ooxml("ppt/presentation.xml")
            .with_part(
                "ppt/presentation.xml",
                "presentationml.presentation.main",
                &root,
            )
            .with(
                "ppt/_rels/presentation.xml.rels",
                relationships(&slides.map(|name| ("slide", name))),
            );
        for (name, word) in slides.into_iter().zip(WORDS) {
            let slide = format!(
                r#"<p:sld {namespaces}><p:cSld><p:spTree><p:sp><p:nvSpPr><p:cNvPr id="2" name="Text"/><p:cNvSpPr/><p:nvPr/></p:nvSpPr><p:spPr/><p:txBody><a:bodyPr/><a:p><a:r><a:t>{word}</a:t></a:r></a:p></p:txBody></p:sp></p:spTree></p:cSld></p:sld>"#
            );
            package = package.with_part(&format!("ppt/{name}"), "presentationml.slide", &slide);
        }
        package
    }

    fn odf(self, kind: &str, body: &str) -> Self {
        let media_type = format!("application/vnd.oasis.opendocument.{kind}");
        let manifest = format!(
            r#"<manifest:manifest xmlns:manifest="{ODF}:manifest:1.0" manifest:version="1.3">{}</manifest:manifest>"#,
            manifest_entry("/", &media_type)
        );
        let content = format!(
            r#"<office:document-content xmlns:office="{ODF}:office:1.0" xmlns:text="{ODF}:text:1.0" xmlns:table="{ODF}:table:1.0" xmlns:draw="{ODF}:drawing:1.0" xmlns:of="{ODF}:of:1.2" office:version="1.3"><office:automatic-styles/><office:body><office:{kind}>{body}</office:{kind}></office:body></office:document-content>"#
        );
        self.with("mimetype", media_type)
            .with(MANIFEST, xml(&manifest))
            .with_listed("content.xml", "text/xml", xml(&content))
    }

    fn ods(self) -> Self {
        let rows = each_word(|_, word| {
            format!(
                r#"<table:table-row><table:table-cell office:value-type="string"><text:p>{word}</text:p></table:table-cell></table:table-row>"#
            )
        });
        let table = format!(
            r#"<table:table table:name="Sheet1"><table:table-column/>{rows}</table:table>"#
        );
        self.odf("spreadsheet", &table)
    }

    fn odp(self) -> Self {
        let slides = each_word(|slide, word| {
            format!(
                r#"<draw:page draw:name="page{slide}"><draw:frame><draw:text-box><text:p>{word}</text:p></draw:text-box></draw:frame></draw:page>"#
            )
        });
        self.odf("presentation", &slides)
    }
}

/// Joins some XML for each word, numbered from 1.
fn each_word(element: impl Fn(usize, &str) -> String) -> String {
    (1..)
        .zip(WORDS)
        .map(|(number, word)| element(number, word))
        .collect()
}

fn xml(root: &str) -> String {
    format!(r#"<?xml version="1.0" encoding="UTF-8"?>{root}"#)
}

fn manifest_entry(name: &str, media_type: &str) -> String {
    format!(
        r#"<manifest:file-entry manifest:full-path="{name}" manifest:media-type="{media_type}"/>"#
    )
}

/// From pairs of a type and a target. The ids count from `rId1`.
pub fn relationships(links: &[(&str, &str)]) -> String {
    let mut list = String::new();
    for (number, (kind, target)) in (1..).zip(links) {
        list += &format!(
            r#"<Relationship Id="rId{number}" Type="{OOXML}/officeDocument/2006/relationships/{kind}" Target="{target}"/>"#
        );
    }
    xml(&format!(
        r#"<Relationships xmlns="{OOXML}/package/2006/relationships">{list}</Relationships>"#
    ))
}
