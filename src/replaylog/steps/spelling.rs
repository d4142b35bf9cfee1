//! On a share that folds case, a name that is gone still answers if another spelling of it is there.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use super::Fault;
use crate::cache::Place;
use crate::replaylog::engine::Engine;
use crate::replaylog::verdict::folded;
use crate::types::{Id, Name};

/// What removals have learnt, so that each costs neither a probe nor a listing.
#[derive(Default)]
pub struct Spellings {
    /// The share was seen to tell two spellings apart.
    are_distinct: bool,
    /// The last directory that was listed, until when that holds, and its names by their folded form.
    listed: Option<(Id, Duration, BTreeMap<Name, Vec<Name>>)>,
}

impl Spellings {
    /// We have put a name into the directory.
    pub fn forget(&mut self, dir: Id) {
        self.listed.take_if(|(listed, ..)| *listed == dir);
    }
}

fn other_case(name: &[u8]) -> Option<Name> {
    let text = str::from_utf8(name).ok()?;
    [text.to_uppercase(), text.to_lowercase()].iter().find(|other| *other != text).map(|other| other.as_str().into())
}

impl Engine {
    /// Whether what answers at `path` has another spelling than `place`, and so is another file to us.
    pub(super) fn is_respelled(&self, path: &Path, place: &Place) -> Result<bool, Fault> {
        let Some(other) = other_case(&place.name) else { return Ok(false) };
        let mut spellings = self.spellings.lock();
        let began = self.clock.elapsed();
        spellings.listed.take_if(|(dir, until, _)| *dir != place.parent || *until < began);
        if spellings.listed.is_none() {
            let answers = |path: &Path| self.remote.stat(path).map(|stat| stat.is_some());
            if spellings.are_distinct || !answers(path)? {
                return Ok(false);
            }
            // The name itself may have gone since it answered, and then says nothing about the share.
            if !answers(&path.with_file_name(other.as_path()))? {
                spellings.are_distinct = answers(path)?;
                return Ok(false);
            }
            let mut names = BTreeMap::<Name, Vec<Name>>::new();
            for (name, _) in self.remote.list(path.parent().ok_or(Fault::Replan)?)?.ok_or(Fault::Replan)? {
                names.entry(folded(&name)).or_default().push(name);
            }
            let now = self.clock.elapsed();
            spellings.listed = Some((place.parent, now + 10 * (now - began), names));
        }
        let alike = spellings.listed.as_ref().and_then(|(.., names)| names.get(&folded(&place.name)));
        Ok(alike.is_some_and(|names| !names.contains(&place.name)))
    }
}
