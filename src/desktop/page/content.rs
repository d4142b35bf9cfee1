//! What a file's bytes can be shown as. The content decides whether it is a picture, never the name.

use std::path::Path;

use crate::merge;

/// A larger file is not read at all.
pub const LARGEST_FILE: u64 = 32 << 20;
const LARGEST_TEXT: usize = 4 << 20;
const MOST_LINES: usize = 50_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Unit {
    Lines,
    Paragraphs,
    /// Each line is `Sheet1!B3: 900`.
    Cells,
}

pub enum Content {
    Text(Unit, String),
    Picture,
    TooLarge,
    Other,
}

impl Content {
    pub fn read(path: &Path, bytes: &[u8]) -> Self {
        if picture_type(bytes).is_some() {
            return Self::Picture;
        }
        let (unit, text) = match (merge::as_text(path, bytes), decode(bytes)) {
            (Some(text), _) if is_spreadsheet(path) => (Unit::Cells, text),
            (Some(text), _) => (Unit::Paragraphs, text),
            (None, Some(text)) => (Unit::Lines, text),
            (None, None) => return Self::Other,
        };
        if text.len() > LARGEST_TEXT || text.lines().count() > MOST_LINES {
            return Self::TooLarge;
        }
        Self::Text(unit, text)
    }
}

/// Only formats that cannot carry a script.
pub fn picture_type(bytes: &[u8]) -> Option<&'static str> {
    let has = |at: usize, mark: &[u8]| bytes.get(at..).is_some_and(|rest| rest.starts_with(mark));
    if has(0, b"\x89PNG\r\n\x1a\n") {
        Some("image/png")
    } else if has(0, b"\xff\xd8\xff") {
        Some("image/jpeg")
    } else if has(0, b"GIF87a") || has(0, b"GIF89a") {
        Some("image/gif")
    } else if has(0, b"RIFF") && has(8, b"WEBP") {
        Some("image/webp")
    } else if has(4, b"ftypavif") {
        Some("image/avif")
    } else if has(0, b"BM") && has(6, &[0; 4]) {
        Some("image/bmp")
    } else {
        None
    }
}

fn is_spreadsheet(path: &Path) -> bool {
    let extension = path.extension().unwrap_or_default().to_ascii_lowercase();
    matches!(
        extension.to_str(),
        Some("xlsx" | "xlsm" | "xltx" | "ods" | "ots")
    )
}

fn decode(bytes: &[u8]) -> Option<String> {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = rest.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16(&units).ok()
    };
    match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        _ if bytes.contains(&0) || bytes.starts_with(b"%PDF-") => None,
        _ => Some(match str::from_utf8(bytes) {
            Ok(text) => text.into(),
            // As Latin-1, different bytes at least stay different.
            Err(_) => bytes.iter().copied().map(char::from).collect(),
        }),
    }
}
