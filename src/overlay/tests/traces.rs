//! A run of a simulation in `fleet`, as text.
//!
//! ```text
//! # The simulation, the share, and a seed for how the run begins and ends.
//! thrifty nfs 139
//! dev1 user 3511034925
//! dev1 push 80734
//! ```
//!
//! Each step has a seed for its details, so it keeps its meaning when another step is dropped, or
//! the code makes one more call.

use std::collections::HashMap;
use std::fmt;
use std::path::PathBuf;

use fastrand::Rng;
use serde::de::{DeserializeOwned, IntoDeserializer};
use serde::{Deserialize, Serialize};

use crate::remote::fake::{Call, Profile};
use crate::types::{Hash, RESERVED};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Simulation {
    /// Devices meet in any order, with every fault.
    Meetings,
    /// The same, with people who move a file out of the way before they use its name again.
    Thrifty,
    /// One device works at a time, with no faults.
    Relay,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Action {
    Push,
    Pull,
    /// With the second carrier.
    PushSpare,
    PullSpare,
    Sync,
    Resolve,
    User,
    /// Anything that can happen to one device: see `World::turn`.
    Turn,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Step {
    pub device: usize,
    pub action: Action,
    pub seed: u64,
}

#[derive(Clone)]
pub struct Trace {
    pub simulation: Simulation,
    pub profile: Profile,
    pub seed: u64,
    pub steps: Vec<Step>,
}

impl Step {
    pub fn new(device: usize, action: Action, rng: &mut Rng) -> Self {
        let seed = rng.u32(..).into();
        Self {
            device,
            action,
            seed,
        }
    }

    fn parse(line: &str) -> Option<Self> {
        let [device, action, seed] = words(line)?;
        Some(Self {
            device: device.strip_prefix("dev")?.parse().ok()?,
            action: variant(action)?,
            seed: seed.parse().ok()?,
        })
    }
}

impl Trace {
    /// The error is the line that is wrong.
    pub fn parse(text: &str) -> Result<Self, &str> {
        let mut lines = text
            .lines()
            .filter(|line| !line.is_empty() && !line.starts_with('#'));
        let heading = lines.next().unwrap_or_default();
        let mut trace = Self::parse_heading(heading).ok_or(heading)?;
        for line in lines {
            trace.steps.push(Step::parse(line).ok_or(line)?);
        }
        Ok(trace)
    }

    fn parse_heading(line: &str) -> Option<Self> {
        let [simulation, profile, seed] = words(line)?;
        Some(Self {
            simulation: variant(simulation)?,
            profile: Profile::ALL.into_iter().find(|it| it.name == profile)?,
            seed: seed.parse().ok()?,
            steps: Vec::new(),
        })
    }

    /// Drops the steps without which it still fails, many at a time at first.
    pub fn shrunk(mut self, fails: impl Fn(&Self) -> bool) -> Self {
        for length in [32, 8, 3, 1, 1] {
            for start in (0..self.steps.len()).step_by(length).rev() {
                let mut shorter = self.clone();
                shorter
                    .steps
                    .drain(start..self.steps.len().min(start + length));
                if fails(&shorter) {
                    self = shorter;
                }
            }
        }
        self
    }
}

impl fmt::Display for Step {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "dev{} ", self.device)?;
        self.action.serialize(&mut *out)?;
        write!(out, " {}", self.seed)
    }
}

impl fmt::Display for Trace {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.simulation.serialize(&mut *out)?;
        writeln!(out, " {} {}", self.profile.name, self.seed)?;
        self.steps
            .iter()
            .try_for_each(|step| writeln!(out, "{step}"))
    }
}

fn words(line: &str) -> Option<[&str; 3]> {
    Vec::from_iter(line.split_whitespace()).try_into().ok()
}

fn variant<T: DeserializeOwned>(word: &str) -> Option<T> {
    let parsed: Result<T, serde::de::value::Error> = T::deserialize(word.into_deserializer());
    parsed.ok()
}

/// Chooses the faults of one step. A call's fault depends on no call of another kind or path.
#[derive(Default)]
pub struct Dice {
    seed: u64,
    /// So that a call which is tried again can fare better.
    attempts: HashMap<String, u32>,
}

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self {
            seed,
            ..Self::default()
        }
    }

    pub fn for_call(&mut self, call: &Call) -> Rng {
        // Temporary names hold ids and times, which do depend on other calls.
        let names = call.path.iter().map(|name| {
            if name.to_string_lossy().starts_with(RESERVED) {
                RESERVED.as_ref()
            } else {
                name
            }
        });
        let key = format!("{:?} {}", call.op, PathBuf::from_iter(names).display());
        let attempt = self.attempts.entry(key.clone()).or_default();
        *attempt += 1;
        let hash = Hash::of(format!("{} {key} {attempt}", self.seed).as_bytes());
        Rng::with_seed(u64::from_le_bytes(hash.0[..8].try_into().unwrap()))
    }
}

#[test]
fn a_trace_is_printed_as_it_is_read() {
    let text = "thrifty nfs 7\ndev2 push-spare 12\ndev0 user 3\n";
    assert_eq!(Trace::parse(text).unwrap().to_string(), text);
    assert_eq!(
        Trace::parse("relay nfs 7\ndev0 jump 1").err(),
        Some("dev0 jump 1")
    );
}

#[test]
fn a_fault_depends_on_neither_other_calls_nor_a_temporary_name() {
    let roll = |dice: &mut Dice, path: &str| {
        let call = Call {
            op: crate::remote::fake::Op::Write,
            path: path.into(),
            to: None,
        };
        dice.for_call(&call).u64(..)
    };
    let [mut one, mut other] = [Dice::new(1), Dice::new(1)];
    roll(&mut other, "b");
    let first = roll(&mut one, "a/.stashfs-tmp-1");
    assert_eq!(roll(&mut other, "a/.stashfs-tmp-2"), first);
    assert_ne!(roll(&mut one, "a/.stashfs-tmp-1"), first);
}
