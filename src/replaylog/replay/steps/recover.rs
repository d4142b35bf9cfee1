//! Finding out what became of an intent, after a kill, a broken link or a refusal.

use std::io::Seek;

use nix::errno::Errno;

use super::look::{Depth, Sighting};
use super::{Context, Done, Fault, Outcome};
use crate::cache::{Base, Intent, Node, Place};
use crate::remote::Stat;
use crate::replaylog::log::record::Item;
use crate::replaylog::plan::verdict::{self, Shown};
use crate::replaylog::replay::temporary;
use crate::types::{Hash, Id, Kind, Name, Stamp, VersionId};

/// The content that an intent was writing, and where.
struct Written<'a> {
    at: &'a Place,
    hash: Hash,
    version: Option<VersionId>,
}

impl Context {
    /// Ends the node's intent with what the share shows. With `resume`, a long upload goes on where
    /// it stopped.
    pub(super) fn recover(&self, node: &Node, resume: bool) -> Done {
        let intent = node.intent.as_deref().ok_or(Fault::Replan)?;
        self.clear_up(node, intent)?;
        match intent {
            // The removal is planned again, and finds the name gone or checks it afresh.
            Intent::Remove => self.not_landed(node.id),
            // Likewise: the next attempt unites with the directory if it is there.
            Intent::Mkdir { at } if node.place.as_ref() == Some(at) => self.not_landed(node.id),
            Intent::Mkdir { at } => self.recover_mkdir(node, at),
            Intent::Move { to } => self.recover_move(node, to),
            Intent::Write {
                at,
                temporary,
                hash,
                version,
                synced,
                patch,
            } => {
                let written = Written {
                    at,
                    hash: *hash,
                    version: *version,
                };
                match temporary {
                    Some(name) => {
                        self.recover_upload(node, &written, name, if resume { *synced } else { 0 })
                    }
                    None => self.recover_write_in_place(node, &written, *patch),
                }
            }
        }
    }

    fn not_landed(&self, id: Id) -> Done {
        self.clear_intent(id)?;
        Ok(Outcome::Learned)
    }

    /// Gives up the node's upload, which is known not to have been renamed into place.
    pub(super) fn abandon(&self, node: &Node) -> Result<(), Fault> {
        let intent = self.state().node(node.id)?.intent;
        let Some(Intent::Write {
            at,
            temporary: Some(name),
            ..
        }) = intent.as_deref()
        else {
            return Ok(());
        };
        if let Some(path) = self.path_of(at) {
            temporary::remove(&self.remote, &path.with_file_name(name.as_path()))?;
        }
        self.clear_intent(node.id)
    }

    /// The directory was renamed or deleted here since. An empty one on the share is ours to deal
    /// with.
    fn recover_mkdir(&self, node: &Node, at: &Place) -> Done {
        let Some((path, stat)) = self.stat_of_kind(at, Kind::Dir)? else {
            return self.not_landed(node.id);
        };
        let is_empty = self
            .lister
            .list_and_sweep(&path)?
            .is_some_and(|entries| entries.is_empty());
        if !is_empty || !self.is_exact(node, at)? {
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
            Ok(()) => Ok(true),
            Err(Fault::Problem(_) | Fault::Wait(_) | Fault::Park) => Ok(false),
            Err(fault) => Err(fault),
        }
    }

    fn recover_move(&self, node: &Node, to: &Place) -> Done {
        // A file that was put in its place while unmounted has no base. The next listing shows
        // where the old one is.
        let Some(base) = &node.base else {
            return self.not_landed(node.id);
        };
        let source = self
            .stat_of_kind(&base.place, node.kind)?
            .map(|(_, stat)| stat);
        let Some((_, target)) = self.stat_of_kind(to, node.kind)? else {
            return self.not_landed(node.id);
        };
        let is_ours = |stat: &Stat| match node.kind {
            Kind::File => stat.stamp == base.stamp,
            _ => stat.target.as_deref().map(Hash::of) == base.hash,
        };
        if source.as_ref().is_some_and(is_ours) {
            return self.not_landed(node.id);
        }
        // With the source gone, a target that is not the file it was to replace is ours, edited
        // before or since.
        let replaced = self
            .state()
            .tree()
            .owner(to)
            .and_then(|owner| owner.base.clone());
        let is_new = source.is_none() && replaced.is_none_or(|old| old.stamp != target.stamp);
        let landed = is_ours(&target) || (is_new && !self.is_respelled(to)?);
        if landed {
            self.moved(node.id, to, &target)
        } else {
            self.not_landed(node.id)
        }
    }

