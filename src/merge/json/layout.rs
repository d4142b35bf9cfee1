//! Writes an object or an array with the spacing and comments that its entries had.

use super::{Place, Value};
use crate::merge::{Side, Sides, Unmerged};

/// What lies between two entries, or between an entry and a bracket.
#[derive(Default)]
struct Gap<'a> {
    before_comma: &'a [u8],
    has_comma: bool,
    /// A comment on the line of the previous entry.
    remark: &'a [u8],
    space: &'a [u8],
    /// Comments on what follows.
    comments: &'a [u8],
}

impl<'a> Gap<'a> {
    fn read(text: &'a [u8], follows_entry: bool) -> Self {
        let mut plain = text.to_vec();
        if json_strip_comments::strip_slice(&mut plain).is_err() {
            return Self::default();
        }
        let comma = plain.iter().position(|&byte| byte == b',');
        let start = comma.map_or(0, |comma| comma + 1);
        let rest = &text[start..];
        let remark = match plain[start..].iter().position(|&byte| byte == b'\n') {
            Some(line_end) if follows_entry => rest[..line_end].trim_ascii_end(),
            _ => &[],
        };
        let rest = &rest[remark.len()..];
        let comments = rest.trim_ascii_start();
        Self {
            before_comma: &text[..comma.unwrap_or(0)],
            has_comma: comma.is_some(),
            remark,
            space: &rest[..rest.len() - comments.len()],
            comments,
        }
    }

    /// The gap before the entry at `index`, or else before the closing bracket.
    fn before(container: &Value<'a>, index: usize) -> Self {
        match container.entries.get(index) {
            Some(entry) => Self::read(entry.gap, index > 0),
            None => Self::read(container.last_gap(), index > 0),
        }
    }
}

pub struct Writer<'a> {
    containers: Sides<&'a Value<'a>>,
    out: Vec<u8>,
    /// What follows the entry that was written last.
    pending: Option<Gap<'a>>,
    /// The space before an entry that becomes the first, and before one that no longer is.
    first_space: &'a [u8],
    later_space: &'a [u8],
}

impl<'a> Writer<'a> {
    pub fn new(containers: Sides<&'a Value<'a>>) -> Self {
        let space = |index: usize| {
            let gaps = containers.map(|it| Some(Gap::read(it.entries.get(index)?.gap, true)));
            pick(gaps.map(|gap| Some(gap?.space)))
        };
        let first_space = space(0).unwrap_or_default();
        let first = containers
            .all()
            .into_iter()
            .find_map(|it| it.entries.first());
        let is_spaced = first.is_some_and(|entry| entry.head.ends_with(b" "));
        let usual_space = if first_space.is_empty() && is_spaced {
            b" "
        } else {
            first_space
        };
        Self {
            containers,
            out: Vec::from_iter(containers.mine.text.first().copied()),
            pending: None,
            first_space,
            later_space: space(1).unwrap_or(usual_space),
        }
    }

    /// Writes `value` as the entry that the versions have at these `positions`.
    pub fn push(
        &mut self,
        positions: Sides<Option<usize>>,
        value: &[u8],
        place: &Place,
    ) -> Result<(), Unmerged> {
        let entries = self.containers.zip(positions);
        let before = entries.map(|(container, index)| Some(Gap::before(container, index?)));
        let after = entries.map(|(container, index)| Some(Gap::before(container, index? + 1)));
        let heads = entries.map(|(container, index)| Some(container.entries.get(index?)?.head));
        let merge = |gaps: &Sides<Option<Gap<'a>>>, part: fn(&Gap<'a>) -> &'a [u8]| {
            merge_present(gaps.as_ref().map(|gap| gap.as_ref().map(part)), place)
        };

        let is_first = self.pending.is_none();
        let own_spaces = before.as_ref().zip(positions).map(|(gap, index)| {
            let stays = (index? == 0) == is_first;
            stays.then_some(gap.as_ref()?.space)
        });
        let usual_space = if is_first {
            self.first_space
        } else {
            self.later_space
        };
        self.end_entry(true, pick(own_spaces).unwrap_or(usual_space));
        self.out.extend(merge(&before, |gap| gap.comments)?);
        self.out.extend(merge_present(heads, place)?);
        self.out.extend(value);
        self.pending = Some(Gap {
            before_comma: merge(&after, |gap| gap.before_comma)?,
            remark: merge(&after, |gap| gap.remark)?,
            ..Gap::default()
        });
        Ok(())
    }

    pub fn finish(mut self, place: &Place) -> Result<Vec<u8>, Unmerged> {
        let gaps = self.containers.map(|it| Gap::before(it, it.entries.len()));
        let comments = merge_filler(gaps.as_ref().map(|gap| gap.comments), place)?;
        // An empty container says nothing about how a filled one ends.
        let endings = self.containers.zip(gaps).map(|(container, gap)| {
            let is_alike = container.entries.is_empty() == self.pending.is_none();
            is_alike.then_some((gap.has_comma, gap.space))
        });
        let (has_comma, space) = pick(endings).unwrap_or_default();
        self.end_entry(has_comma, space);
        self.out.extend(comments);
        self.out.extend(self.containers.mine.text.last());
        Ok(self.out)
    }

    fn end_entry(&mut self, with_comma: bool, space: &[u8]) {
        if let Some(gap) = self.pending.take() {
            self.out.extend(gap.before_comma);
            if with_comma {
                self.out.push(b',');
            }
            self.out.extend(gap.remark);
            // The remark would swallow what follows on its line.
            if !gap.remark.is_empty() && !space.contains(&b'\n') {
                self.out.push(b'\n');
            }
        }
        self.out.extend(space);
    }
}

/// Merges space and comments. Only comments can clash.
pub fn merge_filler<'a>(texts: Sides<&'a [u8]>, place: &Place) -> Result<&'a [u8], Unmerged> {
    let words = |text: &[u8]| -> Vec<u8> {
        let bytes = text.iter().copied();
        bytes.filter(|byte| !byte.is_ascii_whitespace()).collect()
    };
    let side = match texts
        .changed_side()
        .or_else(|| texts.map(words).changed_side())
    {
        Some(side) => side,
        None => place
            .clashes
            .winner(|| format!("a comment at {}", place.name()))?,
    };
    Ok(texts.take(side))
}

fn merge_present<'a>(texts: Sides<Option<&'a [u8]>>, place: &Place) -> Result<&'a [u8], Unmerged> {
    match (texts.mine, texts.theirs) {
        (Some(mine), Some(theirs)) => {
            let base = texts.base.unwrap_or_default();
            merge_filler(Sides { base, mine, theirs }, place)
        }
        (mine, theirs) => Ok(mine.or(theirs).unwrap_or_default()),
    }
}

/// Chooses among matters of taste, which never clash.
fn pick<T: PartialEq + Copy>(choices: Sides<Option<T>>) -> Option<T> {
    let side = choices.changed_side().unwrap_or(Side::Mine);
    choices
        .take(side)
        .or(choices.take(side.other()))
        .or(choices.base)
}
