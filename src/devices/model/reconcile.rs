//! What a device does when it shows one revision of a path and is offered another.
//!
//! Ann and Bob both start from revision `a`. If Ann makes `b` and Bob changes nothing, `b` descends
//! from his `a`, and he takes it. If he has made `c`, the two are compared with `a`, their common
//! ancestor. What only one side changed wins. Two edits of a file are merged. An edit beats a
//! deletion, or follows it if that was a rename.

use std::collections::{BTreeSet, HashMap};

use super::{File, Graph, Mode, RevisionId, Value};
use crate::types::{Bytes, Hash};

#[derive(Clone, Debug, PartialEq)]
pub enum Decision {
    /// Theirs has nothing new, or it is on the share and will come from there.
    Nothing,
    /// Theirs descends from ours.
    Take,
    /// Ours is only what the share had, and theirs started from another version of the share's.
    /// Theirs is taken together with its base, and replay compares that with the share.
    Adopt,
    /// Both changed it, and this replaces both.
    Join(Value),
    /// Both changed a file's content. It merges if the result is the same from each of `bases`, and
    /// else is a conflict.
    Merge {
        ours: File,
        theirs: File,
        bases: Vec<File>,
    },
    /// One side moved the file that the other edited.
    Follow { to: Bytes, edit: File, base: File },
    /// Two things that cannot be merged want the name. The lesser value gets another.
    Clash,
}

/// For each side, the last version that it knows the share to have had, and then that one's
/// ancestors in history. They reach back before the graph, and tell which side left the share
/// later.
#[derive(Default)]
pub struct Lineages {
    pub ours: Vec<File>,
    pub theirs: Vec<File>,
}

/// A common ancestor, as each side knows it. Only one of them may have fetched it.
struct Ancestor {
    ours: Value,
    theirs: Value,
    is_sent: bool,
}

impl Ancestor {
    fn file(&self) -> Option<File> {
        let fetched = self
            .theirs
            .file()
            .into_iter()
            .chain(self.ours.file())
            .find(|file| file.hash.is_some());
        fetched.or(self.theirs.file())
    }
}

pub fn decide(
    graph: &Graph,
    ours: RevisionId,
    theirs: RevisionId,
    lineages: &Lineages,
) -> Decision {
    if graph.ancestry(ours).contains(&theirs) {
        return Decision::Nothing;
    }
    if graph.ancestry(theirs).contains(&ours) {
        return Decision::Take;
    }
    // What the share has is taken from the share, unless the share could not show it as a change.
    let only_we_can_tell = !graph[ours].is_sent() && is_put_back(graph, theirs, ours);
    if graph[theirs].is_sent() && !only_we_can_tell {
        return Decision::Nothing;
    }
    let mut bases = common_ancestors(graph, ours, theirs);
    if bases.iter().all(|base| base.is_sent)
        && let Some(base) = older_start(lineages, &bases)
    {
        bases = vec![base];
    }
    let decision = compare(graph, ours, theirs, &bases);
    if graph[ours].is_sent() {
        against_the_share(
            decision,
            graph[ours].value(),
            graph[theirs].value(),
            !bases.is_empty(),
        )
    } else {
        decision
    }
}

/// Corrects a `decision` where `ours` is only what the share had. That may be out of date, so it
/// never overrules unsent work: their device will meet the share itself.
fn against_the_share(
    decision: Decision,
    ours: &Value,
    theirs: &Value,
    are_related: bool,
) -> Decision {
    if matches!(&decision, Decision::Join(value) if !value.changes(ours)) {
        return Decision::Nothing;
    }
    if !are_related {
        return if *theirs == Value::Absent {
            Decision::Nothing
        } else {
            Decision::Adopt
        };
    }
    match decision {
        Decision::Join(value) if value.is_same(theirs) && !value.is_same(ours) => Decision::Adopt,
        Decision::Clash => Decision::Nothing,
        decision => decision,
    }
}

