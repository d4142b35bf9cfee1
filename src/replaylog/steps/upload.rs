//! Sending a file's content or a symbolic link.

use std::path::Path;
use std::sync::atomic::Ordering;

use nix::errno::Errno;

use super::attributes::{meta_of, note_applied};
use super::holders::Holding;
use super::look::{Depth, Sighting};
use super::{Done, Fault, Outcome};
use crate::cache::{Base, Intent, Node, Place};
use crate::remote::{Applied, Meta, Open, Upload};
use crate::replaylog::content::Mine;
use crate::replaylog::engine::Engine;
use crate::replaylog::plan;
use crate::replaylog::state::By;
use crate::replaylog::verdict::{self, ALWAYS_COMPARED, Shown};
use crate::types::{Hash, Kind, Name};

/// Progress is logged in steps of at least this much.
const RESUME_STEP: u64 = 1 << 20;

/// One attempt to put a node's content at a place.
pub struct Sending<'a> {
    pub node: &'a Node,
    pub hash: Hash,
    /// `None` for a symbolic link.
    pub file: Option<&'a Mine>,
    pub at: Place,
}

/// A temporary file on the share, and how much of it is synced.
pub type Resume = Option<(Name, u64)>;

impl Engine {
    pub(super) fn upload(&self, planned: &Node, resume: Resume) -> Done {
        let file =
            (planned.kind == Kind::File && planned.cached.is_some()).then(|| self.freeze(planned.id)).transpose()?;
        let node = file.as_ref().map_or(planned, |file| &file.node);
        if (&node.place, &node.base) != (&planned.place, &planned.base) {
            return Err(Fault::Replan);
        }
        // What the share has of the temporary file is the beginning of one version only.
        if matches!(node.intent.as_deref(), Some(Intent::Write { hash, .. }) if Some(*hash) != node.hash()) {
            return self.abandon(node).and(Err(Fault::Replan));
        }
        if let Some(done) = self.check_database(node)? {
            return Ok(done);
        }
        let (Some(hash), Some(at)) =
            (node.hash().filter(|_| node.is_edited()), node.base_place().or(node.place.as_ref()))
        else {
            // It turned out clean.
            self.abandon(node)?;
            let (mut state, node) = self.confirm(node)?;
            state.expire(node.parent());
            state.put(By::Us, Node { conflict: None, ..node })?;
            return Ok(Outcome::Learned);
        };
        let sending = Sending { node, hash, file: file.as_ref(), at: at.clone() };
        if self.is_surely_new(&sending) {
            match self.send(&sending, None, resume.clone()) {
                Err(Fault::Refused(errno)) => {
                    self.abandon(node)?;
                    let there = self.look(at, None, Depth::Close)?.ok_or(Fault::Refused(errno))?;
                    return self.decide(&sending, Some(there), None);
                }
                done => return done,
            }
        }
        let there = match node.conflict.as_ref().filter(|conflict| conflict.theirs.base.place == *at) {
            Some(conflict) => self.look(at, Some(&conflict.theirs.base), Depth::Close)?,
            None => self.look(at, node.base.as_ref(), Depth::First)?,
        };
        self.decide(&sending, there, resume)
    }

    /// A small new file goes without a look first: the rename that refuses to replace is its check.
    fn is_surely_new(&self, Sending { node, at, .. }: &Sending) -> bool {
        let state = self.state();
        let listed = state.tree.get(at.parent).is_some_and(|dir| dir.listed);
        let shadows = state.sight.dir(at.parent).is_none_or(|dir| dir.shadowed.contains(&at.name));
        node.base.is_none() && node.conflict.is_none() && node.attrs.size < ALWAYS_COMPARED && listed && !shadows
    }

    fn decide(&self, sending: &Sending, there: Option<Sighting>, resume: Resume) -> Done {
        let Sending { node, hash, at, .. } = sending;
        let shown = verdict::compare(node.kind, node.base.as_ref(), Some(*hash), there.as_ref().map(|it| &it.theirs));
        let is_reverted = there.as_ref().filter(|_| shown == Shown::Base).map(|Sighting { theirs, .. }| {
            Ok::<_, Fault>(self.may_be_reverted(node, theirs)? || self.holding(node, &theirs.base)? == Holding::Last)
        });
        if is_reverted.transpose()? == Some(true)
            && let Some(there) = there
        {
            return self.abandon(node).and_then(|()| self.conflict_over_revert(node, there));
        }
        // Another device may have changed the case of the old file's name, which makes it a file of its own.
        if let Some(base) = node.base.as_ref().filter(|_| shown == Shown::Base && node.travelled && node.replaced)
            && self.possible_bases(node, base)?.is_empty()
            && self.is_respelled(at)?
        {
            return self.abandon(node).and_then(|()| self.outlive(node));
        }
        if shown == Shown::Base || (shown == Shown::Nothing && node.base.is_none()) {
            return self.send(sending, there, resume);
        }
        self.abandon(node)?;
        if node.base.is_none() {
            self.check_name(node, at)?;
        }
        let ancestor = there.as_ref().filter(|_| shown == Shown::Theirs).map(|it| self.own_ancestor(node, &it.theirs));
        if let Some(base) = ancestor.transpose()?.flatten()
            && !self.is_respelled(at)?
            && self.holding(node, &base)? != Holding::Last
        {
            let (mut state, mut node) = self.confirm(node)?;
            node.rebase(base);
            return Ok(state.put(By::Us, Node { conflict: None, ..node }).map(|()| Outcome::Learned)?);
        }
        match there {
            Some(there) if shown == Shown::Mine => self.agree(node, there.theirs.base),
            Some(there) if shown == Shown::Theirs || node.base.is_none() => self.diverge(sending, there),
            _ => self.outlive(node),
        }
    }

