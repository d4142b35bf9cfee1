//! Rewriting a repository's files here, so that they hold both sides' work.

use std::io;

use miniz_oxide::inflate::decompress_to_vec_zlib_with_limit;

use super::objects::Wanted;
use super::survey::Survey;
use super::versions::Versions;
use super::{Cause, Repository};
use crate::cache::{Attrs, Node, Place, Role};
use crate::replaylog::plan::git::refs::{self, Merged};
use crate::replaylog::plan::git::{Side, advice, bookkeeping};
use crate::replaylog::replay::steps::look::Sighting;
use crate::replaylog::replay::steps::{Context, Fault, Outcome};
use crate::replaylog::store::rewrite::Rewrite;
use crate::types::{Hash, Kind};

/// If both sides wrote a larger object, and differently, that is a conflict.
const LARGEST_OBJECT: usize = 128 << 20;

/// One file, and what it is to hold. `None` is no file.
struct Change {
    versions: Versions,
    content: Option<Vec<u8>>,
    /// What the user is told.
    advice: Option<String>,
}

impl Change {
    fn new(versions: Versions, content: Option<Vec<u8>>) -> Self {
        Self {
            versions,
            content,
            advice: None,
        }
    }

    fn is_needed(&self) -> bool {
        self.content != self.versions.bytes.ours || !self.versions.is_based_on_theirs()
    }
}

impl Context {
    pub(super) fn reconcile(
        &self,
        repository: &Repository,
        cause: Cause,
        searched: &mut Option<Hash>,
    ) -> Result<(), Fault> {
        let survey = self.survey_refs(repository)?;
        self.confirm_path(repository)?;
        let Some(survey) = survey else {
            return Ok(());
        };
        let has_news = survey.refs.have_news();
        let is_deleted_here = self.state().tree().child(repository.id, b"HEAD").is_none();
        if is_deleted_here {
            if has_news {
                self.spare_repository(repository)?;
            }
            return Ok(());
        }
        let have_they_worked = has_news || !survey.packed.is_based_on_theirs();
        let mark = self.state().ref_mark(&self.store.settings.device);
        let merged = refs::merge(&survey.refs, &mark);
        let may_be_there = have_they_worked || cause == Cause::Surprise;
        let mut changes = self.bookkeeping_changes(repository, &survey, &merged, may_be_there)?;

        // Their index or reflog may name an object that no ref does.
        let is_theirs = |change: &Change| change.versions.bytes.is_news();
        let their_refs = Hash::of(format!("{:?}", survey.refs.theirs).as_bytes());
        let wanted = Wanted {
            by_them: has_news || changes.iter().any(is_theirs),
            by_us: have_they_worked
                && survey.refs.have_moved_here()
                && *searched != Some(their_refs),
        };
        self.unite_objects(repository, wanted, survey.refs.id_length())?;
        if wanted.by_us {
            *searched = Some(their_refs);
        }

        // After a kill, what is left is decided alike only in this order: bookkeeping goes by the
        // refs, and our commits need their new names before they lose the old.
        changes.extend(self.ref_changes(repository, survey, &merged)?);
        changes.retain(Change::is_needed);
        self.apply_changes(repository, changes)
    }

    /// What was found missing under a repository's old path says nothing of its refs.
    fn confirm_path(&self, repository: &Repository) -> Result<(), Fault> {
        let has_moved = self.notice_missing_parent(&Place::new(repository.id, "refs"))?
            || self.state().tree().share_path(repository.id).as_ref() != Some(&repository.path);
        if has_moved {
            Err(Fault::Replan)
        } else {
            Ok(())
        }
    }

