//! Sending modes, owners, times and extended attributes.

use super::{Context, Done, Fault, Outcome};
use crate::cache::{Base, Node, Touched};
use crate::remote::{Applied, Meta};
use crate::replaylog::log::record::Item;
use crate::replaylog::plan::locked;
use crate::replaylog::store::state::State;
use crate::types::Kind;

/// A file that root sends for another user would otherwise be root's, however it came to be new.
fn sends_owner(node: &Node) -> bool {
    node.touched.owner
        || (node.base.is_none() && node.attrs.uid != 0 && nix::unistd::geteuid().is_root())
}

/// The attributes that were set here.
pub fn meta_of(node: &Node, mtime: bool) -> Meta {
    let Node { touched, attrs, .. } = node;
    let sent = |name: &String| node.base.is_none() || touched.xattrs.contains(name);
    let set: crate::types::Xattrs = node
        .xattrs
        .iter()
        .filter(|(name, _)| sent(name))
        .map(|(k, v)| (k.clone(), v.clone()))
        .collect();
    let sends_mode = touched.mode && node.kind != Kind::Symlink;
    let sends_mtime = touched.mtime && mtime;
    Meta {
        mode: sends_mode.then_some(attrs.mode),
        birth: None,
        uid: sends_owner(node).then_some(attrs.uid),
        gid: sends_owner(node).then_some(attrs.gid),
        mtime: sends_mtime.then_some(attrs.mtime),
        unset_xattrs: touched
            .xattrs
            .iter()
            .filter(|name| !set.contains_key(*name))
            .cloned()
            .collect(),
        xattrs: if set.is_empty() { None } else { Some(set) },
    }
}

/// Clears what was sent as `sent` and has not been set again since. What the share refused becomes
/// an event.
pub fn note_applied(
    state: &State,
    node: &mut Node,
    sent: &Node,
    applied: &Applied,
    mtime: bool,
) -> Vec<Item> {
    let now = node.attrs;
    let then = sent.attrs;
    let mut xattrs = node.touched.xattrs.to_vec();
    xattrs.retain(|name| node.xattrs.get(name) != sent.xattrs.get(name));
    // It may have been unlocked, changed and locked again meanwhile, and replay must do likewise.
    let locks_out = match node.kind {
        Kind::Dir => locked::locked_out(state.tree(), node).is_some(),
        _ => node.is_edited() && now.mode & 0o200 == 0,
    };
    node.touched = Touched {
        mode: node.touched.mode && (now.mode != then.mode || locks_out),
        owner: node.touched.owner && (now.uid, now.gid) != (then.uid, then.gid),
        mtime: node.touched.mtime && (now.mtime != then.mtime || !mtime),
        xattrs: xattrs.into(),
    };
    let asked = |what: &&str| match *what {
        "mode" => sent.touched.mode,
        "mtime" => sent.touched.mtime,
        "owner" => sent.touched.owner || sent.replaced,
        _ => true,
    };
    let refused: Vec<&str> = applied
        .refused
        .iter()
        .map(String::as_str)
        .filter(asked)
        .collect();
    if refused.is_empty() {
        return Vec::new();
    }
    vec![state.event_on(
        "metadata",
        node.id,
        format!("the share did not take its {}", refused.join(", ")),
    )]
}

impl Context {
    pub(super) fn send_attributes(&self, node: &Node, mtime: bool) -> Done {
        let base = node.base.as_ref().ok_or(Fault::Replan)?;
        let Some((path, stat)) = self.stat_of_kind(&base.place, node.kind)? else {
            return self.on_base_missing(node);
        };
        // Our time on their edit would hide that edit from everybody who goes by stamps.
        let unchanged = node.is_dir() || stat.stamp == base.stamp;
        let meta = meta_of(node, mtime && unchanged);
        self.store.durable.sync()?;
        let applied = self.remote.set_meta(&path, &meta)?;
        let restamped = meta.mtime.is_some() && applied.stat.stamp.size == stat.stamp.size;
        self.log_result(node.id, |state, now| {
            let Some(old) = now.base.clone().filter(|old| old == base) else {
                return Vec::new();
            };
            let stat = &applied.stat;
            let stamp = if restamped { stat.stamp } else { old.stamp };
            now.rebase(Base {
                mode: stat.mode,
                uid: stat.uid,
                gid: stat.gid,
                granted: stat.granted,
                stamp,
                ..old
            });
            if stamp != base.stamp && !now.ranges.is_empty() {
                state.part_from_content(now);
                now.ranges.clear();
            }
            if !unchanged {
                state.expire(base.place.parent);
            }
            note_applied(state, now, node, &applied, mtime)
        })?;
        Ok(Outcome::Sent)
    }
}
