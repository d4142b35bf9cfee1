//! Changing how a running mount behaves: `rule`, `set`, `pause` and `resume`.

use super::{Commands, Limits};
use crate::cache::Rule;
use crate::overlay::Error;

impl Commands {
    pub fn rules(&self) -> Vec<Rule> {
        self.overlay.state().rules.list()
    }

    pub fn set_rule(&self, glob: &str, settings: &[(String, String)]) -> Result<(), Error> {
        let failed = |error| Error::Failed(format!("cannot save the rule: {error}"));
        let _turn = self.setting_rule.lock();
        let mut state = self.overlay.state();
        let old = state.rules.clone();
        let mut rules = old.clone();
        rules.set(glob, settings).map_err(Error::Usage)?;
        state.set_rules(rules).map_err(failed)?;
        drop(state);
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
