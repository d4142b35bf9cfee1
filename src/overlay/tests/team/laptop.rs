//! One member of the team: a mount, an editor with its buffers, and another program that reads
//! whatever arrives.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use nix::errno::Errno;
use parking_lot::Mutex;

use super::colleague::Freedom;
use super::{LOG, MEMO, PLAN, THEIRS, TRASH, Team, text};
use crate::overlay::ops::names::Renaming;
use crate::overlay::tests::device::{Device, Done};
use crate::overlay::tests::simulation::tokens;
use crate::overlay::tests::trace;
use crate::overlay::{Choice, Settings};
use crate::remote::fake::{Call, FakeShare, Fault, Op, Profile};
use crate::types::ManualClock;

const EDITOR: u64 = 1;
const INDEXER: u64 = 2;

#[derive(Default)]
struct Doing {
    step: bool,
    work: bool,
    /// The call that is about to be made replaces or removes a name, or writes in place.
    last_moment: Option<Op>,
    /// The colleague has got in the way of this step already.
    is_disturbed: bool,
    /// A change that was given up on has yet to land.
    is_late: bool,
}

pub struct Laptop {
    pub device: Device,
    number: usize,
    buffers: Mutex<BTreeMap<&'static str, String>>,
    doing: Mutex<Doing>,
}

impl Laptop {
    pub fn new(number: usize, share: &FakeShare, clock: &Arc<ManualClock>) -> Self {
        let settings = Settings {
            device: format!("laptop{number}"),
            ..Settings::default()
        };
        let device = Device::on(share.another_client(), clock.clone(), settings);
        device.agree();
        Self {
            device,
            number,
            buffers: Mutex::default(),
            doing: Mutex::default(),
        }
    }

    pub fn is_in_a_step(&self) -> bool {
        let doing = self.doing.lock();
        doing.step && !doing.work
    }

    pub fn note_call(&self, call: &Call) {
        let is_in_place = call.op == Op::Write
            && !call.path.to_string_lossy().contains(".stashfs")
            && call.path != Path::new(LOG);
        let is_act = matches!(call.op, Op::Rename | Op::Remove) || is_in_place;
        self.doing.lock().last_moment = is_act.then_some(call.op);
    }

    pub fn note_fault(&self, fault: Fault) {
        let mut doing = self.doing.lock();
        doing.last_moment = None;
        doing.is_late |= fault == Fault::Late;
    }

    pub fn note_colleague(&self) {
        let mut doing = self.doing.lock();
        doing.is_disturbed = doing.step;
    }

    pub fn colleagues_freedom(&self) -> Freedom {
        let doing = self.doing.lock();
        match doing.last_moment {
            _ if doing.is_late || doing.is_disturbed => Freedom::None,
            // Two writes in place at once lose one on the bare share too.
            Some(Op::Write) => Freedom::None,
            // Only a local disk shows what a rename has replaced.
            Some(_) if self.device.share.profile() != Profile::LOCAL => Freedom::InPlace,
            _ => Freedom::Any,
        }
    }

    pub fn land_late(&self) {
        self.device.share.land_late();
        self.doing.lock().is_late = false;
    }

    pub fn restart_if_killed(&self) {
        if self.device.fs().store.is_stopped() {
            trace(|| format!("laptop {} was killed", self.number));
            self.device.kill();
            self.land_late();
            self.device.start();
            // A new daemon knows only that somebody here has read each file, and the editor has
            // lost its descriptors.
            self.buffers.lock().clear();
        }
    }

    pub fn run_steps(&self, team: &Team) {
        let fs = self.device.fs();
        for _ in 0..1 + team.roll(4) {
            let mut doing = self.doing.lock();
            if doing.step || doing.work {
                return;
            }
            let Some(job) = fs.engine.next_job() else {
                return;
            };
            doing.step = true;
            drop(doing);
            trace(|| {
                format!(
                    "  laptop {}: {:?} {:?}",
                    self.number,
                    job.step,
                    fs.state().tree().path(job.node.id)
                )
            });
            let path = fs.state().tree().path(job.node.id);
            fs.engine.run(job);
            trace(|| {
                let [here, there] = [
                    std::fs::read(self.device.dir.path().join(&path)).ok(),
                    team.share.get(&path),
                ];
                format!(
                    "  laptop {}: {path:?} has {:?} here, {:?} there",
                    self.number,
                    here.map(|it| tokens(&it)),
                    there.map(|it| tokens(&it))
                )
            });
            let mut doing = self.doing.lock();
            doing.step = false;
            doing.is_disturbed = false;
        }
    }

    pub fn work(&self, team: &Team) {
        if std::mem::replace(&mut self.doing.lock().work, true) {
            return;
        }
        let path = [PLAN, PLAN, THEIRS, MEMO][team.roll(4)];
        let what = team.roll(20);
        self.device
            .run_program(if what < 3 { INDEXER } else { EDITOR });
        let done = match what {
            0..3 => self.device.read(path).map(drop),
            3..8 => self.load(path),
            8..17 => self.save(team, path),
            17 | 18 => self.append(team),
            _ => self.delete(team),
        };
        trace(|| format!("laptop {} does {what} to {path}: {done:?}", self.number));
        self.device.fs().fetcher.run_jobs_if_threadless();
        self.doing.lock().work = false;
    }

