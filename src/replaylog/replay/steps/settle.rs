//! Finding out what became of an intent, after a kill, a broken link or a refusal.

use std::io::Seek;
use std::path::Path;

use nix::errno::Errno;

use super::look::Depth;
use super::{Done, Fault, Outcome};
use crate::cache::{Base, Intent, Node, Place};
use crate::remote::Stat;
use crate::replaylog::engine::Engine;
use crate::replaylog::plan::verdict::{self, Shown};
use crate::types::{Hash, Id, Kind, Stamp, VersionId};

impl Engine {
    /// Ends the node's intent with what the share shows. With `resume`, a long upload goes on where it stopped.
    pub(super) fn settle(&self, node: &Node, resume: bool) -> Done {
        let intent = node.intent.as_deref().ok_or(Fault::Replan)?;
        self.clear_up(node, intent)?;
        match intent {
            // The removal is planned again, and finds the name gone or checks it afresh.
            Intent::Remove => self.not_landed(node.id),
            // Likewise: the next attempt unites with the directory if it is there.
            Intent::Mkdir { at } if node.place.as_ref() == Some(at) => self.not_landed(node.id),
            Intent::Mkdir { at } => self.settle_mkdir(node, at),
            Intent::Move { to } => self.settle_move(node, to),
            Intent::Write { at, temporary, hash, version, synced, patch } => {
                let wanted = node.hash() == Some(*hash) && node.place.as_ref() == Some(at) && !node.is_displaced();
                let mut may_have_landed = true;
                if let (Some(name), Some(path)) = (temporary, self.path_of(at)) {
                    let path = path.with_file_name(name.as_path());
                    if resume && wanted && *synced > 0 && self.remote.stat(&path)?.is_some() {
                        return self.upload(node, Some((name.clone(), *synced)));
                    }
                    // Once the temporary file is gone, no late rename can change the answer.
                    may_have_landed = !self.remove_temporary(&path)?;
                    // Only a new file is linked into place, and so can land with its temporary name still there.
                    if !may_have_landed && node.base.is_some() {
                        return self.not_landed(node.id);
                    }
                }
                self.settle_write(node, at, (*hash, *version), temporary.is_none().then_some(*patch), may_have_landed)
            }
        }
    }

    fn not_landed(&self, id: Id) -> Done {
        self.log_result(id, |_, _| Vec::new()).map(|()| Outcome::Learned)
    }

    /// Gives up the node's upload, which is known not to have been renamed into place.
    pub(super) fn abandon(&self, node: &Node) -> Result<(), Fault> {
        let intent = self.state().node(node.id)?.intent;
        let Some(Intent::Write { at, temporary: Some(name), .. }) = intent.as_deref() else { return Ok(()) };
        if let Some(path) = self.path_of(at) {
            self.remove_temporary(&path.with_file_name(name.as_path()))?;
        }
        self.not_landed(node.id).map(drop)
    }

    /// Says whether it was there.
    pub(super) fn remove_temporary(&self, path: &Path) -> Result<bool, Fault> {
        match self.remote.remove(path, Kind::File).map_err(Fault::from) {
            Err(Fault::Refused(errno)) if errno == Errno::ENOENT || self.remote.stat(path)?.is_none() => Ok(false),
            done => done.map(|()| true),
        }
    }

    /// The directory was renamed or deleted here since. An empty one on the share is ours to deal with.
    fn settle_mkdir(&self, node: &Node, at: &Place) -> Done {
        let Some(path) = self.path_of(at) else { return self.not_landed(node.id) };
        let stat = self.remote.stat(&path)?.filter(|stat| stat.kind == Kind::Dir);
        let Some(stat) = stat else { return self.not_landed(node.id) };
        if self.list_and_sweep(&path)?.is_none_or(|entries| !entries.is_empty()) || !self.is_exact(node, at)? {
            self.state().expire(at.parent);
            return self.not_landed(node.id);
        }
        self.log_result(node.id, |_, node| {
            node.rebase(Base::new(at.clone(), &stat, self.clock.now()));
            Vec::new()
        })?;
        Ok(Outcome::Sent)
    }

    fn is_exact(&self, node: &Node, at: &Place) -> Result<bool, Fault> {
        match self.check_name(node, at) {
            Err(Fault::Problem(_) | Fault::Wait(_) | Fault::Park) => Ok(false),
            checked => checked.map(|()| true),
        }
    }

