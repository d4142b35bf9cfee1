//! Finding what was lost in the listings of a search: first directories, then single files.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::likeness::{self, Overlap, Pair};
use super::losses::{Losses, Lost};
use super::sample::{Spots, WHOLE};
use super::search::{Search, Standing};
use crate::replaylog::plan::verdict::ALWAYS_COMPARED;
use crate::replaylog::replay::observe::Lister;
use crate::replaylog::replay::steps::Fault;
use crate::types::{Hash, Kind, Name, Stamp, Time};

/// What more nodes than this have in common says nothing about any of them.
const MOST_ALIKE: usize = 32;
/// Files that are sampled to confirm a directory.
const SMALL_SAMPLES: usize = 12;
const LARGE_SAMPLES: usize = 2;

type Key = (u64, Time);

fn key(stamp: Stamp) -> Key {
    (stamp.size, stamp.mtime)
}

pub struct Recogniser<'a> {
    lister: &'a Lister,
    losses: &'a Losses,
    /// The entries of lost directories.
    entries: BTreeMap<(&'a Name, Key), Vec<usize>>,
    dirs: BTreeMap<Time, Vec<usize>>,
    files: BTreeMap<Key, Vec<usize>>,
    /// What has been found, with all below it.
    settled: BTreeSet<usize>,
    samples_here: BTreeMap<usize, Option<Hash>>,
    samples_there: BTreeMap<(PathBuf, Key, Spots), Option<Hash>>,
}

impl<'a> Recogniser<'a> {
    pub fn new(lister: &'a Lister, losses: &'a Losses) -> Self {
        let mut this = Self {
            lister,
            losses,
            entries: BTreeMap::new(),
            dirs: BTreeMap::new(),
            files: BTreeMap::new(),
            settled: BTreeSet::new(),
            samples_here: BTreeMap::new(),
            samples_there: BTreeMap::new(),
        };
        for (index, lost) in losses.all.iter().enumerate() {
            if lost.parent.is_some() {
                let entry = (&lost.place.name, key(lost.stamp));
                this.entries.entry(entry).or_default().push(index);
            }
            if lost.kind == Kind::Dir {
                this.dirs.entry(lost.stamp.mtime).or_default().push(index);
            } else if lost.is_free {
                this.files.entry(key(lost.stamp)).or_default().push(index);
            }
        }
        this.entries.retain(|_, alike| alike.len() <= MOST_ALIKE);
        this.dirs.retain(|_, alike| alike.len() <= MOST_ALIKE);
        this
    }

    pub fn settle(&mut self, index: usize) {
        self.settled.insert(index);
    }

    pub fn is_settled(&self, index: usize) -> bool {
        let mut lineage = self.losses.lineage(index);
        lineage.any(|above| self.settled.contains(&above))
    }

    pub fn is_done(&self) -> bool {
        let is_sought = |lost: &Lost| lost.parent.is_none() && lost.is_free;
        let mut all = self.losses.all.iter().enumerate();
        all.all(|(index, lost)| !is_sought(lost) || self.settled.contains(&index))
    }

    /// The lost directories that these listings show, outermost first.
    pub fn dirs_in(&mut self, search: &mut Search, round: &[PathBuf]) -> Result<Vec<Pair>, Fault> {
        let mut suggested = BTreeSet::new();
        for dir in round {
            self.suggest_by_entries(search, dir, &mut suggested);
            self.suggest_by_time(search, dir, &mut suggested)?;
        }
        let mut pairs = Vec::new();
        for (index, path) in suggested {
            if !self.is_settled(index)
                && let Some(overlap) = self.overlap(search, index, &path)
                && search.is_newcomer(&path)?
                && self.has_same_files(index, &path)?
            {
                let name = &self.losses.all[index].place.name;
                pairs.push(Pair::new(index, name, &path, overlap));
            }
        }
        let winners = likeness::unrivalled(&pairs);
        if !self.losses.has_work {
            return Ok(winners);
        }
        // A backup fits better than the original, in which work has gone on.
        let (sure, doubtful): (Vec<Pair>, Vec<Pair>) = winners
            .iter()
            .cloned()
            .partition(|pair| likeness::is_only_fit(pair, &pairs, &winners));
        self.settled.extend(doubtful.iter().map(|pair| pair.lost));
        Ok(sure)
    }

