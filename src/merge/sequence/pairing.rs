//! Finds what became of each item of a list: a row, a paragraph, a slide.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use gix_imara_diff::Token;

use super::Items;
use crate::merge::diff;

/// Where an item of the base is in a side.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    /// It is this item, perhaps edited or moved.
    Kept(usize),
    /// This item stands in its place. It may be a rewrite, or something else altogether.
    Replaced(usize),
    Removed,
}

impl Outcome {
    pub fn position(self) -> Option<usize> {
        match self {
            Self::Kept(position) | Self::Replaced(position) => Some(position),
            Self::Removed => None,
        }
    }
}

/// The outcome of each item of `base`.
pub fn pair(base: &Items, side: &Items) -> Vec<Outcome> {
    let mut pairing = Pairing {
        base,
        side,
        outcomes: vec![Outcome::Removed; base.labels.len()],
        taken: vec![false; side.labels.len()],
    };
    pairing.pair_unchanged();
    pairing.pair_moved();
    if !pairing.unpaired_in_base().is_empty() && !pairing.unpaired_in_side().is_empty() {
        let marks = pairing.marks();
        pairing.pair_edited(&marks);
        pairing.pair_in_place(&marks);
    }
    pairing.outcomes
}

struct Pairing<'a> {
    base: &'a Items<'a>,
    side: &'a Items<'a>,
    outcomes: Vec<Outcome>,
    taken: Vec<bool>,
}

/// For each unpaired item of the base, the features that no other item of the base has.
type Marks = HashMap<usize, Vec<u64>>;

