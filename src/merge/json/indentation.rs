//! Recognises that a side indented the whole file anew, so that the other side's changes follow.

use std::borrow::Cow;

use crate::merge::{SIZE_LIMIT, Sides, lines};

const WIDEST_STEP: usize = 8;

/// No JSON string spans lines, so this changes no value.
pub fn unified(texts: Sides<Cow<'_, [u8]>>) -> Sides<Cow<'_, [u8]>> {
    let steps = texts.as_ref().map(|text| step(text));
    let Some(Some(target)) = steps.clone().only_change() else {
        return texts;
    };
    texts.zip(steps).map(|(text, step)| match step {
        Some(step) if step != target => indented(&text, &step, &target).map_or(text, Cow::Owned),
        _ => text,
    })
}

/// The indentation of the first value that has any.
fn step(text: &[u8]) -> Option<Vec<u8>> {
    let step = lines::split(text).find_map(|line| {
        let content = line.trim_ascii_start();
        let indentation = line.strip_suffix(content)?;
        let is_value = matches!(content.first()?, b'"' | b'{' | b'[');
        (is_value && !indentation.is_empty()).then_some(indentation)
    })?;
    (step.len() <= WIDEST_STEP).then(|| step.to_vec())
}

fn indented(text: &[u8], old: &[u8], new: &[u8]) -> Option<Vec<u8>> {
    let mut out = Vec::with_capacity(text.len());
    for mut line in lines::split(text) {
        while let Some(rest) = line.strip_prefix(old) {
            out.extend_from_slice(new);
            line = rest;
            if out.len() as u64 > SIZE_LIMIT {
                return None;
            }
        }
        out.extend_from_slice(line);
    }
    Some(out)
}
