//! Office documents: zip archives of XML, in Microsoft's formats (`ooxml`) or OpenDocument (`odf`).
//!
//! One side's archive is kept, and the other side's changes are carried into it. In this module the
//! side that is kept is always called mine.

mod archive;
mod grid;
mod meaning;
mod odf;
mod ooxml;
mod tree;
mod xml;

use std::collections::HashMap;
use std::path::Path;

use super::formats::Format;
use super::{Clashes, Sides, Unmerged};
use archive::Archive;

type Result<T> = std::result::Result<T, Unmerged>;

const EXTENSIONS: &[&str] = &[
    "docx", "docm", "dotx", "xlsx", "xlsm", "xltx", "pptx", "pptm", "potx", "ppsx", "odt", "ott",
    "ods", "ots", "odp", "otp",
];

/// How an encrypted Microsoft Office file begins.
const COMPOUND_FILE: &[u8] = b"\xd0\xcf\x11\xe0";

/// A family of formats that pack their parts alike.
trait Family {
    /// Refuses what must never be merged.
    fn check(&self, archive: &Archive) -> Result<()>;

    /// Rewrites what was saved in a short form that cannot be merged or read.
    fn spell_out(&self, _archive: &mut Archive) -> Result<()> {
        Ok(())
    }

    /// My archive with their changes.
    fn merge<'p>(&self, archives: Sides<&Archive<'p>>, clashes: Clashes) -> Result<Archive<'p>>;

    /// What is inconsistent in a document, such as a range that starts and never ends. Each is
    /// named as often as it occurs.
    fn faults(&self, archive: &Archive) -> Vec<String>;

    fn as_text(&self, archive: &Archive) -> Result<String>;
}

pub struct Office;

impl Format for Office {
    fn recognises(&self, path: &Path, content: &[u8]) -> bool {
        let extension = path.extension().unwrap_or_default();
        let is_packed = content.starts_with(b"PK\x03\x04") || content.starts_with(COMPOUND_FILE);
        is_packed
            && EXTENSIONS
                .iter()
                .any(|known| extension.eq_ignore_ascii_case(known))
    }

    fn merge(&self, sides: Sides<&[u8]>, clashes: Clashes) -> Result<Vec<u8>> {
        with_large_stack(|| merge(sides, clashes))
    }

    fn as_text(&self, content: &[u8]) -> Option<String> {
        let read = || {
            let mut archive = open(content)?;
            family_of(&archive).spell_out(&mut archive)?;
            family_of(&archive).as_text(&archive)
        };
        with_large_stack(read).ok()
    }
}

/// Elements nest within parts that refer to parts. Both are limited, but together they can need
/// more than a thread usually has.
fn with_large_stack<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new()
            .stack_size(64 << 20)
            .spawn_scoped(scope, work);
        let thread = thread
            .map_err(|error| Unmerged::doubt(format!("the merge could not start: {error}")))?;
        thread
            .join()
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

fn merge(sides: Sides<&[u8]>, clashes: Clashes) -> Result<Vec<u8>> {
    let archives = sides.try_map(|packed| {
        let mut archive = open(packed)?;
        family_of(&archive).check(&archive)?;
        family_of(&archive).spell_out(&mut archive)?;
        Ok(archive)
    })?;
    let archives = archives.as_ref();
    let swapped = match clashes {
        Clashes::Prefer(side) => Clashes::Prefer(side.other()),
        other => other,
    };
    let mut attempts = [(archives, clashes), (archives.swapped(), swapped)];
    // Less is carried if the side that rewrote more is kept. Which side is whose plays no part.
    let weight = |side: &Archive, packed| (rewritten(archives.base, side), packed);
    if weight(archives.theirs, sides.theirs) > weight(archives.mine, sides.mine) {
        attempts.reverse();
    }
    let [first, second] = attempts;
    match attempt(first) {
        // Some changes can be kept but not carried.
        Err(doubt @ Unmerged::Doubt(_)) => attempt(second).map_err(|cause| match cause {
            Unmerged::Clash(_) => cause,
            _ => doubt,
        }),
        outcome => outcome,
    }
}

fn open(packed: &[u8]) -> Result<Archive<'_>> {
    if packed.starts_with(COMPOUND_FILE) {
        return Err(encrypted());
    }
    Archive::open(packed)
}

fn family_of(archive: &Archive) -> &'static dyn Family {
    if archive.has("META-INF/manifest.xml") && archive.has("mimetype") {
        &odf::OpenDocument
    } else {
        &ooxml::OfficeOpenXml
    }
}

/// How many members differ from the base's.
fn rewritten(base: &Archive, side: &Archive) -> usize {
    let names = side.names();
    names
        .filter(|name| side.bytes(name) != base.bytes(name))
        .count()
}

fn attempt((archives, clashes): (Sides<&Archive>, Clashes)) -> Result<Vec<u8>> {
    let family = family_of(archives.base);
    let merged = family.merge(archives, clashes)?;
    let mut faults = family.faults(&merged);
    if !faults.is_empty() {
        let now = counted(faults.clone());
        let mine = counted(family.faults(archives.mine));
        let theirs = counted(family.faults(archives.theirs));
        faults.retain(|fault| now.get(fault) > mine.get(fault).max(theirs.get(fault)));
    }
    match faults.first() {
        Some(fault) => Err(Unmerged::doubt(format!(
            "the merged document would have {fault}"
        ))),
        None => merged.pack(),
    }
}

/// How often each text occurs.
fn counted(texts: Vec<String>) -> HashMap<String, usize> {
    let mut counts = HashMap::new();
    for text in texts {
        *counts.entry(text).or_default() += 1;
    }
    counts
}

/// Refuses a merge in which each side has recorded, accepted or rejected changes.
fn check_tracked_changes(tracked: Sides<Vec<u64>>) -> Result<()> {
    match tracked.changed_side() {
        Some(_) => Ok(()),
        None => Err(Unmerged::doubt("tracked changes on both sides")),
    }
}

/// Merges a member that nothing refers to, and that is not understood. Tells whether theirs won.
fn merge_unknown(
    archives: Sides<&Archive>,
    name: &str,
    clashes: Clashes,
    merged: &mut Archive,
) -> Result<bool> {
    let contents = archives.map(|archive| archive.bytes(name));
    let side = clashes.choose(contents, || format!("the document's part {}", quote(name)))?;
    match (side, contents.theirs) {
        (super::Side::Mine, _) => return Ok(false),
        (_, Some(bytes)) => merged.put(name, bytes.to_vec()),
        (_, None) => merged.remove(name),
    }
    Ok(true)
}

fn encrypted() -> Unmerged {
    Unmerged::doubt("the document is encrypted")
}

fn signed() -> Unmerged {
    Unmerged::doubt("the document is signed")
}

fn has_macros() -> Unmerged {
    Unmerged::doubt("the document has macros")
}

/// The start of a text, on one line, for the reason of a conflict.
fn quote(text: &str) -> String {
    let words = Vec::from_iter(text.split_whitespace().take(50));
    format!("\"{}\"", super::excerpt(words.join(" ").as_bytes()))
}
