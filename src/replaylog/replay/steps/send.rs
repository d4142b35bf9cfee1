//! Putting our content on the share the way that the program wrote it: by a rename, an append, or
//! in place.

use std::io::{self, Read};
use std::path::Path;

use nix::errno::Errno;

use super::attributes::{meta_of, note_applied};
use super::guarded::expected;
use super::look::{Depth, Sighting};
use super::upload::{Resume, Sending};
use super::{Context, Done, Fault, Outcome};
use crate::cache::{Base, Intent, Node};
use crate::remote::{self, Act, Applied, Expected, Guard, Likeness, Meta, Open, Upload};
use crate::replaylog::plan::retry;
use crate::replaylog::plan::verdict::{self, ALWAYS_COMPARED, Shown};
use crate::replaylog::replay::temporary;
use crate::replaylog::store::state::By;
use crate::types::{Hash, Id, Name, Safeguard, Time};

/// Progress is logged in steps of at least this much.
const RESUME_STEP: u64 = 1 << 20;

/// One write of a node's content to a path on the share.
struct Write<'a> {
    path: &'a Path,
    open: Open,
    meta: Meta,
    like: Option<&'a Path>,
    guard: Option<Guard>,
}

impl Context {
    /// `old` is what the share has, and is our base.
    pub(super) fn send(&self, sending: &Sending, old: Option<Sighting>, resume: Resume) -> Done {
        let Sending { node, at, .. } = sending;
        let path = self.path_of(at).ok_or(Fault::Replan)?;
        self.unlock_dirs(node)?;
        let (Some(old), Some(mine)) = (&old, sending.file) else {
            return self.send_by_rename(
                sending,
                &path,
                old.as_ref().map(|old| &old.theirs.base),
                resume,
            );
        };
        let links = old.links;
        let old = &old.theirs.base;
        // A write in place, or a share that deletes before it renames, can leave ours as the only
        // copy.
        mine.frozen.sync()?;
        // Likewise a program's backup of what is replaced.
        if node
            .copied_to
            .as_ref()
            .is_some_and(|id| self.state().tree().get(**id).is_some_and(Node::is_edited))
        {
            self.store.sync_disk()?;
        }
        if node.replaced || !Safeguard::LikeTheProgram.is_on() {
            return self.send_by_rename(sending, &path, Some(old), resume);
        }
        if links > 1
            && let Some(other) = self.replaced_link(node, old)
        {
            return Err(Fault::Wait(other));
        }
        if self.is_append(sending, old)? {
            match self.send_in_place(sending, &path, old, Open::Append(old.stamp.size)) {
                // WebDAV cannot append, and says so when the file is opened.
                Err(Fault::Refused(Errno::EOPNOTSUPP)) => self.clear_intent(node.id)?,
                done => return done,
            }
        }
        if self.store.settings.patch
            && let Some(ranges) = self.changed_ranges(sending, old, u64::MAX)?
        {
            return self.send_in_place(sending, &path, old, Open::Patch(ranges));
        }
        match self.remote.may_write(&path) {
            // After a `chmod` here, the share decides when that is sent.
            Err(remote::Error::Refused(Errno::EACCES | Errno::EPERM)) if node.touched.mode => {}
            allowed => allowed?,
        }
        let may_be_held_open = node.base.as_ref().is_some_and(|base| base.growing);
        self.send_through_temporary(
            sending,
            &path,
            Some(old),
            resume,
            links > 1 || may_be_held_open,
        )
    }

    fn send_by_rename(
        &self,
        sending: &Sending,
        path: &Path,
        old: Option<&Base>,
        resume: Resume,
    ) -> Done {
        self.send_through_temporary(sending, path, old, resume, false)
    }

