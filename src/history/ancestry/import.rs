//! Bringing another device's versions into history.

use rustc_hash::{FxHashMap, FxHashSet};

use super::Ancestry;
use crate::history::{Error, History, Origin, Version};
use crate::types::VersionId;

/// What history has to learn to know another device's version.
#[derive(Default)]
pub struct Import {
    /// Oldest first.
    pub versions: Vec<Version>,
    aliases: FxHashMap<VersionId, VersionId>,
}

impl Import {
    /// The id that one of their versions has here.
    pub fn id_of(&self, theirs: VersionId) -> VersionId {
        self.aliases.get(&theirs).copied().unwrap_or(theirs)
    }
}

impl Ancestry {
    /// Our own ids for their sightings, where using those loses none of what they know.
    fn aliases(&self, theirs: &Self, known: &FxHashSet<VersionId>) -> FxHashMap<VersionId, VersionId> {
        let adds_nothing = |at: usize| {
            let mut ancestors = theirs.versions.iter().zip(theirs.closure([at].into_iter()));
            ancestors.all(|(version, marked)| !marked || version.is_sighted() || known.contains(&version.id))
        };
        let pairs =
            self.pairs(theirs).into_iter().rev().map(|(here, at)| (&self.versions[here], &theirs.versions[at], at));
        let equal = pairs.filter(|(ours, it, at)| ours.id != it.id && ours.hash >= it.hash && adds_nothing(*at));
        equal.filter(|(_, it, at)| *at > 0 && !known.contains(&it.id)).map(|(ours, it, _)| (it.id, ours.id)).collect()
    }
}

impl History {
    pub fn import(&self, ours: &Ancestry, theirs: &Ancestry) -> Result<Import, Error> {
        let mut known = FxHashSet::default();
        for version in &theirs.versions {
            // One that gains its hash is recorded again.
            known.extend(self.version(version.id)?.filter(|it| it.hash >= version.hash).map(|it| it.id));
        }
        let mut import = Import { versions: Vec::new(), aliases: ours.aliases(theirs, &known) };
        let mut waiting: Vec<(usize, bool)> = theirs.head().map(|_| (0, false)).into_iter().collect();
        while let Some((at, has_parents)) = waiting.pop() {
            let mut version = theirs.versions[at].clone();
            if has_parents {
                version.parents.iter_mut().for_each(|parent| *parent = import.id_of(*parent));
                version.origin = if version.is_sighted() { Origin::Share } else { Origin::Peer };
                import.versions.push(version);
            } else if !import.aliases.contains_key(&version.id) && known.insert(version.id) {
                waiting.push((at, true));
                waiting.extend(theirs.parents(at).map(|parent| (parent, false)));
            }
        }
        Ok(import)
    }
}
