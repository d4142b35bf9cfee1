//! The list of an OpenDocument file's members.

use std::collections::{BTreeMap, BTreeSet};

use super::MANIFEST;
use super::document::is_within;
use crate::merge::office::Result;
use crate::merge::office::archive::Archive;
use crate::merge::office::xml::{Node, Splice, Tag, escape};

fn path(entry: Node) -> String {
    entry.get_text("full-path").into()
}

/// Lists what was `carried` from their archive under its new name, and forgets what is gone.
pub fn update(
    archive: &mut Archive,
    theirs: Node,
    carried: &BTreeMap<String, String>,
) -> Result<()> {
    let exists = |path: &str| {
        let path = path.trim_end_matches('/');
        path.is_empty() || archive.names().any(|name| is_within(name, path))
    };
    let root = archive.required(MANIFEST)?;
    let gone = root.children().filter(|&entry| !exists(&path(entry)));
    let mut splices = Vec::from_iter(gone.map(Splice::remove));
    let listed: BTreeSet<_> = root.children().map(path).collect();
    for (old, new) in carried {
        for entry in theirs
            .children()
            .filter(|&entry| is_within(&path(entry), old))
        {
            let path = path(entry).replacen(old, new, 1);
            if exists(&path) && !listed.contains(&path) {
                let text = Tag::of(entry)
                    .with("manifest:full-path", escape(&path))
                    .around("");
                splices.push(Splice::insert(root.content_range().end, text));
            }
        }
    }
    archive.edit(MANIFEST, |_| Ok(splices))
}
