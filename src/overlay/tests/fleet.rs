//! Three devices, two carriers and a share, meeting in any order. `simulation` explains the tokens.

use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use fastrand::Rng;
use parking_lot::Mutex;
use serde_json::json;

use super::device::{Device, Tree, describe};
use super::model::plain_tree;
use super::simulation::{World, tokens, tokens_in};
use super::stick::{Stick, TRUST};
use super::traces::{Action, Dice, Simulation, Step, Trace};
use super::{for_seeds, trace};
use crate::devices::PushFlags;
use crate::overlay::{Choice, Settings};
use crate::remote::fake::{Call, Entry, FakeShare, Fault, Profile};
use crate::types::{Hash, ManualClock, RESERVED, Time};

/// Not rclone: each device would have a stale cache of its own, which the twin cannot give.
const PROFILES: [Profile; 5] = [
    Profile::LOCAL,
    Profile::NFS,
    Profile::SMB,
    Profile::SSHFS,
    Profile::EXFAT,
];

fn worlds(seed: u64, profile: Profile) -> [Arc<World>; 3] {
    let (clock, ledger, mut rng) = (
        Arc::new(ManualClock::default()),
        Arc::default(),
        Rng::with_seed(seed),
    );
    let share = FakeShare::new(profile, clock.clone());
    let worlds = [0, 1, 2].map(|at| {
        let settings = Settings {
            device: format!("dev{at}"),
            ..Settings::default()
        };
        let device = Device::with_wrong_clock(
            share.clone(),
            clock.clone(),
            rng.i64(-90_000..90_000),
            settings,
        );
        World::new(device, profile, rng.fork(), Arc::clone(&ledger))
    });
    // Keys order the packs, and so the calls that faults hit.
    for (at, world) in worlds.iter().enumerate() {
        let keyring = json!({"format": 1, "secret": Hash([at as u8; 32]), "time": Time(0), "known": [], "shares": []});
        std::fs::write(
            world.device.dir.path().join(".stashfs/devices"),
            keyring.to_string(),
        )
        .unwrap();
    }
    for _ in 0..8 {
        worlds[0].colleague();
        worlds[0].device.pass(400);
    }
    worlds
}

/// With `STASHFS_TOKEN`, a trace shows the files that hold that token, on the share and on each
/// device.
fn follow_token(worlds: &[Arc<World>]) {
    let Ok(token) = std::env::var("STASHFS_TOKEN").map(|token| token.parse().unwrap()) else {
        return;
    };
    let holders = |tree: Tree| -> Vec<_> {
        let held = tree
            .into_iter()
            .filter(|it| matches!(&it.1, Entry::File(data) if tokens(data).contains(&token)));
        let held = held.filter(|(path, _)| !path.starts_with(RESERVED));
        held.map(|(path, entry)| format!("{}={}", path.display(), describe(&entry)))
            .collect()
    };
    let trees = worlds
        .iter()
        .map(|world| plain_tree(world.device.dir.path()));
    let trees = std::iter::once_with(|| worlds[0].device.share.tree()).chain(trees);
    trace(|| format!("held: {:?}", trees.map(holders).collect::<Vec<_>>()));
}

/// Each device in turn pulls, keeps both sides of each conflict, and pushes, until none has
/// anything to say.
fn exchange_until_at_rest(worlds: &[Arc<World>], stick: &Stick) {
    let turn = |world: &Arc<World>| {
        let (fs, pulled) = (world.device.fs(), stick.pull(&world.device));
        fs.conflicts()
            .into_iter()
            .for_each(|row| drop(fs.resolve(row.path.as_path(), Choice::Both, None)));
        let pushed = stick.push(&world.device);
        trace(|| {
            format!(
                "{} at rest? {pulled:?} {pushed:?} {:?}",
                fs.settings.device,
                fs.pending()
            )
        });
        follow_token(worlds);
        pulled.changes + pulled.merged + pushed.changes
    };
    assert!(
        (0..20).any(|_| worlds.iter().map(turn).sum::<u64>() == 0),
        "the devices never came to rest"
    );
}

fn settle_all(worlds: &[Arc<World>]) {
    for world in worlds.iter().chain(worlds) {
        trace(|| format!("{} settles", world.device.fs().settings.device));
        world.settle();
        world.note_share();
        follow_token(worlds);
    }
}

