//! Merging two versions of a file, as the rules say.

use std::io;

use super::merge_command;
use crate::cache::{Base, MergeRule, Node, Reason, Scratch};
use crate::merge::{self, Unmerged};
use crate::replaylog::plan::database;
use crate::replaylog::store::Store;
use crate::replaylog::store::content::Mine;
use crate::types::Hash;

impl Store {
    /// The merged content, or the reason why there is none. Any of the `unconfirmed` uploads may be
    /// the true base, so the merge must come out the same from each.
    pub fn merge(
        &self,
        mine: &Mine,
        base: Option<&Base>,
        unconfirmed: &[Hash],
        theirs: &Base,
    ) -> io::Result<Result<(Scratch, Hash), Reason>> {
        let (path, rule, is_in_repository) = {
            let state = self.state();
            let path = state.tree().path(mine.node.id);
            let is_in_repository = state.tree().is_in_repository(mine.node.parent());
            (path.clone(), state.rules.merge(&path), is_in_repository)
        };
        let base = base.and_then(|base| base.hash.map(|hash| (hash, base.stamp.size)));
        let (Some((base, base_size)), Some(their_hash)) =
            (base.filter(|(hash, _)| self.holds(hash)), theirs.hash)
        else {
            return Ok(Err(Reason::NoBase));
        };
        let reason = match rule {
            Some(MergeRule::Command(words)) => {
                return merge_command::merge(self, &words, &path, &base, mine, &their_hash);
            }
            Some(MergeRule::Never) => Reason::RuleForbidsMerge,
            None if is_in_repository => Reason::InRepository,
            None if base_size.max(mine.frozen.size).max(theirs.stamp.size) > merge::SIZE_LIMIT => {
                Reason::Unmerged(Unmerged::TooLarge)
            }
            None => {
                return self
                    .merger
                    .lock()
                    .merge(self, mine, &base, unconfirmed, &their_hash);
            }
        };
        Ok(Err(reason))
    }

    /// By its header or extension. A file with a journal beside it is one too, unless it is plain
    /// text.
    pub fn is_database(&self, main: &Node, has_journal: bool) -> bool {
        if main
            .place
            .as_ref()
            .is_some_and(database::has_database_extension)
        {
            return true;
        }
        let mut head = [0; 512];
        let body = self.state().body(main);
        match body.and_then(|body| std::os::unix::fs::FileExt::read_at(&body.file, &mut head, 0)) {
            Ok(length) => {
                let is_binary = length == 0 || head[..length].contains(&0);
                head.starts_with(b"SQLite format 3\0") || (has_journal && is_binary)
            }
            Err(_) => has_journal,
        }
    }
}

/// Merges in memory. It is behind a lock, since a large merge takes several times its size.
pub struct Merger;

impl Merger {
    fn merge(
        &self,
        store: &Store,
        mine: &Mine,
        base: &Hash,
        unconfirmed: &[Hash],
        theirs: &Hash,
    ) -> io::Result<Result<(Scratch, Hash), Reason>> {
        let Ok(base) = store.version_bytes(base) else {
            return Ok(Err(Reason::DamagedBase));
        };
        let mine = mine.bytes()?;
        let theirs = store.version_bytes(theirs)?;
        let merged = match merge::merge(&base, &mine, &theirs) {
            Ok(merged) => merged,
            Err(unmerged) => return Ok(Err(Reason::Unmerged(unmerged))),
        };
        let merge_from =
            |other_base| merge::merge(&store.version_bytes(other_base).ok()?, &mine, &theirs).ok();
        if unconfirmed
            .iter()
            .any(|other_base| merge_from(other_base).as_ref() != Some(&merged))
        {
            return Ok(Err(Reason::UnclearBase));
        }
        store.scratch_of(&merged[..]).map(Ok)
    }
}
