//! Contents that another version descends from although nobody gave them up: their files were only moved away.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use rusqlite::{ToSql, params};

use super::database::has_table;
use super::{Ancestry, Change, Error, History, Version};
use crate::types::{Hash, Id, Stamp, Time};

const TABLE: &str = "CREATE TABLE IF NOT EXISTS spared (
    size INTEGER, mtime INTEGER, hash BLOB, holder INTEGER, given_up INTEGER NOT NULL, PRIMARY KEY (size, hash, mtime)
) WITHOUT ROWID";
/// The coarsest step of a file system's times, in nanoseconds.
const COARSEST: i64 = 2_000_000_000;

/// A content as any device knows it. Their versions of it may have different ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Print {
    pub size: u64,
    pub hash: Option<Hash>,
    pub mtime: Time,
}

impl Print {
    pub fn new(Stamp { size, mtime }: Stamp, hash: Option<Hash>) -> Self {
        Self { size, mtime, hash }
    }

    /// Empty files are nothing to lose, and are too much alike.
    pub fn is_like(&self, other: &Self) -> bool {
        let is_same = self.hash.zip(other.hash).is_none_or(|(one, other)| one == other);
        self.size > 0 && self.size == other.size && self.mtime.rounds_to(other.mtime) && is_same
    }

    pub fn is_among(&self, prints: &BTreeSet<Self>) -> bool {
        self.near().flat_map(|near| prints.range(near)).any(|other| other.is_like(self))
    }

    /// Where the prints that are like it lie.
    pub fn near(self) -> impl Iterator<Item = RangeInclusive<Self>> {
        let at = move |hash, offset: i64| Self { hash, mtime: Time(self.mtime.0.saturating_add(offset)), ..self };
        let (least, most) = (self.hash.or(Some(Hash([0; 32]))), self.hash.or(Some(Hash([u8::MAX; 32]))));
        [(None, None), (least, most)].into_iter().map(move |(first, last)| at(first, -COARSEST)..=at(last, COARSEST))
    }
}

