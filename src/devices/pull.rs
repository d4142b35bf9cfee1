//! `pull`: taking in what other devices pushed. All that is needed is read and verified before
//! anything changes.

use std::io;
use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::carrier::{Author, Carrier};
use super::exchange::{Offer, Taken};
use super::ledger::Scope;
use super::report::Renamed;
use super::spool::Spool;
use super::{Devices, Dock, Pulled, legacy};
use crate::overlay::{Error, Problem, Watch, unreadable};
use crate::types::{Hash, shown};

#[derive(Clone, Copy, Default)]
pub struct PullFlags {
    pub trust: bool,
    pub any_share: bool,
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
        self.check_shares(dock, &authors, flags.any_share)?;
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
            self.trust(&authors)?
        } else {
            Vec::new()
        };
        let pulled = self.take_in(Scope::Share, &authors, &spool)?;
        if untrusted.is_empty() {
            return Ok(Pulled {
                cached,
                trusted,
                ..pulled
            });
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
            shown(&dock.path),
            untrusted.iter().map(named).collect::<Vec<_>>().join(", ")
        )))
    }

    pub(super) fn take_in(
        &self,
        scope: Scope,
        authors: &[&Author],
        spool: &Spool,
    ) -> Result<Pulled, Error> {
        let top = self.fs.state().tree().path(scope.anchor());
        let taken = if authors.is_empty() {
            Ok(Taken::default())
        } else {
            self.offer_of(authors, spool)
                .and_then(|offer| self.exchange(scope)?.take_in(&offer, spool))
        };
        self.fs.decided(&top)?;
        let taken = taken.map_err(|error| {
            Error::Failed(format!(
                "{}; what was taken in so far stays, so try again",
                Error::at(&top, error)
            ))
        })?;
        let undecided = self.fs.undecided();
        let held = taken.held.iter().map(|(path, hold)| Problem {
            path: path.as_path().into(),
            error: hold.to_string(),
        });
        Ok(Pulled {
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
        })
    }

    /// The union of all that these devices have pushed.
    fn offer_of(&self, authors: &[&Author], spool: &Spool) -> io::Result<Offer> {
        let mut offer = Offer::default();
        for Author { manifest, .. } in authors {
            for known in manifest.revisions.values() {
                offer
                    .graphs
                    .entry(known.revision.path.clone())
                    .or_default()
                    .insert(known.clone());
            }
            for (path, graph) in
                legacy::take_over_push(&self.fs, manifest, &|hash| spool.has(hash))?
            {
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