    /// The share already has our content.
    fn agree(&self, planned: &Node, base: Base) -> Done {
        let (mut state, mut node) = self.confirm(planned)?;
        if node.base.is_none() && !node.touched.mode {
            node.attrs.mode = base.mode;
        }
        node.rebase(Base { version: planned.version, ..base });
        state.put(By::Us, Node { conflict: None, replaced: false, ..node })?;
        Ok(Outcome::Learned)
    }

    fn send(&self, sending: &Sending, old: Option<Sighting>, resume: Resume) -> Done {
        let Sending { node, at, .. } = sending;
        let path = self.path_of(at).ok_or(Fault::Replan)?;
        let mut meta = meta_of(node, true);
        meta.mtime = Some(node.attrs.mtime);
        // A mode that changed only there stays.
        meta.mode = meta.mode.or(Some(old.as_ref().map_or(node.attrs.mode, |old| old.theirs.base.mode)));
        let can_overwrite = old.is_some() && sending.file.is_some();
        // A write in place, or a share that deletes before it renames, can leave ours as the only copy.
        sending.file.filter(|_| can_overwrite).map(|mine| mine.frozen.sync()).transpose()?;
        // Likewise an editor's backup of what is replaced.
        if can_overwrite && node.replaced && plan::has_unsent_backup(&self.state().tree, at) {
            self.sync_disk()?;
        }
        if let Some(ranges) =
            old.as_ref().map(|old| self.changed_ranges(sending, &old.theirs.base)).transpose()?.flatten()
        {
            return self.send_in_place(sending, &path, old, Open::Patch(ranges));
        }
        if can_overwrite && !node.replaced && old.as_ref().is_some_and(|old| old.links > 1) {
            return self.send_in_place(sending, &path, old, Open::Truncate);
        }
        let (name, synced) = resume.unwrap_or_else(|| (self.state().temporary_name(), 0));
        let temporary = path.with_file_name(name.as_path());
        self.pledge(node, intent(sending, Some(name), synced, false))?;
        let like = can_overwrite.then_some(path.as_path());
        let applied = match self.stage(sending, &temporary, meta, like, synced) {
            // Not EPERM: sshfs says that of a full disk too, where writing in place would destroy the old file.
            Err(Fault::Refused(Errno::EACCES)) if can_overwrite => {
                return self.send_in_place(sending, &path, old, Open::Truncate);
            }
            staged => staged?,
        };
        if let Some(changed) = self.changed_since(sending, &path, old.as_ref())? {
            self.abandon(node)?;
            return self.decide(sending, changed, None);
        }
        // Between that look and this rename, another client's write would be lost. No share lets us close that window.
        match self.remote.rename(&temporary, &path, old.is_some()).map_err(Fault::from) {
            Err(Fault::Refused(Errno::EACCES | Errno::EPERM)) if can_overwrite => {
                self.send_in_place(sending, &path, old, Open::Truncate)
            }
            renamed => renamed.and_then(|()| self.sent(sending, &applied)),
        }
    }

    /// Looks once more at a file about to be replaced. `Some` is what the share has instead.
    fn changed_since(
        &self,
        sending: &Sending,
        path: &Path,
        old: Option<&Sighting>,
    ) -> Result<Option<Option<Sighting>>, Fault> {
        let Some(old) = old.map(|old| &old.theirs.base) else { return Ok(None) };
        let look = || self.look_at(path, &sending.at, Some(old), Depth::Close);
        let mut now = look()?;
        if now.as_mut().is_some_and(|now| now.theirs.base.hash == old.hash && self.keep_if_lacking(now)) {
            now = look()?;
        }
        let shown = verdict::compare(sending.node.kind, Some(old), None, now.as_ref().map(|it| &it.theirs));
        Ok((shown != Shown::Base).then_some(now))
    }

