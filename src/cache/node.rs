//! A node: one name here, one name on the share, and how the two differ. Its JSON form is a
//! released format.

use serde::{Deserialize, Serialize};

use super::{Base, Buffer, Conflict, ConflictKind, Content, Problem, ProblemKind, Stale};
use crate::remote::Birth;
use crate::types::{
    Bytes, Hash, Id, Kind, LazyBox, Name, Stamp, Time, VersionId, Xattrs, is_default,
};

/// Inode numbers from here up belong to files that the mount makes up.
pub const ID_LIMIT: u64 = 1 << 60;

/// A name in a directory. Places follow their directory through renames, as paths would not.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Place {
    pub parent: Id,
    pub name: Name,
}

impl Place {
    pub fn new(parent: Id, name: impl Into<Name>) -> Self {
        Self {
            parent,
            name: name.into(),
        }
    }

    pub fn sibling(&self, name: impl Into<Name>) -> Self {
        Self::new(self.parent, name)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Node {
    pub id: Id,
    /// The inode number. Hard links are nodes that share one, and a version that arrives while the
    /// old one is open gets a new one.
    pub ino: Id,
    pub kind: Kind,
    /// Where the mount shows it. A node without a place is a *tombstone*: deleted here, not yet on
    /// the share.
    #[serde(default, skip_serializing_if = "is_default")]
    pub place: Option<Place>,
    pub attrs: Attrs,
    #[serde(default, skip_serializing_if = "is_default")]
    pub target: Option<Bytes>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub xattrs: LazyBox<Xattrs>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub base: Option<Base>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub cached: Option<Cached>,
    /// The byte ranges of the base that a partly fetched file holds: sorted, and apart from each
    /// other.
    #[serde(default, skip_serializing_if = "is_default")]
    pub ranges: LazyBox<Vec<(u64, u64)>>,
    /// The newest version. While `cached` has no hash, it is the parent of the next one.
    #[serde(default, skip_serializing_if = "is_default")]
    pub version: Option<VersionId>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub touched: Touched,
    /// It took the base of a file that it replaced, so that file's other hard links must not get
    /// its content. On a tombstone: what took its place here may be a save of it under another
    /// name.
    #[serde(default, skip_serializing_if = "is_default")]
    pub replaced: bool,
    /// A program has cut it since it was last sent, so it is not merely appended to.
    #[serde(default, skip_serializing_if = "is_default")]
    pub truncated: bool,
    /// The bits that a umask took from its mode when it was made, until it is sent or given a mode.
    #[serde(default, skip_serializing_if = "is_default")]
    pub withheld: u16,
    /// It is new on the share as a copy of the file at this path there, and gets that file's group
    /// and ACL.
    #[serde(default, skip_serializing_if = "is_default")]
    pub copy_of: Option<Box<Bytes>>,
    /// The new node that holds what the share has under this one's base.
    #[serde(default, skip_serializing_if = "is_default")]
    pub copied_to: Option<Box<Id>>,
    /// It is the new half of a rename that has travelled, and this tombstone is the old half.
    #[serde(default, skip_serializing_if = "is_default")]
    pub renamed_from: Option<Box<Id>>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub stale: Option<Box<Stale>>,
    /// It was saved from this buffer when its base could not go back to that yet: a write was under
    /// way, or another node still had the base.
    #[serde(default, skip_serializing_if = "is_default")]
    pub saved_from: Option<Box<Buffer>>,
    /// Every entry of this directory is known.
    #[serde(default, skip_serializing_if = "is_default")]
    pub listed: bool,
    /// Something has come into this directory from another device while it was not listed.
    #[serde(default, skip_serializing_if = "is_default")]
    pub has_arrivals: bool,
    /// The share lost this directory. It is made again only if something inside has to be sent.
    #[serde(default, skip_serializing_if = "is_default", rename = "ghost")]
    pub removed_on_share: bool,
    /// Whether it, and all below it, is kept offline. Without one of its own, it has its
    /// directory's.
    #[serde(default, skip_serializing_if = "is_default")]
    pub pin: Option<bool>,
    /// When a program last opened it. It is saved with status files, and is worth no record of its
    /// own.
    #[serde(default, skip_serializing_if = "is_default")]
    pub used: Time,
    /// Another device has its unsent change, and may send that without our knowing.
    #[serde(default, skip_serializing_if = "is_default")]
    pub travelled: bool,
    /// What that device may therefore have put under its name on the share. This replaces any of
    /// them.
    #[serde(default, skip_serializing_if = "is_default")]
    pub superseded: LazyBox<Vec<Content>>,
    /// Never sent.
    #[serde(default, skip_serializing_if = "is_default")]
    pub local: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub intent: Option<Box<Intent>>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub conflict: Option<Box<Conflict>>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub problem: Option<Box<Problem>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Attrs {
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub size: u64,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
    #[serde(default, skip_serializing_if = "is_default")]
    pub rdev: u32,
    /// Bytes of a sparse file that take no space.
    #[serde(default, skip_serializing_if = "is_default")]
    pub holes: u64,
}

/// A whole copy under DIR.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Cached {
    /// The cache file's own stamp at its last fetch, close or fsync.
    pub seal: Stamp,
    /// Known once the content has become a version.
    #[serde(default, skip_serializing_if = "is_default")]
    pub hash: Option<Hash>,
    /// The file may have changed since the seal.
    #[serde(default, skip_serializing_if = "is_default")]
    pub writing: bool,
    /// A mapping could write to it and leave the seal as it is, so after a kill it counts as being
    /// written.
    #[serde(default, skip_serializing_if = "is_default")]
    pub mapped: bool,
}

/// Attributes that were set here and are not yet sent.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Touched {
    pub mode: bool,
    pub owner: bool,
    pub mtime: bool,
    /// Names that were set or removed.
    pub xattrs: LazyBox<Vec<String>>,
}

/// A change to the share that has begun, and whose outcome is not yet in the log.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Intent {
    Mkdir {
        at: Place,
    },
    Move {
        to: Place,
    },
    Remove,
    /// Without `temporary`, the write is in place. The share has synced the first `synced` bytes.
    Write {
        at: Place,
        temporary: Option<Name>,
        hash: Hash,
        version: Option<VersionId>,
        synced: u64,
        /// In place, and only where it differs from the base.
        #[serde(default, skip_serializing_if = "is_default")]
        patch: bool,
    },
}

