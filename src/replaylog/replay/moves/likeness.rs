//! Whether something new on the share is something that has gone, by names and stamps. Pure.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use crate::remote::Stat;
use crate::types::{Kind, Name, Stamp};

pub type Listing = BTreeMap<Name, Stat>;

/// How many of a directory's known entries another directory has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Overlap {
    pub with_stamp: usize,
    pub by_name: usize,
}

/// `None` if too little of the one is in the other. `is_whole` says that all its entries are known.
pub fn overlap(known: &[(&Name, Kind, Stamp)], is_whole: bool, new: &Listing) -> Option<Overlap> {
    let mut overlap = Overlap::default();
    for (name, kind, stamp) in known {
        if let Some(stat) = new.get(*name).filter(|stat| stat.kind == *kind) {
            overlap.by_name += 1;
            overlap.with_stamp += usize::from(stat.stamp == *stamp);
        }
    }
    let has_most_of_it = 2 * overlap.by_name >= known.len();
    // Otherwise its entries were put among others.
    let is_much_of_it = !is_whole || 4 * overlap.by_name >= new.len();
    (has_most_of_it && is_much_of_it).then_some(overlap)
}

/// Whether a name is another with something added, as a backup's is.
pub fn is_named_after(new: &[u8], old: &[u8]) -> bool {
    new != old && (new.starts_with(old) || new.strip_prefix(b".").unwrap_or(new).starts_with(old))
}

/// A lost node, by its index, and where it may be.
#[derive(Clone, Debug, PartialEq)]
pub struct Pair {
    pub lost: usize,
    pub path: PathBuf,
    /// The greater, the likelier.
    rank: (Overlap, bool, bool),
}

impl Pair {
    pub fn new(lost: usize, old_name: &[u8], path: &Path, overlap: Overlap) -> Self {
        let name = path.file_name().unwrap_or_default().as_encoded_bytes();
        Self {
            lost,
            path: path.into(),
            rank: (overlap, name == old_name, !is_named_after(name, old_name)),
        }
    }
}

/// The pairs that are better than every other with the same node or the same path.
pub fn unrivalled(pairs: &[Pair]) -> Vec<Pair> {
    let by_lost = sole_best(pairs, |pair| pair.lost);
    let by_path = sole_best(pairs, |pair| &pair.path);
    let wins =
        |pair: &&Pair| by_lost[&pair.lost] == Some(*pair) && by_path[&&pair.path] == Some(*pair);
    pairs.iter().filter(wins).cloned().collect()
}

/// Whether the pair's node fits no other path, apart from those that other nodes have won.
pub fn is_only_fit(pair: &Pair, pairs: &[Pair], winners: &[Pair]) -> bool {
    let is_won = |path: &Path| winners.iter().any(|winner| winner.path == path);
    let mut own = pairs.iter().filter(|other| other.lost == pair.lost);
    own.all(|other| is_won(&other.path))
}

fn sole_best<'a, K: Ord>(
    pairs: &'a [Pair],
    key: impl Fn(&'a Pair) -> K,
) -> BTreeMap<K, Option<&'a Pair>> {
    let mut groups: BTreeMap<K, Vec<&Pair>> = BTreeMap::new();
    for pair in pairs {
        groups.entry(key(pair)).or_default().push(pair);
    }
    let best = |mut group: Vec<&'a Pair>| {
        group.sort_by_key(|pair| pair.rank);
        let best = group.pop()?;
        let is_tied = group.last().is_some_and(|next| next.rank == best.rank);
        (!is_tied).then_some(best)
    };
    groups
        .into_iter()
        .map(|(key, group)| (key, best(group)))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stamp(size: u64) -> Stamp {
        Stamp {
            size,
            ..Stamp::default()
        }
    }

    /// One letter a file. A capital is the same name with another stamp.
    fn listing(letters: &str) -> Listing {
        let entry = |letter: char| {
            let stat = Stat {
                kind: Kind::File,
                stamp: stamp(u64::from(letter.is_uppercase())),
                mode: 0,
                uid: 0,
                gid: 0,
                links: 1,
                target: None,
                granted: 0,
                unreadable: false,
            };
            (letter.to_lowercase().to_string().as_str().into(), stat)
        };
        letters.chars().map(entry).collect()
    }

    #[test]
    fn a_directory_is_known_by_most_of_its_entries() {
        let cases = [
            ("the same", "ab", true, "ab", Some((2, 2))),
            ("edited and added to", "ab", true, "aBcd", Some((1, 2))),
            ("half is left", "abcd", true, "ab", Some((2, 2))),
            ("one file of several", "abc", true, "a", None),
            ("emptied into a large one", "a", true, "abcde", None),
            ("known only in part", "a", false, "abcde", Some((1, 1))),
            ("both empty", "", true, "", Some((0, 0))),
            ("empty, and the other is not", "", true, "a", None),
        ];
        for (case, old, is_whole, new, wanted) in cases {
            let old = listing(old);
            let known: Vec<_> = old
                .iter()
                .map(|(name, it)| (name, it.kind, it.stamp))
                .collect();
            let found = overlap(&known, is_whole, &listing(new));
            assert_eq!(
                found.map(|it| (it.with_stamp, it.by_name)),
                wanted,
                "{case}"
            );
        }
    }

    #[test]
    fn a_tie_is_no_answer() {
        type Case<'a> = (&'a str, &'a [(&'a str, &'a str)], &'a [&'a str]);
        let cases: [Case; 6] = [
            ("one of each", &[("a", "b")], &["b"]),
            ("two places", &[("a", "b"), ("a", "c")], &[]),
            ("two origins", &[("a", "c"), ("b", "c")], &[]),
            ("its own name", &[("a", "d/a"), ("a", "d/b")], &["d/a"]),
            ("beside a backup", &[("a", "a.bak"), ("a", "b")], &["b"]),
            ("named by one", &[("a", "d/a"), ("b", "d/a")], &["d/a"]),
        ];
        for (case, pairs, wanted) in cases {
            let pair = |(old, path): &(&str, &str)| {
                let old = old.as_bytes();
                Pair::new(old[0].into(), old, Path::new(path), Overlap::default())
            };
            let pairs: Vec<_> = pairs.iter().map(pair).collect();
            let found: Vec<_> = unrivalled(&pairs).into_iter().map(|it| it.path).collect();
            assert_eq!(
                found,
                Vec::from_iter(wanted.iter().map(PathBuf::from)),
                "{case}"
            );
        }
    }
}
