//! Merges lists whose items can be edited, added, removed and moved: rows, paragraphs, slides.
//!
//! Unlike lines, two neighbouring items may be changed by different sides.

mod pairing;

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use super::Unmerged;
use super::sides::{Side, Sides};

pub use pairing::{Outcome, pair};

/// Stands for `value` in comparisons. The same on every device.
pub fn digest(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

/// One version of a list.
pub struct Items<'a> {
    /// Equal for items that mean the same.
    pub labels: Vec<u64>,
    /// What an item can be recognised by after an edit, such as its words or cells. The first
    /// counts as its key. Empty for a blank item.
    pub features: Box<dyn Fn(usize) -> Vec<u64> + 'a>,
}

impl Items<'_> {
    fn features_of(&self, items: &[usize]) -> impl Iterator<Item = (u64, usize)> {
        items.iter().flat_map(|&item| {
            let features = (self.features)(item);
            features.into_iter().map(move |feature| (feature, item))
        })
    }
}

/// What it means that both sides added items at one place.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Order {
    /// A clash: one paragraph may not make sense after the other.
    Matters,
    /// Both stay, theirs first.
    Loose,
}

/// One place in the merged list. Numbers are positions in the lists that were merged.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Slot {
    /// The same item in all three. Either side, or both, may have changed it.
    Kept(Sides<usize>),
    Added(Side, usize),
    /// What each version has here. Only one side's can stay.
    Clash(Sides<Vec<usize>>),
}

pub fn merge(items: &Sides<Items>, order: Order) -> Result<Vec<Slot>, Unmerged> {
    let mine = Edits::new(&items.base, &items.mine);
    let theirs = Edits::new(&items.base, &items.theirs);
    let base_order = merged_order(&mine, &theirs)?;
    let mut merger = Merger {
        items,
        order,
        follows: successors(&base_order),
        mine,
        theirs,
        slots: Vec::new(),
    };
    merger.add(Gap::Start);
    for item in base_order {
        merger.keep(item);
        merger.add(Gap::After(item));
    }
    merger.add(Gap::End);
    Ok(merger.slots)
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Gap {
    Start,
    /// After this item of the base.
    After(usize),
    /// What was appended stays last, whatever was moved.
    End,
}

/// What one side did to the list.
struct Edits {
    outcomes: Vec<Outcome>,
    /// The items of the base that remain, in this side's order.
    order: Vec<usize>,
    added: HashMap<Gap, Addition>,
}

#[derive(Default)]
struct Addition {
    items: Vec<usize>,
    /// The item of the base that comes next in this side.
    before: Option<usize>,
}

impl Edits {
    fn new(base: &Items, side: &Items) -> Self {
        let outcomes = pair(base, side);
        let mut origins = vec![None; side.labels.len()];
        for (item, outcome) in outcomes.iter().enumerate() {
            if let Some(position) = outcome.position() {
                origins[position] = Some(item);
            }
        }
        let mut added = HashMap::new();
        let mut gap = Gap::Start;
        let mut items = Vec::new();
        for (position, &origin) in origins.iter().enumerate() {
            let Some(item) = origin else {
                items.push(position);
                continue;
            };
            if !items.is_empty() {
                let items = std::mem::take(&mut items);
                let before = origin;
                added.insert(gap, Addition { items, before });
            }
            gap = Gap::After(item);
        }
        let before = None;
        added.insert(Gap::End, Addition { items, before });
        Self {
            outcomes,
            order: origins.into_iter().flatten().collect(),
            added,
        }
    }

    fn has(&self, item: usize) -> bool {
        self.outcomes[item] != Outcome::Removed
    }

    fn order_among_those_in(&self, other: &Self) -> Vec<usize> {
        let items = self.order.iter().copied();
        items.filter(|&item| other.has(item)).collect()
    }
}

/// All items of the base, in the order of the side that moved some. What that side removed follows
/// its old neighbour.
fn merged_order(mine: &Edits, theirs: &Edits) -> Result<Vec<usize>, Unmerged> {
    let my_order = mine.order_among_those_in(theirs);
    let their_order = theirs.order_among_those_in(mine);
    let leader = if my_order == their_order {
        if mine.order.is_sorted() { theirs } else { mine }
    } else if my_order.is_sorted() {
        theirs
    } else if their_order.is_sorted() {
        mine
    } else {
        return Err(Unmerged::doubt("both sides changed the order"));
    };
    let removed_from = |start| (start..leader.outcomes.len()).take_while(|&item| !leader.has(item));
    let mut order: Vec<_> = removed_from(0).collect();
    for &item in &leader.order {
        order.push(item);
        order.extend(removed_from(item + 1));
    }
    Ok(order)
}

fn successors(order: &[usize]) -> Vec<Option<usize>> {
    let mut follows = vec![None; order.len()];
    for pair in order.windows(2) {
        follows[pair[0]] = Some(pair[1]);
    }
    follows
}

struct Merger<'a> {
    items: &'a Sides<Items<'a>>,
    order: Order,
    /// For each item of the base, the next in the merged order.
    follows: Vec<Option<usize>>,
    mine: Edits,
    theirs: Edits,
    slots: Vec<Slot>,
}

