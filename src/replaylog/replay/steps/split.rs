//! Moves that are sent as a copy and a deletion: into another volume of the share, where a
//! colleague has work that must stay behind, and those that another device may have sent already.

use std::io;
use std::path::Path;

use super::look::Depth;
use super::{Context, Done, Fault, Outcome};
use crate::cache::{Base, Node, Place};
use crate::remote::Stat;
use crate::replaylog::plan::verdict::{self, Shown};
use crate::replaylog::store::state::By;
use crate::types::{Id, Kind, Safeguard};

/// A listing may come from the client's cache, so this many of a trashed directory's files are
/// looked at one by one.
const CLOSE_LOOKS: usize = 256;

impl Context {
    /// The node cannot reach its place by a rename on the share.
    pub(super) fn move_by_copy(&self, planned: &Node) -> Done {
        if planned.is_dir() && !planned.listed {
            self.lister.refresh(planned.id)?;
        } else if planned.kind == Kind::File && planned.cached.is_none() {
            self.fetch_for_copy(planned)?;
        } else {
            return self.split(planned);
        }
        Ok(Outcome::Learned)
    }

    /// Whether a renamed file is the backup of a save that has to be merged with it.
    pub(super) fn holds_up_a_save(&self, node: &Node, on_share: &Stat) -> bool {
        let state = self.state();
        let save = node
            .base_place()
            .and_then(|place| state.tree().at(place))
            .filter(|save| save.base.is_none());
        let seen = save
            .and_then(|save| save.saved_from.as_ref())
            .map(|buffer| buffer.common_ancestor().stamp);
        node.kind == Kind::File && seen.is_some_and(|seen| seen != on_share.stamp)
    }

    fn fetch_for_copy(&self, planned: &Node) -> Result<(), Fault> {
        let base = planned.base.as_ref().ok_or(Fault::Replan)?;
        let path = self.path_of(&base.place).ok_or(Fault::Replan)?;
        let there = self
            .read_theirs(&path, &base.place, Some(base), true)?
            .ok_or(Fault::Replan)?;
        let (content, hash) = self
            .store
            .scratch_of(there.copy.ok_or(io::Error::from(nix::Error::ENOSPC))?)?;
        content.sync()?;
        let (mut state, mut node) = self.confirm(planned)?;
        if node.cached.is_some() {
            return Err(Fault::Replan);
        }
        let mut items = Vec::new();
        let fetched = state.node_for(node.id, there.theirs, node.version, &mut items);
        node.version = fetched.version;
        node.attrs.mtime = fetched.attrs.mtime;
        node.rebase(fetched.base.ok_or(Fault::Replan)?);
        Ok(state.replace(node, content, hash, items)?)
    }

    fn split(&self, planned: &Node) -> Done {
        let (mut state, node) = self.confirm(planned)?;
        state.load(node.id)?;
        let mut inside = state
            .tree()
            .children(node.id)
            .chain(state.tree().claims_in(node.id));
        if let Some(busy) = inside.find(|child| child.intent.is_some()) {
            return Err(Fault::Wait(busy.id));
        }
        drop(inside);
        if node.kind == Kind::File && node.cached.is_none() {
            state.remove(By::Us, node, Vec::new())?;
        } else {
            state.split(node)?;
        }
        Ok(Outcome::Learned)
    }

    pub(super) fn is_being_set_aside(&self, node: &Node) -> bool {
        Safeguard::VacatedName.is_on() && self.state().tree().is_being_set_aside(node)
    }

    /// Before something is set aside: if they have changed what moves, it becomes a deletion, which
    /// their work cancels.
    pub(super) fn spare_their_work(
        &self,
        node: &Node,
        from: &Path,
    ) -> Result<Option<Outcome>, Fault> {
        let base = node.base.as_ref().ok_or(Fault::Replan)?;
        let has_their_work = if node.is_dir() {
            self.has_changed_below(node.id)?
        } else {
            self.has_changed(node.kind, from, base)?
        };
        if has_their_work {
            Ok(Some(self.split(node)?))
        } else {
            Ok(None)
        }
    }

    pub(super) fn has_changed(&self, kind: Kind, path: &Path, base: &Base) -> Result<bool, Fault> {
        let there = self
            .look_at(path, &base.place, Some(base), Depth::Verdict)?
            .map(|there| there.theirs);
        Ok(matches!(
            verdict::compare(kind, Some(base), None, there.as_ref()),
            Shown::Theirs | Shown::OtherKind
        ))
    }

    /// As far as it has been listed here. Of the rest nothing was seen, so nothing can have changed
    /// since.
    fn has_changed_below(&self, top: Id) -> Result<bool, Fault> {
        let mut dirs = vec![top];
        let mut close_looks = CLOSE_LOOKS;
        while let Some(dir) = dirs.pop() {
            let listed_at = {
                let state = self.state();
                let tree = state.tree();
                tree.get(dir)
                    .filter(|dir| dir.listed)
                    .and_then(|_| tree.share_path(dir))
            };
            let Some(path) = listed_at else { continue };
            for (name, stat) in self.lister.list_and_sweep(&path)?.unwrap_or_default() {
                let known = {
                    let mut state = self.state();
                    state.load(dir)?;
                    state
                        .tree()
                        .owner(&Place::new(dir, name.clone()))
                        .filter(|known| known.kind == stat.kind)
                        .cloned()
                };
                match known {
                    None if stat.kind.is_special() => {}
                    Some(known) if known.is_dir() => dirs.push(known.id),
                    Some(Node {
                        kind,
                        base: Some(base),
                        ..
                    }) if base.stamp == stat.stamp => {
                        close_looks = close_looks.saturating_sub(1);
                        if close_looks > 0
                            && self.has_changed(kind, &path.join(name.as_path()), &base)?
                        {
                            return Ok(true);
                        }
                    }
                    _ => return Ok(true),
                }
            }
        }
        Ok(false)
    }
}
