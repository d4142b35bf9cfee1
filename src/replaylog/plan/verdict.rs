//! What a look at the share means for a pending change. Pure.

use std::time::Duration;

use unicode_normalization::UnicodeNormalization;

use crate::cache::{Base, Content, Node, Place, Theirs};
use crate::types::{Hash, Kind, Name, Stamp};

/// Below this size, content is compared even when the stamp has not moved.
pub const ALWAYS_COMPARED: u64 = 1 << 20;

/// An upload's time on the share may be so far from the file's own: it is rounded, or moved on to
/// be told from the last.
const TIME_SLACK: Duration = Duration::from_millis(2001);

/// What the share has at a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shown {
    Nothing,
    /// What this device holds.
    Mine,
    /// What both sides last agreed on, even if it was touched since.
    Base,
    /// Somebody else's work.
    Theirs,
    OtherKind,
}

pub fn compare(
    kind: Kind,
    base: Option<&Base>,
    mine: Option<Hash>,
    theirs: Option<&Theirs>,
) -> Shown {
    let Some(theirs) = theirs else {
        return Shown::Nothing;
    };
    let unchanged = |base: &Base| match (base.hash, theirs.base.hash) {
        (Some(old), Some(new)) => old == new,
        // A base that was never fetched has only its stamp to go by.
        _ => kind == Kind::Dir || base.stamp == theirs.base.stamp,
    };
    if theirs.kind != kind {
        Shown::OtherKind
    } else if mine.is_some() && mine == theirs.base.hash {
        Shown::Mine
    } else if base.is_some_and(unchanged) {
        Shown::Base
    } else {
        Shown::Theirs
    }
}

/// What becomes of an edited or new file when the share has something under its name.
#[derive(Debug, PartialEq)]
pub enum Upload {
    /// Only this side has changed it.
    Replace,
    /// Both sides made the same change.
    AlreadyThere,
    /// Both sides have changed or created it: a merge, or else a conflict.
    BothChanged,
    /// Something of another kind has taken the base's name.
    BaseMissing,
    /// Another device has sent a version that ours descends from. That is the new base.
    Superseded(Box<Base>),
    /// See [`may_be_reverted`].
    MaybeReverted,
}

/// `mine` is the hash of what is to be sent.
pub fn for_upload(node: &Node, mine: Hash, theirs: &Theirs) -> Upload {
    match compare(node.kind, node.base.as_ref(), Some(mine), Some(theirs)) {
        Shown::Base if may_be_reverted(node, theirs) => Upload::MaybeReverted,
        Shown::Base => Upload::Replace,
        Shown::Mine => Upload::AlreadyThere,
        Shown::Theirs => match superseded(node, theirs) {
            Some(base) => Upload::Superseded(Box::new(base)),
            None => Upload::BothChanged,
        },
        Shown::OtherKind if node.base.is_none() => Upload::BothChanged,
        Shown::OtherKind | Shown::Nothing => Upload::BaseMissing,
    }
}

/// What becomes of a deletion.
#[derive(Debug, PartialEq)]
pub enum Removal {
    AlreadyGone,
    Remove,
    /// It goes only to make way for something else. See [`Base::contested`].
    OnlyIfReplaced,
    /// It has somebody else's work in it.
    Cancel,
}

/// `sent` is the hash of what this device has put there through another hard link.
pub fn for_removal(node: &Node, sent: Option<Hash>, theirs: Option<&Theirs>) -> Removal {
    let Some(theirs) = theirs else {
        return Removal::AlreadyGone;
    };
    if superseded(node, theirs).is_some() {
        return Removal::Remove;
    }
    let base = node.base.as_ref();
    match compare(node.kind, base, sent, Some(theirs)) {
        Shown::Nothing => Removal::AlreadyGone,
        // A colleague may have made the same file, an empty one above all. Its time tells them
        // apart.
        Shown::Base if may_be_reverted(node, theirs) => Removal::Cancel,
        Shown::Base if base.is_some_and(|base| base.contested) => Removal::OnlyIfReplaced,
        Shown::Base | Shown::Mine => Removal::Remove,
        Shown::Theirs | Shown::OtherKind => Removal::Cancel,
    }
}

