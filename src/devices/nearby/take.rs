//! Taking in a neighbour's work: its packs, then the content that is missing here, and then what
//! `pull` does. No call waits for the network while the ledger is open.

use std::io;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::download::{Download, Lack};
use super::link::Outgoing;
use super::neighbour::{Failure, Neighbour, Next};
use super::network::Network;
use super::offer::{PACK_LIMIT, Received};
use super::wire::{ContentRef, Request, Wire};
use crate::devices::cargo::needed_files;
use crate::devices::exchange::{Offer, Wanted, ancestry};
use crate::devices::ledger::Scope;
use crate::replaylog::database;
use crate::types::Bytes;

/// How long a frame may take.
const PATIENCE: Duration = Duration::from_secs(10);
/// A file that lacks more than this does not keep the others waiting.
const LARGE: u64 = 16 << 20;
/// A change that is held back for less than this is not worth a warning.
const BRIEFLY: Duration = Duration::from_secs(10);

/// What one round leaves for the next.
#[derive(Default)]
struct Progress {
    received: Received,
    /// The ledger has not had all of that yet.
    has_backlog: bool,
    /// Why.
    hold: Option<String>,
}

impl Network {
    pub(super) fn keep_taking(&self, neighbour: &Neighbour) {
        if self.fs().settings.read_only {
            return;
        }
        let mut progress = Progress::default();
        neighbour.persist(&neighbour.to_take, |failing_for| {
            let outcome = self.round(neighbour, &mut progress);
            let name = &neighbour.name;
            match &outcome {
                Err(Failure::Local(error)) => self.warn(
                    neighbour,
                    Some(format!(
                        "cannot take in the work of {name}: {error}; it is tried again"
                    )),
                ),
                Ok(_) if progress.hold.is_none() || failing_for > BRIEFLY => {
                    self.warn(neighbour, progress.hold.clone());
                }
                _ => {}
            }
            outcome.unwrap_or_else(|failure| self.after(neighbour, &failure))
        });
    }

    fn warn(&self, neighbour: &Neighbour, warning: Option<String>) {
        self.devices.warn("nearby", &neighbour.warning, warning);
    }

    fn ask<T>(
        &self,
        neighbour: &Neighbour,
        talk: impl FnOnce(&mut Outgoing) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        self.call(neighbour, &neighbour.exchange, PATIENCE, talk)
    }

    fn round(&self, neighbour: &Neighbour, progress: &mut Progress) -> Result<Next, Failure> {
        neighbour.is_poked.store(false, Ordering::Relaxed);
        self.ask(neighbour, |link| {
            let after = progress.received.sequence;
            link.send_json(&Request::Pack { after })?;
            let too_large =
                || Failure::Local(io::Error::other("it is over the limit of 256 MiB of index"));
            let pack = link.receive(PACK_LIMIT)?.ok_or_else(too_large)?;
            if !pack.is_empty() {
                progress
                    .received
                    .take(&pack, neighbour.id)
                    .map_err(Failure::Local)?;
                progress.has_backlog = true;
            }
            Ok(())
        })?;
        if !progress.has_backlog {
            return Ok(Next::Nothing);
        }

        let plan = self.plan(&progress.received).map_err(Failure::Local)?;
        let should_stop = || self.is_down() || neighbour.is_dropped();
        let mut download = Download::new(self.fs(), &self.inbox, neighbour.id);
        // Another neighbour may be sending the same.
        if !download.claim(&plan.prompt) {
            return Ok(Next::Later);
        }
        self.ask(neighbour, |link| {
            download.fetch(link, &plan.prompt, &|_| should_stop())
        })?;
        if !plan.prompt.is_empty() && !plan.large.is_empty() && !should_stop() {
            self.take_in(progress, &download)?;
        }
        if !download.claim(&plan.large) {
            return Ok(Next::Later);
        }
        let gives_way = |has_had_its_turn: bool| {
            should_stop() || (has_had_its_turn && neighbour.is_poked.load(Ordering::Relaxed))
        };
        let is_whole = self.ask(neighbour, |link| {
            download.fetch(link, &plan.large, &gives_way)
        })?;
        if should_stop() {
            return Ok(Next::Nothing);
        }
        if !is_whole {
            return Ok(Next::Now);
        }
        self.take_in(progress, &download)?;
        progress.has_backlog = progress.hold.is_some();
        if !progress.has_backlog {
            download.discard_all();
        }
        Ok(if progress.has_backlog {
            Next::Later
        } else {
            Next::Nothing
        })
    }

    fn take_in(&self, progress: &mut Progress, download: &Download) -> Result<(), Failure> {
        let manifests = [&progress.received.manifest];
        let pulled = self
            .devices
            .take_in(Scope::Share, &manifests, &download.spool);
        // Others may get it through this device.
        self.devices.wake_nearby();
        let pulled = pulled.map_err(|error| Failure::Local(io::Error::other(error)))?;
        let held = pulled.held.first();
        progress.hold = held.map(|it| format!("{} waits: {}", it.path, without_advice(&it.error)));
        Ok(())
    }

    fn plan(&self, received: &Received) -> io::Result<Plan> {
        let offer = self.devices.offer_of(&[&received.manifest], &|_| false)?;
        let wanted = self.devices.exchange(Scope::Share)?.foresee(&offer)?.wanted;
        let mut plan = Plan::default();
        for wanted in wanted {
            let lack = self.lack(&offer, &wanted);
            if lack.size() > LARGE && stands_alone(&wanted.path, &offer) {
                plan.large.push(lack);
            } else {
                plan.prompt.push(lack);
            }
        }
        Ok(plan)
    }

    fn lack(&self, offer: &Offer, wanted: &Wanted) -> Lack {
        let graph = &offer.graphs[&wanted.path];
        let versions = ancestry(&offer.versions, graph[wanted.head].version);
        let versions = Vec::from_iter(versions.into_iter().cloned());
        let mut sources: Vec<ContentRef> = Vec::new();
        for file in needed_files(graph, wanted.head, &versions) {
            if let Some(hash) = file.hash
                && sources.iter().all(|other| other.hash != hash)
                && self.fs().store.content(&hash, wanted.node).is_err()
            {
                let (size, path) = (file.size, None);
                sources.push(ContentRef { hash, size, path });
            }
        }
        Lack {
            sources,
            like: wanted.node,
        }
    }
}

#[derive(Default)]
struct Plan {
    /// What is taken in together, and first.
    prompt: Vec<Lack>,
    large: Vec<Lack>,
}

/// Whether nothing else is of use only with it, as a journal is with its database, and a branch with
/// a repository's pack.
fn stands_alone(path: &Bytes, offer: &Offer) -> bool {
    let has_journal = |suffix: &&str| {
        let journal = Bytes::from([&**path, suffix.as_bytes()].concat());
        offer.graphs.contains_key(&journal)
    };
    database::stem(path).is_none()
        && !database::JOURNALS.iter().any(has_journal)
        && !path.as_path().iter().any(|name| name == "objects")
}

/// Nobody has to pull again here.
fn without_advice(hold: &str) -> &str {
    hold.split("; ").next().unwrap_or(hold)
}
