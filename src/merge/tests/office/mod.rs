//! Office documents: real ones from LibreOffice, and small ones that are built here.

mod benchmark;
mod libreoffice;
mod odd_packages;
mod package;

use std::path::Path;

use crate::merge::{Clashes, Sides, Unmerged, as_text, merge_file};

fn merged(extension: &str, files: &Sides<Vec<u8>>, clashes: Clashes) -> Result<Vec<u8>, Unmerged> {
    let path = Path::new("document").with_extension(extension);
    merge_file(&path, files.as_ref().map(Vec::as_slice), clashes)
}

fn text_of(extension: &str, file: &[u8]) -> Option<String> {
    as_text(&Path::new("document").with_extension(extension), file)
}
