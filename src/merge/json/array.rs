//! Merges an array item by item.

use std::collections::HashMap;

use super::layout::Writer;
use super::{Kind, Place, Value, merge_values};
use crate::merge::sequence::{self, Items, Order, Slot, digest};
use crate::merge::{Side, Sides, Unmerged};

/// The keys by which an object in an array is usually known.
const NAMING_KEYS: [&str; 3] = ["id", "name", "key"];

pub fn merge_plain(arrays: Sides<&Value>, place: &Place) -> Result<Vec<u8>, Unmerged> {
    let items = arrays.map(|array| Items {
        labels: array.items().map(|item| item.digest).collect(),
        features: Box::new(|index| {
            let item = &array.entries[index].value;
            let mut features = Vec::from_iter(name_of(item));
            collect_scalars(item, 0, &mut features);
            features
        }),
    });
    let slots = sequence::merge(&items, Order::Loose)?;
    let slots = without_namesakes(slots, arrays, place)?;
    let name = |index| place.index(index).name();
    write(arrays, slots, place, name, |items, _, place| {
        merge_values(items, place)
    })
}

/// `name` names an item by its index. `merge_item` gets three versions of one, and my index.
pub fn write(
    arrays: Sides<&Value>,
    slots: Vec<Slot>,
    place: &Place,
    name: impl Fn(usize) -> String,
    merge_item: impl Fn(Sides<&Value>, usize, &Place) -> Result<Vec<u8>, Unmerged>,
) -> Result<Vec<u8>, Unmerged> {
    let mut writer = Writer::new(arrays);
    for slot in slots {
        let (side, indices) = match slot {
            Slot::Kept(indices) => {
                let place = place.index(indices.mine);
                let items = arrays
                    .zip(indices)
                    .map(|(array, index)| &array.entries[index].value);
                let merged = merge_item(items, indices.mine, &place)?;
                writer.push(indices.map(Some), &merged, &place)?;
                continue;
            }
            Slot::Added(side, index) => (side, vec![index]),
            Slot::Clash(indices) => {
                let first = indices.mine.first().or(indices.base.first());
                let side = place.clashes.winner(|| name(first.copied().unwrap_or(0)))?;
                (side, indices.take(side))
            }
        };
        for index in indices {
            let positions = Sides {
                base: None,
                mine: (side == Side::Mine).then_some(index),
                theirs: (side == Side::Theirs).then_some(index),
            };
            writer.push(
                positions,
                arrays.take(side).entries[index].value.text,
                place,
            )?;
        }
    }
    writer.finish(place)
}

/// Two new items of the same name are like a key that both sides added: only one can stay.
fn without_namesakes(
    slots: Vec<Slot>,
    arrays: Sides<&Value>,
    place: &Place,
) -> Result<Vec<Slot>, Unmerged> {
    let added = |slot: &Slot| {
        let &Slot::Added(side, index) = slot else {
            return None;
        };
        let item = &arrays.take(side).entries[index].value;
        Some(((side, name_of(item)?), (index, item.digest)))
    };
    let named: HashMap<_, _> = slots.iter().filter_map(added).collect();
    let mut kept = Vec::new();
    for slot in slots {
        if let Some(((side, name), (index, content))) = added(&slot)
            && let Some(&(_, other_content)) = named.get(&(side.other(), name))
        {
            let winner = if content == other_content {
                Side::Theirs
            } else {
                place.clashes.winner(|| place.index(index).name())?
            };
            if winner != side {
                continue;
            }
        }
        kept.push(slot);
    }
    Ok(kept)
}

fn name_of(item: &Value) -> Option<u64> {
    NAMING_KEYS
        .into_iter()
        .find_map(|key| Some(digest((key, item.get(key)?.digest))))
}

/// Each scalar within `value`, together with the keys that lead to it.
fn collect_scalars(value: &Value, path: u64, scalars: &mut Vec<u64>) {
    if value.kind == Kind::Whole {
        scalars.push(digest((path, value.digest)));
    }
    for entry in &value.entries {
        collect_scalars(&entry.value, digest((path, &entry.key)), scalars);
    }
}
