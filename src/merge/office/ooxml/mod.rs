//! Word, Excel and PowerPoint files.

mod carry;
mod document;
mod excel;
mod merger;
mod package;
mod schema;
mod slides;
mod word;

use super::archive::Archive;
use super::{Family, Result};
use crate::merge::{Clashes, Sides};
use document::Document;
use merger::Merger;
use package::Relationships;

pub struct OfficeOpenXml;

impl Family for OfficeOpenXml {
    fn check(&self, archive: &Archive) -> Result<()> {
        for name in archive.names().map(str::to_lowercase) {
            if name.starts_with("_xmlsignatures/") {
                return Err(super::signed());
            }
            if name.ends_with("vbaproject.bin") || name.contains("/macrosheets/") {
                return Err(super::has_macros());
            }
        }
        Ok(())
    }

    fn spell_out(&self, archive: &mut Archive) -> Result<()> {
        excel::spell_out(archive)
    }

    fn merge<'p>(&self, archives: Sides<&Archive<'p>>, clashes: Clashes) -> Result<Archive<'p>> {
        let documents = archives.try_map(Document::open)?;
        let documents = documents.as_ref();
        let kind = documents.mine.main.name();
        match kind {
            "workbook" => excel::check(documents)?,
            "presentation" => slides::check(documents)?,
            _ => {
                word::pair_lists(documents);
                word::check(documents)?;
            }
        }
        let mut merged = Merger::new(documents, archives.mine.clone()).merge(clashes)?;
        let links = Relationships::read(&merged)?;
        match kind {
            "workbook" => excel::tidy(&mut merged, &links)?,
            "presentation" => {}
            _ => word::tidy(&mut merged, &links)?,
        }
        Ok(merged)
    }

    fn faults(&self, archive: &Archive) -> Vec<String> {
        let Ok(document) = Document::open(archive) else {
            return ["a damaged part".to_owned()].into();
        };
        let mut faults = match document.main.name() {
            "workbook" => excel::faults(&document),
            "presentation" => slides::faults(&document),
            _ => word::faults(&document),
        };
        for root in archive.roots() {
            let is_known =
                |id: &str| id.is_empty() || document.links.find(root.part(), id).is_some();
            if !package::named_ids(Some(root)).into_iter().all(is_known) {
                faults.push(format!(
                    "a broken reference in {}",
                    super::quote(root.part())
                ));
            }
        }
        faults
    }

    fn as_text(&self, archive: &Archive) -> Result<String> {
        let document = Document::open(archive)?;
        match document.main.name() {
            "workbook" => excel::as_text(&document),
            "presentation" => Ok(slides::as_text(&document)),
            _ => Ok(word::as_text(&document)),
        }
    }
}