    fn bookkeeping_changes(
        &self,
        repository: &Repository,
        survey: &Survey,
        merged: &Merged,
        may_new_ones_be_there: bool,
    ) -> Result<Vec<Change>, Fault> {
        let mut changes = Vec::new();
        for (path, node) in &survey.bookkeeping {
            let subject = bookkeeping::subject(path);
            let is_orphan =
                path.starts_with(b"logs/refs/") && merged.refs.value(&subject).is_none();
            let is_written = node.is_edited() && (node.base.is_some() || may_new_ones_be_there);
            let may_be_dropped = is_orphan && may_new_ones_be_there;
            if !is_written && !may_be_dropped {
                continue;
            }
            // The share may have a directory of reflogs under an orphan's name.
            let may_be_there = !is_orphan || node.base.is_some();
            let Some(versions) = self.read_versions(repository, path, may_be_there)? else {
                continue;
            };
            let copy = self.reflog_copy(repository, &versions, merged)?;
            let is_dropped = is_orphan && (copy.is_some() || node.place.is_none());
            changes.extend(copy);
            if is_dropped {
                changes.push(Change::new(versions, None));
                continue;
            }
            if versions.is_based_on_theirs() {
                continue;
            }
            let bytes = versions.bytes.each(Option::as_deref);
            let kept = bookkeeping::keep(path, bytes, &survey.refs, &merged.refs);
            let content = if kept.side == Side::Theirs && bytes.is_news() {
                versions.bytes.theirs.clone()
            } else {
                versions.bytes.ours.clone()
            };
            let mut change = Change::new(versions, content);
            if kept.unstages {
                change.advice = Some(advice::UNSTAGED.into());
            }
            changes.push(change);
        }
        Ok(changes)
    }

    /// Our reflog goes with our commits to their new name. For `refs/stash` it is the only list of
    /// the older stashes.
    fn reflog_copy(
        &self,
        repository: &Repository,
        reflog: &Versions,
        merged: &Merged,
    ) -> Result<Option<Change>, Fault> {
        let name = reflog.path.strip_prefix(b"logs/");
        let diverged = merged.diverged.iter().find(|it| Some(&it.name[..]) == name);
        let Some(kept_as) = diverged.and_then(|it| it.kept_as.as_ref()) else {
            return Ok(None);
        };
        let copy = self.read_versions(repository, &[b"logs/", &kept_as[..]].concat(), false)?;
        let copy = copy.filter(|copy| copy.node.is_none());
        Ok(copy.map(|copy| Change::new(copy, reflog.bytes.ours.clone())))
    }

    fn ref_changes(
        &self,
        repository: &Repository,
        survey: Survey,
        merged: &Merged,
    ) -> Result<Vec<Change>, Fault> {
        let is_bare = self.state().tree().child(repository.id, b"index").is_none();
        let mut loose = survey.loose;
        let mut changes = Vec::new();
        let advice = |diverged| Some(advice::on_diverged(diverged, &merged.refs, is_bare));
        for diverged in &merged.diverged {
            let Some(name) = &diverged.kept_as else {
                continue;
            };
            let versions = match loose.remove(name) {
                Some(versions) => Some(versions),
                None => self.read_versions(repository, name, true)?,
            };
            let versions = versions.ok_or_else(|| {
                let name = String::from_utf8_lossy(name);
                Fault::Problem(format!("both sides moved a ref, and {name} is in the way"))
            })?;
            let mut change = Change::new(versions, diverged.ours.file());
            change.advice = advice(diverged);
            changes.push(change);
        }
        for (name, versions) in loose {
            let diverged = merged.diverged.iter().find(|it| it.name == name);
            // The rest follows the share with the next listing.
            if diverged.is_none() && !versions.node.as_ref().is_some_and(Node::is_pending) {
                continue;
            }
            let content = match merged.refs.loose.get(&name) {
                None => None,
                value if value == survey.refs.theirs.loose.get(&name) => {
                    versions.bytes.theirs.clone()
                }
                Some(_) => versions.bytes.ours.clone(),
            };
            let mut change = Change::new(versions, content);
            change.advice = diverged.filter(|it| it.kept_as.is_none()).and_then(advice);
            changes.push(change);
        }
        let packed = &merged.refs.packed;
        let is_like = survey.refs.each(|refs| refs.packed.refs == packed.refs);
        let content = if is_like.ours && survey.packed.is_based_on_theirs() {
            survey.packed.bytes.ours.clone()
        } else if is_like.theirs {
            survey.packed.bytes.theirs.clone()
        } else {
            Some(packed.file())
        };
        changes.push(Change::new(survey.packed, content));
        Ok(changes)
    }

