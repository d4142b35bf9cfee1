//! What the tree has at a path, in the model's terms.

use std::io;
use std::path::Path;

use super::Exchange;
use crate::cache::{Node, Place};
use crate::devices::model::{File, Mode, Value};
use crate::replaylog::State;
use crate::replaylog::database;
use crate::types::{Bytes, Id, Kind, VersionId};

pub struct Found {
    /// What the mount shows.
    pub node: Option<Node>,
    /// The node or tombstone whose base is there.
    pub owner: Option<Node>,
    /// The path on the share, if its directory is known to be there or to have been.
    pub share_place: Option<Place>,
    /// If neither is there, that is a fact and not for want of a listing.
    pub is_known: bool,
}

/// The bits of a mode that travel. None of them lets a file run as somebody else.
pub fn plain_mode(kind: Kind, mode: u32) -> u32 {
    mode & if kind == Kind::Dir { 0o3777 } else { 0o777 }
}

pub fn value_of(node: &Node) -> Value {
    let mode = Mode {
        bits: plain_mode(node.kind, node.attrs.mode),
        is_set: node.touched.mode || node.base.is_none(),
    };
    match (&node.target, node.kind) {
        (Some(target), _) => Value::Symlink {
            target: target.clone(),
        },
        (None, Kind::Dir) => Value::Dir { mode },
        (None, _) => {
            let hash = node.hash().or_else(|| node.base.as_ref()?.hash);
            // A save that changed nothing is not sent, so its time is not the file's.
            let unchanged = node
                .base
                .as_ref()
                .filter(|_| !node.is_edited() && !node.touched.mtime);
            let mtime = unchanged.map_or(node.attrs.mtime, |base| base.stamp.mtime);
            Value::File(File {
                hash,
                size: node.attrs.size,
                mtime,
                mode,
            })
        }
    }
}

impl Found {
    pub fn at(state: &mut State, anchor: Id, path: &Path) -> io::Result<Self> {
        let mut shown = Some(anchor);
        let mut on_share = Some(anchor);
        let mut share_place = None;
        let mut is_known = true;
        for name in path {
            if let Some(dir) = shown {
                state.load(dir)?;
                let is_open = state
                    .tree()
                    .get(dir)
                    .is_some_and(|dir| dir.is_dir() && !dir.listed);
                shown = state.tree().at(&Place::new(dir, name)).map(|node| node.id);
                is_known = shown.is_some() || !is_open;
            }
            let dir = on_share.filter(|dir| state.tree().get(*dir).is_some_and(Node::is_dir));
            share_place = dir.map(|dir| Place::new(dir, name));
            let holder = share_place
                .as_ref()
                .and_then(|place| state.tree().owner(place).or(state.tree().at(place)));
            on_share = holder.map(|node| node.id);
        }
        let node = shown.and_then(|id| state.tree().get(id)).cloned();
        let owner = share_place
            .as_ref()
            .and_then(|place| state.tree().owner(place))
            .cloned();
        Ok(Self {
            is_known: is_known || owner.is_some(),
            node,
            owner,
            share_place,
        })
    }

    pub fn value(&self) -> Value {
        self.node.as_ref().map_or(Value::Absent, value_of)
    }

    pub fn version(&self) -> Option<VersionId> {
        self.node.as_ref().or(self.owner.as_ref())?.version
    }

    /// What the share is known to have.
    pub fn base_value(&self) -> Value {
        let Some((owner, base)) = self
            .owner
            .as_ref()
            .and_then(|owner| Some((owner, owner.base.as_ref()?)))
        else {
            return Value::Absent;
        };
        let mode = Mode {
            bits: plain_mode(owner.kind, base.mode),
            is_set: false,
        };
        match owner.kind {
            _ if base.guessed => Value::Absent,
            Kind::Dir => Value::Dir { mode },
            Kind::File => Value::File(File {
                hash: base.hash,
                size: base.stamp.size,
                mtime: base.stamp.mtime,
                mode,
            }),
            _ => match &owner.target {
                Some(target) if owner.hash() == base.hash => Value::Symlink {
                    target: target.clone(),
                },
                // A base has only the hash of a link's target.
                _ => Value::Absent,
            },
        }
    }

    pub fn base_version(&self) -> Option<VersionId> {
        self.owner.as_ref()?.base.as_ref()?.version
    }

    pub fn tombstone(&self) -> Option<&Node> {
        self.owner.as_ref().filter(|owner| owner.place.is_none())
    }

    /// The node or tombstone that holds a change which has travelled and is not yet sent.
    pub fn travelled(&self) -> Option<&Node> {
        self.node
            .iter()
            .chain(&self.owner)
            .find(|node| node.travelled)
    }

    /// Whether the share has yet to get something that a value can say.
    pub fn is_unsent(&self) -> bool {
        let differs = |node: &Node| {
            let is_restamped = node.kind == Kind::File && node.touched.mtime;
            node.base.is_none() || node.is_edited() || node.touched.mode || is_restamped
        };
        self.tombstone().is_some() || self.node.as_ref().is_some_and(differs)
    }

    /// Whether it is something that never travels.
    pub fn is_private(&self) -> bool {
        let is_hidden_link = |node: &Node| node.kind == Kind::Symlink && node.target.is_none();
        self.node
            .as_ref()
            .is_some_and(|node| node.local || node.kind.is_special() || is_hidden_link(node))
    }

    /// Whether its content, or that of a database that it belongs to, is not a version yet or may
    /// be torn.
    pub fn is_unsettled(&self, state: &State) -> bool {
        let place = self.node.as_ref().and_then(|node| node.place.as_ref());
        let group = place
            .map(|place| database::group(state.tree(), place))
            .unwrap_or_default();
        let mut nodes = self.node.iter().chain(&self.owner).chain(group);
        nodes.any(|node| node.is_unhashed() || node.is_in_doubt())
    }

    /// Whether a program or a step of replay is at work on it.
    pub fn is_busy(&self, state: &State) -> bool {
        let is_busy = |node: &Node| node.intent.is_some() || state.is_running(node.id);
        let is_written = self
            .node
            .as_ref()
            .is_some_and(|node| state.open_files.has_writers(node.ino));
        is_written || self.is_unsettled(state) || self.node.iter().chain(&self.owner).any(is_busy)
    }
}

impl Exchange<'_> {
    pub(super) fn find(&self, state: &mut State, path: &Bytes) -> io::Result<Found> {
        Found::at(state, self.scope.anchor(), self.local_path(path))
    }
}
