//! How two versions of an office document differ, as text. It is for reading, and is not a patch.

use std::io::{self, Write};
use std::path::Path;

use crate::merge;
use crate::types::Hash;

/// One version of a document.
pub struct Document {
    label: String,
    /// Of its bytes, which can differ where the text does not.
    hash: Hash,
    text: String,
}

impl Document {
    /// `None` for anything else. An absent or empty file is a document without text.
    pub fn read(path: &Path, label: &str, content: &[u8]) -> Option<Self> {
        let text = if content.is_empty() {
            String::new()
        } else {
            merge::as_text(path, content)?
        };
        Some(Self {
            label: label.into(),
            hash: Hash::of(content),
            text: printable(&text),
        })
    }

    pub fn write_changes(
        &self,
        new: &Self,
        [old_name, new_name]: [&str; 2],
        out: &mut dyn Write,
    ) -> io::Result<()> {
        writeln!(out, "--- {old_name}\t{}", self.label)?;
        writeln!(out, "+++ {new_name}\t{}", new.label)?;
        if self.hash == new.hash {
            return writeln!(out, "\\ Nothing differs");
        }
        if self.text == new.text {
            return writeln!(
                out,
                "\\ Only formatting or other things without text differ"
            );
        }
        match merge::unified_diff(self.text.as_bytes(), new.text.as_bytes()) {
            Ok(hunks) => out.write_all(shortened(&String::from_utf8_lossy(&hunks)).as_bytes()),
            Err(cause) => writeln!(out, "\\ Its text was not compared: {cause}"),
        }
    }
}

/// With control characters escaped, and an end to every line.
fn printable(text: &str) -> String {
    let mut printable = String::with_capacity(text.len());
    for line in text.split_terminator('\n') {
        for letter in line.chars() {
            if letter.is_control() && letter != '\t' {
                printable.extend(letter.escape_default());
            } else {
                printable.push(letter);
            }
        }
        printable.push('\n');
    }
    printable
}

/// Leaves one line of context, since a paragraph is long and a cell has its address. `@@` begins
/// each run of lines.
fn shortened(hunks: &str) -> String {
    let lines: Vec<&str> = hunks.split_inclusive('\n').collect();
    let is_change = |line: &&str| line.starts_with(['-', '+']);
    let mut short = String::new();
    let mut is_in_run = false;
    for (index, line) in lines.iter().enumerate() {
        let around = &lines[index.saturating_sub(1)..lines.len().min(index + 2)];
        let is_shown = !line.starts_with('@') && around.iter().any(is_change);
        if is_shown {
            if !is_in_run {
                short += "@@\n";
            }
            short += line;
        }
        is_in_run = is_shown;
    }
    short
}

#[cfg(test)]
mod tests {
    use super::*;

    fn changes(old: &str, new: &str) -> String {
        let document = |label: &str, text| Document {
            label: label.into(),
            hash: Hash::of(label.as_bytes()),
            text: printable(text),
        };
        let mut out = Vec::new();
        document("base", old)
            .write_changes(&document("mine", new), ["a/x", "b/x"], &mut out)
            .unwrap();
        let out = String::from_utf8(out).unwrap();
        let head = "--- a/x\tbase\n+++ b/x\tmine\n";
        out.strip_prefix(head).unwrap().into()
    }

    #[test]
    fn changes_show_with_one_line_around_them_and_no_control_characters() {
        let cases = [
            (
                "a\nb\nc\nd\ne\nf\ng\n",
                "A\nb\nc\nd\nE\nf\ng\n",
                "@@\n-a\n+A\n b\n@@\n d\n-e\n+E\n f\n",
            ),
            ("", "a\t\0\x1b[2J\r", "@@\n+a\t\\u{0}\\u{1b}[2J\\r\n"),
            (
                "a\n",
                "a\n",
                "\\ Only formatting or other things without text differ\n",
            ),
        ];
        for (old, new, wanted) in cases {
            assert_eq!(changes(old, new), wanted);
        }
    }
}
