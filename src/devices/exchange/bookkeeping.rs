//! Git's index, reflogs and notes to itself, where two devices have written them. Even `git status`
//! writes the index, and nobody could decide such a conflict.

use super::intake::{Hold, Intake};
use crate::cache::{Node, Role};
use crate::devices::model::File;
use crate::merge::SIZE_LIMIT;
use crate::replaylog::git::bookkeeping::is_index;
use crate::replaylog::git::formats::staged;
use crate::types::Hash;

/// Of SHA-1 and of SHA-256.
const ID_LENGTHS: [usize; 2] = [20, 32];

impl Intake<'_, '_> {
    /// The side that stays: the later one, unless only the other has staged something. `None` for
    /// any other file, and for an index in which both have staged different things.
    pub(super) fn choose_bookkeeping(
        &self,
        node: &Node,
        [ours, theirs]: [File; 2],
        base: Option<&File>,
    ) -> Result<Option<File>, Hold> {
        let state = self.fs.state();
        let member = state.tree().member_of(node).filter(|it| {
            it.role == Role::Bookkeeping && state.rules.merge(&state.tree().path(node.id)).is_none()
        });
        drop(state);
        let Some(member) = member.filter(|it| !holds_work(&it.path)) else {
            return Ok(None);
        };
        let later = std::cmp::max_by_key(ours, theirs, |file| (file.mtime, file.hash));
        if !is_index(&member.path) {
            return Ok(Some(later));
        }
        let base = base.map(|base| self.staged_in(base)).transpose()?.flatten();
        Ok(match (self.staged_in(&ours)?, self.staged_in(&theirs)?) {
            (Some(one), Some(other)) if one == other => Some(later),
            (Some(one), Some(_)) if Some(one) == base => Some(theirs),
            (Some(_), Some(other)) if Some(other) == base => Some(ours),
            _ => None,
        })
    }

    fn staged_in(&self, index: &File) -> Result<Option<Hash>, Hold> {
        let (Some(hash), 0..=SIZE_LIMIT) = (index.hash, index.size) else {
            return Ok(None);
        };
        self.keep(&hash)?;
        let mut bytes = Vec::new();
        if self.fs.store.copy_content(&hash, &mut bytes).is_err() {
            return Ok(None);
        }
        Ok(ID_LENGTHS
            .into_iter()
            .find_map(|length| staged(&bytes, length)))
    }
}

/// Whether it is git's only record of a stash, or of a merge that is under way.
fn holds_work(path: &[u8]) -> bool {
    let name = path.rsplit(|byte| *byte == b'/').next().unwrap_or(path);
    name.starts_with(b"MERGE_") || matches!(name, b"stash" | b"CHERRY_PICK_HEAD" | b"REVERT_HEAD")
}
