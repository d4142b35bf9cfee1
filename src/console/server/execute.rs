//! The daemon's half of each command: a call on the overlay, answered with rows or data.

use std::io::Write;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Responder;
use crate::console::command::{Keep, Limit, Step};
use crate::console::{Command, Failure};
use crate::devices::{Devices, PullFlags, PushFlags};
use crate::overlay::{Choice, EndHold, Overlay};

/// How long it may take to notice that whoever followed the events has gone.
const FOLLOWER_CHECK: Duration = Duration::from_secs(60);

pub fn execute(
    overlay: &Overlay,
    devices: &Arc<Devices>,
    command: Command,
    body: Vec<u8>,
    out: &mut Responder,
) -> Result<(), Failure> {
    match command {
        Command::Status => out.rows([overlay.status()])?,
        Command::Ls { path } => out.rows(overlay.ls(path.as_path())?)?,
        Command::Pending => out.rows(overlay.pending())?,
        Command::Events { follow, new } => events(overlay, follow, new, out)?,
        Command::Sync { timeout } => {
            let begun = Instant::now();
            let in_time = || timeout.is_none_or(|timeout| begun.elapsed() < timeout);
            let synced = overlay.sync(&mut |progress| out.progress(progress).is_ok() && in_time())?;
            out.rows([synced])?;
        }
        Command::Probe => {
            // The status says how it went, and why.
            let _ = overlay.remote.check();
            out.rows([overlay.status()])?;
        }
        Command::Disconnect => overlay.disconnect()?,
        Command::Reconnect { accept, refill } => {
            let hold = accept.then_some(EndHold::Accept).or(refill.then_some(EndHold::Refill));
            let synced = overlay.reconnect(hold, &mut |progress| out.progress(progress).is_ok())?;
            out.rows([synced])?;
        }
        Command::Pin { recent, paths } => {
            let paths = paths.iter().map(|path| path.as_path().into()).collect();
            let pinned = overlay.pin(paths, recent, &mut |progress| out.progress(progress).is_ok())?;
            out.rows([pinned])?;
        }
        Command::Unpin { paths } => paths.iter().try_for_each(|path| overlay.unpin(path.as_path()))?,
        Command::Uncache { paths } => {
            // One that has to stay does not keep the others.
            let results: Vec<_> = paths.iter().map(|path| overlay.uncache(path.as_path())).collect();
            out.rows(results.into_iter().collect::<Result<Vec<_>, _>>()?)?;
        }
        Command::Pause => overlay.pause(true)?,
        Command::Resume => overlay.pause(false)?,
        Command::Set { limits } => {
            let bwlimit = limits
                .iter()
                .rev()
                .find_map(|limit| if let Limit::Bandwidth(rate) = limit { Some(*rate) } else { None });
            let transfers = limits
                .iter()
                .rev()
                .find_map(|limit| if let Limit::Transfers(count) = limit { Some(*count) } else { None });
            out.rows([overlay.set_limits(bwlimit, transfers)])?;
        }
        Command::Conflicts => out.rows(overlay.conflicts())?,
        Command::Problems => out.rows(overlay.problems())?,
        Command::Retry { path } => overlay.retry(path.as_path())?,
        Command::Skip { path } => out.rows([overlay.skip(path.as_path())?])?,
        Command::Rule { glob, settings } => {
            if let Some(glob) = glob.as_ref().filter(|_| !settings.is_empty()) {
                overlay.set_rule(glob, &settings)?;
            }
            out.rows(overlay.rules().iter().filter(|rule| glob.as_ref().is_none_or(|glob| *glob == rule.glob)))?;
        }
        Command::Log { path } => out.rows(overlay.log(path.as_path())?)?,
        Command::Cat { path, at } => overlay.cat(path.as_path(), &at, out)?,
        Command::Diff { path, at } => overlay.diff(path.as_path(), at.as_deref(), out)?,
        Command::Restore { path, at, exact } => out.rows([overlay.restore(path.as_path(), &at, exact)?])?,
        Command::Snapshot { name, full } => {
            let snapshot = overlay.snapshot(name, full, &mut |progress| out.progress(progress).is_ok())?;
            out.rows([snapshot])?;
        }
        Command::Snapshots => out.rows(overlay.snapshots()?)?,
        Command::Purge { name } => overlay.purge(&name)?,
        Command::At { when, path } => {
            out.rows([crate::types::Bytes::from(&*overlay.past_path(path.as_path(), &when)?)])?
        }
        Command::Landmark { path, at, remove } => {
            out.rows([overlay.landmark(path.as_path(), at.as_deref(), !remove)?])?
        }
        Command::Forget { path } => out.rows([overlay.forget_content(path.as_path())?])?,
        Command::Gc => out.rows([overlay.gc()?])?,
        Command::Check { repair } => out.rows([overlay.check(repair)?])?,
        Command::Push { carrier, full, compact, any_share } => {
            let (dock, flags) = (devices.dock(carrier.as_path()), PushFlags { full, compact, any_share });
            let pushed = devices.push(dock, flags, &mut |_| out.ping().is_ok())?;
            out.rows([pushed])?;
        }
        Command::Pull { carrier, trust, any_share } => {
            let (dock, flags) = (devices.dock(carrier.as_path()), PullFlags { trust, any_share });
            let pulled = devices.pull(dock, flags, &mut |_| out.ping().is_ok())?;
            out.rows([pulled])?;
        }
        Command::Devices { drop: None } => out.rows(devices.known_devices()?)?,
        Command::Devices { drop: Some(which) } => out.rows([devices.drop_device(&which)?])?,
        Command::Step(Step::GraftOut { path, carrier }) => {
            devices.graft_out(path.as_path().into(), devices.dock(carrier.as_path()), &mut |_| out.ping().is_ok())?;
        }
        Command::Step(Step::GraftIn { path, carrier }) => {
            let dock = devices.dock(carrier.as_path());
            let pulled = devices.graft_in(path.as_path().into(), dock, &mut |_| out.ping().is_ok())?;
            out.rows([pulled])?;
        }
        Command::Step(Step::Sides(path)) => {
            let sides = overlay.sides(path.as_path())?;
            let contents = [sides.base, sides.mine, sides.theirs];
            out.rows([(sides.seen, contents.each_ref().map(Vec::len))])?;
            contents.iter().try_for_each(|content| out.write_all(content))?;
        }
        Command::Step(Step::Settle { path, keep, seen }) => {
            let choice = match keep {
                Keep::Mine => Choice::Mine,
                Keep::Theirs => Choice::Theirs,
                Keep::Both => Choice::Both,
                Keep::Edited => Choice::Edited(body),
            };
            out.rows([overlay.resolve(path.as_path(), choice, seen)?])?;
        }
        Command::Resolve(_) | Command::Step(Step::Unmount) => {
            return Err(Failure::usage("this command is not one that the overlay runs"));
        }
    }
    Ok(())
}

fn events(overlay: &Overlay, follow: bool, new: bool, out: &mut Responder) -> Result<(), Failure> {
    let mut after = if new { overlay.events(0, Duration::ZERO)?.last().map_or(0, |(number, _)| *number) } else { 0 };
    loop {
        let events = overlay.events(after, if follow { FOLLOWER_CHECK } else { Duration::ZERO })?;
        match events.last() {
            Some((number, _)) => after = *number,
            None if follow => {}
            None => return Ok(()),
        }
        out.rows(events.iter().map(|(_, event)| event))?;
        out.ping()?;
    }
}
