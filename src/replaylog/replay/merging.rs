//! Merging two versions of a file, as the rules say.

use std::io;
use std::path::{Path, PathBuf};

use super::merge_command;
use crate::cache::{Base, MergeRule, Node, Reason, Scratch};
use crate::merge::{self, Clashes, Sides, Unmerged};
use crate::replaylog::plan::database;
use crate::replaylog::store::Store;
use crate::replaylog::store::content::Mine;
use crate::types::Hash;

/// Which side counts as theirs. It shows in the result: their added lines and rows come first.
#[derive(Clone, Copy, PartialEq)]
pub enum SideOrder {
    AsGiven,
    /// The lesser hash, so that two devices that merge the same pair make the same bytes.
    ByHash,
}

/// How a file is merged.
#[derive(Debug, PartialEq)]
pub(super) enum Method {
    Command(Vec<String>),
    BuiltIn(Parts, Clashes),
}

/// What a built-in merge divides a file into.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Parts {
    OfItsFormat,
    Lines,
}

impl Method {
    /// Only a command merges inside a repository, which a rule such as `* merge=union` would break.
    fn of(rule: Option<MergeRule>, is_in_repository: bool) -> Result<Self, Reason> {
        match rule {
            Some(MergeRule::Command(words)) => Ok(Self::Command(words)),
            Some(MergeRule::Never) => Err(Reason::RuleForbidsMerge),
            _ if is_in_repository => Err(Reason::InRepository),
            Some(MergeRule::Lines) => Ok(Self::BuiltIn(Parts::Lines, Clashes::Refuse)),
            Some(MergeRule::Union) => Ok(Self::BuiltIn(Parts::OfItsFormat, Clashes::KeepBoth)),
            None => Ok(Self::BuiltIn(Parts::OfItsFormat, Clashes::Refuse)),
        }
    }
}

/// A merge whose three versions are on this device.
pub(super) struct Job<'a> {
    path: PathBuf,
    pub method: Method,
    base: Hash,
    /// Any of these uploads may be the true base, so the merge must come out the same from each.
    unconfirmed: &'a [Hash],
    mine: &'a Mine,
    theirs: Hash,
    largest_size: u64,
}

impl Store {
    /// The merged content, or the reason why there is none. A merge command always gets the sides
    /// as they are given.
    pub fn merge(
        &self,
        mine: &Mine,
        base: Option<&Base>,
        unconfirmed: &[Hash],
        theirs: &Base,
        order: SideOrder,
    ) -> io::Result<Result<(Scratch, Hash), Reason>> {
        let job = match self.merge_job(mine, base, unconfirmed, theirs) {
            Ok(job) => job,
            Err(reason) => return Ok(Err(reason)),
        };
        match &job.method {
            Method::Command(words) => {
                merge_command::merge(self, words, &job.path, &job.base, mine, &job.theirs)
            }
            Method::BuiltIn(parts, clashes) => {
                let merger = self.merger.lock();
                match merger.merge(self, &job, *parts, *clashes, order)? {
                    Ok(merged) => self.scratch_of(&merged[..]).map(Ok),
                    Err(reason) => Ok(Err(reason)),
                }
            }
        }
    }

    pub(super) fn merge_job<'a>(
        &self,
        mine: &'a Mine,
        base: Option<&Base>,
        unconfirmed: &'a [Hash],
        theirs: &Base,
    ) -> Result<Job<'a>, Reason> {
        let state = self.state();
        let path = state.tree().path(mine.node.id);
        let rule = state.rules.merge(&path);
        let is_in_repository = state.tree().is_in_repository(mine.node.parent());
        drop(state);

        let base = base.ok_or(Reason::NoBase)?;
        let held_base = base.hash.filter(|hash| self.holds(hash));
        Ok(Job {
            path,
            base: held_base.ok_or(Reason::NoBase)?,
            unconfirmed,
            mine,
            theirs: theirs.hash.ok_or(Reason::NoBase)?,
            method: Method::of(rule, is_in_repository)?,
            largest_size: base.stamp.size.max(mine.frozen.size).max(theirs.stamp.size),
        })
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
    pub(super) fn merge(
        &self,
        store: &Store,
        job: &Job,
        parts: Parts,
        clashes: Clashes,
        order: SideOrder,
    ) -> io::Result<Result<Vec<u8>, Reason>> {
        if job.largest_size > merge::SIZE_LIMIT {
            return Ok(Err(Reason::Unmerged(Unmerged::TooLarge)));
        }
        let Ok(base) = store.version_bytes(&job.base) else {
            return Ok(Err(Reason::DamagedBase));
        };
        let mut mine = job.mine.bytes()?;
        let mut theirs = store.version_bytes(&job.theirs)?;
        if order == SideOrder::ByHash && job.mine.hash < job.theirs {
            std::mem::swap(&mut mine, &mut theirs);
        }
        let merge_from = |base: &[u8]| {
            let sides = Sides {
                base,
                mine: &mine,
                theirs: &theirs,
            };
            parts.merge(&job.path, sides, clashes)
        };
        let merged = match merge_from(&base) {
            Ok(merged) => merged,
            Err(unmerged) => return Ok(Err(Reason::Unmerged(unmerged))),
        };
        let gives_the_same = |other_base: &Hash| match store.version_bytes(other_base) {
            Ok(other_base) => merge_from(&other_base).as_ref() == Ok(&merged),
            Err(_) => false,
        };
        if !job.unconfirmed.iter().all(gives_the_same) {
            return Ok(Err(Reason::UnclearBase));
        }
        Ok(Ok(merged))
    }
}

impl Parts {
    fn merge(
        self,
        path: &Path,
        sides: Sides<&[u8]>,
        clashes: Clashes,
    ) -> Result<Vec<u8>, Unmerged> {
        if self == Self::OfItsFormat {
            merge::merge_file(path, sides, clashes)
        } else {
            merge::by_lines(sides, clashes)
        }
    }
}