impl Version {
    pub fn print(&self) -> Print {
        Print { size: self.size, mtime: self.mtime, hash: self.hash }
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
struct Fate {
    /// The last node that was seen to have it here.
    holder: Option<Id>,
    /// Somebody has changed, replaced or deleted it since. The entry stays, or an old push would spare it again.
    is_given_up: bool,
}

#[derive(Default)]
pub struct Spared {
    fates: BTreeMap<Print, Fate>,
    unsaved: BTreeSet<Print>,
}

impl Spared {
    pub fn is_empty(&self) -> bool {
        self.fates.is_empty()
    }

    fn like(&self, print: Print) -> impl Iterator<Item = (&Print, &Fate)> {
        print.near().flat_map(|near| self.fates.range(near)).filter(move |(known, _)| known.is_like(&print))
    }

    /// Whether it is or was spared.
    pub fn knows(&self, print: Print) -> bool {
        self.like(print).next().is_some()
    }

    pub fn is_given_up(&self, print: Print) -> bool {
        self.knows(print) && !self.has(print)
    }

    pub fn has(&self, print: Print) -> bool {
        self.like(print).any(|(_, fate)| !fate.is_given_up)
    }

    /// A change as it goes on a carrier, with what is known of the contents that it has gone on from.
    pub fn told_by(&self, change: &Change, ancestry: &Ancestry) -> Change {
        let past = ancestry.versions().iter().skip(usize::from(change.is_alive()));
        let known = past.filter(|version| self.knows(version.print()));
        let (spared, given_up): (Vec<_>, Vec<_>) = known.partition(|version| self.has(version.print()));
        let ids = |versions: Vec<&Version>| versions.into_iter().map(|version| version.id).collect();
        Change { spared: ids(spared), given_up: ids(given_up), ..change.clone() }
    }

    pub fn holder(&self, print: Print) -> Option<Id> {
        self.like(print).find_map(|(_, fate)| fate.holder)
    }

    pub fn add(&mut self, print: Print) {
        if print.size > 0 && !self.knows(print) {
            self.fates.insert(print, Fate::default());
            self.unsaved.insert(print);
        }
    }

    pub fn give_up(&mut self, print: Print) {
        self.update(print, |fate| fate.is_given_up = true);
    }

    pub fn set_holder(&mut self, print: Print, node: Id) {
        self.update(print, |fate| fate.holder = Some(node));
    }

    fn update(&mut self, print: Print, change: impl Fn(&mut Fate)) {
        for near in print.near() {
            for (known, fate) in self.fates.range_mut(near).filter(|(known, _)| known.is_like(&print)) {
                let old = *fate;
                change(fate);
                self.unsaved.extend((*fate != old).then_some(known));
            }
        }
    }
}

impl History {
    /// All entries, or those that may be like one content.
    pub fn spared(&self, only: Option<Print>) -> Result<Spared, Error> {
        const SELECT: &str = "SELECT size, mtime, hash, holder, given_up FROM spared";
        let (size, hash) =
            (only.map(|print| print.size.cast_signed()), only.and_then(|print| print.hash).map(|it| it.0));
        let (filter, values): (_, &[&dyn ToSql]) = match (&size, &hash) {
            (Some(size), Some(hash)) => ("WHERE size = ? AND hash IN (?, x'')", &[size, hash]),
            (Some(size), None) => ("WHERE size = ?", &[size]),
            (None, _) => ("", &[]),
        };
        let entry = |row: &rusqlite::Row| {
            let (size, holder) = (row.get::<_, i64>(0)?.cast_unsigned(), row.get::<_, Option<i64>>(3)?);
            let hash = row.get_ref(2)?.as_blob()?.try_into().ok().map(Hash);
            let print = Print { size, mtime: Time(row.get(1)?), hash };
            Ok((print, Fate { holder: holder.map(|id| Id(id.cast_unsigned())), is_given_up: row.get(4)? }))
        };
        let fates = self.database.read(|db| match self.has_books() && has_table(db, "spared")? {
            true => db.prepare_cached(&format!("{SELECT} {filter}"))?.query_map(values, entry)?.collect(),
            false => Ok(BTreeMap::new()),
        })?;
        Ok(Spared { fates, unsaved: BTreeSet::new() })
    }

    pub fn save_spared(&self, spared: &mut Spared) -> Result<(), Error> {
        const SAVE: &str = "INSERT INTO spared VALUES (?, ?, ?, ?, ?)
            ON CONFLICT DO UPDATE SET holder = excluded.holder, given_up = given_up OR excluded.given_up";
        if spared.unsaved.is_empty() {
            return Ok(());
        }
        self.database.write(|db| {
            db.prepare_cached(TABLE)?.execute([])?;
            for (print, fate) in spared.unsaved.iter().filter_map(|print| spared.fates.get_key_value(print)) {
                let (size, hash) = (print.size.cast_signed(), print.hash.as_ref().map_or(&[][..], |hash| &hash.0));
                let holder = fate.holder.map(|id| id.0.cast_signed());
                db.prepare_cached(SAVE)?.execute(params![size, print.mtime.0, hash, holder, fate.is_given_up])?;
            }
            Ok(())
        })?;
        spared.unsaved.clear();
        Ok(())
    }

    /// Whether a pull began and has not ended. The tree may then have changes that are nobody's here.
    pub fn is_pulling(&self) -> Result<bool, Error> {
        self.database.read(|db| db.prepare_cached("SELECT 1 FROM state WHERE key = 'pulling' AND value")?.exists([]))
    }

    pub fn set_pulling(&self, is_pulling: bool) -> Result<(), Error> {
        self.database
            .write(|db| db.execute("INSERT OR REPLACE INTO state VALUES ('pulling', ?)", [is_pulling]).map(drop))
    }

    pub fn give_up(&self, print: Print) -> Result<(), Error> {
        let mut spared = self.spared(Some(print))?;
        spared.give_up(print);
        self.save_spared(&mut spared)
    }
}
