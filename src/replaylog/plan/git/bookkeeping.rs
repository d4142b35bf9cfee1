//! Whose index, reflog or other bookkeeping stays when both sides have written it.

use super::formats::staged;
use super::refs::Refs;
use super::{GitPath, Side, Three};

/// The ref that a bookkeeping file is about: a reflog's own, or else its working tree's `HEAD`.
pub fn subject(path: &[u8]) -> GitPath {
    if let Some(name) = path.strip_prefix(b"logs/") {
        return name.into();
    }
    let names: Vec<&[u8]> = path.split(|byte| *byte == b'/').collect();
    match names[..] {
        [b"worktrees", tree, ..] => [b"worktrees/", tree, b"/HEAD"].concat(),
        _ => b"HEAD".into(),
    }
}

pub fn is_index(path: &[u8]) -> bool {
    !path.starts_with(b"logs/") && (path == b"index" || path.ends_with(b"/index"))
}

#[derive(Debug, PartialEq)]
pub struct Kept {
    pub side: Side,
    /// Something that was staged here, and is in no commit, is not staged any more.
    pub unstages: bool,
}

/// The side whose commit is checked out. If that is both, an index with something newly staged.
pub fn keep(path: &[u8], file: Three<Option<&[u8]>>, all: &Three<Refs>, merged: &Refs) -> Kept {
    let subject = subject(path);
    let commit = merged.resolve(&subject);
    let commits = all.each(|refs| refs.resolve(&subject));
    let only = |side| Kept {
        side,
        unstages: false,
    };
    if commits.ours != commits.theirs {
        let has_switched_here = merged.value(&subject) != all.theirs.value(&subject);
        let is_ours = commit == commits.ours || (commit != commits.theirs && has_switched_here);
        return only(if is_ours { Side::Ours } else { Side::Theirs });
    }
    if !is_index(path) {
        return only(Side::Theirs);
    }
    let id_length = all.id_length();
    let staged = file.each(|index| staged((*index)?, id_length));
    let is_base = |side| staged.base.is_some() && side == staged.base;
    if is_base(staged.theirs) && staged.ours.is_some() {
        return only(Side::Ours);
    }
    Kept {
        side: Side::Theirs,
        unstages: !is_base(staged.ours) && staged.ours != staged.theirs,
    }
}
