//! The daemon's half of the commands about other devices.

use std::io;
use std::sync::Arc;

use super::Responder;
use super::execute::not_run_here;
use crate::console::{Command, Failure, Switch};
use crate::devices::{Devices, PathChange, PullFlags, Pulled, PushFlags, Pushed};

pub fn execute(
    devices: &Arc<Devices>,
    command: Command,
    out: &mut Responder,
) -> Result<(), Failure> {
    match command {
        Command::Push {
            carrier,
            paths,
            dry_run,
            address,
            full,
            compact,
            any_share,
        } => {
            let dock = devices.dock(carrier.as_path()).with_address(address);
            let flags = PushFlags {
                paths,
                full,
                compact,
                any_share,
                dry_run,
            };
            let mut pushed = devices.push(dock, flags, &mut |_| out.ping().is_ok())?;
            for paths in batches(std::mem::take(&mut pushed.paths)) {
                out.rows([Pushed {
                    paths,
                    ..pushed.clone()
                }])?;
            }
        }
        Command::Pull {
            carrier,
            dry_run,
            address,
            trust,
            any_share,
        } => {
            let dock = devices.dock(carrier.as_path()).with_address(address);
            let flags = PullFlags {
                trust,
                any_share,
                dry_run,
            };
            let pulled = devices.pull(dock, flags, &mut |_| out.ping().is_ok())?;
            answer_pull(pulled, out)?;
        }
        Command::Devices {
            drop: Some(which), ..
        } => out.rows([devices.drop_device(&which)?])?,
        Command::Devices {
            trust: Some(which),
            any_share,
            ..
        } => out.rows([devices.trust_neighbour(&which, any_share)?])?,
        Command::Devices { .. } => out.rows(devices.known_devices()?)?,
        Command::Nearby {
            turn: Some(switch), ..
        } => devices.turn_nearby(switch == Switch::On)?,
        Command::Nearby { all, .. } => out.rows(devices.in_sight(all)?)?,
        _ => return Err(not_run_here()),
    }
    Ok(())
}

pub fn answer_pull(mut pulled: Pulled, out: &mut Responder) -> io::Result<()> {
    for paths in batches(std::mem::take(&mut pulled.paths)) {
        out.rows([Pulled {
            paths,
            ..pulled.clone()
        }])?;
    }
    Ok(())
}

/// The paths in at least one piece, each of which fits in a row.
fn batches(paths: Vec<PathChange>) -> Vec<Vec<PathChange>> {
    const ROOM: usize = 64 << 10;
    let mut batches = Vec::new();
    let mut batch = Vec::new();
    let mut size = 0;
    for row in paths {
        if size > ROOM {
            batches.push(std::mem::take(&mut batch));
            size = 0;
        }
        size += row.path.len() + size_of::<PathChange>();
        batch.push(row);
    }
    batches.push(batch);
    batches
}