impl Node {
    pub fn new(id: Id, kind: Kind, place: Place, attrs: Attrs) -> Self {
        Self {
            id,
            ino: id,
            kind,
            place: Some(place),
            attrs,
            target: None,
            xattrs: LazyBox::default(),
            base: None,
            cached: None,
            ranges: LazyBox::default(),
            version: None,
            touched: Touched::default(),
            replaced: false,
            truncated: false,
            withheld: 0,
            copy_of: None,
            copied_to: None,
            renamed_from: None,
            stale: None,
            saved_from: None,
            listed: false,
            has_arrivals: false,
            removed_on_share: false,
            travelled: false,
            superseded: LazyBox::default(),
            pin: None,
            used: Time::default(),
            local: kind.is_special(),
            intent: None,
            conflict: None,
            problem: None,
        }
    }

    pub fn is_dir(&self) -> bool {
        self.kind == Kind::Dir
    }

    pub fn base_place(&self) -> Option<&Place> {
        self.base.as_ref().map(|base| &base.place)
    }

    /// The directory that holds it here, or that holds a tombstone on the share.
    pub fn parent(&self) -> Id {
        self.place
            .as_ref()
            .or(self.base_place())
            .map_or(Id::ROOT, |place| place.parent)
    }

    /// It is on the share, and was renamed or deleted here.
    pub fn is_displaced(&self) -> bool {
        self.base.is_some() && self.base_place() != self.place.as_ref()
    }

    /// The hash of what this device holds, where that is known.
    pub fn hash(&self) -> Option<Hash> {
        self.target
            .as_deref()
            .map(Hash::of)
            .or(self.cached.and_then(|cached| cached.hash))
    }

    /// Its content is not known to be the base's.
    pub fn is_edited(&self) -> bool {
        if self.cached.is_none() && self.target.is_none() {
            return false;
        }
        match (self.hash(), &self.base) {
            (Some(hash), Some(base)) => base.unconfirmed.is_some() || base.hash != Some(hash),
            _ => true,
        }
    }

    pub fn is_pending(&self) -> bool {
        if self.intent.is_some() || self.place.is_none() {
            return true;
        }
        if self.local {
            return false;
        }
        self.base.is_none()
            || self.is_displaced()
            || self.is_edited()
            || self.touched.any()
            || self.conflict.is_some()
            || self.problem.is_some()
    }