    /// The upload takes the old file's place if nobody would notice. Otherwise it has only shown
    /// that there is room.
    fn send_through_temporary(
        &self,
        sending: &Sending,
        path: &Path,
        old: Option<&Base>,
        resume: Resume,
        is_in_use: bool,
    ) -> Done {
        let node = sending.node;
        let (name, synced) = resume.unwrap_or_else(|| (self.state().temporary_name(), 0));
        let temporary = path.with_file_name(name.as_path());
        self.log_intent(node, intent(sending, Some(name.clone()), synced, false))?;
        // Only a file can be written in place.
        let old_file = if sending.file.is_some() { old } else { None };
        let delta = match old_file {
            Some(old) if synced == 0 => self.delta(sending, old)?,
            _ => None,
        };
        let in_place = delta.clone().map_or(Open::Truncate, Open::Patch);
        let open = match delta.zip(old_file) {
            Some((ranges, old)) => Open::Delta {
                original: path.into(),
                stamp: old.stamp,
                ranges,
            },
            None if synced > 0 => Open::Resume(synced),
            None => Open::New,
        };
        let staged = match (
            self.stage(sending, &temporary, old_file.map(|old| (path, old)), open),
            old_file,
        ) {
            // Not EPERM: sshfs says that of a full disk too, where writing in place would destroy
            // the old file.
            (Err(Fault::Refused(Errno::EACCES)), Some(old)) => {
                return self.send_in_place(sending, path, old, in_place);
            }
            (staged, _) => staged?,
        };
        if let Some(old) = old_file
            && must_write_in_place(staged.likeness, node.replaced, is_in_use)
            && Safeguard::LikeTheProgram.is_on()
        {
            return self.send_in_place(sending, path, old, in_place);
        }
        if let Some(base) = old
            && !self.is_still_there(sending, path, base)?
        {
            return self.look_again(sending, old);
        }
        let access = old_file.map(Base::access);
        let guard = self.guard(
            node,
            path,
            old.map(|old| Expected {
                access,
                ..expected(node.kind, old)
            }),
            Some(name),
        );
        let uploaded = self.base_of_upload(sending, &staged);
        let content = Expected {
            access: Some(uploaded.access()),
            ..expected(node.kind, &uploaded)
        };
        let act = Act::Install {
            upload: temporary.as_path().into(),
            content,
        };
        match self.if_expected(path, self.remote.guarded(path, guard, act)) {
            Ok(Some(())) => self.sent(sending, &staged),
            Ok(None) => self.look_again(sending, old),
            Err(fault @ Fault::Refused(Errno::EACCES | Errno::EPERM)) => {
                let old = old_file.ok_or(fault)?;
                self.clear_up(
                    node,
                    &intent(sending, temporary.file_name().map(Name::from), 0, false),
                )?;
                self.send_in_place(sending, path, old, in_place)
            }
            Err(fault) => Err(fault),
        }
    }

    /// Reads the old file where the guard's own look would not do: its stamp is not enough and it
    /// is large, or our copy of it is gone and it has to go into history.
    fn is_still_there(&self, sending: &Sending, path: &Path, old: &Base) -> Result<bool, Fault> {
        let (Some(_), Some(hash)) = (sending.file, old.hash) else {
            return Ok(true);
        };
        if verdict::stamp_suffices(old, old.stamp, self.store.settings.verify_always) {
            return Ok(true);
        }
        if old.stamp.size < ALWAYS_COMPARED && !self.lacks(&hash) {
            return Ok(true);
        }
        let Some(mut now) = self.look_at(path, &sending.at, Some(old), Depth::Close)? else {
            return Ok(false);
        };
        let is_same =
            verdict::compare(sending.node.kind, Some(old), None, Some(&now.theirs)) == Shown::Base;
        if is_same {
            self.keep_if_lacking(&mut now);
        }
        Ok(is_same)
    }

    /// Another name of the share's file that was replaced or deleted here. Our write must not show
    /// under it first.
    fn replaced_link(&self, node: &Node, old: &Base) -> Option<Id> {
        let is_link = |other: &&Node| {
            other
                .base
                .as_ref()
                .is_some_and(|base| base.stamp == old.stamp)
        };
        let can_go = |other: &&Node| {
            other.id != node.id && other.problem.is_none() && other.conflict.is_none()
        };
        let leaves = |other: &&Node| other.place.is_none() || (other.replaced && other.is_edited());
        self.state()
            .tree()
            .pending()
            .filter(is_link)
            .filter(can_go)
            .find(leaves)
            .map(|other| other.id)
    }

    fn is_append(&self, sending: &Sending, old: &Base) -> io::Result<bool> {
        let (Some(mine), Some(hash)) = (sending.file, old.hash) else {
            return Ok(false);
        };
        if sending.node.truncated
            || mine.frozen.size <= old.stamp.size
            || self.remote.writes_only_whole_files()
        {
            return Ok(false);
        }
        let beginning = mine.frozen.reader().take(old.stamp.size);
        Ok(Hash::from(blake3::Hasher::new().update_reader(beginning)?.finalize()) == hash)
    }

