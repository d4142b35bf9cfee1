//! `NAME:base` and `NAME:theirs`, the read-only files beside a conflict. They are also
//! `.stashfs/base/NAME` and `.stashfs/theirs/NAME`, for programs that go by the extension.

use std::time::Duration;

use nix::errno::Errno;

use crate::cache::{Attrs, ID_LIMIT, Node, Theirs, Tree};
use crate::overlay::Overlay;
use crate::overlay::ops::lookup::{Entry, Lookup, NAME_LIMIT};
use crate::overlay::ops::wait::{Op, errno_of};
use crate::replaylog::{By, Choice, SIDE_SUFFIXES, State};
use crate::types::{Id, Kind, Name};

#[derive(Clone, Copy)]
pub struct Side {
    node: Id,
    is_theirs: bool,
}

/// `.stashfs/base` or `.stashfs/theirs` in a directory.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct SideFolder {
    dir: Id,
    is_theirs: bool,
}

impl SideFolder {
    pub fn base(dir: Id) -> Self {
        Self {
            dir,
            is_theirs: false,
        }
    }

    pub fn theirs(dir: Id) -> Self {
        Self {
            dir,
            is_theirs: true,
        }
    }

    fn side_of(self, node: &Node) -> Side {
        Side {
            node: node.id,
            is_theirs: self.is_theirs,
        }
    }
}

impl Side {
    pub fn of(ino: Id) -> Option<Self> {
        let class = ino.0 / ID_LIMIT;
        (class == 1 || class == 2).then_some(Self {
            node: Id(ino.0 % ID_LIMIT),
            is_theirs: class == 2,
        })
    }

    pub fn index(self) -> u64 {
        self.is_theirs.into()
    }

    /// The sides of a node's conflict, with their names. A real file of such a name comes first.
    pub fn beside<'a>(tree: &'a Tree, node: &'a Node) -> impl Iterator<Item = (Self, Name)> + 'a {
        let place = if node.conflict.is_some() {
            node.place.as_ref()
        } else {
            None
        };
        place.into_iter().flat_map(move |place| {
            let sides = [false, true].map(|is_theirs| Self {
                node: node.id,
                is_theirs,
            });
            let name = |side: Self| {
                Name::from(
                    [
                        &*place.name,
                        SIDE_SUFFIXES[side.index() as usize].as_bytes(),
                    ]
                    .concat(),
                )
            };
            let shown = move |(side, name): &(Self, Name)| {
                side.theirs(tree).is_ok()
                    && name.len() <= NAME_LIMIT
                    && tree.child(place.parent, name).is_none()
            };
            sides
                .map(|side| (side, name(side)))
                .into_iter()
                .filter(shown)
        })
    }

    pub fn named(tree: &Tree, parent: Id, name: &[u8]) -> Option<Self> {
        let stem = SIDE_SUFFIXES
            .iter()
            .find_map(|suffix| name.strip_suffix(suffix.as_bytes()))?;
        Self::beside(tree, tree.child(parent, stem)?)
            .find(|(_, shown)| **shown == *name)
            .map(|(side, _)| side)
    }

    /// What the side shows. A directory of theirs shows nothing: its entries are not known.
    pub fn theirs(self, tree: &Tree) -> Result<Theirs, Errno> {
        let node = tree.get(self.node).ok_or(Errno::ESTALE)?;
        let conflict = node.conflict.as_ref().ok_or(Errno::ESTALE)?;
        let shown = if self.is_theirs {
            Some(conflict.theirs.clone())
        } else if node.kind == Kind::File && !conflict.base_hidden {
            node.conflict_base().map(|base| Theirs {
                kind: Kind::File,
                target: None,
                base: base.clone(),
            })
        } else {
            None
        };
        shown
            .filter(|shown| shown.base.hash.is_some())
            .ok_or(Errno::ESTALE)
    }
}