/// Lets faults hit the share and the carriers, until the worlds are calm.
fn set_hooks(
    worlds: &[Arc<World>; 3],
    sticks: &[Stick],
    acting: &Arc<AtomicUsize>,
    dice: &Arc<Mutex<Dice>>,
) {
    let hooked = worlds.each_ref().map(Arc::downgrade);
    let acting = acting.clone();
    let share_dice = dice.clone();
    worlds[0]
        .device
        .share
        .set_hook(Box::new(move |call: &Call| {
            let Some(world) = hooked[acting.load(Ordering::Relaxed)].upgrade() else {
                return Fault::None;
            };
            // Whatever happens during a call draws nothing from the step's own numbers.
            let for_call = share_dice.lock().for_call(call);
            let for_step = mem::replace(&mut *world.rng.lock(), for_call);
            let fault = world.hook(call);
            *world.rng.lock() = for_step;
            fault
        }));
    for stick in sticks {
        let world = Arc::downgrade(&worlds[0]);
        let dice = dice.clone();
        stick.0.set_hook(Box::new(move |call: &Call| {
            if world
                .upgrade()
                .is_none_or(|world| world.calm.load(Ordering::Relaxed))
            {
                return Fault::None;
            }
            match dice.lock().for_call(call).u8(..150) {
                0 => Fault::DownBefore,
                1 => Fault::DownAfter,
                2 => Fault::Partial,
                _ => Fault::None,
            }
        }));
    }
}

fn begin(world: &World, step: &Step) {
    trace(|| step.to_string());
    world.rng.lock().seed(step.seed);
}

fn act(world: &World, sticks: &[Stick; 2], action: Action) {
    let is_spare = matches!(action, Action::PushSpare | Action::PullSpare);
    let stick = &sticks[usize::from(is_spare)];
    match action {
        Action::Push | Action::PushSpare => {
            let flags = PushFlags {
                full: world.roll(8) == 0,
                compact: world.roll(8) == 0,
                ..PushFlags::default()
            };
            let pushed = stick
                .push_with(&world.device, flags)
                .map(|pushed| pushed.changes);
            trace(|| format!("{pushed:?}"));
        }
        Action::Pull | Action::PullSpare => {
            let pulled = stick
                .pull_with(&world.device, TRUST)
                .map(|it| (it.changes, it.merged, it.conflicts, it.held));
            trace(|| format!("{pulled:?} {:?}", world.device.fs().pending()));
        }
        Action::Sync => drop(world.device.sync()),
        Action::Resolve => world.resolve_one(),
        Action::User => world.user(),
        Action::Turn => world.turn(),
    }
}

fn meetings(simulation: Simulation, seed: u64) -> Trace {
    let mut rng = Rng::with_seed(seed);
    let mut steps = Vec::new();
    for _ in 0..rng.u32(30..200) {
        let action = match rng.u8(..80) {
            0..9 => Action::Push,
            9..12 => Action::PushSpare,
            12..21 => Action::Pull,
            21..24 => Action::PullSpare,
            24..28 => Action::Resolve,
            28..40 => Action::User,
            _ => Action::Turn,
        };
        steps.push(Step::new(rng.usize(..3), action, &mut rng));
    }
    let profile = PROFILES[seed as usize % PROFILES.len()];
    Trace {
        simulation,
        profile,
        seed,
        steps,
    }
}

fn run_meetings(run: &Trace, thrift: u32) {
    let worlds = worlds(run.seed, run.profile);
    let mut rng = Rng::with_seed(!run.seed);
    for world in &worlds {
        world.thrift.store(thrift, Ordering::Relaxed);
        let _ = if rng.bool() {
            world.device.tree().map(drop)
        } else {
            world.device.list("").map(drop)
        };
        rng.bool().then(|| world.device.fs().disconnect());
    }
    let sticks = [(); 2].map(|()| Stick::new(&worlds[0].device));
    let acting = Arc::default();
    let dice = Arc::default();
    set_hooks(&worlds, &sticks, &acting, &dice);
    for step in &run.steps {
        let world = &worlds[step.device];
        begin(world, step);
        acting.store(step.device, Ordering::Relaxed);
        *dice.lock() = Dice::new(step.seed);
        // Saves in quick succession share a stamp where the share's times are coarse.
        world.device.pass(world.roll(4).into());
        act(world, &sticks, step.action);
        world.restart_if_killed();
        world.land_late();
        world.note_share();
        follow_token(&worlds);
    }
    for world in &worlds {
        world.calm.store(true, Ordering::Relaxed);
        world.device.fs().store.signals.crash_after(0);
    }
    if rng.bool() {
        exchange_until_at_rest(&worlds, &sticks[0]);
    }
    settle_all(&worlds);
    // What is left on a carrier does no harm later.
    for world in worlds.iter() {
        drop(sticks[1].pull(&world.device));
    }
    settle_all(&worlds);

    for world in worlds.iter() {
        world.outwait_claims();
    }
    check_nothing_is_lost(&worlds, run.seed, run.profile);
}

fn check_nothing_is_lost(worlds: &[Arc<World>; 3], seed: u64, profile: Profile) {
    let trees = worlds.each_ref().map(|world| world.device.agree());
    let ledger = worlds[0].ledger.lock();
    let mut lost: Vec<_> = ledger
        .live
        .difference(&tokens_in(&trees[2]))
        .copied()
        .collect();
    lost.retain(|token| {
        !ledger.backed_up.contains(token) || !worlds.iter().any(|world| world.is_in_history(*token))
    });
    assert!(
        lost.is_empty(),
        "seed {seed} on {} lost {lost:?}",
        profile.name
    );
}

