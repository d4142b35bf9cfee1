//! On a share that folds case, a name that is gone still answers if another spelling of it is
//! there.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use super::{Context, Fault};
use crate::cache::{Node, Place};
use crate::replaylog::plan::verdict::folded;
use crate::types::{Id, Name};

/// What removals have learnt, so that each costs neither a probe nor a listing.
#[derive(Default)]
pub struct Spellings {
    /// The share was seen to tell two spellings apart.
    are_distinct: bool,
    /// By directory. The names are absent while it is being listed.
    listed: BTreeMap<Id, Listed>,
    listings: u64,
}

struct Listed {
    number: u64,
    until: Duration,
    /// By their folded form.
    names: Option<BTreeMap<Name, Vec<Name>>>,
}

impl Spellings {
    /// We have put a name into the directory.
    pub fn forget(&mut self, dir: Id) {
        self.listed.remove(&dir);
    }

    fn answer(&mut self, place: &Place, now: Duration) -> Option<bool> {
        self.listed.retain(|_, listed| listed.until >= now);
        if self.are_distinct {
            Some(false)
        } else {
            Some(is_other(
                self.listed.get(&place.parent)?.names.as_ref()?,
                place,
            ))
        }
    }
}

fn is_other(names: &BTreeMap<Name, Vec<Name>>, place: &Place) -> bool {
    names
        .get(&folded(&place.name))
        .is_some_and(|alike| !alike.contains(&place.name))
}

/// Only ASCII letters are changed: shares disagree about the case of others, such as `ß`.
fn other_case(name: &[u8]) -> Option<Name> {
    [name.to_ascii_uppercase(), name.to_ascii_lowercase()]
        .into_iter()
        .find(|other| other != name)
        .map(Name::from)
}

impl Context {
    /// Whether the share has another spelling of `place`, or of a directory above it that was
    /// deleted with it. To us that is another file.
    pub(super) fn is_respelled(&self, place: &Place) -> Result<bool, Fault> {
        let places: Vec<(Place, _)> = {
            let state = self.state();
            let tree = state.tree();
            let deleted = tree
                .share_lineage(place.parent)
                .take_while(|dir| dir.place.is_none());
            let places = deleted.filter_map(Node::base_place).chain([place]);
            places
                .filter_map(|place| Some((place.clone(), tree.share_path_of(place)?)))
                .collect()
        };
        for (place, path) in places {
            if self.has_other_spelling(&path, &place)? {
                self.state().expire(place.parent);
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn has_other_spelling(&self, path: &Path, place: &Place) -> Result<bool, Fault> {
        let other = other_case(&place.name);
        let began = self.clock.elapsed();
        if other.is_none() && place.name.is_ascii() {
            return Ok(false);
        }
        if let Some(answer) = self.spellings.lock().answer(place, began) {
            return Ok(answer);
        }
        let answers = |path: &Path| self.remote.stat(path).map(|stat| stat.is_some());
        if !answers(path)? {
            return Ok(false);
        }
        if let Some(other) = other
            && !answers(&path.with_file_name(other.as_path()))?
        {
            // The name itself may have gone since it answered, and then says nothing about the
            // share.
            if answers(path)? {
                self.spellings.lock().are_distinct = true;
            }
            return Ok(false);
        }
        let number = {
            let spellings = &mut *self.spellings.lock();
            spellings.listings += 1;
            let unfinished = Listed {
                number: spellings.listings,
                until: Duration::MAX,
                names: None,
            };
            spellings
                .listed
                .entry(place.parent)
                .or_insert(unfinished)
                .number
        };
        let mut names = BTreeMap::<Name, Vec<Name>>::new();
        for (name, _) in self
            .remote
            .list(path.parent().ok_or(Fault::Replan)?)?
            .ok_or(Fault::Replan)?
        {
            names.entry(folded(&name)).or_default().push(name);
        }
        let answer = is_other(&names, place);
        let now = self.clock.elapsed();
        if let Some(listed) = self
            .spellings
            .lock()
            .listed
            .get_mut(&place.parent)
            .filter(|it| it.number == number)
        {
            listed.until = now + 10 * (now - began);
            listed.names = Some(names);
        }
        Ok(answer)
    }
}
