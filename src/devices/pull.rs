//! `pull`: taking in what other devices pushed. All that is needed is read and verified before
//! anything changes.

use std::io;
use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::carrier::{Author, Carrier, Manifest};
use super::exchange::{Offer, Taken};
use super::ledger::Scope;
use super::report::{self, Renamed};
use super::spool::Spool;
use super::{Devices, Dock, Pulled, legacy};
use crate::overlay::{Error, Problem, Watch, unreadable};
use crate::types::Hash;

#[derive(Clone, Copy, Default)]
pub struct PullFlags {
    pub trust: bool,
    pub any_share: bool,
    /// Say what would be taken in, and change nothing.
    pub dry_run: bool,
}

impl Devices {
    pub fn pull(
        self: &Arc<Self>,
        dock: Dock,
        flags: PullFlags,
        watch: Watch,
    ) -> Result<Pulled, Error> {
        let devices = self.clone();
        self.fs.watched(watch, move |_, control| {
            let carrier = dock.scan(None)?;
            devices.pull_from(&dock, &carrier, flags, None, &|| control.is_given_up())
        })
    }

    /// `verified` is given where nobody asked for this pull, and remembers what need not be read
    /// again.
    pub(super) fn pull_from(
        &self,
        dock: &Dock,
        carrier: &Carrier,
        flags: PullFlags,
        verified: Option<&mut FxHashSet<Hash>>,
        stop: &dyn Fn() -> bool,
    ) -> Result<Pulled, Error> {
        if self.fs.settings.read_only {
            return Err(Error::Failed(
                "the mount is read-only, so nothing can be taken in; mount without `ro`".into(),
            ));
        }
        let failed = |error| dock.failed(error);
        carrier.check().map_err(failed)?;
        let keyring = self.keyring()?;
        let others = carrier
            .authors
            .iter()
            .filter(|author| author.id != keyring.id());
        let (authors, untrusted): (Vec<_>, Vec<_>) =
            others.partition(|author| flags.trust || keyring.trusts(author.id));
        if !(flags.dry_run && flags.any_share) {
            self.check_shares(dock, &authors, flags.any_share)?;
        }
        if flags.dry_run {
            refuse_untrusted(dock, &untrusted)?;
            return self.preview_pull(dock, carrier, &authors);
        }
        let none = FxHashSet::default();
        let spool = Spool::fill(
            &self.fs,
            carrier,
            &authors,
            verified.as_deref().unwrap_or(&none),
            stop,
        )
        .map_err(failed)?;
        let mut cached = 0;
        if let Some(verified) = verified {
            verified.extend(spool.verified());
        } else {
            for author in &authors {
                self.verify_replicas(carrier, &author.manifest, stop)
                    .map_err(failed)?;
            }
            for author in &authors {
                cached += self
                    .take_replicas(carrier, &author.manifest, stop)
                    .map_err(failed)?;
            }
            self.fs.make_versions().map_err(unreadable)?;
        }
        let trusted = if flags.trust {
            self.trust(authors.iter().map(|author| (author.id, &*author.name)))?
        } else {
            Vec::new()
        };
        let manifests = Vec::from_iter(authors.iter().map(|author| &author.manifest));
        let pulled = self.take_in(Scope::Share, &manifests, &spool)?;
        refuse_untrusted(dock, &untrusted)?;
        Ok(Pulled {
            cached,
            trusted,
            ..pulled
        })
    }

    fn preview_pull(
        &self,
        dock: &Dock,
        carrier: &Carrier,
        authors: &[&Author],
    ) -> Result<Pulled, Error> {
        let mut manifests = Vec::new();
        for author in authors {
            author.check().map_err(|error| dock.failed(error))?;
            manifests.push(&author.manifest);
        }
        let foresee = || {
            let offer = self.offer_of(&manifests, &|hash| carrier.content(hash).is_some())?;
            let mut exchange = self.open_ledger(Scope::Share)?;
            exchange.hold_partial_renames()?;
            exchange.foresee(&offer)
        };
        let mut taken = foresee().map_err(unreadable)?.taken;
        taken.changed = taken.changes.len() as u64;
        Ok(self.report(taken))
    }

    pub(super) fn take_in(
        &self,
        scope: Scope,
        manifests: &[&Manifest],
        spool: &Spool,
    ) -> Result<Pulled, Error> {
        let top = self.fs.state().tree().path(scope.anchor());
        let taken = if manifests.is_empty() {
            Ok(Taken::default())
        } else {
            self.offer_of(manifests, &|hash| spool.has(hash))
                .and_then(|offer| self.exchange(scope)?.take_in(&offer, spool))
        };
        self.fs.decided(&top)?;
        let taken = taken.map_err(|error| {
            Error::Failed(format!(
                "{}; what was taken in so far stays, so try again",
                Error::at(&top, error)
            ))
        })?;
        Ok(self.report(taken))
    }

    fn report(&self, taken: Taken) -> Pulled {
        let undecided = self.fs.undecided();
        let held = taken.held.iter().map(|(path, hold)| Problem {
            path: path.as_path().into(),
            error: hold.to_string(),
        });
        Pulled {
            paths: report::rows(taken.changes),
            changes: taken.changed,
            merged: taken.merged,
            renamed: taken
                .aside
                .iter()
                .map(|path| Renamed {
                    path: path.as_path().into(),
                })
                .collect(),
            held: held.collect(),
            conflicts: undecided.conflicts,
            problems: undecided.problems,
            ..Pulled::default()
        }
    }

    /// The union of all that these devices have pushed.
    pub(super) fn offer_of(
        &self,
        manifests: &[&Manifest],
        has_content: &dyn Fn(&Hash) -> bool,
    ) -> io::Result<Offer> {
        let mut offer = Offer::default();
        for manifest in manifests {
            let converted = legacy::take_over_push(&self.fs, manifest, has_content)?;
            for (path, graph) in manifest.graphs().into_iter().chain(converted) {
                offer.graphs.entry(path).or_default().absorb(&graph);
            }
            for version in manifest.versions.values() {
                // One of the devices may have fetched it, and so know its hash.
                if offer
                    .versions
                    .get(&version.id)
                    .is_none_or(|known| known.hash.is_none())
                {
                    offer.versions.insert(version.id, version.clone());
                }
            }
        }
        Ok(offer)
    }
}

fn refuse_untrusted(dock: &Dock, untrusted: &[&Author]) -> Result<(), Error> {
    if untrusted.is_empty() {
        return Ok(());
    }
    let named = |author: &&Author| {
        format!(
            "{} (fingerprint {})",
            author.shown(),
            author.id.fingerprint()
        )
    };
    Err(Error::Failed(format!(
        "{}: nothing was taken from what this device has not met: {}; compare with `stashfs devices` there, and then pull again with --trust",
        dock.shown(),
        untrusted.iter().map(named).collect::<Vec<_>>().join(", ")
    )))
}