impl Pairing<'_> {
    fn set(&mut self, item: usize, outcome: Outcome) {
        self.outcomes[item] = outcome;
        if let Some(position) = outcome.position() {
            self.taken[position] = true;
        }
    }

    fn unpaired_in_base(&self) -> Vec<usize> {
        (0..self.outcomes.len())
            .filter(|&item| self.outcomes[item] == Outcome::Removed)
            .collect()
    }

    fn unpaired_in_side(&self) -> Vec<usize> {
        (0..self.taken.len())
            .filter(|&item| !self.taken[item])
            .collect()
    }

    /// Among repeated items a diff may shift what was edited in place, so equal positions win a tie.
    fn pair_unchanged(&mut self) {
        let (base, side) = (&self.base.labels, &self.side.labels);
        let mut pairs = equal_by_diff(base, side);
        let in_place = (0..base.len().min(side.len())).filter(|&item| base[item] == side[item]);
        if base.len() == side.len() && in_place.clone().count() >= pairs.len() {
            pairs = in_place.map(|item| (item, item)).collect();
        }
        for (item, position) in pairs {
            self.set(item, Outcome::Kept(position));
        }
    }

    /// Only what is unique can be seen to move: an empty line that turns up elsewhere is a new one.
    fn pair_moved(&mut self) {
        let unpaired = self.unpaired_in_base();
        if unpaired.is_empty() {
            return;
        }
        let in_base = sole_owners(self.base.labels.iter().copied().zip(0..));
        let in_side = sole_owners(self.side.labels.iter().copied().zip(0..));
        for item in unpaired {
            let label = self.base.labels[item];
            if in_base.contains_key(&label)
                && let Some(&position) = in_side.get(&label)
                && !(self.base.features)(item).is_empty()
            {
                self.set(item, Outcome::Kept(position));
            }
        }
    }

    fn marks(&self) -> Marks {
        let unpaired = self.unpaired_in_base();
        let mut owners = sole_owners(self.base.features_of(&unpaired));
        for item in (0..self.outcomes.len()).filter(|&item| self.outcomes[item] != Outcome::Removed)
        {
            for feature in (self.base.features)(item) {
                owners.remove(&feature);
            }
        }
        let marks_of = |item| {
            let mut features = (self.base.features)(item);
            features.retain(|feature| owners.remove(feature).is_some());
            (item, features)
        };
        unpaired.into_iter().map(marks_of).collect()
    }

    /// An item was edited if one new item, and no other, has half of its marks or its key.
    fn pair_edited(&mut self, marks: &Marks) {
        let owners = sole_owners(self.side.features_of(&self.unpaired_in_side()));
        let mut claims = Vec::new();
        // For each new item, how many marks it has of each item of the base.
        let mut support = HashMap::<usize, Vec<usize>>::new();
        for item in self.unpaired_in_base() {
            let marks = &marks[&item];
            let mut votes = HashMap::<usize, usize>::new();
            for position in marks.iter().filter_map(|mark| owners.get(mark)) {
                *votes.entry(*position).or_default() += 1;
            }
            for (&position, &count) in &votes {
                support.entry(position).or_default().push(count);
            }
            let key = (self.base.features)(item).first().copied();
            let keeps_key = |position: usize| {
                marks.first() == key.as_ref()
                    && (self.side.features)(position).first() == key.as_ref()
            };
            let mut candidates = votes
                .iter()
                .filter(|&(&position, &count)| 2 * count >= marks.len() || keeps_key(position));
            if let (Some((&position, &count)), None) = (candidates.next(), candidates.next()) {
                claims.push((item, position, count));
            }
        }
        for (item, position, count) in claims {
            // After rows were numbered anew, one has the number of this item and the rest of another.
            let rivals = support[&position].iter().filter(|&&other| other >= count);
            if rivals.count() == 1 {
                self.set(item, Outcome::Kept(position));
            }
        }
    }

    /// Pairs each stretch that is still missing with the new items that follow the same neighbour.
    fn pair_in_place(&mut self, marks: &Marks) {
        let unpaired = self.unpaired_in_base();
        for stretch in unpaired.chunk_by(|a, b| a + 1 == *b) {
            let new = self.new_items_after(stretch[0].checked_sub(1));
            for (&item, position) in stretch.iter().zip(new.clone()) {
                let features: HashSet<_> = (self.side.features)(position).into_iter().collect();
                let keeps_marks = marks[&item].iter().all(|mark| features.contains(mark));
                if keeps_marks && stretch.len() == new.len() {
                    self.set(item, Outcome::Kept(position));
                } else {
                    self.set(item, Outcome::Replaced(position));
                }
            }
        }
    }

    fn new_items_after(&self, neighbour: Option<usize>) -> Range<usize> {
        let position = neighbour.and_then(|item| self.outcomes[item].position());
        let start = position.map_or(0, |position| position + 1);
        let count = self.taken[start..].iter().take_while(|&&taken| !taken);
        start..start + count.count()
    }
}

/// The values that exactly one item has, each with that item.
fn sole_owners(values: impl Iterator<Item = (u64, usize)>) -> HashMap<u64, usize> {
    let mut owners = HashMap::new();
    for (value, item) in values {
        let owner = owners.entry(value).or_insert(Some(item));
        if *owner != Some(item) {
            *owner = None;
        }
    }
    owners
        .into_iter()
        .filter_map(|(value, owner)| Some((value, owner?)))
        .collect()
}

fn equal_by_diff(base: &[u64], side: &[u64]) -> Vec<(usize, usize)> {
    let mut tokens = HashMap::new();
    let mut read = |labels: &[u64]| -> Vec<Token> {
        let token = |label: &u64| {
            let next = Token(tokens.len() as u32);
            *tokens.entry(*label).or_insert(next)
        };
        labels.iter().map(token).collect()
    };
    let before = read(base);
    let after = read(side);
    let mut pairs = Vec::new();
    let mut next_in_base = 0;
    let mut next_in_side = 0;
    for hunk in diff::changes(&before, &after, tokens.len() as u32).hunks {
        pairs.extend((next_in_base..hunk.before.start).zip(next_in_side..));
        next_in_base = hunk.before.end;
        next_in_side = hunk.after.end;
    }
    pairs.extend((next_in_base..base.len()).zip(next_in_side..));
    pairs
}
