//! What a look at the share means for a pending change. Pure.

use std::time::Duration;

use unicode_normalization::UnicodeNormalization;

use crate::cache::{Base, Content, Node, Theirs};
use crate::types::{Hash, Kind, Name, Stamp};

/// Below this size, content is compared even when the stamp has not moved.
pub const ALWAYS_COMPARED: u64 = 1 << 20;

/// An upload's time on the share may be so far from the file's own: it is rounded, or moved on to be told from the last.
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

pub fn compare(kind: Kind, base: Option<&Base>, mine: Option<Hash>, theirs: Option<&Theirs>) -> Shown {
    let Some(theirs) = theirs else { return Shown::Nothing };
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

/// What the share shows, as a base, if another device has put it there and the node supersedes it. The same content under
/// another time is somebody's own work.
pub fn superseded(node: &Node, theirs: &Theirs) -> Option<Base> {
    let is_shown = |content: &&Content| {
        let has_its_time =
            node.kind != Kind::File || content.stamp.mtime.distance(theirs.base.stamp.mtime) < TIME_SLACK;
        theirs.kind == node.kind && content.hash == theirs.base.hash && has_its_time
    };
    node.superseded.iter().find(is_shown).map(|content| Base { version: content.version, ..theirs.base.clone() })
}

/// Whether the base's content is on the share under a new time. Another device may then have sent this very change, and
/// somebody have taken it back.
pub fn may_be_reverted(node: &Node, theirs: &Theirs) -> bool {
    let Some(base) = node.base.as_ref().filter(|_| node.travelled && node.kind == Kind::File) else { return false };
    base.stamp.mtime.distance(theirs.base.stamp.mtime) >= TIME_SLACK && superseded(node, theirs).is_none()
}

/// Whether a stamp is enough to say that a file is still `known`, just before it is replaced or removed.
pub fn stamp_suffices(known: &Base, stamp: Stamp, verify_always: bool) -> bool {
    let trusted = !verify_always && !known.unsettled && stamp.size >= ALWAYS_COMPARED;
    known.stamp == stamp && (trusted || known.hash.is_none())
}

/// The form in which names that some share takes for one name are equal: case, Unicode form, final dots and spaces.
pub fn folded(name: &[u8]) -> Name {
    let end = name.iter().rposition(|byte| !b". ".contains(byte)).map_or(0, |last| last + 1);
    match str::from_utf8(&name[..end]) {
        Ok(text) if !text.is_ascii() => text.nfd().flat_map(char::to_uppercase).collect::<String>().as_str().into(),
        _ => name[..end].to_ascii_uppercase().into(),
    }
}

pub fn folded_path(path: &std::path::Path) -> Vec<Name> {
    path.iter().map(|name| folded(name.as_encoded_bytes())).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::Place;
    use crate::types::{Id, Time};

    fn base(content: Option<&str>, size: u64, mtime: i64) -> Base {
        let (place, stamp) = (Place::new(Id::ROOT, "a"), Stamp { size, mtime: Time(mtime) });
        let hash = content.map(|text| Hash::of(text.as_bytes()));
        Base { hash, ..Base::bare(place, stamp, (0, 0, 0)) }
    }

    #[test]
    fn content_decides_and_a_stamp_only_stands_in_for_it() {
        let file = |base| Some(Theirs { kind: Kind::File, target: None, base });
        let (fetched, unfetched) = (Some(base(Some("base"), 4, 1)), Some(base(None, 4, 1)));
        let cases = [
            ("deleted there", &fetched, None, Shown::Nothing),
            ("touched only", &fetched, file(base(Some("base"), 4, 9)), Shown::Base),
            ("edited under the same stamp", &fetched, file(base(Some("edit"), 4, 1)), Shown::Theirs),
            ("the same edit", &fetched, file(base(Some("mine"), 4, 9)), Shown::Mine),
            ("never fetched, unmoved", &unfetched, file(base(None, 4, 1)), Shown::Base),
            ("never fetched, touched", &unfetched, file(base(Some("base"), 4, 9)), Shown::Theirs),
            ("both created it", &None, file(base(Some("base"), 4, 1)), Shown::Theirs),
            (
                "a directory now",
                &fetched,
                file(base(None, 4, 1)).map(|it| Theirs { kind: Kind::Dir, ..it }),
                Shown::OtherKind,
            ),
        ];
        for (case, base, theirs, shown) in cases {
            assert_eq!(compare(Kind::File, base.as_ref(), Some(Hash::of(b"mine")), theirs.as_ref()), shown, "{case}");
        }
    }

    #[test]
    fn only_a_large_settled_file_is_trusted_by_its_stamp() {
        let (small, large) = (base(Some("x"), 10, 1), base(Some("x"), ALWAYS_COMPARED, 1));
        assert!(stamp_suffices(&large, large.stamp, false));
        assert!(!stamp_suffices(&large, large.stamp, true));
        assert!(!stamp_suffices(&Base { unsettled: true, ..large.clone() }, large.stamp, false));
        assert!(!stamp_suffices(&large, Stamp { mtime: Time(2), ..large.stamp }, false));
        assert!(!stamp_suffices(&small, small.stamp, false));
    }

    #[test]
    fn names_fold_by_case_form_and_final_dots() {
        assert_eq!(folded("Caf\u{e9}. ".as_bytes()), folded("cafe\u{301}".as_bytes()));
        assert_ne!(folded(b"a.b"), folded(b"ab"));
    }
}
