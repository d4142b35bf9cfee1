//! Telling the user, in git's words, what happened to a ref and what to do about it.

use super::formats::Value;
use super::refs::{Diverged, Refs};

pub const UNSTAGED: &str = "both sides staged changes, and the share's index is kept; your files \
    are as you left them, so `git add` them again";

fn short(name: &[u8]) -> String {
    let prefixes = ["refs/heads/", "refs/tags/", "refs/remotes/", "refs/"];
    let rest = prefixes
        .iter()
        .find_map(|prefix| name.strip_prefix(prefix.as_bytes()));
    String::from_utf8_lossy(rest.unwrap_or(name)).into_owned()
}

pub fn on_diverged(diverged: &Diverged, merged: &Refs, is_bare: bool) -> String {
    let name = short(&diverged.name);
    let Some(kept_as) = &diverged.kept_as else {
        let target = match &diverged.ours {
            Value::Symbolic(target) => String::from_utf8_lossy(target),
            _ => "".into(),
        };
        return format!(
            "both sides pointed {name} somewhere else, and the share's stays; yours was {target}"
        );
    };
    let ours = short(kept_as);
    if merged.value(&diverged.name).is_none() {
        return format!("{name} cannot stand beside a ref of the share's, so it is now {ours}");
    }
    if !kept_as.starts_with(b"refs/heads/") {
        return format!(
            "both sides set {name}; the share's keeps the name, and yours is {ours}; \
             `git log {name}...{ours}` shows how they differ"
        );
    }
    let is_checked_out = diverged.name == b"HEAD"
        || merged.value(b"HEAD") == Some(Value::Symbolic(diverged.name.clone()));
    let next = if is_bare {
        format!(
            "in a clone, run `git fetch`, `git switch {name}`, `git merge origin/{name}`, \
             `git merge origin/{ours}` and `git push`"
        )
    } else if is_checked_out {
        format!(
            "run `git stash -u`, `git merge {ours}`, and `git stash pop` for what nobody had committed"
        )
    } else {
        format!("run `git switch {name}`, and then `git merge {ours}`")
    };
    format!(
        "{name} has diverged; the share's commits keep the name, and yours are on the branch \
         {ours}; to join them, {next}"
    )
}
