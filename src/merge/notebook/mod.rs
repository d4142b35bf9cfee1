//! Merges Jupyter notebooks by cell. What running a notebook writes into it never clashes.

mod cell;
mod metadata;

use std::collections::HashSet;
use std::path::Path;

use super::encoding::Text;
use super::formats::{Format, has_extension};
use super::json::{self, Document, Kind, Place, Value, array, object};
use super::sequence::{self, Items, Order, digest};
use super::{Clashes, Side, Sides, Unmerged, excerpt, text};
use cell::Cell;

/// Keys, at any depth of the notebook's metadata, that describe the machine it last ran on.
const MACHINE_KEYS: [&[u8]; 6] = [
    b"language_info",
    b"display_name",
    b"interpreter",
    b"vscode",
    b"colab",
    b"widgets",
];

pub struct Notebook;

impl Format for Notebook {
    fn recognises(&self, path: &Path, _content: &[u8]) -> bool {
        has_extension(path, &["ipynb"])
    }

    fn merge(&self, sides: Sides<&[u8]>, clashes: Clashes) -> Result<Vec<u8>, Unmerged> {
        text::parts_then_lines(sides, clashes, |bodies| {
            json::merge_documents(bodies, clashes, |roots, place| {
                let cells = roots.map(read_cells).transpose()?;
                Some(merge_notebooks(roots, &cells, place))
            })
        })
    }

    fn as_text(&self, content: &[u8]) -> Option<String> {
        let text = Text::decode(content).ok()?;
        let document = Document::read(&text.body).ok()?;
        let mut shown = String::new();
        for cell in read_cells(&document.root)? {
            shown += &format!("# %% [{}]\n", excerpt(cell.kind.as_bytes()));
            shown += &cell.source;
            if !shown.ends_with('\n') {
                shown.push('\n');
            }
        }
        Some(shown)
    }
}

fn read_cells(root: &Value) -> Option<Vec<Cell>> {
    let cells = root.get("cells")?;
    if cells.kind != Kind::Array {
        return None;
    }
    cells.items().map(cell::read).collect()
}

fn merge_notebooks(
    roots: Sides<&Value>,
    cells: &Sides<Vec<Cell>>,
    place: &Place,
) -> Result<Vec<u8>, Unmerged> {
    let merged = object::merge(roots, place, |key, values, place| {
        match (key, values.transpose()) {
            (b"cells", Some(arrays)) => merge_cells(arrays, cells, place).map(Some),
            (b"nbformat_minor", Some(versions)) => {
                let later = std::cmp::max_by_key(versions.mine.text, versions.theirs.text, |it| {
                    (it.len(), *it)
                });
                Ok(Some(later.to_vec()))
            }
            _ => metadata::merge(values, &MACHINE_KEYS, Side::Mine, place),
        }
    })?;
    let had_repeats = repeats_an_id(&ids(&cells.mine)) || repeats_an_id(&ids(&cells.theirs));
    if !had_repeats && repeats_an_id(&ids_in(&merged)) {
        return Err(Unmerged::doubt("two cells would have the same id"));
    }
    Ok(merged)
}

fn ids(cells: &[Cell]) -> Vec<u64> {
    cells.iter().filter_map(|cell| cell.id).collect()
}

fn ids_in(notebook: &[u8]) -> Vec<u64> {
    let document = Document::read(notebook).ok();
    ids(&document
        .and_then(|it| read_cells(&it.root))
        .unwrap_or_default())
}

fn repeats_an_id(ids: &[u64]) -> bool {
    HashSet::<&u64>::from_iter(ids).len() < ids.len()
}

fn merge_cells(
    arrays: Sides<&Value>,
    cells: &Sides<Vec<Cell>>,
    place: &Place,
) -> Result<Vec<u8>, Unmerged> {
    // Some programs drop the ids, or make up new ones at each save.
    let known = HashSet::<u64>::from_iter(ids(&cells.base));
    let keeps_ids = |side| ids(side).iter().any(|id| known.contains(id));
    let has_ids = keeps_ids(&cells.mine) && keeps_ids(&cells.theirs);
    let id = |cell: &Cell| if has_ids { cell.id } else { None };
    let items = cells.as_ref().map(|cells| Items {
        labels: cells
            .iter()
            .map(|cell| digest((id(cell), cell.content)))
            .collect(),
        features: Box::new(move |index| match id(&cells[index]) {
            Some(id) => vec![id],
            None => cells[index].source.lines().map(digest).collect(),
        }),
    });
    let slots = sequence::merge(&items, Order::Loose)?;
    array::write(arrays, slots, place, cell::name, cell::merge)
}