    fn send_in_place(&self, sending: &Sending, path: &Path, old: Option<Sighting>, open: Open) -> Done {
        self.abandon(sending.node)?;
        self.pledge(sending.node, intent(sending, None, 0, open != Open::Truncate))?;
        if let Some(changed) = self.changed_since(sending, path, old.as_ref())? {
            self.conclude(sending.node.id, |_, _| Vec::new())?;
            return self.decide(sending, changed, None);
        }
        let meta = Meta { mtime: Some(sending.node.attrs.mtime), ..meta_of(sending.node, true) };
        let applied = self.write(sending, path, open, meta, None)?;
        self.sent(sending, &applied)
    }

    /// Makes the new file under its temporary name.
    fn stage(
        &self,
        sending: &Sending,
        path: &Path,
        meta: Meta,
        like: Option<&Path>,
        synced: u64,
    ) -> Result<Applied, Fault> {
        if let Some(target) = &sending.node.target {
            return Ok(Applied { stat: self.remote.symlink(path, target)?, refused: Vec::new() });
        }
        if synced > 0 {
            match self.write(sending, path, Open::Resume(synced), meta.clone(), like) {
                Err(Fault::Refused(_)) => _ = self.remove_temporary(path)?,
                done => return done,
            }
        } else if let Some(linked) = self.link_to_twin(sending, path)? {
            return Ok(linked);
        }
        self.write(sending, path, Open::New, meta, like)
    }

    /// Links to another name of the same file, where the share has links and that name has this content.
    fn link_to_twin(&self, sending: &Sending, path: &Path) -> Result<Option<Applied>, Fault> {
        let twin = {
            let tree = &self.state().tree;
            let has_it = |node: &&Node| node.base.as_ref().is_some_and(|base| base.hash == Some(sending.hash));
            tree.names(sending.node.ino)
                .find(has_it)
                .and_then(|twin| Some((tree.share_path(twin.id)?, twin.base.clone())))
        };
        let Some((twin, base)) = twin else { return Ok(None) };
        let stat = match self.remote.hard_link(&twin, path).map_err(Fault::from) {
            Err(Fault::Refused(_)) => None,
            linked => Some(linked?),
        };
        let there = self.look_at(path, &sending.at, base.as_ref(), Depth::Verdict)?;
        let stat = stat.filter(|_| there.as_ref().is_some_and(|there| there.theirs.base.hash == Some(sending.hash)));
        if stat.is_none() && there.is_some() {
            self.remove_temporary(path)?;
        }
        Ok(stat.map(|stat| Applied { stat, refused: Vec::new() }))
    }

    fn write(
        &self,
        sending: &Sending,
        path: &Path,
        open: Open,
        meta: Meta,
        like: Option<&Path>,
    ) -> Result<Applied, Fault> {
        let frozen = &sending.file.ok_or(Fault::Replan)?.frozen;
        let can_stop = matches!(open, Open::New | Open::Resume(_));
        let mut source = |offset, buffer: &mut [u8]| {
            if can_stop && offset > 0 && self.state().is_held_back(sending.node.id) {
                return Err(Errno::ECANCELED.into());
            }
            self.throttle.take(buffer.len() as u64, &|| false);
            self.bytes_sent.fetch_add(buffer.len() as u64, Ordering::Relaxed);
            frozen.read_exact_at(buffer, offset)
        };
        let mut logged = 0;
        let mut synced = |reached: u64| {
            if reached >= logged + RESUME_STEP && reached < frozen.size {
                logged = reached;
                let mut state = self.state();
                let Ok(mut node) = state.node(sending.node.id) else { return };
                if let Some(Intent::Write { synced, .. }) = node.intent.as_deref_mut() {
                    *synced = reached;
                    // Without this record the upload only starts further back.
                    let _ = state.put(By::Us, node);
                }
            }
        };
        Ok(self.remote.write(Upload {
            path,
            open,
            size: frozen.size,
            meta,
            like,
            source: &mut source,
            synced: &mut synced,
        })?)
    }

    fn sent(&self, sending: &Sending, applied: &Applied) -> Done {
        let mut base = Base::new(sending.at.clone(), &applied.stat, self.clock.now());
        (base.hash, base.version) = (Some(sending.hash), sending.node.version);
        base.own = sending.node.base.as_ref().is_none_or(|old| old.own);
        // The time is ours, so another edit can share it only if it is still that time. A large file is not worth
        // reading back for that.
        let is_now =
            base.stamp.size < ALWAYS_COMPARED && base.stamp.mtime.distance(self.clock.now()) < base.least_step();
        base.unsettled &= is_now || applied.refused.iter().any(|what| what == "mtime");
        self.conclude(sending.node.id, |state, node| {
            node.rebase(base);
            (node.conflict, node.replaced) = (None, false);
            note_applied(state, node, sending.node, applied, true)
        })?;
        Ok(Outcome::Sent)
    }
}

fn intent(sending: &Sending, temporary: Option<Name>, synced: u64, patch: bool) -> Intent {
    Intent::Write {
        at: sending.at.clone(),
        temporary,
        hash: sending.hash,
        version: sending.node.version,
        synced,
        patch,
    }
}
