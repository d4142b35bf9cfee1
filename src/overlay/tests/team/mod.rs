//! Three laptops and a colleague on one share. People read a file, wait, and save from that buffer,
//! and anybody may act at any moment, also between two calls of somebody else's step.
//!
//! Each person adds tokens to a line of their own, so nobody ever means to replace another's work.
//! At the end every token must be in the file that it was saved to.

mod colleague;
mod laptop;
mod text;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use fastrand::Rng;
use nix::errno::Errno;
use parking_lot::Mutex;

use self::colleague::{Colleague, Freedom};
use self::laptop::Laptop;
use super::simulation::tokens;
use super::{for_seeds, trace};
use crate::remote::fake::{Call, Entry, FakeShare, Fault, Op, Profile};
use crate::types::{ManualClock, Safeguard};

const PROFILES: [Profile; 4] = [Profile::LOCAL, Profile::NFS, Profile::SMB, Profile::SSHFS];
const LAPTOPS: usize = 3;
const COLLEAGUES_ID: u32 = 1234;

/// Saved in every way that programs have.
const PLAN: &str = "d/plan";
/// The colleague's own, which the others write in place.
const THEIRS: &str = "d/theirs";
/// Appended to. The colleague holds it open.
const LOG: &str = "d/log";
/// Also deleted, trashed and made anew, so it may end up under a copy's name.
const MEMO: &str = "d/memo";
const TRASH: &str = ".Trash-1000";

struct Ledger {
    last: u32,
    /// With the file that each was saved to.
    live: BTreeMap<u32, &'static str>,
}

struct Team {
    share: Arc<FakeShare>,
    clock: Arc<ManualClock>,
    laptops: Vec<Laptop>,
    colleague: Mutex<Colleague>,
    rng: Mutex<Rng>,
    ledger: Mutex<Ledger>,
    is_calm: AtomicBool,
}

impl Team {
    fn new(seed: u64) -> Arc<Self> {
        let clock = Arc::new(ManualClock::default());
        let share = FakeShare::new(PROFILES[seed as usize % PROFILES.len()], clock.clone());
        for (token, path) in [(1, PLAN), (2, THEIRS), (3, MEMO)] {
            share.put(path, text::with_token(&text::blank(), LAPTOPS, token));
        }
        share.put(LOG, "begun\n");
        share.mkdir(TRASH);
        share.chmod(THEIRS, 0o664);
        share.give_away(THEIRS, COLLEAGUES_ID);
        clock.advance(Duration::from_secs(3600));
        let team = Arc::new(Self {
            laptops: (0..LAPTOPS)
                .map(|number| Laptop::new(number, &share, &clock))
                .collect(),
            colleague: Mutex::new(Colleague::new(&share)),
            rng: Mutex::new(Rng::with_seed(seed)),
            ledger: Mutex::new(Ledger {
                last: 3,
                live: BTreeMap::new(),
            }),
            is_calm: AtomicBool::new(false),
            share,
            clock,
        });
        for (number, laptop) in team.laptops.iter().enumerate() {
            let team = Arc::downgrade(&team);
            let hook = move |call: &Call| {
                team.upgrade()
                    .map_or(Fault::None, |team| team.before_call(number, call))
            };
            laptop.device.share.set_hook(Box::new(hook));
        }
        team
    }

    fn roll(&self, below: usize) -> usize {
        self.rng.lock().usize(..below)
    }

    fn is_calm(&self) -> bool {
        self.is_calm.load(Ordering::Relaxed)
    }

    fn new_token(&self) -> u32 {
        let mut ledger = self.ledger.lock();
        ledger.last += 1;
        ledger.last
    }

    fn saved(&self, token: u32, path: &'static str) {
        self.ledger.lock().live.insert(token, path);
    }

    /// Somebody who could see these has deleted them.
    fn give_up(&self, seen: &BTreeSet<u32>) {
        self.ledger
            .lock()
            .live
            .retain(|token, _| !seen.contains(token));
    }

    fn before_call(&self, number: usize, call: &Call) -> Fault {
        let laptop = &self.laptops[number];
        self.colleague.lock().finish_if_due(self);
        if laptop.device.fs().store.is_stopped() {
            return Fault::DownBefore;
        }
        if self.is_calm() || call.op == Op::Probe {
            return Fault::None;
        }
        laptop.note_call(call);
        if laptop.is_in_a_step() {
            match self.roll(14) {
                0 | 1 => self.colleague.lock().act(self),
                2 | 3 => self.laptops[self.roll(LAPTOPS)].run_steps(self),
                4 => self.laptops[self.roll(LAPTOPS)].work(self),
                _ => {}
            }
        }
        let is_install = call.op == Op::Rename && call.path.to_string_lossy().contains(".stashfs");
        let fault = match self.roll(400) {
            0 => Fault::DownBefore,
            1 => Fault::DownAfter,
            2 => Fault::Partial,
            3 => Fault::Errno(Errno::EIO),
            // A program that is killed with it leaves a backup and no file, as on any disk.
            4 if laptop.is_in_a_step() => {
                laptop.device.fs().store.signals.crash();
                Fault::DownAfter
            }
            5..20 if is_install => Fault::Late,
            _ => Fault::None,
        };
        laptop.note_fault(fault);
        trace(|| format!("    laptop {number}: {call:?} {fault:?}"));
        fault
    }