fn relay(seed: u64) -> Trace {
    let mut rng = Rng::with_seed(seed);
    let mut steps = Vec::new();
    for _ in 0..rng.u32(4..14) {
        let mut actions = vec![Action::Pull];
        actions.extend(vec![Action::User; rng.usize(..8)]);
        actions.push(Action::Push);
        match rng.u8(..8) {
            0 => actions.push(Action::Sync),
            1 => actions.extend([Action::Sync, Action::Push]),
            _ => {}
        }
        let device = rng.usize(..3);
        for action in actions {
            steps.push(Step::new(device, action, &mut rng));
        }
    }
    Trace {
        simulation: Simulation::Relay,
        profile: Profile::LOCAL,
        seed,
        steps,
    }
}

/// Work is handed on from device to device, and whichever has the newest may send it at any time.
/// A push or a pull that the steps leave out is made anyway, so that any step can be dropped.
fn run_relay(run: &Trace) {
    let worlds = worlds(run.seed, run.profile);
    let stick = Stick::new(&worlds[0].device);
    let mut tree = worlds[0].device.share.tree();
    for world in &worlds {
        assert_eq!(world.device.agree(), tree);
        world.device.fs().disconnect().unwrap();
    }
    let push = |device: &Device| {
        let tree = device.tree().unwrap();
        stick.push(device);
        tree
    };
    // A deletion of what may be on the share is sent only by the devices that had the file.
    let mut all_know = true;
    let mut last = Step {
        device: 0,
        action: Action::Pull,
        seed: 0,
    };
    for step in &run.steps {
        let world = &worlds[step.device];
        let device = &world.device;
        begin(world, step);
        let takes_over = step.device != last.device || step.action == Action::Pull;
        if last.action == Action::User && (takes_over || step.action == Action::Sync) {
            tree = push(&worlds[last.device].device);
        }
        if last.action == Action::Sync && (takes_over || step.action != Action::Push) {
            all_know = false;
        }
        if takes_over {
            let pulled = stick.pull(device);
            trace(|| format!("{pulled:?} {:?}", device.fs().pending()));
            assert_eq!(
                (pulled.conflicts, pulled.held.len()),
                (0, 0),
                "{:?} {:?}",
                device.fs().conflicts(),
                pulled.held
            );
            assert_eq!(device.tree().unwrap(), tree);
        }
        match step.action {
            Action::Pull => {}
            Action::Push => tree = push(device),
            Action::User => {
                device.pass(3);
                if all_know {
                    world.user();
                } else {
                    _ = world.save(&world.path(&tree));
                }
            }
            Action::Sync => {
                let synced = device.sync().unwrap();
                trace(|| format!("{synced:?} {:?}", device.fs().conflicts()));
                assert_eq!(synced.conflicts + synced.problems, 0);
                assert_eq!(device.share.tree(), tree);
                device.fs().disconnect().unwrap();
            }
            _ => panic!("a relay has no step like {step}"),
        }
        last = *step;
    }
}

fn fails(run: &Trace) -> bool {
    let play = || match run.simulation {
        Simulation::Meetings => run_meetings(run, 1),
        Simulation::Thrifty => run_meetings(run, 5),
        Simulation::Relay => run_relay(run),
    };
    catch_unwind(AssertUnwindSafe(play)).is_err()
}

/// A run that fails prints its trace, which `STASHFS_SHRINK` shortens first.
fn check(mut run: Trace) {
    if !fails(&run) {
        return;
    }
    if std::env::var_os("STASHFS_SHRINK").is_some() {
        run = run.shrunk(fails);
    }
    panic!("this trace fails; keep it in tests/traces/:\n{run}");
}

#[test]
fn three_devices_converge_and_lose_nothing() {
    for_seeds(60, |seed| check(meetings(Simulation::Meetings, seed)));
}

#[test]
fn files_that_are_moved_out_of_the_way_are_not_lost() {
    for_seeds(60, |seed| check(meetings(Simulation::Thrifty, seed)));
}

#[test]
fn work_that_is_handed_on_arrives_exactly_and_never_conflicts() {
    for_seeds(60, |seed| check(relay(seed)));
}

#[test]
fn every_recorded_trace_passes() {
    let mut failed = Vec::new();
    for entry in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/traces")).unwrap() {
        let path = entry.unwrap().path();
        trace(|| path.display().to_string());
        let text = std::fs::read_to_string(&path).unwrap();
        let run =
            Trace::parse(&text).unwrap_or_else(|line| panic!("{path:?} has a bad line: {line:?}"));
        if fails(&run) {
            failed.push(path);
        }
    }
    assert!(failed.is_empty(), "{failed:#?} failed");
}