impl Merger<'_> {
    fn keep(&mut self, item: usize) {
        let mine = self.mine.outcomes[item];
        let theirs = self.theirs.outcomes[item];
        let positions = Sides {
            base: Some(item),
            mine: mine.position(),
            theirs: theirs.position(),
        };
        let labels = positions
            .zip(self.items.as_ref())
            .map(|(position, items)| Some(items.labels[position?]));
        let is_same_item = matches!((mine, theirs), (Outcome::Kept(_), Outcome::Kept(_)));
        if !is_same_item && labels.only_change().is_none() {
            self.slots.push(Slot::Clash(positions.map(Vec::from_iter)));
        } else if let Some(positions) = positions.transpose() {
            self.slots.push(Slot::Kept(positions));
        }
    }

    fn add(&mut self, gap: Gap) {
        let mine = self.mine.added.remove(&gap).unwrap_or_default();
        let theirs = self.theirs.added.remove(&gap).unwrap_or_default();
        let is_place_lost = self.has_lost_its_place(gap, &mine, &self.mine, &self.theirs)
            || self.has_lost_its_place(gap, &theirs, &self.theirs, &self.mine);
        let labels = |items: &Items, added: &Addition| -> Vec<u64> {
            added.items.iter().map(|&item| items.labels[item]).collect()
        };
        let my_labels = labels(&self.items.mine, &mine);
        let their_labels = labels(&self.items.theirs, &theirs);
        let added = |side, items: Vec<usize>| items.into_iter().map(move |i| Slot::Added(side, i));

        if my_labels == their_labels || (their_labels.is_empty() && !is_place_lost) {
            self.slots.extend(added(Side::Mine, mine.items));
        } else if my_labels.is_empty() && !is_place_lost {
            self.slots.extend(added(Side::Theirs, theirs.items));
        } else if self.order == Order::Loose {
            // An equal item further on may belong to what comes before it, like a flag's value.
            let pairs = my_labels.iter().zip(&their_labels);
            let shared = pairs.take_while(|(mine, theirs)| mine == theirs).count();
            let mine = mine.items[shared..].to_vec();
            self.slots.extend(added(Side::Theirs, theirs.items));
            self.slots.extend(added(Side::Mine, mine));
        } else {
            self.slots.push(Slot::Clash(Sides {
                base: Vec::new(),
                mine: mine.items,
                theirs: theirs.items,
            }));
        }
    }

    /// Whether the `other` side moved the two neighbours of an addition apart, or did away with
    /// both.
    fn has_lost_its_place(
        &self,
        gap: Gap,
        addition: &Addition,
        own: &Edits,
        other: &Edits,
    ) -> bool {
        let (Order::Matters, Gap::After(after), Some(before)) = (self.order, gap, addition.before)
        else {
            return false;
        };
        let mut following = std::iter::successors(self.follows[after], |&item| self.follows[item]);
        let are_moved_apart = following.find(|&item| own.has(item)) != Some(before);
        let neighbours = [other.outcomes[after], other.outcomes[before]];
        let is_one_kept = neighbours
            .iter()
            .any(|outcome| matches!(outcome, Outcome::Kept(_)));
        let are_both_gone = neighbours.contains(&Outcome::Removed) && !is_one_kept;
        are_moved_apart || are_both_gone
    }
}
