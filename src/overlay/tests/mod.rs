//! The real log, planner and executor against the share's twin, with no kernel and no threads.

mod busy;
mod carriers;
mod colleagues;
mod conflicts;
mod copies;
mod deltas;
mod device;
mod documents;
mod fleet;
mod grafts;
mod growth;
mod handed_on;
mod laptop;
mod large;
mod late;
mod lock_files;
mod making_way;
mod meetings;
mod mistakes;
mod model;
mod moves;
mod pairs;
mod partial;
mod past;
mod preferences;
mod programs;
mod races;
mod recovery;
mod released;
mod replacements;
mod repositories;
mod returns;
mod room;
mod saves_in_conflict;
mod siblings;
mod simulation;
mod stale;
mod stick;
mod team;
mod tidying;
mod times;
mod traces;
mod transfers;
mod trash;
mod travel;
mod unlocking;
mod vanished;

/// The seeds to run: `STASHFS_SEEDS` is a count, or a range such as `17..18`.
fn seeds(quick: u64) -> std::ops::Range<u64> {
    let Ok(wanted) = std::env::var("STASHFS_SEEDS") else {
        return 0..quick;
    };
    let (from, to) = wanted.split_once("..").unwrap_or(("0", &wanted));
    from.parse().unwrap()..to.parse().unwrap()
}

/// Runs each seed, and names every one that fails.
fn for_seeds(quick: u64, run: fn(u64)) {
    let failed = seeds(quick).filter(|seed| std::panic::catch_unwind(|| run(*seed)).is_err());
    let failed: Vec<_> = failed
        .inspect(|seed| eprintln!("seed {seed} failed"))
        .take(10)
        .collect();
    assert!(
        failed.is_empty(),
        "seeds {failed:?} failed; STASHFS_SEEDS=N..N+1 STASHFS_TRACE=1 replays one"
    );
}

fn trace(line: impl FnOnce() -> String) {
    if std::env::var_os("STASHFS_TRACE").is_some() {
        // A seed takes the same course with a trace as without.
        eprintln!("{}", crate::types::ManualClock::standing(line));
    }
}

/// With `STASHFS_TRACE`, the program's own log is part of the trace.
fn trace_decisions() {
    if std::env::var_os("STASHFS_TRACE").is_some() {
        let log = tracing_subscriber::fmt()
            .with_max_level(tracing::Level::DEBUG)
            .without_time()
            .with_target(false);
        let _ = log.with_ansi(false).with_test_writer().try_init();
    }
}
