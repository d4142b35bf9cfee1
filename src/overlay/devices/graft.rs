//! `graft`: a push from one mount and a pull into another, through a carrier that lasts for one command.

use std::io;
use std::path::{Path, PathBuf};

use nix::errno::Errno;

use super::{Dock, Pulled};
use crate::cache::{Node, Place};
use crate::history::{Agreed, Key, Replica, Shelf};
use crate::overlay::names::Maker;
use crate::overlay::snapshots::unreadable;
use crate::overlay::sync::Watch;
use crate::overlay::{Error, Overlay};
use crate::replaylog::{By, Item};
use crate::types::{Bytes, Kind, shown};

fn shelf_of(node: &Node) -> Shelf {
    match &node.place {
        Some(place) if !node.is_dir() => Shelf::File(place.parent, place.name.clone()),
        _ => Shelf::Tree(node.id),
    }
}

impl Overlay {
    /// Writes a file or a tree, with every version that is kept of it.
    pub fn graft_out(&self, path: PathBuf, dock: Dock, watch: Watch) -> Result<(), Error> {
        self.watched(watch, move |overlay, control| {
            let top = overlay.resolve_path(&path).map_err(|errno| Error::at(&path, errno))?;
            if top.local {
                return Err(Error::Failed(format!("{}: it never leaves this device; copy it with `cp`", shown(&path))));
            }
            let _no_eviction = overlay.space.hold();
            overlay.fetch_below(top.id, false, control)?;
            overlay.make_versions().map_err(unreadable)?;
            let mut exchange = overlay.exchange(shelf_of(&top)).map_err(unreadable)?;
            let mut cargo =
                exchange.take_stock(&[]).and_then(|()| overlay.cargo(&exchange.book)).map_err(unreadable)?;
            drop(exchange);
            let (path, mode) = (Bytes::default(), top.attrs.mode);
            let base = Agreed { path, stamp: Default::default(), mode, hash: None, version: None, unsettled: false };
            cargo
                .manifest
                .replicas
                .insert(Bytes::default(), Replica { kind: top.kind, base, target: None, listed: true });
            overlay.load(&dock, &*dock.scan(None)?, cargo, (false, true), &|| control.is_given_up()).map(drop)
        })
    }

    /// Makes `path` a copy of what `graft_out` wrote, or merges that into it.
    pub fn graft_in(&self, path: PathBuf, dock: Dock, watch: Watch) -> Result<Pulled, Error> {
        self.watched(watch, move |overlay, control| {
            let failed = |error: io::Error| Error::at(&path, error);
            if overlay.settings.read_only {
                return Err(failed(Errno::EROFS.into()));
            }
            let carrier = dock.scan(None)?;
            let found = carrier.authors.first().and_then(|it| Some((it, it.manifest.replicas.get(&Bytes::default())?)));
            let (author, top) = found.ok_or_else(|| dock.failed(io::Error::other("it holds no graft")))?;
            let spool = overlay.spool(&dock, &carrier, &[author], None, &|| control.is_given_up())?;
            let _no_eviction = overlay.space.hold();
            let shelf = match overlay.resolve_path(&path) {
                Err(Errno::ENOENT) => overlay.begin_graft(&path, top).map_err(failed)?,
                Err(errno) => return Err(failed(errno.into())),
                Ok(node) if node.kind != top.kind || node.local => {
                    let why = "it is another kind of thing, or never leaves this device; name the copy itself";
                    return Err(failed(io::Error::other(why)));
                }
                Ok(node) => overlay.fetch_below(node.id, false, control).map(|()| shelf_of(&node))?,
            };
            let mut offer = author.manifest.clone();
            if let Shelf::File(_, name) = &shelf {
                offer.changes.retain(|_, change| change.parent == Key::TOP && change.kind == top.kind);
                offer.changes.values_mut().for_each(|change| change.name = name.clone());
            }
            overlay.make_versions().map_err(unreadable)?;
            overlay.take_in_all(shelf, &[(&offer, &author.name)], &spool, Pulled::default())
        })
    }

    /// Where nothing has the name, nothing that was deleted under it counts any more.
    fn begin_graft(&self, path: &Path, top: &Replica) -> io::Result<Shelf> {
        let dir = self.resolve_path(path.parent().ok_or(Errno::ENOENT)?)?;
        let place = Place::new(dir.id, path.file_name().ok_or(Errno::ENOENT)?);
        let mut state = self.state();
        let maker = Maker { uid: self.user, gid: dir.attrs.gid, mode: top.base.mode, umask: 0 };
        let new = self.new_node(&mut state, &place, top.kind, maker).map_err(crate::overlay::wait::Halt::errno)?;
        if new.local {
            return Err(io::Error::other("a rule keeps it on this device; copy it with `cp`"));
        }
        let node = Node { listed: true, ..state.arrival(new.id, place.clone(), top.kind, top.base.mode)? };
        if top.kind == Kind::Dir {
            let state = &mut *state;
            state.disk.mkdir(&state.tree, node.id, &place, &node.attrs)?;
            state.commit(By::Us, vec![Item::Touch(dir.id), Item::Begun(node.id), node.into()])?;
            return state.fold(&place).map(|()| Shelf::Tree(new.id));
        }
        drop(state);
        let mut exchange = self.exchange(shelf_of(&node))?;
        exchange.book.top_down().into_iter().for_each(|key| exchange.book.remove(key));
        exchange.take_stock(&[]).map(|()| shelf_of(&node))
    }
}
