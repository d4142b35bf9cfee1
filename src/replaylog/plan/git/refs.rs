//! Merging two sides' refs by value, whether each is loose or packed.

use std::collections::{BTreeMap, BTreeSet};

use super::formats::{Packed, Value};
use super::{GitPath, Side, Three};

/// As in git, a longer chain of symbolic refs leads nowhere.
const SYMBOLIC_DEPTH: usize = 5;

/// One side's refs. A loose one hides the packed one of its name.
#[derive(Clone, Debug, Default)]
pub struct Refs {
    pub loose: BTreeMap<GitPath, Value>,
    pub packed: Packed,
}

/// A ref that both sides moved. Theirs keeps the name.
#[derive(Debug, PartialEq)]
pub struct Diverged {
    pub name: GitPath,
    pub ours: Value,
    /// The new loose ref that keeps our commits. A symbolic ref has none to keep.
    pub kept_as: Option<GitPath>,
}

#[derive(Debug, Default)]
pub struct Merged {
    pub refs: Refs,
    pub diverged: Vec<Diverged>,
}

impl Refs {
    pub fn value(&self, name: &[u8]) -> Option<Value> {
        let packed = || Some(Value::Object(self.packed.refs.get(name)?.id.clone()));
        self.loose.get(name).cloned().or_else(packed)
    }

    /// The value at the end of any symbolic refs.
    pub fn resolve(&self, name: &[u8]) -> Option<Value> {
        let mut value = self.value(name)?;
        for _ in 0..SYMBOLIC_DEPTH {
            let Value::Symbolic(target) = value else {
                return Some(value);
            };
            value = self.value(&target)?;
        }
        None
    }

    fn names(&self) -> impl Iterator<Item = &GitPath> {
        self.loose.keys().chain(self.packed.refs.keys())
    }
}

impl Three<Refs> {
    fn names(&self) -> BTreeSet<&GitPath> {
        self.all().into_iter().flat_map(Refs::names).collect()
    }

    fn values(&self, name: &[u8]) -> Three<Option<Value>> {
        self.each(|refs| refs.value(name))
    }

    /// Whether somebody else has made, moved or deleted a ref.
    pub fn have_news(&self) -> bool {
        self.names().iter().any(|name| self.values(name).is_news())
    }

    /// Whether this device has made or moved a ref, which may name any object that is here.
    pub fn have_moved_here(&self) -> bool {
        self.ours
            .names()
            .any(|name| self.ours.value(name) != self.base.value(name))
    }

    /// In bytes: 20 with SHA-1, and 32 with SHA-256.
    pub fn id_length(&self) -> usize {
        let length = |refs: &Refs| {
            refs.names().find_map(|name| match refs.value(name)? {
                Value::Object(id) => Some(id.len() / 2),
                _ => None,
            })
        };
        self.all().into_iter().find_map(length).unwrap_or(20)
    }
}

/// `mark` is `-DEVICE-DATE`.
pub fn merge(all: &Three<Refs>, mark: &str) -> Merged {
    let mut merged = Merged::default();
    let mut losers = Vec::new();
    for name in all.names() {
        let (side, is_ours_displaced) = decide(all, name);
        take(all, name, side, &mut merged.refs);
        if is_ours_displaced {
            losers.push((name, stem_for(name)));
        }
    }
    for name in all.ours.names().collect::<BTreeSet<_>>() {
        if all.theirs.value(name).is_none()
            && merged.refs.value(name).is_some()
            && let Some(stem) = clash(name, &merged.refs, &all.theirs)
        {
            merged.refs.loose.remove(name);
            merged.refs.packed.refs.remove(name);
            losers.push((name, stem));
        }
    }
    for (name, stem) in losers {
        let Some(ours) = all.ours.value(name) else {
            continue;
        };
        let mut kept_as = None;
        if matches!(ours, Value::Object(_)) {
            let free = free_name(all, &merged.refs, &stem, mark, &ours);
            merged.refs.loose.insert(free.clone(), ours.clone());
            kept_as = Some(free);
        }
        merged.diverged.push(Diverged {
            name: name.clone(),
            ours,
            kept_as,
        });
    }
    merged.refs.packed.may_lack_peeled =
        all.ours.packed.may_lack_peeled || all.theirs.packed.may_lack_peeled;
    merged
}