    fn settle_move(&self, node: &Node, to: &Place) -> Done {
        // A file that was put in its place while unmounted has no base. The next listing shows where the old one is.
        let Some(base) = &node.base else { return self.not_landed(node.id) };
        let stat = |place| -> Result<Option<Stat>, Fault> {
            let stat = self.path_of(place).map(|path| self.remote.stat(&path)).transpose()?.flatten();
            Ok(stat.filter(|stat| stat.kind == node.kind))
        };
        let (source, target) = (stat(&base.place)?, stat(to)?);
        let is_ours = |stat: &Stat| match node.kind {
            Kind::File => stat.stamp == base.stamp,
            _ => stat.target.as_deref().map(Hash::of) == base.hash,
        };
        let Some(target) = target.filter(|_| !source.as_ref().is_some_and(is_ours)) else {
            return self.not_landed(node.id);
        };
        // With the source gone, a target that is not the file it was to replace is ours, edited before or since.
        let replaced = self.state().tree.owner(to).and_then(|owner| owner.base.clone());
        let is_new = source.is_none() && replaced.is_none_or(|old| old.stamp != target.stamp);
        let landed = is_ours(&target) || (is_new && !self.is_respelled(to)?);
        if landed { self.moved(node.id, to, &target) } else { self.not_landed(node.id) }
    }

    /// `in_place` is set if the write went into the file itself, and says whether it was a patch.
    fn settle_write(
        &self,
        node: &Node,
        at: &Place,
        (hash, version): (Hash, Option<VersionId>),
        in_place: Option<bool>,
        may_have_landed: bool,
    ) -> Done {
        let known = node.base.as_ref().filter(|_| in_place.is_none());
        let Some(mut there) = self.look(at, known, Depth::Close)? else { return self.not_landed(node.id) };
        let shown = verdict::compare(node.kind, node.base.as_ref(), Some(hash), Some(&there.theirs));
        let (base, mut items) = (there.theirs.base.clone(), Vec::new());
        let (base, outcome) = match (shown, in_place) {
            (Shown::Mine, _) if node.base.is_some() || self.is_exact(node, at)? => {
                // A loss of power may have torn what was sent, here. It is about to be replaced, and is a merge's base.
                if node.hash() != Some(hash) && self.lacks(&hash) {
                    there.theirs.base.version = version;
                    self.store_theirs(node, there, &mut items)?;
                }
                (Base { version, own: node.base.as_ref().is_none_or(|old| old.own), ..base }, Outcome::Sent)
            }
            (Shown::Theirs, Some(patched)) => {
                let copy = there.copy.as_mut().ok_or(std::io::Error::from(Errno::ENOSPC))?;
                if let Some(size) = self.length_at_start(node, copy, &hash)? {
                    // It landed, and somebody has appended since.
                    let stamp = Stamp { size, ..base.stamp };
                    (Base { hash: Some(hash), version, stamp, unsettled: true, ..base }, Outcome::Sent)
                } else if self.is_half_written(node, copy, &hash, patched).unwrap_or(false) {
                    // The next patch differs from it. And it could, by chance, be somebody's cut of the file.
                    copy.rewind()?;
                    let theirs = self.store_theirs(node, there, &mut items)?;
                    items.push(self.state().event_on(
                        "rewritten",
                        node.id,
                        "a write in place was cut short, and is finished",
                    ));
                    (theirs.base, Outcome::Learned)
                } else {
                    // Somebody else has written to it too. Merging that as an edit would bring our cut back.
                    (Base { hash: None, stamp: Stamp::default(), ..base }, Outcome::Learned)
                }
            }
            (Shown::Theirs, None) if may_have_landed && node.kind == Kind::File => match node.base.clone() {
                Some(old) => (Base { unconfirmed: Some(Box::new(hash)), ..old }, Outcome::Learned),
                None => return self.not_landed(node.id),
            },
            _ => return self.not_landed(node.id),
        };
        self.log_result(node.id, |_, node| {
            if matches!(outcome, Outcome::Sent) {
                if node.base.is_none() || node.withheld != 0 {
                    node.adopt_mode(base.mode);
                }
                node.mark_sent();
            }
            node.rebase(base);
            items
        })?;
        Ok(outcome)
    }
}
