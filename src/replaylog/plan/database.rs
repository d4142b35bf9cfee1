//! A database and its journals, which are only of use together and so never come from different
//! sides.

use std::io;

use crate::cache::{Node, Place, Tree};
use crate::replaylog::store::state::State;
use crate::types::{Id, Kind};

pub const JOURNALS: [&str; 3] = ["-wal", "-journal", "-shm"];

/// The name of the database, if this is a journal's name.
pub fn stem(name: &[u8]) -> Option<&[u8]> {
    JOURNALS
        .iter()
        .find_map(|suffix| name.strip_suffix(suffix.as_bytes()))
        .filter(|stem| !stem.is_empty())
}

pub fn journals(main: &Place) -> impl Iterator<Item = Place> {
    JOURNALS
        .iter()
        .map(|suffix| main.sibling([&*main.name, suffix.as_bytes()].concat()))
}

/// The database that a file at this place would be a journal of.
pub fn of_journal<'a>(tree: &'a Tree, place: &Place) -> Option<&'a Node> {
    tree.child(place.parent, stem(&place.name)?)
        .filter(|main| main.kind == Kind::File)
}

/// Whether a journal can hold anything that its database lacks. Readers alone make an index and an
/// empty journal.
pub fn matters(place: &Place, size: u64) -> bool {
    size > 0 && !place.name.ends_with(b"-shm")
}

/// The file that stands for a journal here: the one shown, or else its tombstone.
pub fn member<'a>(tree: &'a Tree, place: &Place) -> Option<&'a Node> {
    tree.shown_or_deleted(place)
        .filter(|node| node.kind == Kind::File)
}

/// The files that are shown of a database and its journals, given the place of any. Empty if there
/// is no journal.
pub fn group<'a>(tree: &'a Tree, place: &Place) -> Vec<&'a Node> {
    let main = stem(&place.name).map_or_else(|| place.clone(), |stem| place.sibling(stem));
    let mut found: Vec<&Node> = journals(&main).filter_map(|at| tree.at(&at)).collect();
    let has_journal = !found.is_empty() || main != *place;
    if has_journal && let Some(database) = tree.at(&main) {
        found.push(database);
    }
    found.retain(|node| node.kind == Kind::File);
    found
}

impl State {
    /// Says whether a change that the share shows at `place` may be taken in, and clears the way
    /// for it.
    ///
    /// While a database or a journal has unsent work, none of them changes here. Otherwise the
    /// others leave the cache, to be fetched again as they now are. A repository's refs wait
    /// likewise.
    pub fn admit_database_change(&mut self, place: &Place, size: u64) -> io::Result<bool> {
        let is_cached = self.tree().at(place).is_some_and(|it| it.cached.is_some());
        if is_cached && self.tree().awaits_repository(place) {
            return Ok(false);
        }
        let main = of_journal(self.tree(), place)
            .and_then(|main| main.place.clone())
            .unwrap_or_else(|| place.clone());
        let places = journals(&main)
            .chain([main.clone()])
            .filter(|other| other != place);
        let others: Vec<&Node> = places
            .filter_map(|other| member(self.tree(), &other))
            .collect();
        if others
            .iter()
            .any(|node| node.is_pending() || self.open_files.has_writers(node.ino))
        {
            return Ok(false);
        }
        if main == *place || matters(place, size) {
            let cached: Vec<Id> = others
                .iter()
                .filter(|node| node.cached.is_some() && !node.local)
                .map(|it| it.id)
                .collect();
            for id in cached {
                self.evict(self.node(id)?, true)?;
                self.listings.outdate(id);
            }
        }
        Ok(true)
    }
}

pub fn has_database_extension(place: &Place) -> bool {
    place.name.as_path().extension().is_some_and(|found| {
        ["db", "sqlite", "sqlite3"]
            .iter()
            .any(|known| found == *known)
    })
}