    fn load(&self, path: &'static str) -> Done {
        self.buffers.lock().remove(path);
        let text = match self.device.read(path) {
            Err(Errno::ENOENT) if path == MEMO => None,
            content => text::whole(content?),
        };
        self.buffers.lock().extend(text.map(|text| (path, text)));
        Ok(())
    }

    fn save(&self, team: &Team, path: &'static str) -> Done {
        let device = &self.device;
        let exists = device.node(path).map(|_| true).or_else(|errno| {
            if errno == Errno::ENOENT {
                Ok(false)
            } else {
                Err(errno)
            }
        })?;
        let old = match self.buffers.lock().remove(path) {
            Some(buffer) if exists || path != MEMO => buffer,
            _ if !exists && path == MEMO => {
                // No listing can tell apart two new files of one size from one second.
                device.pass(1);
                text::blank()
            }
            _ => return Ok(()),
        };
        let token = team.new_token();
        let new = text::with_token(&old, self.number, token);
        let style = if path == THEIRS { 0 } else { team.roll(3) };
        trace(|| {
            format!(
                "laptop {} saves <{token}> to {path} in style {style}",
                self.number
            )
        });
        let temporary = format!("{path}.tmp{}", self.number);
        match style {
            1 => {
                device.try_put(&temporary, &new)?;
                device.rename_as(&temporary, path, Renaming::Replace)?;
            }
            2 if exists && path != MEMO => {
                device.rename_as(
                    path,
                    format!("{path}.old{}", self.number),
                    Renaming::Replace,
                )?;
                device.try_put(path, &new)?;
            }
            _ => device.try_put(path, &new)?,
        }
        team.saved(token, path);
        self.buffers.lock().insert(path, new);
        Ok(())
    }

    fn append(&self, team: &Team) -> Done {
        let (device, token) = (&self.device, team.new_token());
        let end = device.read(LOG)?.len() as u64;
        device.with(LOG, libc::O_WRONLY | libc::O_APPEND, |handle| {
            let end = end.max(device.node(LOG)?.attrs.size);
            device.write_at(handle, end, format!("<{token}>\n").as_bytes())
        })?;
        team.saved(token, LOG);
        Ok(())
    }

    fn delete(&self, team: &Team) -> Done {
        self.buffers.lock().remove(MEMO);
        self.device.read(MEMO)?;
        // Looking the name up again may fetch a newer version, which the user then deletes.
        let dir = self.device.node("d")?.id;
        let trash = self.device.node(TRASH)?.id;
        self.device.list(TRASH)?;
        let seen = std::fs::read(self.device.dir.path().join(MEMO)).map_err(|_| Errno::ENOENT)?;
        let memo = crate::cache::Place::new(dir, "memo");
        if team.roll(2) == 0 {
            self.device.call(|fs, turn| fs.unlink(turn, &memo, false))?;
        } else {
            let binned =
                crate::cache::Place::new(trash, format!("memo-{}", team.new_token()).as_str());
            self.device
                .call(|fs, turn| fs.rename(turn, &memo, &binned, Renaming::Replace))?;
        }
        team.give_up(&tokens(&seen));
        Ok(())
    }

    /// Keeps what either side has, and has the editor load the result.
    pub fn resolve_by_hand(&self, team: &Team) {
        let fs = self.device.fs();
        for row in fs.conflicts() {
            let path = row.path.as_path();
            let by_hand = fs.sides(path).ok().filter(|_| path != Path::new(MEMO));
            let (choice, seen) = match by_hand {
                Some(sides) => {
                    let (mine, theirs) = (
                        String::from_utf8_lossy(&sides.mine),
                        String::from_utf8_lossy(&sides.theirs),
                    );
                    let only_mine = mine
                        .lines()
                        .filter(|line| !theirs.lines().any(|other| other == *line));
                    let merged = match path == Path::new(LOG) {
                        true => {
                            theirs.to_string()
                                + &only_mine
                                    .map(|line| format!("{line}\n"))
                                    .collect::<String>()
                        }
                        false if text::whole(sides.theirs.clone()).is_some() => {
                            text::union(&mine, &theirs)
                        }
                        // What a write in place has cut off is in its author's history.
                        false if team.is_calm() => {
                            let versions =
                                team.laptops.iter().flat_map(|it| it.device.history(THEIRS));
                            versions
                                .fold(mine.to_string(), |all, version| text::union(&all, &version))
                        }
                        false => continue,
                    };
                    (Choice::Edited(merged.into()), Some(sides.seen))
                }
                None if path == Path::new(MEMO) || team.is_calm() => (Choice::Both, None),
                None => continue,
            };
            let done = fs.resolve(path, choice, seen);
            trace(|| format!("laptop {} resolves {row:?}: {done:?}", self.number));
            self.buffers
                .lock()
                .retain(|name, _| Path::new(name) != path);
        }
    }
}
