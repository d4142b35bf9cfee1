//! One cell of a notebook. Its outputs stay only with the source that made them.

use super::metadata::{self, either, text_of};
use crate::merge::json::{Kind, Place, Value, object};
use crate::merge::sequence::digest;
use crate::merge::three_way::Alignment;
use crate::merge::{Clashes, Side, Sides, Unmerged};

/// Keys of a cell's metadata that describe its last run.
const RUN_KEYS: [&[u8]; 7] = [
    b"execution",
    b"ExecuteTime",
    b"executionInfo",
    b"outputId",
    b"colab",
    b"collapsed",
    b"scrolled",
];

pub struct Cell {
    pub id: Option<u64>,
    pub kind: String,
    pub source: String,
    /// Stands for all that a person wrote in the cell.
    pub content: u64,
}

pub fn read(cell: &Value) -> Option<Cell> {
    let string = |value: &Value| serde_json::from_slice::<String>(value.text).ok();
    let kind = string(cell.get("cell_type")?)?;
    let source = cell.get("source")?;
    let source = match source.kind {
        Kind::Array => source.items().map(string).collect::<Option<String>>()?,
        _ => string(source)?,
    };
    let metadata = cell.get("metadata").into_iter().flat_map(|it| &it.entries);
    let mut settings: Vec<_> = metadata
        .filter(|entry| !RUN_KEYS.contains(&&*entry.key))
        .map(|entry| (&entry.key, entry.value.digest))
        .collect();
    settings.sort_unstable();
    let attachments = cell.get("attachments").map(|it| it.digest);
    Some(Cell {
        id: cell.get("id").map(|id| id.digest),
        content: digest((&kind, &source, settings, attachments)),
        kind,
        source,
    })
}

pub fn name(index: usize) -> String {
    format!("cell {}", index + 1)
}

pub fn merge(values: Sides<&Value>, index: usize, place: &Place) -> Result<Vec<u8>, Unmerged> {
    if let Some(text) = values.map(|value| value.text).only_change() {
        return Ok(text.to_vec());
    }
    let clash = || Unmerged::Clash(name(index));
    let cells = values.map(read).transpose().ok_or_else(clash)?;
    if cells.mine.kind != cells.theirs.kind {
        let side = match cells.map(|cell| cell.content).changed_side() {
            Some(side) => side,
            None => place.clashes.winner(|| name(index))?,
        };
        return Ok(values.take(side).text.to_vec());
    }

    let sources = cells.as_ref().map(|cell| cell.source.as_str());
    let source = merge_sources(sources, place.clashes).ok_or_else(clash)?;
    let runner = match (source == sources.mine, source == sources.theirs) {
        (true, true) => Some(last_to_run(values)),
        (true, false) => Some(Side::Mine),
        (false, true) => Some(Side::Theirs),
        (false, false) => None,
    };
    object::merge(values, place, |key, members, place| match (key, runner) {
        (b"source" | b"outputs" | b"execution_count", Some(side)) => {
            Ok(text_of(members.take(side)))
        }
        (b"source", None) => Ok(members.mine.map(|model| write_source(&source, model))),
        (b"outputs", None) => Ok(Some(b"[]".to_vec())),
        (b"execution_count", None) => Ok(Some(b"null".to_vec())),
        (b"id", _) => Ok(either(members, Side::Mine).or(text_of(members.mine.or(members.theirs)))),
        _ => metadata::merge(members, &RUN_KEYS, runner.unwrap_or(Side::Mine), place),
    })
}

/// Whose outputs stay when both have the same source: mine, unless only they ran the cell.
fn last_to_run(cells: Sides<&Value>) -> Side {
    let changed = |key| cells.map(|cell| Some(cell.get(key)?.digest));
    let runs = changed("outputs").zip(changed("execution_count"));
    let has_outputs = |cell: &Value| cell.get("outputs").is_some_and(|it| !it.entries.is_empty());
    match runs.changed_side() {
        Some(side) => side,
        None if has_outputs(cells.theirs) && !has_outputs(cells.mine) => Side::Theirs,
        None => Side::Mine,
    }
}

fn merge_sources(sources: Sides<&str>, clashes: Clashes) -> Option<String> {
    // A source has no final line end, so appending a line would also change the one before it.
    let closed = sources.map(|source| format!("{source}\n"));
    let mut merged = Alignment::new(closed.as_ref().map(String::as_bytes))
        .merge(clashes)
        .ok()?;
    merged.pop();
    String::from_utf8(merged).ok()
}

/// A list of lines, spaced as `model` is.
fn write_source(source: &str, model: &Value) -> Vec<u8> {
    let quoted = |text: &str| serde_json::Value::from(text).to_string().into_bytes();
    let Some(first) = model.entries.first() else {
        return quoted(source);
    };
    let lines: Vec<_> = source.split_inclusive('\n').map(quoted).collect();
    let lines = lines.join(&[b",", first.gap].concat()[..]);
    [b"[", first.gap, &lines, model.last_gap(), b"]"].concat()
}
