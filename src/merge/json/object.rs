//! Merges an object key by key.

use std::collections::HashMap;

use super::layout::Writer;
use super::{Place, Value};
use crate::merge::{Side, Sides, Unmerged};

type Positions<'a> = HashMap<&'a [u8], usize>;

/// `merge_member` gives the text of each key's value, or `None` to leave the key out.
pub fn merge(
    objects: Sides<&Value>,
    place: &Place,
    merge_member: impl Fn(&[u8], Sides<Option<&Value>>, &Place) -> Result<Option<Vec<u8>>, Unmerged>,
) -> Result<Vec<u8>, Unmerged> {
    let positions: Sides<Positions> = objects.map(|object| keys(object).zip(0..).collect());
    let mut writer = Writer::new(objects);
    for key in merged_order(objects, &positions) {
        let place = place.key(key);
        let positions = positions
            .as_ref()
            .map(|positions| positions.get(key).copied());
        let values = objects
            .zip(positions)
            .map(|(object, index)| Some(&object.entries.get(index?)?.value));
        if let Some(value) = merge_member(key, values, &place)? {
            writer.push(positions, &value, &place)?;
        }
    }
    writer.finish(place)
}

fn keys<'a>(object: &'a Value) -> impl Iterator<Item = &'a [u8]> {
    object.entries.iter().map(|entry| &*entry.key)
}

/// The keys of both sides, in my order if I changed it and otherwise in theirs. A key that only the
/// other side has stays between its neighbours.
fn merged_order<'a>(objects: Sides<&'a Value>, positions: &Sides<Positions>) -> Vec<&'a [u8]> {
    let my_origins = keys(objects.mine).filter_map(|key| positions.base.get(key));
    let leader = if my_origins.is_sorted() {
        Side::Theirs
    } else {
        Side::Mine
    };
    let in_leader = positions.as_ref().take(leader);
    let in_other = positions.as_ref().take(leader.other());

    let mut followers = HashMap::<_, Vec<_>>::new();
    let mut shared = None;
    for key in keys(objects.take(leader.other())) {
        if in_leader.contains_key(key) {
            shared = Some(key);
        } else {
            followers.entry(shared).or_default().push(key);
        }
    }

    let mut order = Vec::new();
    let mut waiting = followers.remove(&None).unwrap_or_default();
    for key in keys(objects.take(leader)) {
        if in_other.contains_key(key) {
            order.append(&mut waiting);
            waiting = followers.remove(&Some(key)).unwrap_or_default();
        }
        order.push(key);
    }
    order.append(&mut waiting);
    order
}