    fn send_in_place(&self, sending: &Sending, path: &Path, old: &Base, open: Open) -> Done {
        let node = sending.node;
        self.abandon(node)?;
        if !self.is_still_there(sending, path, old)? {
            return self.look_again(sending, Some(old));
        }
        let mut meta = meta_of(node, true);
        meta.mtime = Some(distinct_mtime(sending, Some(old)));
        if node.touched.mode && self.remote.may_write(path).is_err() {
            // A program here has made it writable, if only for a while.
            self.remote.set_meta(
                path,
                &Meta {
                    mode: Some(node.attrs.mode | 0o200),
                    ..Meta::default()
                },
            )?;
        }
        self.log_intent(node, intent(sending, None, 0, open != Open::Truncate))?;
        let guard = Some(self.guard(node, path, Some(expected(node.kind, old)), None));
        let written = self.write(
            sending,
            Write {
                path,
                open,
                meta,
                like: None,
                guard,
            },
        );
        // After any other failure, the file may be half written.
        if matches!(
            written,
            Err(remote::Error::Unexpected | remote::Error::Claimed)
        ) {
            self.clear_intent(node.id)?;
        }
        match self.if_expected(path, written)? {
            Some(applied) => self.sent(sending, &applied),
            None => self.look_again(sending, Some(old)),
        }
    }

    /// Makes the new file under its temporary name. `old` is the file that it is to replace.
    fn stage(
        &self,
        sending: &Sending,
        path: &Path,
        old: Option<(&Path, &Base)>,
        open: Open,
    ) -> Result<Applied, Fault> {
        let node = sending.node;
        if let Some(target) = &node.target {
            let stat = self.remote.symlink(path, target)?;
            return Ok(Applied {
                stat,
                refused: Vec::new(),
                likeness: Likeness::Same,
            });
        }
        let mut meta = meta_of(node, true);
        meta.mtime = Some(distinct_mtime(sending, old.map(|(_, old)| old)));
        // A program that saves by rename and sets no mode makes a new file, on the bare share too.
        let like = match old {
            Some((old_path, old)) if node.withheld == 0 => {
                // A mode that changed only there stays.
                meta.mode.get_or_insert(old.mode);
                Some(old_path)
            }
            _ => {
                meta.birth = Some(node.birth());
                node.copy_of.as_ref().map(|original| original.as_path())
            }
        };
        let write = |open| {
            Ok(self.write(
                sending,
                Write {
                    path,
                    open,
                    meta: meta.clone(),
                    like,
                    guard: None,
                },
            )?)
        };
        if !matches!(open, Open::Resume(_)) {
            let linked = self.link_to_hard_link(sending, path)?;
            return linked.map_or_else(|| write(open), Ok);
        }
        match write(open) {
            Err(Fault::Refused(errno)) if !retry::may_pass(errno) => {
                temporary::remove(&self.remote, path)?;
                write(Open::New)
            }
            done => done,
        }
    }

    /// Links to another name of the same file, where the share has links and that name has this
    /// content.
    fn link_to_hard_link(&self, sending: &Sending, path: &Path) -> Result<Option<Applied>, Fault> {
        let link = {
            let state = self.state();
            let tree = state.tree();
            let has_it = |node: &&Node| {
                node.base
                    .as_ref()
                    .is_some_and(|base| base.hash == Some(sending.hash))
            };
            tree.names(sending.node.ino)
                .find(has_it)
                .and_then(|link| Some((tree.share_path(link.id)?, link.base.clone())))
        };
        let Some((link, base)) = link else {
            return Ok(None);
        };
        let stat = match self.remote.hard_link(&link, path).map_err(Fault::from) {
            Err(Fault::Refused(_)) => None,
            linked => Some(linked?),
        };
        let there = self.look_at(path, &sending.at, base.as_ref(), Depth::Verdict)?;
        let Some(there) = there else { return Ok(None) };
        match stat {
            Some(stat) if there.theirs.base.hash == Some(sending.hash) => Ok(Some(Applied {
                stat,
                refused: Vec::new(),
                likeness: Likeness::Same,
            })),
            _ => {
                temporary::remove(&self.remote, path)?;
                Ok(None)
            }
        }
    }