    /// What the colleague may do now without meeting one of the races that `docs/promises.md`
    /// names.
    fn colleagues_freedom(&self) -> Freedom {
        self.laptops
            .iter()
            .map(Laptop::colleagues_freedom)
            .min()
            .unwrap_or(Freedom::Any)
    }

    fn turn(&self) {
        let laptop = &self.laptops[self.roll(LAPTOPS)];
        match self.roll(40) {
            0..14 => laptop.work(self),
            14..18 => self.colleague.lock().act(self),
            18..32 => laptop.run_steps(self),
            32 => laptop.device.fs().disconnect().unwrap(),
            33..37 => drop(laptop.device.fs().remote.reconnect(false)),
            37 => laptop.land_late(),
            38 => laptop.resolve_by_hand(self),
            _ => self.clock.advance(Duration::from_secs(40)),
        }
        self.clock
            .advance(Duration::from_millis(self.roll(900) as u64));
        self.laptops.iter().for_each(Laptop::restart_if_killed);
    }

    /// Ends the faults, and lets everybody sync until nothing is left to do.
    fn settle(&self) -> Result<(), String> {
        self.is_calm.store(true, Ordering::Relaxed);
        self.colleague.lock().finish(self);
        self.laptops.iter().for_each(Laptop::land_late);
        let mut quiet_rounds = 0;
        for _ in 0..20 {
            let mut is_quiet = true;
            for laptop in &self.laptops {
                self.clock.advance(Duration::from_secs(100));
                let synced = laptop
                    .device
                    .sync()
                    .map_err(|error| format!("never synced: {error}"))?;
                trace(|| {
                    format!(
                        "{synced:?} {:?} {:?}",
                        laptop.device.fs().conflicts(),
                        laptop.device.fs().problems()
                    )
                });
                is_quiet &= synced.sent + synced.conflicts + synced.problems == 0;
                laptop.resolve_by_hand(self);
            }
            quiet_rounds = if is_quiet { quiet_rounds + 1 } else { 0 };
            if quiet_rounds == 2 {
                return Ok(());
            }
        }
        Err("never settled".into())
    }

    fn check(&self) -> Result<(), String> {
        let tree = self.share.tree();
        let events: Vec<String> = self
            .laptops
            .iter()
            .flat_map(|laptop| laptop.device.events())
            .collect();
        trace(|| format!("{events:?}"));
        for (token, home) in &self.ledger.lock().live {
            let is_reported = events.contains(&format!("recovered {home}"));
            let counts = |path: &Path| {
                let path = path.to_string_lossy();
                // `--both` names its copies so.
                path == *home
                    || path.starts_with(&format!("{home} ("))
                    || (is_reported && path.starts_with("d/recovered"))
            };
            let has_it = |entry: &Entry| matches!(entry, Entry::File(content) if tokens(content).contains(token));
            if !tree
                .iter()
                .any(|(path, entry)| counts(path) && has_it(entry))
            {
                return Err(format!("lost {token} from {home}"));
            }
        }
        let owner = self.share.stat(THEIRS).map(|stat| stat.uid);
        if self.share.profile().chmod && owner != Some(COLLEAGUES_ID) {
            return Err(format!("lost the owner of {THEIRS}"));
        }
        for laptop in &self.laptops {
            // What was thrown away before it was sent stays on its laptop.
            for (path, _) in laptop.device.list(TRASH).unwrap() {
                if laptop.device.node(&path).is_ok_and(|node| node.local) {
                    laptop.device.remove(path).unwrap();
                }
            }
            laptop.device.agree();
        }
        Ok(())
    }
}

fn run(seed: u64) -> Result<(), String> {
    let team = Team::new(seed);
    for _ in 0..40 + team.roll(160) {
        team.turn();
    }
    team.settle()?;
    team.check()
}

#[test]
fn nobodys_save_is_lost() {
    for_seeds(200, |seed| assert_eq!(run(seed), Ok(()), "seed {seed}"));
}

#[test]
fn each_safeguard_prevents_a_loss() {
    use Safeguard::*;
    for safeguard in [SeenBase, VacatedName, LastLook, Claims, LikeTheProgram] {
        let without = std::thread::spawn(move || {
            safeguard.turn_off();
            (0..400).any(|seed| run(seed).is_err_and(|failure| failure.starts_with("lost")))
        });
        assert!(
            without.join().unwrap(),
            "nothing is lost without {safeguard:?}"
        );
    }
}
