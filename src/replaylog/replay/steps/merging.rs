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
    /// The merged content, or the reason why there is none. Any of `rivals` may be the true base, so the merge must come
    /// out the same from each.
    pub fn merge(
        &self,
        mine: &Mine,
        base: Option<&Base>,
        rivals: &[Hash],
        theirs: &Base,
    ) -> io::Result<Result<(Scratch, Hash), String>> {
        let (path, rule) = {
            let state = self.state();
            let path = state.tree.path(mine.node.id);
            (path.clone(), state.rules.merge(&path))
        };
        let base = base.and_then(|base| base.hash.map(|hash| (hash, base.stamp.size)));
        let (Some((base, base_size)), Some(their_hash)) = (base.filter(|(hash, _)| self.holds(hash)), theirs.hash)
        else {
            return Ok(Err(
                "both sides changed it, and the version that they started from is not on this device".into()
            ));
        };
        let reason = match rule {
            Some(MergeRule::Command(words)) => return command::merge(self, &words, &path, &base, mine, &their_hash),
            Some(MergeRule::Never) => "both sides changed it, and a rule says not to merge it".into(),
            None if path.iter().any(|name| REPOSITORIES.iter().any(|known| name == *known)) => {
                "both sides changed it, and files inside a repository are never merged".into()
            }
            None if base_size.max(mine.frozen.size).max(theirs.stamp.size) > merge::SIZE_LIMIT => {
                Unmerged::TooLarge.to_string()
            }
            None => {
                // One at a time: a large merge takes several times its size in memory.
                let _alone = self.merging.lock();
                let Ok(base) = self.version_bytes(&base) else {
                    return Ok(Err("both sides changed it, and the version that they started from is damaged".into()));
                };
                let (mine, theirs) = (mine.bytes()?, self.version_bytes(&their_hash)?);
                let from = |unconfirmed| merge::merge(&self.version_bytes(unconfirmed).ok()?, &mine, &theirs).ok();
                match merge::merge(&base, &mine, &theirs) {
                    Ok(merged) if rivals.iter().any(|unconfirmed| from(unconfirmed).as_ref() != Some(&merged)) => {
                        "both sides changed it, and it is not clear which version they started from".into()
                    }
                    Ok(merged) => return self.scratch_of(&merged[..]).map(Ok),
                    Err(unmerged) => unmerged.to_string(),
                }
            }
        };
        Ok(Err(reason))
    }
}