    /// An entry with a known name and stamp speaks for its directory, and for those above it as far
    /// as their names agree.
    fn suggest_by_entries(&self, search: &Search, dir: &Path, to: &mut BTreeSet<(usize, PathBuf)>) {
        for (name, stat) in search.listing(dir).unwrap_or_default().iter() {
            let alike = self.entries.get(&(name, key(stat.stamp)));
            for entry in alike.into_iter().flatten() {
                for (index, path) in self.losses.lineage(*entry).skip(1).zip(dir.ancestors()) {
                    let name = self.losses.all[index].place.name.as_path();
                    let is_news = to.insert((index, path.into()));
                    if !is_news || path.file_name() != Some(name.as_os_str()) {
                        break;
                    }
                }
            }
        }
    }

    /// A directory's own time says little, so it must be surely new, and lack none of the names.
    fn suggest_by_time(
        &self,
        search: &Search,
        dir: &Path,
        to: &mut BTreeSet<(usize, PathBuf)>,
    ) -> Result<(), Fault> {
        let alike = search
            .stat(dir)
            .and_then(|it| self.dirs.get(&it.stamp.mtime));
        let Some(alike) = alike else { return Ok(()) };
        let is_new = search.standing(dir)? == Standing::New;
        for index in alike {
            let lost = &self.losses.all[*index];
            let has_its_name = dir.file_name() == Some(lost.place.name.as_path().as_os_str());
            let overlap = self.overlap(search, *index, dir);
            let has_all = overlap.is_some_and(|overlap| overlap.by_name == lost.entries.len());
            if has_all && (has_its_name || (is_new && lost.parent.is_none())) {
                to.insert((*index, dir.into()));
            }
        }
        Ok(())
    }

    fn overlap(&self, search: &Search, index: usize, path: &Path) -> Option<Overlap> {
        let dir = &self.losses.all[index];
        let entries = dir.entries.iter().map(|entry| &self.losses.all[*entry]);
        let known: Vec<_> = entries
            .map(|lost| (&lost.place.name, lost.kind, lost.stamp))
            .collect();
        likeness::overlap(&known, dir.is_listed, &*search.listing(path)?)
    }

