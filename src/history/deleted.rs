//! What was deleted, and what the share has lost or turned back.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::time::Duration;

use rusqlite::{Connection, OptionalExtension, params};
use rustc_hash::{FxHashMap, FxHashSet};

use super::timeline::{END_OF_TIME, Place};
use super::{Entry, Error, History, Origin, Version, database};
use crate::types::{Id, Time};

/// Deletions below a deleted directory that follow each other this closely were one act.
const ONE_ACT: Duration = Duration::from_secs(1);
/// A share may round a time down by this much.
const ROUNDING: Duration = Duration::from_secs(2);

const LOSSES: &str = "
    CREATE TABLE losses (node INTEGER, went_back INTEGER, time INTEGER NOT NULL, PRIMARY KEY (node, went_back)) WITHOUT ROWID;
    CREATE INDEX losses_by_time ON losses (time);
    CREATE TRIGGER losses_follow_places AFTER DELETE ON places
    WHEN NOT EXISTS (SELECT 1 FROM places WHERE node = old.node)
    BEGIN DELETE FROM losses WHERE node = old.node; END;";

/// One name that is gone, as it last was.
#[derive(Clone, Debug)]
pub struct Gone {
    pub path: PathBuf,
    pub time: Time,
    pub entry: Entry,
    pub version: Option<Version>,
}

/// A file, or a directory with all that was deleted along with it.
#[derive(Clone, Debug)]
pub struct Deletion {
    pub top: Gone,
    pub is_by_share: bool,
    /// Newest first.
    pub below: Vec<Gone>,
}

/// Something that the share has removed, or replaced with an older one.
pub struct Loss {
    pub path: PathBuf,
    pub time: Time,
    pub went_back: bool,
    pub is_file: bool,
}

/// Whether the share's new version is older than the one that it follows.
pub(super) fn goes_back(db: &Connection, version: &Version) -> rusqlite::Result<bool> {
    let (Origin::Share, [parent]) = (version.origin, &version.parents[..]) else {
        return Ok(false);
    };
    let before = db
        .prepare_cached("SELECT mtime FROM versions WHERE id = ?")?
        .query_row([parent.0], |row| row.get(0).map(Time))
        .optional()?;
    Ok(before
        .is_some_and(|before| version.mtime < before && version.mtime.distance(before) > ROUNDING))
}

impl History {
    pub(super) fn note_loss(
        &self,
        db: &Connection,
        node: Id,
        went_back: bool,
        time: Time,
    ) -> rusqlite::Result<()> {
        if !database::has_table(db, "losses")? {
            db.execute_batch(LOSSES)?;
        }
        db.prepare_cached("INSERT OR REPLACE INTO losses VALUES (?, ?, ?)")?
            .execute(params![node.0.cast_signed(), went_back, time.0])?;
        self.has_new_losses.store(true, Ordering::Release);
        Ok(())
    }

    /// What was deleted at or below `path`, and whose name is still free. Newest first.
    pub fn deletions(&self, path: &Path) -> Result<Vec<Deletion>, Error> {
        let by_share = self.read_if_table("losses", |db| {
            let mut select = db.prepare_cached("SELECT node FROM losses WHERE NOT went_back")?;
            let nodes =
                select.query_map([], |row| Ok(Id(row.get::<_, i64>(0)?.cast_unsigned())))?;
            nodes.collect::<Result<FxHashSet<Id>, _>>()
        })?;
        let mut gone = Vec::new();
        for (path, (node, time)) in self.last_deleted(path)? {
            if self.at(&path, END_OF_TIME)?.is_none() {
                gone.extend(self.as_it_last_was(path, node, time)?);
            }
        }
        Ok(into_acts(gone, &by_share.unwrap_or_default()))
    }

