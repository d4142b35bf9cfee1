//! What devices tell each other of one file, directory or link. Its JSON form is part of the carrier's format.

use serde::{Deserialize, Serialize};

use crate::types::{Bytes, Hash, Kind, Name, Stamp, Time, VersionId, is_default};

/// The longest that the lists in a change grow.
pub const LIST_LIMIT: usize = 16;
const NAME_LIMIT: usize = 255;
const TARGET_LIMIT: usize = 4095;
pub const SIZE_LIMIT: u64 = 1 << 62;

/// Names one thing through its renames. Drawn at random.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Key(pub u64);

impl Key {
    /// The directory that everything else is below.
    pub const TOP: Self = Self(0);
}

/// Orders the changes to a name or a mode: a count, then a random number. Zero if it was never changed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Tick(pub u32, pub u32);

/// The newest state of a thing that was changed away from the share.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Change {
    pub key: Key,
    pub parent: Key,
    pub name: Name,
    pub kind: Kind,
    pub mode: u32,
    /// The keys that other devices have for it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub aliases: Vec<Key>,
    /// Its path on the share before it was first changed.
    #[serde(default, skip_serializing_if = "is_default")]
    pub origin: Option<Bytes>,
    /// The time that a directory had there. One with a later time may be another directory.
    #[serde(default, skip_serializing_if = "is_default")]
    pub dated: Option<Time>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub moved: Tick,
    #[serde(default, skip_serializing_if = "is_default")]
    pub chmodded: Tick,
    /// Odd while it is deleted. Between equal versions, the higher one is the later state.
    #[serde(default, skip_serializing_if = "is_default")]
    pub life: u32,
    /// A file's content. A deletion covers this version and its ancestors, and no other.
    #[serde(default, skip_serializing_if = "is_default")]
    pub version: Option<VersionId>,
    /// The hash of a link's target. A link that points elsewhere is another link.
    #[serde(default, skip_serializing_if = "is_default")]
    pub link: Option<Hash>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub target: Option<Bytes>,
    /// A directory that a device made, so all that is in it has a change of its own.
    #[serde(default, skip_serializing_if = "is_default")]
    pub made: bool,
    /// The share has had it, at this version.
    #[serde(default, skip_serializing_if = "is_default")]
    pub shared: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub base: Option<Agreed>,
    /// What it replaces or deletes, near or far, that nobody is known to have given up. Only a carrier has these.
    #[serde(default, skip_serializing_if = "is_default")]
    pub spared: Vec<VersionId>,
}

/// What a device knows the share to have.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Agreed {
    pub path: Bytes,
    pub stamp: Stamp,
    pub mode: u32,
    #[serde(default, skip_serializing_if = "is_default")]
    pub hash: Option<Hash>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub version: Option<VersionId>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub unsettled: bool,
}

/// One entry of the share as a device has it cached.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Replica {
    pub kind: Kind,
    pub base: Agreed,
    #[serde(default, skip_serializing_if = "is_default")]
    pub target: Option<Bytes>,
    /// Every entry of this directory has a replica.
    #[serde(default, skip_serializing_if = "is_default")]
    pub listed: bool,
}

impl Change {
    pub fn new(key: Key, parent: Key, name: Name, kind: Kind, mode: u32) -> Self {
        Self {
            key,
            parent,
            name,
            kind,
            mode,
            aliases: Vec::new(),
            origin: None,
            dated: None,
            moved: Tick::default(),
            chmodded: Tick::default(),
            life: 0,
            version: None,
            link: None,
            target: None,
            made: false,
            shared: false,
            base: None,
            spared: Vec::new(),
        }
    }

    /// Without what only a carrier has.
    pub fn for_book(&self) -> Self {
        Self { spared: Vec::new(), ..self.clone() }
    }

    pub fn is_alive(&self) -> bool {
        self.life.is_multiple_of(2)
    }

    /// Of a deletion: the share has had it, and has lost it since.
    pub fn is_gone(&self) -> bool {
        self.shared && self.base.is_none()
    }

    /// It is the deletion of a file that the share has lost.
    pub fn is_lost(&self) -> bool {
        self.kind == Kind::File && !self.is_alive() && self.is_gone()
    }

    pub fn set_alive(&mut self, alive: bool) {
        self.life = self.life.wrapping_add(u32::from(self.is_alive() != alive));
    }

    pub fn set_version(&mut self, version: VersionId) {
        self.shared &= self.version.replace(version) == Some(version);
    }

    /// Whether the two differ at most in what they know of the share and of other devices.
    pub fn shows_the_same(&self, other: &Self) -> bool {
        let shown = |it: &Self| (it.parent, it.name.clone(), it.mode, it.version, it.is_alive());
        shown(self) == shown(other)
    }

    /// Every key that it goes by.
    pub fn keys(&self) -> impl Iterator<Item = Key> {
        [self.key].into_iter().chain(self.aliases.iter().copied())
    }

    /// Whether one from a carrier is safe to act on.
    pub fn is_sound(&self) -> bool {
        let paths = self.origin.iter().all(is_plain_path) && self.base.as_ref().is_none_or(Agreed::is_sound);
        let counts = [self.life, self.moved.0, self.chmodded.0].iter().all(|count| *count < u32::MAX / 2);
        self.key != Key::TOP
            && is_plain_name(&self.name)
            && !self.kind.is_special()
            && self.aliases.len() <= LIST_LIMIT
            && (self.kind == Kind::File) == self.version.is_some()
            && (self.kind == Kind::Symlink) == self.link.is_some()
            && self.target.as_ref().is_none_or(|target| is_target(target) && self.link == Some(Hash::of(target)))
            && paths
            && counts
    }
}

impl Agreed {
    /// Whether the two have one content. Where either was never fetched, the stamps decide.
    pub fn is_like(&self, other: &Self) -> bool {
        self.hash.zip(other.hash).map_or(self.stamp.rounds_to(other.stamp), |(ours, theirs)| ours == theirs)
    }

    fn is_sound(&self) -> bool {
        is_plain_path(&self.path) && self.stamp.size < SIZE_LIMIT
    }
}

impl Replica {
    pub fn is_sound(&self) -> bool {
        let is_link = |target: &Bytes| self.kind == Kind::Symlink && is_target(target);
        !self.kind.is_special() && self.base.is_sound() && self.target.as_ref().is_none_or(is_link)
    }
}

fn is_plain_name(name: &Name) -> bool {
    name.is_component() && !name.is_reserved() && name.len() <= NAME_LIMIT
}

/// Whether a path stays below the root, and clear of our own names. The empty path is the root.
pub fn is_plain_path(path: &Bytes) -> bool {
    let plain = || path.split(|byte| *byte == b'/').all(|name| is_plain_name(&name.into()));
    path.is_empty() || (path.len() <= 64 << 10 && plain())
}

fn is_target(target: &Bytes) -> bool {
    (1..=TARGET_LIMIT).contains(&target.len()) && !target.contains(&0)
}