    /// Samples a few of a directory's files, and every one that a step would replace or remove by
    /// its stamp alone.
    fn has_same_files(&mut self, top: usize, path: &Path) -> Result<bool, Fault> {
        let losses = self.losses;
        let mut small_left = SMALL_SAMPLES;
        let mut large_left = LARGE_SAMPLES;
        let mut dirs = vec![(top, path.to_owned())];
        while let Some((dir, path)) = dirs.pop() {
            for index in &losses.all[dir].entries {
                let lost = &losses.all[*index];
                let path = || path.join(lost.place.name.as_path());
                if lost.kind == Kind::Dir {
                    dirs.push((*index, path()));
                }
                let left = match lost.stamp.size {
                    ..=WHOLE => &mut small_left,
                    _ => &mut large_left,
                };
                let is_at_risk = lost.is_pending && lost.stamp.size >= ALWAYS_COMPARED;
                if lost.kind != Kind::File || (*left == 0 && !is_at_risk) {
                    continue;
                }
                let Some(here) = self.sample_here(*index) else {
                    continue;
                };
                *left = left.saturating_sub(1);
                let there = self.sample_there(&path(), lost.stamp, Spots::of(lost))?;
                if there.is_some_and(|there| there != here) {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    /// The lost files that these listings show.
    pub fn files_in(&mut self, search: &mut Search, round: &[PathBuf]) -> Result<Vec<Pair>, Fault> {
        let mut sought: BTreeMap<Key, Vec<usize>> = BTreeMap::new();
        let mut surely_new = BTreeSet::new();
        let mut found: BTreeMap<Key, Vec<PathBuf>> = BTreeMap::new();
        for dir in round {
            for (name, stat) in search.listing(dir).unwrap_or_default().iter() {
                let key = key(stat.stamp);
                let Some(alike) = self.files.get(&key).filter(|_| stat.kind == Kind::File) else {
                    continue;
                };
                let unsettled = alike.iter().copied().filter(|it| !self.is_settled(*it));
                let is_sought = !sought
                    .entry(key)
                    .or_insert_with(|| unsettled.collect())
                    .is_empty();
                let path = dir.join(name.as_path());
                if is_sought && search.is_newcomer(&path)? {
                    if search.standing(&path)? == Standing::New {
                        surely_new.insert(path.clone());
                    }
                    found.entry(key).or_default().push(path);
                }
            }
        }
        let mut pairs = Vec::new();
        for (key, paths) in found {
            pairs.extend(self.pair_files(&sought[&key], paths)?);
        }
        // A stamp alone is not enough for a file that may have been there all along.
        pairs.retain(|pair| {
            self.sample_here(pair.lost).is_some() || surely_new.contains(&pair.path)
        });
        Ok(likeness::unrivalled(&pairs))
    }

    /// All of these have one stamp. Each is sampled once, so the cost is their sum.
    fn pair_files(&mut self, sought: &[usize], paths: Vec<PathBuf>) -> Result<Vec<Pair>, Fault> {
        let losses = self.losses;
        let mut by_name: BTreeMap<Name, Vec<&PathBuf>> = BTreeMap::new();
        for path in &paths {
            let name = path.file_name().unwrap_or_default();
            by_name.entry(name.into()).or_default().push(path);
        }
        let may_sample_all = paths.len() <= MOST_ALIKE + sought.len();
        let mut by_sample: BTreeMap<Spots, BTreeMap<Hash, Vec<&PathBuf>>> = BTreeMap::new();
        let mut pairs = Vec::new();
        for index in sought {
            let lost = &losses.all[*index];
            let spots = Spots::of(lost);
            let namesakes = by_name.get(&lost.place.name).map_or(&[][..], Vec::as_slice);
            let alike = match self.sample_here(*index) {
                // Nothing of it is here, so nothing wrong can be served.
                None if lost.first_range.is_some() => Vec::new(),
                None if sought.len() == 1 && paths.len() == 1 => paths.iter().collect(),
                None => namesakes.iter().copied().take(2).collect(),
                Some(here) if may_sample_all => {
                    if !by_sample.contains_key(&spots) {
                        let sampled = self.by_sample(paths.iter(), lost)?;
                        by_sample.insert(spots.clone(), sampled);
                    }
                    let same = by_sample[&spots].get(&here);
                    same.filter(|same| same.len() <= MOST_ALIKE)
                        .cloned()
                        .unwrap_or_default()
                }
                Some(here) => {
                    let few = namesakes.iter().copied().take(MOST_ALIKE);
                    self.by_sample(few, lost)?.remove(&here).unwrap_or_default()
                }
            };
            for path in alike {
                pairs.push(Pair::new(
                    *index,
                    &lost.place.name,
                    path,
                    Overlap::default(),
                ));
            }
        }
        Ok(pairs)
    }

    fn by_sample<'p>(
        &mut self,
        paths: impl Iterator<Item = &'p PathBuf>,
        like: &Lost,
    ) -> Result<BTreeMap<Hash, Vec<&'p PathBuf>>, Fault> {
        let mut sampled: BTreeMap<Hash, Vec<&PathBuf>> = BTreeMap::new();
        for path in paths {
            if let Some(sample) = self.sample_there(path, like.stamp, Spots::of(like))? {
                sampled.entry(sample).or_default().push(path);
            }
        }
        Ok(sampled)
    }

    fn sample_here(&mut self, index: usize) -> Option<Hash> {
        let take = || self.lister.sample_here(&self.losses.all[index]);
        *self.samples_here.entry(index).or_insert_with(take)
    }

    fn sample_there(
        &mut self,
        path: &Path,
        stamp: Stamp,
        spots: Spots,
    ) -> Result<Option<Hash>, Fault> {
        let key = (path.to_owned(), key(stamp), spots);
        if let Some(sample) = self.samples_there.get(&key) {
            return Ok(*sample);
        }
        let sample = self.lister.sample_there(path, stamp, &key.2)?;
        self.samples_there.insert(key, sample);
        Ok(sample)
    }
}