/// What becomes of a rename when the share has something under the new name.
#[derive(Debug, PartialEq)]
pub enum Rename {
    /// It is what was replaced here.
    Replace,
    /// It has the renamed file's content already.
    SameContent,
    /// It is somebody else's work.
    Taken,
}

/// `source` is the stamp under the old name, and `over` is the tombstone of what the rename
/// replaced here.
pub fn for_rename(node: &Node, source: Stamp, over: Option<&Node>, theirs: &Theirs) -> Rename {
    let base = node.base.as_ref();
    let known = known_at_target(node, &theirs.base.place, over);
    let is_expected =
        over.is_some_and(|over| compare(over.kind, known, None, Some(theirs)) == Shown::Base);
    let our_hashes = [base.and_then(|base| base.hash), node.hash()];
    let is_same = theirs.kind == node.kind
        && theirs.base.hash.is_some()
        && our_hashes.contains(&theirs.base.hash);
    let is_source_unchanged = base.is_some_and(|base| base.stamp == source);
    match (is_expected, is_same) {
        // The two names may be links of one file, and a rename between those would leave both.
        (true, true) if is_source_unchanged => Rename::SameContent,
        (true, _) => Rename::Replace,
        (false, true) => Rename::SameContent,
        (false, false) => Rename::Taken,
    }
}

/// What the share was last seen to have under the name that `node` is renamed to.
pub fn known_at_target<'a>(node: &'a Node, to: &Place, over: Option<&'a Node>) -> Option<&'a Base> {
    let replaced = over.and_then(|over| over.base.as_ref());
    let in_conflict = node
        .conflict
        .as_ref()
        .map(|conflict| &conflict.theirs.base)
        .filter(|seen| seen.place == *to);
    replaced.or(in_conflict)
}

/// What the share shows, as a base, if another device has put it there and the node supersedes it.
/// The same content under another time is somebody's own work.
pub fn superseded(node: &Node, theirs: &Theirs) -> Option<Base> {
    let is_shown = |content: &&Content| {
        let has_its_time = node.kind != Kind::File
            || content.stamp.mtime.distance(theirs.base.stamp.mtime) < TIME_SLACK;
        theirs.kind == node.kind && content.hash == theirs.base.hash && has_its_time
    };
    node.superseded.iter().find(is_shown).map(|content| Base {
        version: content.version,
        ..theirs.base.clone()
    })
}

/// Whether the base's content is on the share under a new time. Another device may then have sent
/// this very change, and somebody have taken it back.
pub fn may_be_reverted(node: &Node, theirs: &Theirs) -> bool {
    let Some(base) = &node.base else { return false };
    if !node.travelled || node.kind != Kind::File {
        return false;
    }
    base.stamp.mtime.distance(theirs.base.stamp.mtime) >= TIME_SLACK
        && superseded(node, theirs).is_none()
}

/// Whether a stamp is enough to say that a file is still `known`, just before it is replaced or
/// removed.
pub fn stamp_suffices(known: &Base, stamp: Stamp, verify_always: bool) -> bool {
    let trusted = !verify_always && !known.unsettled && stamp.size >= ALWAYS_COMPARED;
    known.stamp == stamp && (trusted || known.hash.is_none())
}

/// The form in which names that some share takes for one name are equal: case, Unicode form, final
/// dots and spaces.
pub fn folded(name: &[u8]) -> Name {
    let end = name
        .iter()
        .rposition(|byte| !b". ".contains(byte))
        .map_or(0, |last| last + 1);
    match str::from_utf8(&name[..end]) {
        Ok(text) if !text.is_ascii() => text
            .nfd()
            .flat_map(char::to_uppercase)
            .collect::<String>()
            .as_str()
            .into(),
        _ => name[..end].to_ascii_uppercase().into(),
    }
}

