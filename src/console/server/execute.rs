//! The daemon's half of each command: a call on `Commands`, answered with rows or data.

use std::io::Write;
use std::time::{Duration, Instant};

use super::Responder;
use crate::commands::{Commands, EndHold, Limits};
use crate::console::command::{Keep, Limit, Subrequest};
use crate::console::{Command, Failure};
use crate::merge::{Clashes, Side};
use crate::overlay::Choice;
use crate::types::Bytes;

/// How long it may take to notice that whoever followed the events has gone.
const FOLLOWER_CHECK: Duration = Duration::from_secs(60);

pub fn execute(
    commands: &Commands,
    command: Command,
    body: Vec<u8>,
    out: &mut Responder,
) -> Result<(), Failure> {
    match command {
        Command::Status => out.rows([commands.status()])?,
        Command::Ls { path } => out.rows(commands.ls(path.as_path())?)?,
        Command::Pending => out.rows(commands.pending())?,
        Command::Events { follow, new } => events(commands, follow, new, out)?,
        Command::Sync { timeout } => sync(commands, timeout, out)?,
        Command::Probe => out.rows([commands.probe()])?,
        Command::Disconnect => commands.disconnect()?,
        Command::Reconnect { accept, refill } => {
            let hold = end_hold(accept, refill);
            let synced =
                commands.reconnect(hold, &mut |progress| out.progress(progress).is_ok())?;
            out.rows([synced])?;
        }
        Command::Pin { recent, paths } => {
            let paths = paths.iter().map(|path| path.as_path().into()).collect();
            let pinned = commands.pin(paths, recent, &mut |progress| {
                out.progress(progress).is_ok()
            })?;
            out.rows([pinned])?;
        }
        Command::Unpin { paths } => commands.unpin_each(&paths)?,
        Command::Uncache { paths } => out.rows(commands.uncache_each(&paths)?)?,
        Command::Pause => commands.pause(true)?,
        Command::Resume => commands.pause(false)?,
        Command::Set { limits } => out.rows([set_limits(commands, &limits)])?,
        Command::Conflicts => out.rows(commands.conflicts())?,
        Command::Problems => out.rows(commands.problems())?,
        Command::Retry { path } => commands.retry(path.as_path())?,
        Command::Skip { path } => out.rows([commands.skip(path.as_path())?])?,
        Command::Rule { glob, settings } => {
            if let Some(glob) = &glob
                && !settings.is_empty()
            {
                commands.set_rule(glob, &settings)?;
            }
            let mut rules = commands.rules();
            rules.retain(|rule| glob.as_ref().is_none_or(|glob| *glob == rule.glob));
            out.rows(rules)?;
        }
        Command::Log { path } => out.rows(commands.log(path.as_path())?)?,
        Command::Cat { path, at } => commands.cat(path.as_path(), &at, out)?,
        Command::Diff { path, at } => commands.diff(path.as_path(), at.as_deref(), out)?,
        Command::Restore {
            path,
            at: Some(at),
            lost: true,
            ..
        } => out.rows([commands.restore_lost(path.as_path(), &at)?])?,
        Command::Restore {
            path,
            at: Some(at),
            exact,
            ..
        } => out.rows([commands.restore(path.as_path(), &at, exact)?])?,
        Command::Restore { path, .. } => out.rows([commands.undelete(path.as_path())?])?,
        Command::Discard { paths } => out.rows(commands.discard(&paths)?)?,
        Command::Deleted { path } => out.rows(commands.deleted(path.as_path())?)?,
        Command::Unmerge { path } => commands.unmerge(path.as_path())?,
        Command::Pins => out.rows(commands.pins()?)?,
        Command::Snapshot { name, full } => {
            let snapshot =
                commands.snapshot(name, full, &mut |progress| out.progress(progress).is_ok())?;
            out.rows([snapshot])?;
        }
        Command::Snapshots => out.rows(commands.snapshots()?)?,
        Command::Purge { name } => commands.purge(&name)?,
        Command::At { when, path } => {
            out.rows([Bytes::from(&*commands.past_path(path.as_path(), &when)?)])?
        }
        Command::Landmark { path, at, remove } => {
            out.rows([commands.landmark(path.as_path(), at.as_deref(), !remove)?])?
        }
        Command::Forget { path } => out.rows([commands.forget_content(path.as_path())?])?,
        Command::Gc => out.rows([commands.gc()?])?,
        Command::Check { repair } => out.rows([commands.check(repair)?])?,
        Command::Push { .. }
        | Command::Pull { .. }
        | Command::Devices { .. }
        | Command::Nearby { .. } => super::devices::execute(commands.devices(), command, out)?,
        Command::Part(request) => execute_subrequest(commands, request, body, out)?,
        Command::Resolve(_) => return Err(not_run_here()),
    }
    Ok(())
}

