//! Byte strings that stay readable in JSON and harmless in a terminal.

use std::ffi::OsStr;
use std::fmt::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use serde::de::{Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// In JSON, a string where the bytes are UTF-8 and an array of numbers where they are not.
#[derive(Clone)]
pub struct Bytes(Store);

/// Most names fit in the value itself, which spares each node two allocations.
const SHORT: usize = 22;

#[derive(Clone)]
enum Store {
    Short(u8, [u8; SHORT]),
    Long(Box<[u8]>),
}

/// One component of a path.
pub type Name = Bytes;

impl Bytes {
    pub fn as_path(&self) -> &Path {
        Path::new(OsStr::from_bytes(self))
    }

    /// Whether this can be one entry of a directory.
    pub fn is_component(&self) -> bool {
        !matches!(&**self, b"" | b"." | b"..") && !self.iter().any(|byte| matches!(byte, b'/' | 0))
    }

    pub fn is_reserved(&self) -> bool {
        self.starts_with(super::RESERVED.as_bytes())
    }
}

impl std::ops::Deref for Bytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.0 {
            Store::Short(length, bytes) => &bytes[..usize::from(*length)],
            Store::Long(bytes) => bytes,
        }
    }
}

impl Default for Bytes {
    fn default() -> Self {
        "".into()
    }
}

impl PartialEq for Bytes {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Bytes {}

impl PartialOrd for Bytes {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Bytes {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        (**self).cmp(other)
    }
}

impl std::hash::Hash for Bytes {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}

impl From<&[u8]> for Bytes {
    fn from(bytes: &[u8]) -> Self {
        let mut short = [0; SHORT];
        let Some(used) = short.get_mut(..bytes.len()) else {
            return Self(Store::Long(bytes.into()));
        };
        used.copy_from_slice(bytes);
        Self(Store::Short(bytes.len() as u8, short))
    }
}

impl From<Vec<u8>> for Bytes {
    fn from(bytes: Vec<u8>) -> Self {
        if bytes.len() > SHORT {
            Self(Store::Long(bytes.into()))
        } else {
            bytes[..].into()
        }
    }
}

impl From<&str> for Bytes {
    fn from(text: &str) -> Self {
        text.as_bytes().into()
    }
}

impl From<&OsStr> for Bytes {
    fn from(text: &OsStr) -> Self {
        text.as_bytes().into()
    }
}

impl From<&Path> for Bytes {
    fn from(path: &Path) -> Self {
        path.as_os_str().into()
    }
}

/// A path as text for a message. The empty path is the mount's root.
pub fn shown(path: &Path) -> String {
    if path.as_os_str().is_empty() {
        ".".into()
    } else {
        Bytes::from(path).to_string()
    }
}

/// Escapes what a terminal would act on or reorder, and what is not UTF-8.
impl fmt::Display for Bytes {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        for chunk in self.utf8_chunks() {
            for letter in chunk.valid().chars() {
                let sets_direction =
                    matches!(letter, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
                if letter.is_control() || letter == '\\' || sets_direction {
                    write!(out, "{}", letter.escape_default())?;
                } else {
                    out.write_char(letter)?;
                }
            }
            for byte in chunk.invalid() {
                write!(out, "\\x{byte:02x}")?;
            }
        }
        Ok(())
    }
}

impl fmt::Debug for Bytes {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "\"{self}\"")
    }
}

impl Serialize for Bytes {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match str::from_utf8(self) {
            Ok(text) => out.serialize_str(text),
            Err(_) => out.collect_seq(self.iter()),
        }
    }
}

impl<'de> Deserialize<'de> for Bytes {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        struct Either;

        impl<'de> Visitor<'de> for Either {
            type Value = Bytes;

            fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
                out.write_str("a string or an array of bytes")
            }

            fn visit_str<E: Error>(self, text: &str) -> Result<Bytes, E> {
                Ok(text.into())
            }

            fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Bytes, A::Error> {
                let mut bytes = Vec::new();
                while let Some(byte) = items.next_element::<u8>()? {
                    bytes.push(byte);
                }
                Ok(bytes.into())
            }
        }

        input.deserialize_any(Either)
    }
}

/// The longest path that all of these are at or below.
pub fn common_ancestor(paths: impl IntoIterator<Item = impl AsRef<Path>>) -> std::path::PathBuf {
    let mut paths = paths.into_iter();
    let mut common = paths
        .next()
        .map(|first| first.as_ref().to_owned())
        .unwrap_or_default();
    for path in paths {
        while !path.as_ref().starts_with(&common) && common.pop() {}
    }
    common
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_name_survives_json_and_is_shown_harmlessly() -> serde_json::Result<()> {
        let name = Bytes::from(&b"a\xff\n\x1b[2J"[..]);
        assert_eq!(
            serde_json::from_str::<Bytes>(&serde_json::to_string(&name)?)?,
            name
        );
        assert_eq!(name.to_string(), r"a\xff\n\u{1b}[2J");
        assert_eq!(serde_json::to_string(&Bytes::from("café"))?, "\"café\"");
        Ok(())
    }
}