    fn write(
        &self,
        sending: &Sending,
        Write {
            path,
            open,
            meta,
            like,
            guard,
        }: Write,
    ) -> Result<Applied, remote::Error> {
        let frozen = &sending.file.ok_or(remote::Error::Changed)?.frozen;
        let can_stop = open.is_staged();
        let mut source = |offset, buffer: &mut [u8]| {
            if can_stop && offset > 0 && self.state().is_held_back(sending.node.id) {
                return Err(Errno::ECANCELED.into());
            }
            self.throttle.take_to_send(buffer.len() as u64);
            frozen.read_exact_at(buffer, offset)
        };
        let mut logged = 0;
        let mut synced = |reached: u64| {
            if can_stop && reached >= logged + RESUME_STEP && reached < frozen.size {
                logged = reached;
                self.log_progress(sending.node.id, reached);
            }
        };
        self.remote.write(Upload {
            path,
            open,
            size: frozen.size,
            meta,
            like,
            guard,
            source: &mut source,
            synced: &mut synced,
        })
    }

    fn log_progress(&self, id: Id, reached: u64) {
        let mut state = self.state();
        let Ok(mut node) = state.node(id) else { return };
        if let Some(Intent::Write { synced, .. }) = node.intent.as_deref_mut() {
            *synced = reached;
            // Without this record the upload only starts further back.
            let _ = state.put(By::Us, node);
        }
    }

    fn base_of_upload(&self, sending: &Sending, applied: &Applied) -> Base {
        let now = self.clock.now();
        let mut base = Base::new(sending.at.clone(), &applied.stat, now);
        base.hash = Some(sending.hash);
        base.version = sending.node.version;
        base.own = sending.node.base.as_ref().is_none_or(|old| old.own);
        // The time is ours, so another edit can share it only if it is still that time. A large
        // file is not worth reading back for that.
        let is_now =
            base.stamp.size < ALWAYS_COMPARED && base.stamp.mtime.distance(now) < base.least_step();
        let is_time_refused = applied.refused.iter().any(|what| what == "mtime");
        if !is_now && !is_time_refused {
            base.unsettled = false;
        }
        if let Some(mine) = sending
            .file
            .filter(|mine| mine.frozen.size != base.stamp.size)
        {
            // Somebody has appended to it at the same time.
            base.stamp.size = mine.frozen.size;
            base.unsettled = true;
        }
        base
    }

    fn sent(&self, sending: &Sending, applied: &Applied) -> Done {
        let base = self.base_of_upload(sending, applied);
        self.log_result(sending.node.id, |state, node| {
            if base.stamp != applied.stat.stamp {
                state.expire(base.place.parent);
            }
            if sending.node.base.is_none() || sending.node.withheld != 0 {
                node.adopt_mode(base.mode);
            }
            node.rebase(base);
            node.mark_sent();
            node.conflict = None;
            node.forget_how_it_was_saved();
            note_applied(state, node, sending.node, applied, true)
        })?;
        Ok(Outcome::Sent)
    }
}

/// Whether somebody would notice if an upload took the old file's place. That is in use if it has
/// other names, or may be open.
fn must_write_in_place(upload: Likeness, was_saved_by_rename: bool, is_in_use: bool) -> bool {
    match upload {
        Likeness::Same => is_in_use,
        // On the bare share too, a program that saves by rename makes the file its user's.
        Likeness::Differs => !was_saved_by_rename,
        Likeness::ModesHidden => true,
    }
}

/// The file's time, moved on if others would take the new content for the old by its stamp.
fn distinct_mtime(sending: &Sending, old: Option<&Base>) -> Time {
    let mtime = sending.node.attrs.mtime;
    let size = sending.file.map(|mine| mine.frozen.size);
    match old.filter(|old| size == Some(old.stamp.size) && old.stamp.mtime.rounds_to(mtime)) {
        Some(old) => old.stamp.mtime.next_step(),
        None => mtime,
    }
}

fn intent(sending: &Sending, temporary: Option<Name>, synced: u64, patch: bool) -> Intent {
    let Sending { at, hash, node, .. } = sending;
    Intent::Write {
        at: at.clone(),
        temporary,
        hash: *hash,
        version: node.version,
        synced,
        patch,
    }
}
