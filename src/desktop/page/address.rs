//! Addresses within the page, which carry paths as bytes.
//!
//! All are relative, so no page contains the secret. An action's arguments are in its address too,
//! because a form's fields cannot hold a name that is not UTF-8.

use std::fmt;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode, percent_encode};

use crate::types::Bytes;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_');

/// A view or an action, with its arguments.
#[derive(Clone, Debug, PartialEq)]
pub struct Address {
    pub name: String,
    arguments: Vec<(String, Vec<u8>)>,
}

impl Address {
    pub fn to(name: &str) -> Self {
        Self {
            name: name.into(),
            arguments: Vec::new(),
        }
    }

    pub fn of(name: &str, path: &[u8]) -> Self {
        Self::to(name).with("path", path)
    }

    pub fn parse(name: &str, query: &str) -> Self {
        let mut address = Self::to(name);
        for (key, value) in query.split('&').filter_map(|pair| pair.split_once('=')) {
            let value = decoded(value.replace('+', " ").as_bytes());
            address = match key {
                // From a search form, which has encoded it once more.
                "encoded-path" => address.with("path", decoded(&value)),
                _ => address.with(key, value),
            };
        }
        address
    }

    /// An empty value removes the argument.
    pub fn with(mut self, key: &str, value: impl AsRef<[u8]>) -> Self {
        self.arguments.retain(|(known, _)| known != key);
        if !value.as_ref().is_empty() {
            self.arguments.push((key.into(), value.as_ref().into()));
        }
        self
    }

    pub fn bytes(&self, key: &str) -> &[u8] {
        let found = self.arguments.iter().find(|(known, _)| known == key);
        found.map_or(&[], |(_, value)| value)
    }

    pub fn text(&self, key: &str) -> &str {
        str::from_utf8(self.bytes(key)).unwrap_or_default()
    }

    pub fn path(&self) -> Bytes {
        self.bytes("path").into()
    }

    /// An argument that is an address itself. It cannot lead out of the page.
    pub fn address(&self, key: &str) -> Option<Self> {
        let text = self.text(key);
        let (name, query) = text.split_once('?').unwrap_or((text, ""));
        if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_lowercase()) {
            return None;
        }
        Some(Self::parse(name, query))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&encoded(self.name.as_bytes()))?;
        let mut separator = '?';
        for (key, value) in &self.arguments {
            write!(
                out,
                "{separator}{}={}",
                encoded(key.as_bytes()),
                encoded(value)
            )?;
            separator = '&';
        }
        Ok(())
    }
}

pub fn encoded(bytes: &[u8]) -> String {
    percent_encode(bytes, ESCAPED).to_string()
}

fn decoded(text: &[u8]) -> Vec<u8> {
    percent_decode(text).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_name_survives_and_no_address_leads_out() {
        let inner = Address::of("files", b"a b+&=?#%41/\xff");
        let outer = Address::to("pin").with("back", inner.to_string());
        assert_eq!(outer.address("back"), Some(inner));
        for outside in ["//host", "http://host", "../x", "", "?x=1"] {
            assert_eq!(
                Address::to("pin").with("back", outside).address("back"),
                None
            );
        }
    }
}