fn sync(
    commands: &Commands,
    timeout: Option<Duration>,
    out: &mut Responder,
) -> Result<(), Failure> {
    let begun = Instant::now();
    let in_time = || timeout.is_none_or(|timeout| begun.elapsed() < timeout);
    let synced = commands.sync(&mut |progress| out.progress(progress).is_ok() && in_time())?;
    Ok(out.rows([synced])?)
}

fn end_hold(accept: bool, refill: bool) -> Option<EndHold> {
    match (accept, refill) {
        (true, _) => Some(EndHold::Accept),
        (false, true) => Some(EndHold::Refill),
        (false, false) => None,
    }
}

fn execute_subrequest(
    commands: &Commands,
    request: Subrequest,
    body: Vec<u8>,
    out: &mut Responder,
) -> Result<(), Failure> {
    let devices = commands.devices();
    match request {
        Subrequest::GraftOut { path, carrier } => {
            devices.graft_out(
                path.as_path().into(),
                devices.dock(carrier.as_path()),
                &mut |_| out.ping().is_ok(),
            )?;
        }
        Subrequest::GraftIn { path, carrier } => {
            let dock = devices.dock(carrier.as_path());
            let pulled =
                devices.graft_in(path.as_path().into(), dock, &mut |_| out.ping().is_ok())?;
            super::devices::answer_pull(pulled, out)?;
        }
        Subrequest::Sides(path) => {
            let sides = commands.sides(path.as_path())?;
            let contents = [sides.base, sides.mine, sides.theirs];
            out.rows([(sides.seen, contents.each_ref().map(Vec::len))])?;
            for content in &contents {
                out.write_all(content)?;
            }
        }
        Subrequest::WaysToMerge(path) => {
            let ways = commands.ways_to_merge(path.as_path())?;
            out.rows(ways.into_iter().filter_map(keep_of))?;
        }
        Subrequest::Resolve { path, keep, seen } => {
            let path = path.as_path();
            let choose = |choice| commands.resolve(path, choice, seen);
            let merge = |clashes| commands.merge_conflict(path, clashes, seen).map(|()| None);
            let copy = match keep {
                Keep::Mine => choose(Choice::Mine),
                Keep::Theirs => choose(Choice::Theirs),
                Keep::Both => choose(Choice::Both),
                Keep::Edited => choose(Choice::Edited(body)),
                Keep::PreferMine => merge(Clashes::Prefer(Side::Mine)),
                Keep::PreferTheirs => merge(Clashes::Prefer(Side::Theirs)),
                Keep::BothLines => merge(Clashes::KeepBoth),
            };
            out.rows([copy?])?;
        }
        Subrequest::Follow => super::follow::follow(commands, out)?,
        Subrequest::IsNearbyOn => out.rows([devices.is_nearby_on()])?,
        Subrequest::Unmount => return Err(not_run_here()),
    }
    Ok(())
}

fn keep_of(clashes: Clashes) -> Option<Keep> {
    match clashes {
        Clashes::Prefer(Side::Mine) => Some(Keep::PreferMine),
        Clashes::Prefer(Side::Theirs) => Some(Keep::PreferTheirs),
        Clashes::KeepBoth => Some(Keep::BothLines),
        Clashes::Refuse => None,
    }
}

pub(super) fn not_run_here() -> Failure {
    Failure::usage("this command is not one that the overlay runs")
}

/// Of a limit that is given twice, the last counts.
fn set_limits(commands: &Commands, limits: &[Limit]) -> Limits {
    let mut bwlimit = None;
    let mut transfers = None;
    for limit in limits {
        match limit {
            Limit::Bandwidth(rate) => bwlimit = Some(*rate),
            Limit::Transfers(count) => transfers = Some(*count),
        }
    }
    commands.set_limits(bwlimit, transfers)
}

fn events(
    commands: &Commands,
    follow: bool,
    new: bool,
    out: &mut Responder,
) -> Result<(), Failure> {
    let mut after = if new {
        commands
            .events(0, Duration::ZERO)?
            .last()
            .map_or(0, |(number, _)| *number)
    } else {
        0
    };
    loop {
        let events = commands.events(
            after,
            if follow {
                FOLLOWER_CHECK
            } else {
                Duration::ZERO
            },
        )?;
        match events.last() {
            Some((number, _)) => after = *number,
            None if follow => {}
            None => return Ok(()),
        }
        out.rows(events.iter().map(|(_, event)| event))?;
        out.ping()?;
    }
}
