//! `stashfs list`.

use std::collections::BTreeMap;

use serde::Serialize;

use super::Share;
use crate::commands::Status;
use crate::console::{Client, Command, Failure, count, print_json, say};
use crate::desktop::own_mounts;
use crate::remote::Link;
use crate::types::Bytes;

#[derive(Serialize)]
struct Row {
    dir: Bytes,
    address: Bytes,
    mounted: bool,
    /// Unknown unless a daemon answers.
    link: Option<Link>,
    pending: Option<u64>,
}

pub fn list(json: bool) -> Result<(), Failure> {
    let mut rows = BTreeMap::new();
    for share in Share::all_added() {
        match share {
            Ok(Share { dir, address, .. }) => {
                let row = Row {
                    dir: dir.clone(),
                    address,
                    mounted: false,
                    link: None,
                    pending: None,
                };
                rows.insert(dir, row);
            }
            Err(failure) => drop(failure.report()),
        }
    }
    for mount in own_mounts()? {
        let status = Client(&mount).row::<Status>(Command::Status).ok();
        let row = Row {
            dir: mount.point.as_path().into(),
            address: mount.source.as_path().into(),
            mounted: status.is_some(),
            link: status.as_ref().map(|status| status.link),
            pending: status.map(|status| status.pending),
        };
        rows.insert(row.dir.clone(), row);
    }

    if json {
        return Ok(print_json(&Vec::from_iter(rows.values()))?);
    }
    if rows.is_empty() {
        say("No shares. `stashfs add ADDRESS` sets one up.")?;
    }
    for Row {
        dir,
        address,
        link,
        pending,
        ..
    } in rows.into_values()
    {
        let state = match (link, pending) {
            (Some(link), Some(0)) => link.to_string(),
            (Some(link), Some(pending)) => format!("{link}, {} unsent", count(pending, "change")),
            _ => "not mounted".to_owned(),
        };
        say(format!("{dir}  {address}  {state}"))?;
    }
    Ok(())
}
