//! Office documents.

#[path = "../merge/tests/office/package.rs"]
#[allow(dead_code, reason = "the tests use the rest")]
mod package;

use std::path::Path;

use zip::CompressionMethod;

use crate::merge::{Clashes, Side, Sides, as_text, merge_file};
use package::{EXTENSIONS, Package};

/// Reads the input as three versions of each format's main XML part, with form feeds between them,
/// and again as a whole file.
pub fn documents(input: &[u8]) {
    let mut parts = input.splitn(3, |byte| *byte == b'\x0c');
    let parts = Sides::<()>::default().map(|()| parts.next().unwrap_or_default());
    for extension in EXTENSIONS {
        let path = Path::new("fuzzed").with_extension(extension);
        let plain = Package::new(extension);
        let files = parts.map(|part| {
            let package = plain.clone().with(plain.main_part(), part);
            package.zipped_by(CompressionMethod::Stored)
        });
        exercise(&path, files.as_ref().map(Vec::as_slice));

        let with_raw_input = Sides {
            base: &files.base[..],
            mine: input,
            theirs: &plain.zipped_by(CompressionMethod::Stored),
        };
        exercise(&path, with_raw_input);
    }
}

fn exercise(path: &Path, sides: Sides<&[u8]>) {
    let readable = sides.all().map(|side| as_text(path, side).is_some());
    for clashes in [Clashes::Refuse, Clashes::Prefer(Side::Theirs)] {
        if let Ok(merged) = merge_file(path, sides, clashes)
            && readable == [true; 3]
        {
            assert!(as_text(path, &merged).is_some(), "a merge is unreadable");
        }
    }
}