impl Overlay {
    pub(in crate::overlay) fn side_entry(&self, state: &State, side: Side) -> Result<Entry, Errno> {
        let theirs = side.theirs(state.tree())?;
        let node = state.tree().get(side.node).ok_or(Errno::ESTALE)?;
        let mut entry = self.entry(state, node);
        // Both sides are open to whom the share's file is, and its owner decides who may remove
        // them from a sticky directory. A mount that only one user can enter has fetched them as
        // that user.
        let on_share = &node.conflict.as_ref().ok_or(Errno::ESTALE)?.theirs.base;
        let mut mode = on_share.mode & 0o444;
        let mut uid = self.settings.uid.unwrap_or(on_share.uid);
        if !self.settings.allow_other && on_share.mode & 0o004 == 0 {
            mode |= 0o400;
            uid = self.settings.uid.unwrap_or(self.user);
        }
        entry.attrs = Attrs {
            mode,
            uid,
            gid: self.settings.gid.unwrap_or(on_share.gid),
            ..theirs.base.attrs()
        };
        let ino = Id(side.node.0 + (1 + side.index()) * ID_LIMIT);
        Ok(Entry {
            ino,
            kind: theirs.kind,
            links: 1,
            attrs_for: Duration::ZERO,
            name_for: Duration::ZERO,
            ..entry
        })
    }

    pub(in crate::overlay) fn lookup_side(&self, folder: SideFolder, name: &Name) -> Op<Lookup> {
        let state = self.state();
        let node = state.tree().child(folder.dir, name);
        let entry = node.and_then(|node| self.side_entry(&state, folder.side_of(node)).ok());
        Ok(Lookup::Found(entry.ok_or(Errno::ENOENT)?))
    }

    /// As `readdir`. A node's id is its offset, so that resolving one conflict skips no other.
    pub(in crate::overlay) fn list_sides(
        &self,
        ino: Id,
        folder: SideFolder,
        offset: u64,
        add: &mut dyn FnMut(&[u8], u64, &Entry) -> bool,
    ) -> Op<()> {
        let itself = self.past.getattr(ino)?;
        for (name, at) in [(".", 1), ("..", 2)] {
            if at > offset && !add(name.as_bytes(), at, &itself) {
                return Ok(());
            }
        }
        let state = self.state();
        for node in state.tree().pending_in(folder.dir) {
            let at = node.id.0 + 2;
            if at > offset
                && let Some(place) = &node.place
                && let Ok(entry) = self.side_entry(&state, folder.side_of(node))
                && !add(&place.name, at, &entry)
            {
                break;
            }
        }
        Ok(())
    }

    pub(in crate::overlay) fn remove_side(&self, side: Side) -> Op<()> {
        if side.is_theirs {
            self.remove_theirs(side)
        } else {
            self.hide_base(side.node)
        }
    }

    /// Resolves the conflict for the file as it stands.
    fn remove_theirs(&self, side: Side) -> Op<()> {
        let refused = |error: std::io::Error| {
            if error.raw_os_error().is_some() {
                errno_of(&error)
            } else {
                Errno::EBUSY
            }
        };
        let theirs = side.theirs(self.state().tree())?.base.place;
        self.store
            .resolve(side.node, &Choice::Mine, None)
            .map_err(refused)?;
        let mut state = self.state();
        let Some(mut owner) = state
            .tree()
            .owner(&theirs)
            .filter(|owner| owner.intent.is_none())
            .cloned()
        else {
            return Ok(());
        };
        if let Some(base) = &mut owner.base {
            base.contested = base.hash != owner.cached.and_then(|cached| cached.hash);
        }
        // Made as a program's change, it rests: the rest of an `rm -r` comes first.
        Ok(state.put(By::Program, owner)?)
    }

    fn hide_base(&self, id: Id) -> Op<()> {
        let mut state = self.state();
        let mut node = state.node(id)?;
        if let Some(conflict) = node.conflict.as_mut() {
            conflict.base_hidden = true;
        }
        Ok(state.put(By::Us, node)?)
    }
}