/// Whose ref stays under this name, and whether that displaces a value that was set here.
fn decide(all: &Three<Refs>, name: &[u8]) -> (Side, bool) {
    let values = all.values(name);
    let loose = all.each(|refs| refs.loose.get(name));
    let packed = all.each(|refs| refs.packed.refs.get(name));
    if values.ours == values.theirs {
        let is_as_it_was = loose.theirs == loose.base && packed.theirs == packed.base;
        let side = if is_as_it_was {
            Side::Ours
        } else {
            Side::Theirs
        };
        return (side, false);
    }
    if values.ours == values.base {
        return (Side::Theirs, false);
    }
    // A loose ref that they wrote would hide our packed one, whatever it says.
    let hides_ours = loose.ours.is_none() && loose.theirs.is_some() && loose.theirs != loose.base;
    let have_they_moved_it = values.theirs.is_some() && values.theirs != values.base;
    if have_they_moved_it || hides_ours {
        (Side::Theirs, true)
    } else {
        (Side::Ours, false)
    }
}

fn take(all: &Three<Refs>, name: &GitPath, side: Side, into: &mut Refs) {
    let from = match side {
        Side::Ours => &all.ours,
        Side::Theirs => &all.theirs,
    };
    let packed = all.each(|refs| refs.packed.refs.get(name));
    let mut entry = from.packed.refs.get(name);
    if let Some(loose) = from.loose.get(name) {
        into.loose.insert(name.clone(), loose.clone());
        // It is hidden, so it is no reason to rewrite their `packed-refs`.
        if packed.theirs != packed.base {
            entry = packed.theirs;
        }
    }
    if let Some(entry) = entry {
        into.packed.refs.insert(name.clone(), entry.clone());
    }
}

/// A commit that a `HEAD` held with no branch gets one.
fn stem_for(name: &[u8]) -> GitPath {
    if name.starts_with(b"refs/") {
        name.into()
    } else {
        b"refs/heads/detached".into()
    }
}

/// Git cannot have both `a` and `a/b`. If our ref meets one of theirs in that way, returns a stem
/// that does not.
fn clash(name: &[u8], merged: &Refs, theirs: &Refs) -> Option<GitPath> {
    let stays = |other: &[u8]| theirs.value(other).is_some() && merged.value(other).is_some();
    let below = [name, b"/"].concat();
    let loose = theirs.loose.range(below.clone()..).map(|(it, _)| it);
    let packed = theirs.packed.refs.range(below.clone()..).map(|(it, _)| it);
    let is_below = |other: &&GitPath| other.starts_with(&below);
    let mut inside = loose
        .take_while(is_below)
        .chain(packed.take_while(is_below));
    if inside.any(|other| stays(other)) {
        return Some(name.into());
    }
    let end = (0..name.len()).find(|end| name[*end] == b'/' && stays(&name[..*end]))?;
    let flattened = name[end..]
        .iter()
        .map(|byte| if *byte == b'/' { b'-' } else { *byte });
    Some(name[..end].iter().copied().chain(flattened).collect())
}

/// A name that already has this value will do: it was made by a merge that was cut short.
fn free_name(all: &Three<Refs>, merged: &Refs, stem: &[u8], mark: &str, ours: &Value) -> GitPath {
    let is_free = |name: &GitPath| {
        let mut sides = all.all().into_iter().chain([merged]);
        sides.all(|refs| refs.value(name).is_none_or(|value| value == *ours))
    };
    let candidate = |number| marked(stem, mark, number);
    (1..u32::MAX)
        .map(candidate)
        .find(is_free)
        .unwrap_or_else(|| candidate(0))
}

/// `STEM-DEVICE-DATE`, numbered from the second on, and short enough for git to lock.
pub fn marked(stem: &[u8], mark: &str, number: u32) -> GitPath {
    const LONGEST: usize = 250;
    let mark = match number {
        1 => mark.to_owned(),
        _ => format!("{mark}-{number}"),
    };
    let last = stem.iter().rposition(|byte| *byte == b'/');
    let start = last.map_or(0, |slash| slash + 1);
    let mut end = stem.len().min(start + LONGEST - mark.len());
    while end > start && stem.get(end).is_some_and(|byte| byte & 0xc0 == 0x80) {
        end -= 1;
    }
    [&stem[..end], mark.as_bytes()].concat()
}

/// `-DEVICE-DATE`, with only what a ref's name and a shell both take as it is.
pub fn mark(device: &str, date: &str) -> String {
    let is_odd = |letter: char| !letter.is_ascii_alphanumeric() && letter != '_';
    let device: String = device.replace(is_odd, "-").chars().take(32).collect();
    format!("-{device}-{date}")
}