/// Whether a revision restores the content of an ancestor that it shares with `other`, as the last
/// in `a`, `b`, `a` does. On the share, nobody could tell the two apart.
fn is_put_back(graph: &Graph, id: RevisionId, other: RevisionId) -> bool {
    let value = graph[id].value();
    let has_value = |ancestor: RevisionId| graph[ancestor].value().is_same(value);
    let own_line = graph.ancestry(id);
    value.hash().is_some()
        && graph
            .ancestry(other)
            .into_iter()
            .any(|it| own_line.contains(&it) && has_value(it))
}

/// Where a deletion's file went, if `edit` was made from that file. What the share showed under the
/// name in between may have been another.
fn rename_target(graph: &Graph, deletion: RevisionId, edit: RevisionId) -> Option<&Bytes> {
    let deleted = graph.ancestry(deletion);
    let was_deleted = |seen: &RevisionId| {
        deleted
            .iter()
            .any(|id| graph[*id].value().may_be_same(graph[*seen].value()))
    };
    let target = graph[deletion].revision.moved_to.as_ref()?;
    graph
        .last_sent(edit)
        .iter()
        .all(was_deleted)
        .then_some(target)
}

/// The three-way comparison of two revisions, neither of which descends from the other.
fn compare(graph: &Graph, ours: RevisionId, theirs: RevisionId, bases: &[Ancestor]) -> Decision {
    let moved_to = rename_target(graph, ours, theirs).or(rename_target(graph, theirs, ours));
    let ours = graph[ours].value();
    let theirs = graph[theirs].value();
    let base_mode = bases.first().and_then(|base| base.theirs.mode());
    match (ours, theirs) {
        (Value::File(ours), Value::File(theirs)) => {
            let bases: Vec<File> = bases
                .iter()
                .map(Ancestor::file)
                .collect::<Option<_>>()
                .unwrap_or_default();
            return match merge_without_reading(*ours, *theirs, &bases) {
                Some(file) => Decision::Join(Value::File(file)),
                None => Decision::Merge {
                    ours: *ours,
                    theirs: *theirs,
                    bases,
                },
            };
        }
        (Value::Dir { mode: ours }, Value::Dir { mode: theirs }) => {
            return Decision::Join(Value::Dir {
                mode: merged_mode(*ours, *theirs, base_mode),
            });
        }
        _ => {}
    }
    let we_changed = bases.iter().all(|base| ours.changes(&base.ours));
    let they_changed = bases.iter().all(|base| theirs.changes(&base.theirs));
    if ours == theirs || (we_changed && !they_changed) {
        return Decision::Join(ours.clone());
    }
    if they_changed && !we_changed {
        return Decision::Join(theirs.clone());
    }
    let ((Value::Absent, survivor) | (survivor, Value::Absent)) = (ours, theirs) else {
        return Decision::Clash;
    };
    match (moved_to, survivor.file(), bases) {
        (Some(to), Some(edit), [base]) if let Some(base) = base.file() => Decision::Follow {
            to: to.clone(),
            edit,
            base,
        },
        _ => Decision::Join(survivor.clone()),
    }
}

/// The merge of two files, if they have one content or at most one side has changed it.
pub fn merge_without_reading(ours: File, theirs: File, bases: &[File]) -> Option<File> {
    let has_content_of = |side: File, base: &File| {
        if side.hash.is_some() {
            base.hash == side.hash
        } else {
            base.may_be_same(&side)
        }
    };
    let is_changed = |side: File| !bases.iter().any(|base| has_content_of(side, base));
    let winner = match (is_changed(ours), is_changed(theirs)) {
        _ if has_content_of(ours, &theirs) && has_content_of(theirs, &ours) => ours.max(theirs),
        (false, false) if ours.may_be_same(&theirs) => ours.max(theirs),
        (true, false) => ours,
        (false, true) => theirs,
        _ => return None,
    };
    let mode = merged_mode(ours.mode, theirs.mode, bases.first().map(|base| base.mode));
    Some(File { mode, ..winner })
}

