//! Three devices, two carriers and a share, meeting in any order. `simulation` explains the tokens.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use fastrand::Rng;
use serde_json::json;

use super::device::{Device, Tree, describe};
use super::model::plain_tree;
use super::simulation::{World, tokens, tokens_in};
use super::stick::{Stick, TRUST};
use super::{for_seeds, trace};
use crate::devices::PushFlags;
use crate::overlay::{Choice, Settings};
use crate::remote::fake::{Entry, FakeShare, Fault, Profile};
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

fn run(seed: u64, thrift: u32) {
    let profile = PROFILES[seed as usize % PROFILES.len()];
    let (worlds, mut rng) = (worlds(seed, profile), Rng::with_seed(!seed));
    for world in &worlds {
        world.thrift.store(thrift, Ordering::Relaxed);
        let _ = if rng.bool() {
            world.device.tree().map(drop)
        } else {
            world.device.list("").map(drop)
        };
        rng.bool().then(|| world.device.fs().disconnect());
    }
    let (acting, calm) = (
        Arc::new(AtomicUsize::new(0)),
        Arc::new(AtomicBool::new(false)),
    );
    let (hooked, at) = (worlds.each_ref().map(Arc::downgrade), acting.clone());
    let hook = move |call: &_| {
        hooked[at.load(Ordering::Relaxed)]
            .upgrade()
            .map_or(Fault::None, |world| world.hook(call))
    };
    worlds[0].device.share.set_hook(Box::new(hook));
    let sticks = [(); 2].map(|()| Stick::new(&worlds[0].device));
    for stick in &sticks {
        let (mut rng, calm, faults) = (
            rng.fork(),
            calm.clone(),
            [Fault::DownBefore, Fault::DownAfter, Fault::Partial],
        );
        let mut fault = move || {
            faults
                .get(rng.usize(..150))
                .copied()
                .filter(|_| !calm.load(Ordering::Relaxed))
        };
        stick
            .0
            .set_hook(Box::new(move |_| fault().unwrap_or(Fault::None)));
    }
    for _ in 0..rng.u32(30..200) {
        let (at, which, what) = (rng.usize(..3), usize::from(rng.u8(..4) == 0), rng.u8(..20));
        let (world, stick) = (&worlds[at], &sticks[which]);
        acting.store(at, Ordering::Relaxed);
        // Saves in quick succession share a stamp where the share's times are coarse.
        world.device.pass(rng.u64(..4));
        trace(|| format!("dev{at}"));
        match what {
            0..3 => {
                let flags = PushFlags {
                    full: rng.u8(..8) == 0,
                    compact: rng.u8(..8) == 0,
                    any_share: false,
                };
                let pushed = stick
                    .push_with(&world.device, flags)
                    .map(|pushed| pushed.changes);
                trace(|| format!("push {which} {pushed:?}"));
            }
            3..6 => {
                let pulled = stick
                    .pull_with(&world.device, TRUST)
                    .map(|it| (it.changes, it.merged, it.conflicts, it.held));
                trace(|| format!("pull {which} {pulled:?} {:?}", world.device.fs().pending()));
            }
            6 => world.resolve_one(),
            7..10 => world.user(),
            _ => world.turn(),
        }
        world.restart_if_killed();
        world.land_late();
        world.note_share();
        follow_token(&worlds);
    }
    calm.store(true, Ordering::Relaxed);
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
    check_nothing_is_lost(&worlds, seed, profile);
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

#[test]
fn three_devices_converge_and_lose_nothing() {
    for_seeds(60, |seed| run(seed, 1));
}

#[test]
fn files_that_are_moved_out_of_the_way_are_not_lost() {
    for_seeds(60, |seed| run(seed, 5));
}

/// Work is handed on from device to device, and whichever has the newest may send it at any time.
fn relay(seed: u64) {
    let (worlds, mut rng) = (worlds(seed, Profile::LOCAL), Rng::with_seed(!seed));
    let (stick, mut tree) = (Stick::new(&worlds[0].device), worlds[0].device.share.tree());
    for world in &worlds {
        assert_eq!(world.device.agree(), tree);
        world.device.fs().disconnect().unwrap();
    }
    // A deletion of what may be on the share is sent only by the devices that had the file.
    let mut all_know = true;
    for _ in 0..rng.u32(4..14) {
        let world = &worlds[rng.usize(..3)];
        let (device, pulled) = (&world.device, stick.pull(&world.device));
        trace(|| {
            format!(
                "{} {pulled:?} {:?}",
                device.fs().settings.device,
                device.fs().pending()
            )
        });
        assert_eq!(
            (pulled.conflicts, pulled.held.len()),
            (0, 0),
            "seed {seed}: {:?}",
            device.fs().conflicts()
        );
        assert_eq!(device.tree().unwrap(), tree, "seed {seed}");
        for _ in 0..rng.u32(..8) {
            device.pass(3);
            if all_know {
                world.user()
            } else {
                _ = world.save(&world.path(&tree))
            }
        }
        tree = device.tree().unwrap();
        stick.push(device);
        if rng.u8(..4) == 0 {
            let synced = device.sync().unwrap();
            trace(|| format!("{synced:?} {:?}", device.fs().conflicts()));
            assert_eq!(
                (synced.conflicts + synced.problems, device.share.tree()),
                (0, tree.clone()),
                "seed {seed}"
            );
            device.fs().disconnect().unwrap();
            all_know &= rng.bool().then(|| stick.push(device)).is_some();
        }
    }
}

#[test]
fn work_that_is_handed_on_arrives_exactly_and_never_conflicts() {
    for_seeds(60, relay);
}