    /// Whether a node read from disk is safe to act on: none of its names can lead out of its
    /// directory.
    pub fn is_sound(&self) -> bool {
        let temporary = match self.intent.as_deref() {
            Some(Intent::Write { temporary, .. }) => temporary.as_ref(),
            _ => None,
        };
        let theirs = self
            .conflict
            .iter()
            .flat_map(|conflict| conflict.all_theirs());
        let mut places = self.places().chain(theirs.map(|theirs| &theirs.base.place));
        let has_sound_ids = self.id.0 < ID_LIMIT && self.ino.0 < ID_LIMIT;
        let has_sound_names = self.id == Id::ROOT || places.all(|place| place.name.is_component());
        let has_sound_temporary =
            temporary.is_none_or(|name| name.is_component() && name.is_reserved());
        has_sound_ids && has_sound_names && has_sound_temporary
    }

    /// Every place that the node refers to, here and on the share.
    pub fn places(&self) -> impl Iterator<Item = &Place> {
        self.place
            .iter()
            .chain(self.base_place())
            .chain(self.intent.as_ref().and_then(|intent| intent.place()))
    }

    /// What both sides of its conflict started from.
    pub fn conflict_base(&self) -> Option<&Base> {
        let conflict = self
            .conflict
            .as_ref()
            .filter(|conflict| conflict.kind == ConflictKind::Edit)?;
        match &conflict.peer {
            Some(peer) => peer.base.as_ref(),
            None => self.base.as_ref(),
        }
    }

    pub fn is_guess(&self) -> bool {
        self.base.as_ref().is_some_and(|base| base.guessed)
    }

    pub fn has_peer_conflict(&self) -> bool {
        self.conflict
            .as_ref()
            .is_some_and(|conflict| conflict.peer.is_some())
    }

    /// It has a problem that only a change or a command can end.
    pub fn is_blocked(&self) -> bool {
        self.problem
            .as_ref()
            .is_some_and(|problem| problem.kind != ProblemKind::Passing)
    }

    pub fn is_in_doubt(&self) -> bool {
        self.problem
            .as_ref()
            .is_some_and(|problem| problem.is_doubt())
    }

    pub fn has_problem(&self, kind: ProblemKind) -> bool {
        self.problem
            .as_ref()
            .is_some_and(|problem| problem.kind == kind)
    }

    /// Bytes of content on this device.
    pub fn cached_bytes(&self) -> u64 {
        match self.cached {
            Some(cached) => cached.seal.size.saturating_sub(self.attrs.holes),
            None => self
                .ranges
                .iter()
                .map(|(from, to)| to.saturating_sub(*from))
                .sum(),
        }
    }

    /// Records that the cache file is at rest with this stamp.
    pub fn seal(&mut self, stamp: Stamp, hash: Option<Hash>) {
        self.cached = Some(Cached {
            seal: stamp,
            hash,
            writing: false,
            mapped: false,
        });
        self.ranges = LazyBox::default();
        self.attrs.size = stamp.size;
        self.attrs.mtime = stamp.mtime;
    }

    /// Seals a file that was being written.
    pub fn seal_written(&mut self, about: &std::fs::Metadata) {
        let stamp = super::stamp_of(about);
        self.seal(stamp, None);
        self.attrs.holes = super::holes_of(about);
        self.attrs.ctime = self.attrs.ctime.max(stamp.mtime);
    }

    pub fn is_writing(&self) -> bool {
        self.cached.is_some_and(|cached| cached.writing)
    }

    /// It holds content that is not a version yet.
    pub fn is_unhashed(&self) -> bool {
        self.cached.is_some_and(|cached| cached.hash.is_none())
    }

    /// Where it is as its base again, after a change that another device may send, it stays an edit
    /// until the share has been looked at. The share then gets a new time for it, so that the other
    /// device asks first.
    pub fn withdraw(&mut self, now: Time) {
        let is_back =
            self.travelled && self.cached.is_some() && !self.is_edited() && !self.is_displaced();
        if is_back && let Some(base) = &mut self.base {
            base.unconfirmed = base.hash.map(Box::new);
            self.touched.mtime = true;
            if self.attrs.mtime.rounds_to(base.stamp.mtime) {
                self.attrs.mtime = now;
            }
        }
    }

    pub fn is_withdrawn(&self) -> bool {
        self.base.as_ref().is_some_and(|base| {
            base.hash == self.hash() && base.unconfirmed.as_deref() == base.hash.as_ref()
        })
    }

