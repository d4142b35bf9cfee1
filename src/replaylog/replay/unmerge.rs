//! Turning an automatic merge back into a conflict between its two sides.

use std::io;

use super::resolve::refusal;
use crate::cache::{Base, Conflict, ConflictKind, Node, Peer, Reason, Theirs};
use crate::history::{Origin, Version};
use crate::replaylog::store::Store;
use crate::types::{Hash, Id, Kind, Stamp};

/// What a merge was made from.
struct Sides {
    base: Option<Version>,
    mine: Version,
    theirs: Version,
}

impl Store {
    /// The file shows this device's side again. Its base stays, so the share keeps the merge until
    /// the conflict is resolved. Replay must be paused.
    pub fn unmerge(&self, id: Id) -> io::Result<()> {
        self.flush_notes()?;
        let seen = self.state().node(id)?;
        if seen.conflict.is_some() {
            return Err(refusal(
                "it is in conflict already; see `stashfs conflicts`",
            ));
        }
        let sides = self.sides_of_merge(&seen)?;
        let is_here = |version: &Version| version.hash.filter(|hash| self.holds(hash));
        let (Some(hash), Some(_)) = (is_here(&sides.mine), is_here(&sides.theirs)) else {
            return Err(refusal(
                "the sides of its merge are no longer in history; `stashfs log` shows what is",
            ));
        };
        let mut content = self.scratch()?;
        self.copy_version(&hash, &mut content.file)?;
        content.sync()?;
        self.secure(id)?;

        let mut state = self.state();
        let mut node = state.node(id)?;
        if node.version != seen.version || node.intent.is_some() || state.is_running(id) {
            return Err(refusal(
                "it is being changed or sent; try again after `stashfs sync`",
            ));
        }
        state.check_replaceable(id)?;
        node.conflict = Some(Box::new(conflict_between(&node, &sides)?));
        node.version = Some(sides.mine.id);
        node.attrs.mtime = self.clock.now();
        node.stale = None;
        let event = state.event_on("conflict", id, Reason::MergeUndone.to_string());
        state.replace(node, content, hash, vec![event])
    }

    fn sides_of_merge(&self, node: &Node) -> io::Result<Sides> {
        let ancestry = self.history.ancestry(node.version)?;
        let is_merge =
            |version: &&Version| version.origin == Origin::Merge && version.parents.len() == 2;
        let Some(merge) = ancestry.iter().find(is_merge) else {
            return Err(refusal(
                "it has not been merged; `stashfs events` lists merges",
            ));
        };
        if merge.hash != content_of(node) {
            return Err(refusal(
                "it has changed since it was merged; `stashfs log` lists both sides, for `stashfs restore --at`",
            ));
        }
        let mut lines = [
            self.history.ancestry(Some(merge.parents[0]))?,
            self.history.ancestry(Some(merge.parents[1]))?,
        ];
        if lines[0]
            .first()
            .is_some_and(|first| first.origin == Origin::Peer)
        {
            lines.reverse();
        }
        let [mine, theirs] = lines;
        let is_common = |version: &&Version| theirs.iter().any(|other| other.id == version.id);
        let unknown =
            || refusal("history no longer knows the sides of its merge; see `stashfs log`");
        Ok(Sides {
            base: mine.iter().find(is_common).cloned(),
            mine: mine.first().ok_or_else(unknown)?.clone(),
            theirs: theirs.first().ok_or_else(unknown)?.clone(),
        })
    }
}

/// Also of a file that is not cached.
fn content_of(node: &Node) -> Option<Hash> {
    match node.cached {
        Some(cached) => cached.hash,
        None => node.base.as_ref()?.hash,
    }
}

/// Neither side is what the share has, as in a conflict with another device.
fn conflict_between(node: &Node, sides: &Sides) -> io::Result<Conflict> {
    let place = node.place.clone().ok_or(nix::Error::ESTALE)?;
    let access = (node.attrs.mode, node.attrs.uid, node.attrs.gid);
    let side = |version: &Version| Base {
        hash: version.hash,
        version: Some(version.id),
        ..Base::bare(
            place.clone(),
            Stamp {
                size: version.size,
                mtime: version.mtime,
            },
            access,
        )
    };
    Ok(Conflict {
        kind: ConflictKind::Edit,
        reason: Reason::MergeUndone,
        theirs: Theirs {
            kind: Kind::File,
            target: None,
            base: side(&sides.theirs),
        },
        journals: None,
        base_hidden: false,
        peer: Some(Peer {
            base: sides.base.as_ref().map(side),
        }),
    })
}
