//! Tells text from binary, and takes text out of its encoding and back without changing a byte.
//!
//! Code pages are never guessed. Their lines end in the same bytes as UTF-8's, so they merge as
//! they are.

use std::borrow::Cow;
use std::collections::HashSet;

use super::sides::Sides;
use super::{Unmerged, lines};

/// How formats begin that may have no NUL byte, but whose offsets or checksums any line merge would
/// break.
const BINARY_SIGNATURES: &[&[u8]] = &[
    b"%PDF-",
    b"\x89PNG\r\n",
    b"\xff\xd8\xff", // JPEG
    b"GIF87a",
    b"GIF89a",
    b"PK\x03\x04",
    b"\x1f\x8b\x08",     // gzip
    b"\x28\xb5\x2f\xfd", // zstd
    b"7z\xbc\xaf\x27\x1c",
    b"!<arch>\n",
    b"Salted__", // openssl enc
    b"age-encryption.org/v1\n",
];

/// What a file's byte-order mark says.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Encoding {
    /// ASCII, UTF-8 or a code page.
    Unmarked,
    MarkedUtf8,
    Utf16Le,
    Utf16Be,
}

impl Encoding {
    /// The encoding of `content`, and what follows its mark.
    pub fn detect(content: &[u8]) -> (Self, &[u8]) {
        [Self::MarkedUtf8, Self::Utf16Le, Self::Utf16Be]
            .into_iter()
            .find_map(|encoding| Some((encoding, content.strip_prefix(encoding.mark())?)))
            .unwrap_or((Self::Unmarked, content))
    }

    pub fn is_utf16(self) -> bool {
        matches!(self, Self::Utf16Le | Self::Utf16Be)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Unmarked => "text without a byte-order mark",
            Self::MarkedUtf8 => "UTF-8",
            Self::Utf16Le => "UTF-16LE",
            Self::Utf16Be => "UTF-16BE",
        }
    }

    /// The whole 16-bit units of UTF-16 text in this byte order.
    pub fn units(self, bytes: &[u8]) -> impl Iterator<Item = u16> {
        let unit = if self == Self::Utf16Be {
            u16::from_be_bytes
        } else {
            u16::from_le_bytes
        };
        bytes.as_chunks().0.iter().map(move |&pair| unit(pair))
    }

    /// The inverse of [`Text::decode`]. Fails if UTF-16 is wanted and some lines are in an unknown
    /// code page.
    pub fn encode(self, mut body: Vec<u8>) -> Result<Vec<u8>, Unmerged> {
        if !self.is_utf16() {
            body.splice(..0, self.mark().iter().copied());
            return Ok(body);
        }
        let text = str::from_utf8(&body).map_err(|_| Unmerged::MixedEncodings)?;
        let bytes = if self == Self::Utf16Be {
            u16::to_be_bytes
        } else {
            u16::to_le_bytes
        };
        Ok(self
            .mark()
            .iter()
            .copied()
            .chain(text.encode_utf16().flat_map(bytes))
            .collect())
    }

    fn mark(self) -> &'static [u8] {
        match self {
            Self::Unmarked => b"",
            Self::MarkedUtf8 => b"\xef\xbb\xbf",
            Self::Utf16Le => b"\xff\xfe",
            Self::Utf16Be => b"\xfe\xff",
        }
    }
}

pub struct Text<'a> {
    pub encoding: Encoding,
    /// What follows the mark: UTF-16 as UTF-8, and anything else as it was saved.
    pub body: Cow<'a, [u8]>,
}

impl<'a> Text<'a> {
    pub fn decode(content: &'a [u8]) -> Result<Self, Unmerged> {
        let (encoding, rest) = Encoding::detect(content);
        if !encoding.is_utf16() {
            if rest.contains(&0)
                || BINARY_SIGNATURES
                    .iter()
                    .any(|signature| content.starts_with(signature))
            {
                return Err(Unmerged::Binary);
            }
            return Ok(Self {
                encoding,
                body: Cow::Borrowed(rest),
            });
        }
        // This also catches UTF-32, whose little-endian mark begins like UTF-16's.
        if encoding.units(rest).any(|unit| unit == 0) {
            return Err(Unmerged::Binary);
        }
        match char::decode_utf16(encoding.units(rest)).collect::<Result<String, _>>() {
            Ok(text) if rest.len().is_multiple_of(2) => Ok(Self {
                encoding,
                body: Cow::Owned(text.into_bytes()),
            }),
            _ => Err(Unmerged::BrokenUtf16),
        }
    }
}

/// Refuses a merged body in which one side's code page would meet the other side's Unicode, or its
/// mark.
pub fn check_unmixed(
    mine: &Text,
    theirs: &Text,
    encoding: Encoding,
    merged: &[u8],
) -> Result<(), Unmerged> {
    if is_utf8(merged) {
        return Ok(());
    }
    let (code_page, unicode) = match (is_utf8(&mine.body), is_utf8(&theirs.body)) {
        (true, _) => (theirs, mine),
        (_, true) => (mine, theirs),
        (false, false) => return Ok(()),
    };
    let beyond_ascii = |text| {
        lines::split(text)
            .filter(|line| !line.is_ascii())
            .map(<[u8]>::trim_ascii_end)
    };
    let own_lines: HashSet<_> = beyond_ascii(&code_page.body).collect();
    let mark_fits = encoding == code_page.encoding || encoding == Encoding::Unmarked;
    let is_unmixed =
        unicode.body.is_ascii() || beyond_ascii(merged).all(|line| own_lines.contains(line));
    if mark_fits && is_unmixed {
        Ok(())
    } else {
        Err(Unmerged::MixedEncodings)
    }
}

/// Names the encoding as the cause of a conflict if a side moved between a code page and Unicode.
/// That changes every line beyond ASCII, so an overlap says little.
pub fn blame(bodies: Sides<&[u8]>, cause: Unmerged) -> Unmerged {
    let converted = |side: &[u8]| !side.is_ascii() && is_utf8(side) != is_utf8(bodies.base);
    if !bodies.base.is_ascii() && (converted(bodies.mine) || converted(bodies.theirs)) {
        Unmerged::MixedEncodings
    } else {
        cause
    }
}

fn is_utf8(bytes: &[u8]) -> bool {
    str::from_utf8(bytes).is_ok()
}