/// The value of a merge whose content has this hash and size. It is the same on every device.
pub fn merged_file(ours: File, theirs: File, base: File, hash: Hash, size: u64) -> File {
    File {
        hash: Some(hash),
        size,
        mtime: ours.mtime.max(theirs.mtime).next_step(),
        mode: merged_mode(ours.mode, theirs.mode, Some(base.mode)),
    }
}

/// Where both sides chose one, the lesser wins, which is most often the more private.
fn merged_mode(ours: Mode, theirs: Mode, base: Option<Mode>) -> Mode {
    let is_changed = |side: Mode| base.map_or(side.is_set, |base| base.bits != side.bits);
    match (is_changed(ours), is_changed(theirs)) {
        (true, false) => ours,
        (false, true) => theirs,
        _ => ours.min(theirs),
    }
}

/// The newest revisions that both descend from. One that went through the share has another id on
/// the device that saw it there, so revisions with the same value count as one.
fn common_ancestors(graph: &Graph, ours: RevisionId, theirs: RevisionId) -> Vec<Ancestor> {
    let our_line = graph.ancestry(ours);
    let their_line = graph.ancestry(theirs);
    let in_theirs = BTreeSet::from_iter(&their_line);
    let shared: BTreeSet<RevisionId> = our_line
        .iter()
        .filter(|id| in_theirs.contains(id))
        .copied()
        .collect();
    let only_theirs: Vec<RevisionId> = their_line
        .iter()
        .filter(|id| !shared.contains(id))
        .copied()
        .collect();
    let mut matches: HashMap<RevisionId, RevisionId> = shared.iter().map(|id| (*id, *id)).collect();
    for id in our_line.iter().filter(|id| !shared.contains(id)) {
        if let Some(other) = only_theirs
            .iter()
            .find(|other| are_one_version(graph, *id, **other))
        {
            matches.insert(*id, *other);
        }
    }
    let mut candidates = our_line;
    candidates.retain(|id| matches.contains_key(id));
    let as_base = |id: RevisionId| {
        let ours = &graph[id];
        let theirs = &graph[matches[&id]];
        Ancestor {
            ours: ours.value().clone(),
            theirs: theirs.value().clone(),
            is_sent: ours.is_sent() || theirs.is_sent(),
        }
    };
    graph.newest(candidates).into_iter().map(as_base).collect()
}

fn are_one_version(graph: &Graph, one: RevisionId, other: RevisionId) -> bool {
    let one = &graph[one];
    let other = &graph[other];
    if one.revision.parents.is_empty() && other.revision.parents.is_empty() {
        return one.value().may_be_same(other.value());
    }
    // A directory, or nothing, can be at a path many times over. And two devices can each move one
    // file there.
    (one.is_sent() || other.is_sent())
        && one.value().hash().is_some()
        && one.value().is_same(other.value())
}

/// Where the sides left the share with different versions of a file, the older of the two. That is
/// no base if both descend from the newer, which one of them then got from a device.
fn older_start(lineages: &Lineages, common: &[Ancestor]) -> Option<Ancestor> {
    let ours = lineages.ours.first()?;
    let theirs = lineages.theirs.first()?;
    let is_in = |start: &File, lineage: &[File]| {
        start.hash.is_some() && lineage.iter().any(|it| it.is_same(start))
    };
    let (older, newer) = match (is_in(ours, &lineages.theirs), is_in(theirs, &lineages.ours)) {
        (true, false) => (ours, theirs),
        (false, true) => (theirs, ours),
        _ => return None,
    };
    if common
        .iter()
        .filter_map(Ancestor::file)
        .any(|base| base.is_same(newer))
    {
        return None;
    }
    Some(Ancestor {
        ours: Value::File(*older),
        theirs: Value::File(*older),
        is_sent: true,
    })
}
