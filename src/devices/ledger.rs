//! What this device remembers of its exchanges: for each path, the revisions that it knows and the
//! one that it shows.
//!
//! There is one ledger for carriers, and one for each tree or file that was grafted. Losing one
//! costs conflicts, never work.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::model::{Graph, Known, RevisionId};
use crate::types::{Bytes, Hash, Id, Name, Time, is_default, shown};

const FORMAT: u32 = 1;
const DIR: &str = "ledgers";
/// How long a revision is remembered after it has reached the share.
const REMEMBERED: Duration = Duration::from_secs(90 * 24 * 3600);
/// The path of a grafted file in its ledger, whatever it is called at either end.
pub const GRAFTED_FILE: &str = "file";

/// What a ledger covers.
#[derive(Clone, Debug, PartialEq)]
pub enum Scope {
    /// What differs from the share, for carriers.
    Share,
    /// All below a directory, for grafts.
    Tree(Id),
    /// One name in a directory, for grafts.
    File(Id, Name),
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Entry {
    pub graph: Graph,
    /// The revision that the mount showed at the last exchange.
    pub current: Option<RevisionId>,
    /// The node that showed it.
    #[serde(skip_serializing_if = "is_default")]
    pub node: Option<Id>,
    /// It was pending here then, so once nothing is pending, it has been dealt with.
    #[serde(skip_serializing_if = "is_default")]
    pub was_pending: bool,
    /// The other side of a conflict that waits for a decision.
    #[serde(skip_serializing_if = "is_default")]
    pub rival: Option<RevisionId>,
}

pub struct Ledger {
    pub entries: BTreeMap<Bytes, Entry>,
    /// The number of the last mishap that the entries were checked against.
    pub mishap: u64,
    file: PathBuf,
    /// Of the JSON that is on disk.
    saved: Option<Hash>,
}

#[derive(Serialize, Deserialize)]
struct Saved<E> {
    format: u32,
    mishap: u64,
    entries: Vec<E>,
}

#[derive(Deserialize)]
struct Header {
    format: u32,
}

impl Scope {
    /// The directory that the ledger's paths start from.
    pub fn anchor(&self) -> Id {
        match self {
            Self::Share => Id::ROOT,
            Self::Tree(dir) | Self::File(dir, _) => *dir,
        }
    }

    fn file(&self, home: &Path) -> PathBuf {
        home.join(DIR).join(match self {
            Self::Share => "share".to_owned(),
            Self::Tree(dir) => dir.0.to_string(),
            Self::File(dir, name) => format!("{}-{:.32}", dir.0, Hash::of(name)),
        })
    }
}

impl Entry {
    pub fn shown(&self) -> Option<&Known> {
        Some(&self.graph[self.current?])
    }

    /// Drops what refers to a revision that the graph lacks.
    fn tidy(&mut self) {
        self.current.take_if(|id| !self.graph.contains(*id));
        self.rival.take_if(|id| !self.graph.contains(*id));
    }
}

impl Ledger {
    pub fn open(home: &Path, scope: &Scope) -> io::Result<Self> {
        let mut ledger = Self {
            entries: BTreeMap::new(),
            mishap: 0,
            file: scope.file(home),
            saved: None,
        };
        let packed = match fs::read(&ledger.file) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(ledger),
            packed => packed?,
        };
        let json = zstd::decode_all(&packed[..]).unwrap_or_default();
        if serde_json::from_slice::<Header>(&json).is_ok_and(|header| header.format > FORMAT) {
            return Err(io::Error::other(format!(
                "{} is of a newer format; upgrade stashfs",
                shown(&ledger.file)
            )));
        }
        match serde_json::from_slice::<Saved<(Bytes, Entry)>>(&json) {
            Ok(saved) => {
                ledger.mishap = saved.mishap;
                ledger.entries.extend(saved.entries);
            }
            Err(error) => tracing::warn!(
                "{} is damaged, and begins again: {error}",
                shown(&ledger.file)
            ),
        }
        for entry in ledger.entries.values_mut() {
            entry.tidy();
        }
        ledger.saved = Some(Hash::of(&json));
        Ok(ledger)
    }

    pub fn exists(home: &Path, scope: &Scope) -> bool {
        scope.file(home).exists()
    }

    pub fn is_new(&self) -> bool {
        self.saved.is_none()
    }

    pub fn entry(&mut self, path: &Bytes) -> &mut Entry {
        self.entries.entry(path.clone()).or_default()
    }

    pub fn expire(&mut self, now: Time) {
        let cutoff = Time::new(now.seconds() - REMEMBERED.as_secs().cast_signed(), 0);
        for entry in self.entries.values_mut() {
            entry.graph.expire(cutoff);
            entry.tidy();
        }
        self.entries.retain(|_, entry| !entry.graph.is_empty());
    }

    /// Writes it if it has changed. `before` must make the tree that it describes durable.
    pub fn save(&mut self, before: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let entries = self.entries.iter().collect();
        let json = serde_json::to_vec(&Saved {
            format: FORMAT,
            mishap: self.mishap,
            entries,
        })?;
        let hash = Some(Hash::of(&json));
        if hash == self.saved {
            return Ok(());
        }
        before()?;
        let dir = self.file.parent().ok_or(io::ErrorKind::NotFound)?;
        fs::create_dir_all(dir)?;
        let new = self.file.with_extension("new");
        let mut encoder = zstd::Encoder::new(File::create(&new)?, 1)?;
        encoder.include_checksum(true)?;
        encoder.write_all(&json)?;
        encoder.finish()?.sync_all()?;
        fs::rename(new, &self.file)?;
        File::open(dir)?.sync_all()?;
        self.saved = hash;
        Ok(())
    }
}