    /// Stops holding content, and shows the base's size and time.
    pub fn uncache(&mut self) {
        self.cached = None;
        self.attrs.holes = 0;
        self.saved_from = None;
        self.ranges = LazyBox::default();
        if let Some(base) = &self.base {
            self.attrs.size = base.stamp.size;
            self.attrs.mtime = base.stamp.mtime;
            self.version = base.version;
        }
        // There is nothing left to show beside another device's version, which the next pull brings
        // again.
        if self.has_peer_conflict() {
            self.conflict = None;
        }
    }

    /// Takes a new base, and with it each bit of the mode, and an owner, that changed on the share
    /// and not here.
    pub fn rebase(&mut self, new: Base) {
        if let Some(old) = &self.base {
            if old.mode != new.mode {
                let changed_here = if self.touched.mode {
                    self.attrs.mode ^ old.mode
                } else {
                    0
                };
                self.attrs.mode = (self.attrs.mode & changed_here) | (new.mode & !changed_here);
            }
            if (old.uid, old.gid) != (new.uid, new.gid) && !self.touched.owner {
                self.attrs.uid = new.uid;
                self.attrs.gid = new.gid;
            }
        }
        self.base = Some(new);
        if !self.is_pending() {
            self.forget_travel();
        }
        self.removed_on_share = false;
        if !self.is_edited() {
            self.mark_sent();
        }
    }

    /// The share has something that descends from all that programs have read of it.
    pub fn mark_sent(&mut self) {
        if let Some(stale) = &mut self.stale {
            stale.mark_sent();
        }
        if let Some(buffer) = &mut self.saved_from {
            buffer.unsent_on = None;
        }
    }

    /// Takes the base back to what the share's file has in common with `saved_from`, as soon as
    /// that can be done.
    pub fn rewind(&mut self) {
        if self.intent.is_some() {
            return;
        }
        let Some(base) = &mut self.base else { return };
        let Some(buffer) = self.saved_from.take() else {
            return;
        };
        // What came from another device may be just what the program has not seen.
        self.superseded
            .retain(|content| content.hash == buffer.content.hash);
        // An upload that may have landed had the buffer's content in it.
        let may_have_landed = base.unconfirmed.is_some() && buffer.unsent_on.is_some();
        let unconfirmed = if may_have_landed {
            buffer.content.hash.map(Box::new)
        } else {
            None
        };
        let Content {
            stamp,
            hash,
            version,
        } = buffer.common_ancestor();
        *base = Base {
            stamp,
            hash,
            version,
            unsettled: true,
            own: false,
            unconfirmed,
            ..base.clone()
        };
    }

    /// The share has its content.
    pub fn forget_how_it_was_saved(&mut self) {
        self.replaced = false;
        self.truncated = false;
        self.copy_of = None;
        self.copied_to = None;
        self.renamed_from = None;
        self.forget_travel();
    }

    /// Nothing that another device may send under its name concerns it any more.
    pub fn forget_travel(&mut self) {
        self.travelled = false;
        self.superseded = LazyBox::default();
    }

    /// Parts it from its base. It is to be sent as something new, with the mode that it has.
    pub fn take_base(&mut self) -> Option<Base> {
        if self.base.is_some() && self.kind != Kind::Symlink {
            self.touched.mode = true;
        }
        self.base.take()
    }

    /// What a program asked for when it made it.
    pub fn birth(&self) -> Birth {
        let umask = self.withheld.into();
        Birth {
            mode: self.attrs.mode | umask,
            umask,
        }
    }

    /// It has been made on the share, where a default ACL or the server's umask may have had the
    /// last word.
    pub fn adopt_mode(&mut self, made: u32) {
        let asked = self.birth().mode | libc::S_ISGID;
        let is_real = made & !asked == 0 && made & 0o700 == self.attrs.mode & 0o700;
        if is_real && !self.touched.mode && self.kind != Kind::Symlink {
            self.attrs.mode = made;
        }
        self.withheld = 0;
    }
}

impl Touched {
    pub fn any(&self) -> bool {
        !is_default(self)
    }
}

impl Intent {
    /// The name on the share that the change may have taken.
    pub fn place(&self) -> Option<&Place> {
        match self {
            Self::Mkdir { at } | Self::Move { to: at } | Self::Write { at, .. } => Some(at),
            Self::Remove => None,
        }
    }
}