pub fn folded_path(path: &std::path::Path) -> Vec<Name> {
    path.iter()
        .map(|name| folded(name.as_encoded_bytes()))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::{Attrs, Cached};
    use crate::types::{Id, Time};

    fn base(content: Option<&str>, size: u64, mtime: i64) -> Base {
        let place = Place::new(Id::ROOT, "a");
        let stamp = Stamp {
            size,
            mtime: Time(mtime),
        };
        let hash = content.map(|text| Hash::of(text.as_bytes()));
        Base {
            hash,
            ..Base::bare(place, stamp, (0, 0, 0))
        }
    }

    #[test]
    fn content_decides_and_a_stamp_only_stands_in_for_it() {
        let file = |base| {
            Some(Theirs {
                kind: Kind::File,
                target: None,
                base,
            })
        };
        let fetched = Some(base(Some("base"), 4, 1));
        let unfetched = Some(base(None, 4, 1));
        let cases = [
            ("deleted there", &fetched, None, Shown::Nothing),
            (
                "touched only",
                &fetched,
                file(base(Some("base"), 4, 9)),
                Shown::Base,
            ),
            (
                "edited under the same stamp",
                &fetched,
                file(base(Some("edit"), 4, 1)),
                Shown::Theirs,
            ),
            (
                "the same edit",
                &fetched,
                file(base(Some("mine"), 4, 9)),
                Shown::Mine,
            ),
            (
                "never fetched, unmoved",
                &unfetched,
                file(base(None, 4, 1)),
                Shown::Base,
            ),
            (
                "never fetched, touched",
                &unfetched,
                file(base(Some("base"), 4, 9)),
                Shown::Theirs,
            ),
            (
                "both created it",
                &None,
                file(base(Some("base"), 4, 1)),
                Shown::Theirs,
            ),
            (
                "a directory now",
                &fetched,
                file(base(None, 4, 1)).map(|it| Theirs {
                    kind: Kind::Dir,
                    ..it
                }),
                Shown::OtherKind,
            ),
        ];
        for (case, base, theirs, shown) in cases {
            assert_eq!(
                compare(
                    Kind::File,
                    base.as_ref(),
                    Some(Hash::of(b"mine")),
                    theirs.as_ref()
                ),
                shown,
                "{case}"
            );
        }
    }

    const LATER: i64 = 60_000_000_000;

    fn file(content: &str, mtime: i64) -> Theirs {
        Theirs {
            kind: Kind::File,
            target: None,
            base: base(Some(content), 4, mtime),
        }
    }

    fn directory() -> Theirs {
        Theirs {
            kind: Kind::Dir,
            target: None,
            base: base(None, 4, 1),
        }
    }

    /// A file whose base is "base", and which holds "mine".
    fn edited() -> Node {
        let mut node = Node::new(
            Id(2),
            Kind::File,
            Place::new(Id::ROOT, "a"),
            Attrs::default(),
        );
        node.base = Some(base(Some("base"), 4, 1));
        node.cached = Some(Cached {
            seal: Stamp::default(),
            hash: Some(Hash::of(b"mine")),
            writing: false,
            mapped: false,
        });
        node
    }

    /// As `edited`, where another device has "earlier" and may send it.
    fn travelled() -> Node {
        let mut node = edited();
        node.travelled = true;
        node.superseded.push(file("earlier", 1).base.content());
        node
    }

    #[test]
    fn an_upload_replaces_only_its_base() {
        let new = Node {
            base: None,
            ..edited()
        };
        let superseded = Upload::Superseded(Box::new(file("earlier", 1).base));
        let cases = [
            (
                "unchanged there",
                edited(),
                file("base", 1),
                Upload::Replace,
            ),
            (
                "touched there",
                edited(),
                file("base", LATER),
                Upload::Replace,
            ),
            (
                "edited there",
                edited(),
                file("edit", 1),
                Upload::BothChanged,
            ),
            (
                "the same edit",
                edited(),
                file("mine", LATER),
                Upload::AlreadyThere,
            ),
            (
                "a directory now",
                edited(),
                directory(),
                Upload::BaseMissing,
            ),
            (
                "created on both sides",
                new.clone(),
                file("base", 1),
                Upload::BothChanged,
            ),
            (
                "created there as a directory",
                new,
                directory(),
                Upload::BothChanged,
            ),
            (
                "sent by another device",
                travelled(),
                file("earlier", 1),
                superseded,
            ),
            (
                "that content, but somebody's own",
                travelled(),
                file("earlier", LATER),
                Upload::BothChanged,
            ),
            (
                "perhaps sent and taken back",
                travelled(),
                file("base", LATER),
                Upload::MaybeReverted,
            ),
        ];
        for (case, node, theirs, wanted) in cases {
            assert_eq!(
                for_upload(&node, Hash::of(b"mine"), &theirs),
                wanted,
                "{case}"
            );
        }
    }

    #[test]
    fn a_removal_spares_what_somebody_else_has_changed() {
        let contested = Node {
            base: Some(Base {
                contested: true,
                ..base(Some("base"), 4, 1)
            }),
            ..edited()
        };
        let cases = [
            ("deleted there too", edited(), None, Removal::AlreadyGone),
            (
                "unchanged there",
                edited(),
                Some(file("base", 1)),
                Removal::Remove,
            ),
            (
                "written through another link",
                edited(),
                Some(file("linked", LATER)),
                Removal::Remove,
            ),
            (
                "edited there",
                edited(),
                Some(file("edit", 1)),
                Removal::Cancel,
            ),
            (
                "a directory now",
                edited(),
                Some(directory()),
                Removal::Cancel,
            ),
            (
                "their side of a conflict",
                contested,
                Some(file("base", 1)),
                Removal::OnlyIfReplaced,
            ),
            (
                "sent by another device",
                travelled(),
                Some(file("earlier", 1)),
                Removal::Remove,
            ),
            (
                "perhaps deleted and made again",
                travelled(),
                Some(file("base", LATER)),
                Removal::Cancel,
            ),
        ];
        for (case, node, theirs, wanted) in cases {
            assert_eq!(
                for_removal(&node, Some(Hash::of(b"linked")), theirs.as_ref()),
                wanted,
                "{case}"
            );
        }
    }

    #[test]
    fn a_rename_replaces_only_what_it_replaced_here() {
        let over = |content| Some(file(content, 1).node(Id(3)));
        let cases = [
            (
                "unchanged there",
                1,
                over("old"),
                file("old", 1),
                Rename::Replace,
            ),
            (
                "edited there",
                1,
                over("old"),
                file("edit", 1),
                Rename::Taken,
            ),
            ("created there", 1, None, file("old", 1), Rename::Taken),
            (
                "copied there",
                1,
                None,
                file("base", 1),
                Rename::SameContent,
            ),
            (
                "perhaps a hard link",
                1,
                over("base"),
                file("base", 1),
                Rename::SameContent,
            ),
            (
                "alike, until the source changed",
                LATER,
                over("base"),
                file("base", 1),
                Rename::Replace,
            ),
        ];
        for (case, source_mtime, over, theirs, wanted) in cases {
            let source = Stamp {
                size: 4,
                mtime: Time(source_mtime),
            };
            assert_eq!(
                for_rename(&edited(), source, over.as_ref(), &theirs),
                wanted,
                "{case}"
            );
        }
    }

    #[test]
    fn only_a_large_settled_file_is_trusted_by_its_stamp() {
        let small = base(Some("x"), 10, 1);
        let large = base(Some("x"), ALWAYS_COMPARED, 1);
        assert!(stamp_suffices(&large, large.stamp, false));
        assert!(!stamp_suffices(&large, large.stamp, true));
        assert!(!stamp_suffices(
            &Base {
                unsettled: true,
                ..large.clone()
            },
            large.stamp,
            false
        ));
        assert!(!stamp_suffices(
            &large,
            Stamp {
                mtime: Time(2),
                ..large.stamp
            },
            false
        ));
        assert!(!stamp_suffices(&small, small.stamp, false));
    }

    #[test]
    fn names_fold_by_case_form_and_final_dots() {
        assert_eq!(
            folded("Caf\u{e9}. ".as_bytes()),
            folded("cafe\u{301}".as_bytes())
        );
        assert_ne!(folded(b"a.b"), folded(b"ab"));
    }
}
