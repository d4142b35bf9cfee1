//! Changing how a running mount behaves: `rule`, `set`, `pause` and `resume`.

use std::io;
use std::path::PathBuf;

use super::{Commands, Limits};
use crate::cache::{Rule, Rules};
use crate::overlay::{Error, Overlay};

/// Where the rules are kept between mounts.
pub struct RuleFile {
    dir: PathBuf,
    scratch: PathBuf,
}

impl RuleFile {
    pub fn of(overlay: &Overlay) -> Self {
        Self {
            dir: overlay.store.home.path(),
            scratch: overlay.store.home.scratch(),
        }
    }

    fn save(&mut self, rules: &Rules) -> io::Result<()> {
        rules.save(&self.dir, &self.scratch)
    }
}

impl Commands {
    pub fn rules(&self) -> Vec<Rule> {
        self.overlay.state().rules.list()
    }

    pub fn set_rule(&self, glob: &str, settings: &[(String, String)]) -> Result<(), Error> {
        let failed = |error| Error::Failed(format!("cannot save the rule: {error}"));
        let mut file = self.rule_file.lock();
        let old = self.overlay.state().rules.clone();
        let mut rules = old.clone();
        rules.set(glob, settings).map_err(Error::Usage)?;
        file.save(&rules).map_err(failed)?;
        self.overlay.state().rules = rules;
        self.devices().reconsider()?;
        if settings.iter().any(|(key, _)| key == "sync") {
            self.overlay.store.apply_sync_rules(&old).map_err(failed)?;
            self.overlay.store.durable.sync().map_err(failed)?;
        }
        Ok(())
    }

    /// Changes what is given, until the mount ends. A `bwlimit` of zero is none.
    pub fn set_limits(&self, bwlimit: Option<u64>, transfers: Option<usize>) -> Limits {
        let throttle = &self.overlay.engine.throttle;
        if bwlimit.is_some() {
            throttle.set_limit(bwlimit);
        }
        if let Some(transfers) = transfers {
            self.overlay.engine.set_transfers(transfers.clamp(1, 256));
        }
        Limits {
            bwlimit: throttle.limit(),
            transfers: throttle.transfers(),
        }
    }

    pub fn pause(&self, paused: bool) -> Result<(), Error> {
        self.overlay
            .engine
            .set_paused(paused)
            .map_err(|error| Error::Failed(format!("cannot record it: {error}")))?;
        if !paused {
            self.overlay.fetcher.fetch_outdated_in_background();
        }
        // If that fails, `status` has a warning.
        let _ = self.devices().follow_switch();
        Ok(())
    }
}
