//! A database and its journals are taken from another device together, or not at all.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use super::found::value_of;
use super::{Exchange, Graphs};
use crate::cache::Node;
use crate::replaylog::database;
use crate::types::{Bytes, Kind};

/// The offered paths that would leave a database with parts from both sides.
pub fn torn(exchange: &Exchange, offered: &Graphs) -> io::Result<BTreeSet<Bytes>> {
    let mut groups: BTreeMap<Bytes, Vec<&Bytes>> = BTreeMap::new();
    for path in offered.keys() {
        groups
            .entry(database::stem(path).unwrap_or(path).into())
            .or_default()
            .push(path);
    }
    let mut torn = BTreeSet::new();
    for (main, mut paths) in groups {
        paths.retain(|path| has_news(exchange, offered, path));
        if !paths.is_empty() && would_tear(exchange, offered, &main)? {
            torn.extend(paths.into_iter().cloned());
        }
    }
    Ok(torn)
}

/// Whether the offer has unsent work on the path that this device lacks.
fn has_news(exchange: &Exchange, offered: &Graphs, path: &Bytes) -> bool {
    let entry = exchange.ledger.entries.get(path);
    let ours = entry
        .and_then(|entry| Some(entry.graph.ancestry(entry.current?)))
        .unwrap_or_default();
    let graph = &offered[path];
    graph
        .heads()
        .into_iter()
        .any(|head| !graph[head].is_sent() && !ours.contains(&head))
}

/// It would if it is open here, or has a part that the other device never had.
fn would_tear(exchange: &Exchange, offered: &Graphs, main: &Bytes) -> io::Result<bool> {
    let fs = exchange.fs;
    let mut state = fs.state();
    let Some(node) = exchange
        .find(&mut state, main)?
        .node
        .filter(|node| node.kind == Kind::File)
    else {
        return Ok(false);
    };
    let mut parts: Vec<(Bytes, Node)> = vec![(main.clone(), node.clone())];
    let mut has_journal = false;
    for suffix in database::JOURNALS {
        let path = Bytes::from([&**main, suffix.as_bytes()].concat());
        let journal = exchange.find(&mut state, &path)?.node;
        has_journal |= journal.is_some() || offered.contains_key(&path);
        let matters = |journal: &Node| {
            journal
                .place
                .as_ref()
                .is_some_and(|at| database::matters(at, journal.attrs.size))
        };
        parts.extend(journal.filter(matters).map(|journal| (path, journal)));
    }
    let is_open = parts
        .iter()
        .any(|(_, part)| part.is_unhashed() || state.open_files.has_writers(part.ino));
    drop(state);
    let was_theirs = |(path, part): &(Bytes, Node)| {
        let value = value_of(part);
        offered.get(path).is_some_and(|graph| {
            graph
                .iter()
                .any(|(_, known)| known.value().may_be_same(&value))
        })
    };
    Ok(has_journal
        && fs.store.is_database(&node, true)
        && (is_open || !parts.iter().all(was_theirs)))
}
