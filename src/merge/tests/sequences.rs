//! Lists, with a word for each item. Words that begin alike are versions of one item.

use crate::merge::Sides;
use crate::merge::sequence::{self, Items, Order, Slot, digest};

fn merged([base, mine, theirs]: [&str; 3], order: Order) -> String {
    let words = Sides { base, mine, theirs }.map(|text| Vec::from_iter(text.split_whitespace()));
    let items = words.as_ref().map(|words| Items {
        labels: words.iter().map(digest).collect(),
        features: Box::new(|index| vec![digest(&words[index][..1])]),
    });
    let Ok(slots) = sequence::merge(&items, order) else {
        return "doubt".to_owned();
    };
    let shown = slots.into_iter().map(|slot| match slot {
        Slot::Kept(indices) => {
            let versions = words
                .as_ref()
                .zip(indices)
                .map(|(words, index)| words[index]);
            versions.only_change().unwrap_or("both")
        }
        Slot::Added(side, index) => words.as_ref().take(side)[index],
        Slot::Clash(_) => "clash",
    });
    Vec::from_iter(shown).join(" ")
}

#[test]
fn items_are_edited_added_removed_and_moved() {
    for [base, mine, theirs, expected] in [
        ["a b", "a1 b", "a b2", "a1 b2"],
        ["a b", "a1 b", "a2 b", "both b"],
        ["a b c", "a c", "a b c2", "a c2"],
        ["a b c", "a c", "a b2 c", "a clash c"],
        ["a b c", "a x c", "a b2 c", "a clash c"],
        ["a b", "x a b", "a b y", "x a b y"],
        ["a b", "a x b", "a x b", "a x b"],
        ["a b c", "c a b", "a b c2", "c2 a b"],
        ["a b c", "c a b", "a b c x", "c a b x"],
        ["a b c", "c a b", "b a c", "doubt"],
    ] {
        for order in [Order::Matters, Order::Loose] {
            assert_eq!(
                merged([base, mine, theirs], order),
                expected,
                "{mine} | {theirs}"
            );
        }
    }
}

#[test]
fn additions_at_one_place_clash_only_if_order_matters() {
    let sides = ["a b", "a x z b", "a y z b"];
    assert_eq!(merged(sides, Order::Matters), "a clash b");
    assert_eq!(merged(sides, Order::Loose), "a y z x z b");
}

#[test]
fn only_what_both_additions_begin_with_is_kept_once() {
    assert_eq!(merged(["a", "a p v", "a h v"], Order::Loose), "a h v p v");
    assert_eq!(merged(["a", "a v p", "a v h"], Order::Loose), "a v h p");
}
