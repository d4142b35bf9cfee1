//! `graft`: a push from one mount and a pull into another, through a carrier that lasts for one
//! command.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::errno::Errno;

use super::cargo::Cargo;
use super::carrier::{Agreed, Replica};
use super::exchange::{make_dir, plain_mode};
use super::ledger::Scope;
use super::push::Manner;
use super::selection::Selection;
use super::spool::Spool;
use super::{Devices, Dock, Pulled};
use crate::cache::{Node, Place};
use crate::overlay::{Control, Error, Halt, Maker, Watch, unreadable};
use crate::types::{Bytes, Kind, shown};

fn scope_of(node: &Node) -> Scope {
    match &node.place {
        Some(place) if !node.is_dir() => Scope::File(place.parent, place.name.clone()),
        _ => Scope::Tree(node.id),
    }
}

/// Tells the other end what kind of thing is grafted.
fn replica_of(top: &Node) -> Replica {
    let base = Agreed {
        path: Bytes::default(),
        stamp: Default::default(),
        mode: top.attrs.mode,
        hash: None,
        version: None,
        unsettled: false,
    };
    Replica {
        kind: top.kind,
        base,
        target: None,
        listed: true,
    }
}

impl Devices {
    /// Writes a file or a tree, with every version that is kept of it.
    pub fn graft_out(
        self: &Arc<Self>,
        path: PathBuf,
        dock: Dock,
        watch: Watch,
    ) -> Result<(), Error> {
        let devices = self.clone();
        self.fs.watched(watch, move |_, control| {
            devices.write_graft(&path, &dock, control)
        })
    }

    /// Makes `path` a copy of what `graft_out` wrote, or merges that into it.
    pub fn graft_in(
        self: &Arc<Self>,
        path: PathBuf,
        dock: Dock,
        watch: Watch,
    ) -> Result<Pulled, Error> {
        let devices = self.clone();
        self.fs.watched(watch, move |_, control| {
            devices.read_graft(&path, &dock, control)
        })
    }

    fn write_graft(&self, path: &Path, dock: &Dock, control: &Control) -> Result<(), Error> {
        let fs = &self.fs;
        let top = fs
            .resolve_path(path)
            .map_err(|errno| Error::at(path, errno))?;
        if top.local {
            return Err(Error::Failed(format!(
                "{}: it never leaves this device; copy it with `cp`",
                shown(path)
            )));
        }
        let _no_eviction = fs.space.hold();
        fs.fetcher.fetch_below(top.id, false, control)?;
        fs.make_versions().map_err(unreadable)?;
        let mut cargo = self
            .exchange(scope_of(&top))
            .and_then(|exchange| Cargo::of(&exchange, &fs.store.history, &Selection::default()))
            .map_err(unreadable)?;
        cargo
            .manifest
            .replicas
            .insert(Bytes::default(), replica_of(&top));
        let manner = Manner {
            compact: false,
            announce: true,
        };
        self.load(dock, &*dock.scan(None)?, cargo, manner, &|| {
            control.is_given_up()
        })
        .map(drop)
    }

    fn read_graft(&self, path: &Path, dock: &Dock, control: &Control) -> Result<Pulled, Error> {
        let fs = &self.fs;
        let failed = |error: io::Error| Error::at(path, error);
        if fs.settings.read_only {
            return Err(failed(Errno::EROFS.into()));
        }
        let carrier = dock.scan(None)?;
        let found = carrier
            .authors
            .first()
            .and_then(|it| Some((it, it.manifest.replicas.get(&Bytes::default())?)));
        let (author, top) =
            found.ok_or_else(|| dock.failed(io::Error::other("it holds no graft")))?;
        let spool = Spool::fill(fs, &carrier, &[author], &Default::default(), &|| {
            control.is_given_up()
        });
        let spool = spool.map_err(|error| dock.failed(error))?;
        let _no_eviction = fs.space.hold();
        let scope = match fs.resolve_path(path) {
            Err(Errno::ENOENT) => self.begin_graft(path, top).map_err(failed)?,
            Err(errno) => return Err(failed(errno.into())),
            Ok(node) if node.kind != top.kind || node.local => {
                let why = "it is another kind of thing, or never leaves this device; name the copy itself";
                return Err(failed(io::Error::other(why)));
            }
            Ok(node) => fs
                .fetcher
                .fetch_below(node.id, false, control)
                .map(|()| scope_of(&node))?,
        };
        fs.make_versions().map_err(unreadable)?;
        self.take_in(scope, &[&author.manifest], &spool)
    }

    /// Where nothing has the name, nothing that was deleted under it counts any more.
    fn begin_graft(&self, path: &Path, top: &Replica) -> io::Result<Scope> {
        let fs = &self.fs;
        let dir = fs.resolve_path(path.parent().ok_or(Errno::ENOENT)?)?;
        let place = Place::new(dir.id, path.file_name().ok_or(Errno::ENOENT)?);
        let mut state = fs.state();
        let uid = if fs.user == 0 { dir.attrs.uid } else { fs.user };
        let maker = Maker {
            uid,
            gid: dir.attrs.gid,
            mode: plain_mode(top.kind, top.base.mode),
            umask: 0,
        };
        let node = fs
            .new_node(&mut state, &place, top.kind, maker)
            .map_err(Halt::errno)?;
        if node.local {
            return Err(io::Error::other(
                "a rule keeps it on this device; copy it with `cp`",
            ));
        }
        let scope = scope_of(&node);
        if top.kind == Kind::Dir {
            make_dir(&mut state, node, Vec::new())?;
        } else {
            drop(state);
            let mut exchange = self.exchange(scope.clone())?;
            exchange.ledger.entries.clear();
            exchange.take_stock()?;
        }
        Ok(scope)
    }
}