    /// For each path at or below `top`, the last node that ended there, and when.
    fn last_deleted(&self, top: &Path) -> Result<BTreeMap<PathBuf, (Id, Time)>, Error> {
        let mut dirs: FxHashMap<Id, Option<PathBuf>> = FxHashMap::default();
        let mut last = BTreeMap::new();
        for place in self.database.read(Place::all_final)? {
            let dir = match dirs.get(&place.parent) {
                Some(dir) => dir.clone(),
                None => self.last_path(place.parent)?,
            };
            if let (Some(dir), Some(until)) = (&dir, place.until) {
                let path = dir.join(place.name.as_path());
                if path.starts_with(top) {
                    last.insert(path, (place.node, until));
                }
            }
            dirs.insert(place.parent, dir);
        }
        Ok(last)
    }

    fn as_it_last_was(&self, path: PathBuf, node: Id, time: Time) -> Result<Option<Gone>, Error> {
        let entry = self.database.read(|db| {
            let place = Place::last_of(db, node)?;
            place
                .map(|place| place.entry_at(db, END_OF_TIME))
                .transpose()
        })?;
        let Some(entry) = entry else { return Ok(None) };
        let version = match entry.look.version {
            Some(id) => self.version(id)?,
            None => None,
        };
        Ok(Some(Gone {
            path,
            time,
            entry,
            version,
        }))
    }

    /// Whether the share has lost anything since this was last asked.
    pub fn take_news_of_losses(&self) -> bool {
        self.has_new_losses.swap(false, Ordering::AcqRel)
    }

    /// The newest run of losses after `since` in which each came within `gap` of the last.
    /// Newest first.
    pub fn last_losses(&self, since: Time, gap: Duration) -> Result<Vec<Loss>, Error> {
        let rows = self.read_if_table("losses", |db| {
            let mut select = db.prepare_cached(
                "SELECT node, went_back, time FROM losses WHERE time > ? ORDER BY time DESC",
            )?;
            let mut rows = select.query([since.0])?;
            let mut run: Vec<(Id, bool, Time)> = Vec::new();
            while let Some(row) = rows.next()? {
                let time = Time(row.get(2)?);
                if run
                    .last()
                    .is_some_and(|(.., later)| later.distance(time) > gap)
                {
                    break;
                }
                run.push((Id(row.get::<_, i64>(0)?.cast_unsigned()), row.get(1)?, time));
            }
            Ok(run)
        })?;
        let mut losses = Vec::new();
        for (node, went_back, time) in rows.unwrap_or_default() {
            let Some(path) = self.last_path(node)? else {
                continue;
            };
            let last = self.as_it_last_was(path.clone(), node, time)?;
            let is_file = last.is_some_and(|last| last.version.is_some());
            if went_back || self.at(&path, END_OF_TIME)?.is_none() {
                losses.push(Loss {
                    path,
                    time,
                    went_back,
                    is_file,
                });
            }
        }
        Ok(losses)
    }
}

/// Puts what was deleted along with a directory under that directory.
fn into_acts(mut gone: Vec<Gone>, by_share: &FxHashSet<Id>) -> Vec<Deletion> {
    gone.sort_by(|one, other| {
        other
            .time
            .cmp(&one.time)
            .then_with(|| one.path.cmp(&other.path))
    });
    let mut acts: Vec<Deletion> = Vec::new();
    let mut act_of: FxHashMap<PathBuf, usize> = FxHashMap::default();
    for gone in gone {
        let of_parent = gone.path.parent().and_then(|dir| act_of.get(dir)).copied();
        let is_part = |index: &usize| acts[*index].began().distance(gone.time) <= ONE_ACT;
        if let Some(index) = of_parent.filter(is_part) {
            act_of.insert(gone.path.clone(), index);
            acts[index].below.push(gone);
        } else {
            act_of.insert(gone.path.clone(), acts.len());
            acts.push(Deletion {
                is_by_share: by_share.contains(&gone.entry.node),
                top: gone,
                below: Vec::new(),
            });
        }
    }
    acts
}

impl Deletion {
    pub fn began(&self) -> Time {
        self.below.last().unwrap_or(&self.top).time
    }

    /// Each directory comes before what it held.
    pub fn names(&self) -> impl Iterator<Item = &Gone> {
        [&self.top].into_iter().chain(&self.below)
    }
}