    /// The write went through the temporary file `name`, of which the first `usable` bytes can be
    /// kept.
    fn recover_upload(&self, node: &Node, written: &Written, name: &Name, usable: u64) -> Done {
        let mut may_have_landed = true;
        if let Some(path) = self.path_of(written.at) {
            let temporary = path.with_file_name(name.as_path());
            let is_still_wanted = node.hash() == Some(written.hash)
                && node.place.as_ref() == Some(written.at)
                && !node.is_displaced();
            if is_still_wanted && usable > 0 && self.remote.stat(&temporary)?.is_some() {
                return self.upload(node, Some((name.clone(), usable)));
            }
            // Once the temporary file is gone, no late rename can change the answer.
            may_have_landed = !temporary::remove(&self.remote, &temporary)?;
            // Only a new file is linked into place, and so can land with its temporary name still
            // there.
            if !may_have_landed && node.base.is_some() {
                return self.not_landed(node.id);
            }
        }
        let Some(there) = self.look(written.at, node.base.as_ref(), Depth::Close)? else {
            return self.not_landed(node.id);
        };
        let shown = verdict::compare(
            node.kind,
            node.base.as_ref(),
            Some(written.hash),
            Some(&there.theirs),
        );
        match (shown, &node.base) {
            (Shown::Mine, _) => self.landed(node, written, there),
            // Their edit may have started from the old base or from our upload.
            (Shown::Theirs, Some(old)) if may_have_landed && node.kind == Kind::File => {
                let base = Base {
                    unconfirmed: Some(Box::new(written.hash)),
                    ..old.clone()
                };
                self.log_new_base(node.id, base, Vec::new())
            }
            _ => self.not_landed(node.id),
        }
    }

    fn recover_write_in_place(&self, node: &Node, written: &Written, patched: bool) -> Done {
        let Some(there) = self.look(written.at, None, Depth::Close)? else {
            return self.not_landed(node.id);
        };
        match verdict::compare(
            node.kind,
            node.base.as_ref(),
            Some(written.hash),
            Some(&there.theirs),
        ) {
            Shown::Mine => self.landed(node, written, there),
            Shown::Theirs => self.recover_mixed_content(node, written, there, patched),
            Shown::Base | Shown::Nothing | Shown::OtherKind => self.not_landed(node.id),
        }
    }

    /// The share shows what was written. For a new file, that counts only under exactly its name.
    fn landed(&self, node: &Node, written: &Written, mut there: Sighting) -> Done {
        if node.base.is_none() && !self.is_exact(node, written.at)? {
            return self.not_landed(node.id);
        }
        let own = node.base.as_ref().is_none_or(|old| old.own);
        let base = Base {
            version: written.version,
            own,
            ..there.theirs.base.clone()
        };
        let mut items = Vec::new();
        // A loss of power may have torn what was sent, here. It is about to be replaced, and is a
        // merge's base.
        if node.hash() != Some(written.hash) && self.lacks(&written.hash) {
            there.theirs.base.version = written.version;
            self.store_theirs(node, there, &mut items)?;
        }
        self.log_landed(node.id, base, items)
    }

    /// After a write in place, the file has neither the old content nor the new.
    fn recover_mixed_content(
        &self,
        node: &Node,
        written: &Written,
        mut there: Sighting,
        patched: bool,
    ) -> Done {
        let found = there.theirs.base.clone();
        let copy = there
            .copy
            .as_mut()
            .ok_or(std::io::Error::from(Errno::ENOSPC))?;
        if let Some(size) = self.length_at_start(node, copy, &written.hash)? {
            // It landed, and somebody has appended since.
            let stamp = Stamp {
                size,
                ..found.stamp
            };
            let base = Base {
                hash: Some(written.hash),
                version: written.version,
                stamp,
                unsettled: true,
                ..found
            };
            return self.log_landed(node.id, base, Vec::new());
        }
        if self
            .is_half_written(node, copy, &written.hash, patched)
            .unwrap_or(false)
        {
            // It is kept: the next patch differs from it, and it could by chance be somebody's cut
            // of the file.
            copy.rewind()?;
            let mut items = Vec::new();
            let theirs = self.store_theirs(node, there, &mut items)?;
            let detail = "a write in place was cut short, and is finished";
            items.push(self.state().event_on("rewritten", node.id, detail));
            return self.log_new_base(node.id, theirs.base, items);
        }
        // Somebody else has written to it too. Merging that as an edit would bring our cut back.
        let unknown = Base {
            hash: None,
            stamp: Stamp::default(),
            ..found
        };
        self.log_new_base(node.id, unknown, Vec::new())
    }

    fn log_landed(&self, id: Id, base: Base, items: Vec<Item>) -> Done {
        self.log_result(id, |_, node| {
            if node.base.is_none() || node.withheld != 0 {
                node.adopt_mode(base.mode);
            }
            node.mark_sent();
            node.rebase(base);
            items
        })?;
        Ok(Outcome::Sent)
    }

    fn log_new_base(&self, id: Id, base: Base, items: Vec<Item>) -> Done {
        self.log_result(id, |_, node| {
            node.rebase(base);
            items
        })?;
        Ok(Outcome::Learned)
    }
}