    /// Makes all the changes in one hold of the tree's lock, so that git never sees a part of them.
    fn apply_changes(&self, repository: &Repository, changes: Vec<Change>) -> Result<(), Fault> {
        let mut rewrites = Vec::new();
        for change in changes {
            let Versions {
                path, node, there, ..
            } = change.versions;
            let mut rewrite = self.prepare_rewrite(node, there, change.content.as_deref())?;
            if let Some(advice) = change.advice {
                let event = self.state().event_on("diverged", repository.id, advice);
                rewrite.items.push(event);
            }
            rewrites.push((path, rewrite));
        }
        let mut state = self.state();
        for (path, rewrite) in &rewrites {
            if !state.is_as_planned(repository.id, path, rewrite.planned.as_ref()) {
                return Err(Fault::Replan);
            }
        }
        for (path, rewrite) in rewrites {
            state.rewrite(repository.id, &path, rewrite)?;
        }
        Ok(())
    }

    fn prepare_rewrite(
        &self,
        planned: Option<Node>,
        there: Option<Sighting>,
        content: Option<impl io::Read>,
    ) -> Result<Rewrite, Fault> {
        let id = match &planned {
            Some(node) if node.place.is_some() => node.id,
            _ => self.state().new_id(),
        };
        let mut items = Vec::new();
        let mut theirs = None;
        if let Some(there) = there {
            let place = there.theirs.base.place.clone();
            let new = || Node::new(id, Kind::File, place, Attrs::default());
            let node = Node {
                id,
                ..planned.clone().unwrap_or_else(new)
            };
            theirs = Some(self.store_theirs(&node, there, &mut items)?.base);
        }
        let content = content.map(|it| self.store.scratch_of(it)).transpose()?;
        if let Some((scratch, _)) = &content {
            scratch.sync()?;
        }
        Ok(Rewrite {
            planned,
            id,
            theirs,
            content,
            items,
        })
    }

    /// Two files with one object's name hold the same object, however each was compressed.
    pub(in crate::replaylog::replay::steps) fn is_object(&self, node: &Node) -> bool {
        let member = self.state().tree().member_of(node);
        let is_new = node.kind == Kind::File && node.base.is_none();
        is_new && member.is_some_and(|member| member.role == Role::Object)
    }

    /// `None` unless theirs is a whole loose object. A crash leaves one empty or cut short.
    pub(in crate::replaylog::replay::steps) fn take_their_object(
        &self,
        node: &Node,
        there: &Sighting,
    ) -> Result<Option<Outcome>, Fault> {
        if there.theirs.base.stamp.size > LARGEST_OBJECT as u64 {
            return Ok(None);
        }
        let place = &there.theirs.base.place;
        let path = self.path_of(place).ok_or(Fault::Replan)?;
        let mut there = self
            .read_theirs(&path, place, None, true)?
            .ok_or(Fault::Replan)?;
        let content = super::versions::bytes_of(&mut there)?;
        if decompress_to_vec_zlib_with_limit(&content, LARGEST_OBJECT).is_err() {
            return Ok(None);
        }
        let rewrite = self.prepare_rewrite(Some(node.clone()), Some(there), Some(&content[..]))?;
        let mut state = self.state();
        if !state.is_as_planned(place.parent, &place.name, Some(node)) {
            return Err(Fault::Replan);
        }
        state.rewrite(place.parent, &place.name, rewrite)?;
        Ok(Some(Outcome::Learned))
    }
}
