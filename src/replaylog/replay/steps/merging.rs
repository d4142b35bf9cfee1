//! Merging two versions of a file, as the rules say.

use std::io;

use super::command;
use crate::cache::{Base, MergeRule, Scratch};
use crate::merge::{self, Unmerged};
use crate::replaylog::engine::Engine;
use crate::replaylog::plan::REPOSITORIES;
use crate::replaylog::store::content::Mine;
use crate::types::Hash;

impl Engine {
    /// The merged content, or the reason why there is none. Any of the `unconfirmed` uploads may be
    /// the true base, so the merge must come out the same from each.
    pub fn merge(
        &self,
        mine: &Mine,
        base: Option<&Base>,
        unconfirmed: &[Hash],
        theirs: &Base,
    ) -> io::Result<Result<(Scratch, Hash), String>> {
        let (path, rule) = {
            let state = self.state();
            let path = state.tree.path(mine.node.id);
            (path.clone(), state.rules.merge(&path))
        };
        let base = base.and_then(|base| base.hash.map(|hash| (hash, base.stamp.size)));
        let (Some((base, base_size)), Some(their_hash)) =
            (base.filter(|(hash, _)| self.holds(hash)), theirs.hash)
        else {
            return Ok(Err(
                "both sides changed it, and the version that they started from is not on this device".into()
            ));
        };
        let reason = match rule {
            Some(MergeRule::Command(words)) => {
                return command::merge(self, &words, &path, &base, mine, &their_hash);
            }
            Some(MergeRule::Never) => {
                "both sides changed it, and a rule says not to merge it".into()
            }
            None if path
                .iter()
                .any(|name| REPOSITORIES.iter().any(|known| name == *known)) =>
            {
                "both sides changed it, and files inside a repository are never merged".into()
            }
            None if base_size.max(mine.frozen.size).max(theirs.stamp.size) > merge::SIZE_LIMIT => {
                Unmerged::TooLarge.to_string()
            }
            None => return self.merge_in_memory(mine, &base, unconfirmed, &their_hash),
        };
        Ok(Err(reason))
    }

    fn merge_in_memory(
        &self,
        mine: &Mine,
        base: &Hash,
        unconfirmed: &[Hash],
        theirs: &Hash,
    ) -> io::Result<Result<(Scratch, Hash), String>> {
        // One at a time: a large merge takes several times its size in memory.
        let _alone = self.merging.lock();
        let Ok(base) = self.version_bytes(base) else {
            return Ok(Err(
                "both sides changed it, and the version that they started from is damaged".into(),
            ));
        };
        let mine = mine.bytes()?;
        let theirs = self.version_bytes(theirs)?;
        let merged = match merge::merge(&base, &mine, &theirs) {
            Ok(merged) => merged,
            Err(unmerged) => return Ok(Err(unmerged.to_string())),
        };
        let merge_from =
            |other_base| merge::merge(&self.version_bytes(other_base).ok()?, &mine, &theirs).ok();
        if unconfirmed
            .iter()
            .any(|other_base| merge_from(other_base).as_ref() != Some(&merged))
        {
            return Ok(Err(
                "both sides changed it, and it is not clear which version they started from".into(),
            ));
        }
        self.scratch_of(&merged[..]).map(Ok)
    }
}
