//! Somebody who works on the share itself, with no stashfs and no claims.

use std::time::Duration;

use super::{LAPTOPS, LOG, MEMO, PLAN, THEIRS, TRASH, Team, text};
use crate::overlay::tests::simulation::tokens;
use crate::overlay::tests::trace;
use crate::remote::fake::{FakeShare, OpenFile};
use crate::types::Clock;

/// The longest pause in the middle of a save.
const PAUSE: Duration = Duration::from_millis(900);
/// A file that is away at one look and again at the next is taken for deleted.
const BETWEEN_BACKUPS: Duration = Duration::from_secs(15);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Freedom {
    None,
    InPlace,
    Any,
}

/// The second half of a save.
enum Rest {
    Write(OpenFile, String),
    Create(&'static str, String),
}

pub struct Colleague {
    log: OpenFile,
    unfinished: Option<(Duration, Rest)>,
    next_backup: Duration,
}

impl Colleague {
    pub fn new(share: &FakeShare) -> Self {
        Self {
            log: share.open(LOG).unwrap(),
            unfinished: None,
            next_backup: Duration::ZERO,
        }
    }

    pub fn finish_if_due(&mut self, team: &Team) {
        if self
            .unfinished
            .as_ref()
            .is_some_and(|(due, _)| team.clock.elapsed() >= *due)
        {
            self.finish(team);
        }
    }

    pub fn finish(&mut self, team: &Team) {
        match self.unfinished.take() {
            Some((_, Rest::Write(file, rest))) => _ = team.share.append(file, rest.as_bytes()),
            Some((_, Rest::Create(path, text))) => {
                // Somebody has made the file anew meanwhile. That is lost on the bare share too.
                let replaced = tokens(&team.share.get(path).unwrap_or_default());
                team.give_up(&(&replaced - &tokens(text.as_bytes())));
                team.share.put(path, text);
            }
            None => return,
        }
        trace(|| "the colleague finishes".into());
    }

    pub fn act(&mut self, team: &Team) {
        let (share, freedom) = (&team.share, team.colleagues_freedom());
        if self.unfinished.is_some() {
            return self.finish(team);
        }
        if freedom == Freedom::None {
            return;
        }
        team.laptops
            .iter()
            .for_each(|laptop| laptop.note_colleague());
        let (path, token) = (
            [PLAN, PLAN, THEIRS, MEMO, LOG][team.roll(5)],
            team.new_token(),
        );
        if path == LOG {
            share.append(self.log, format!("<{token}>\n").as_bytes());
            return team.saved(token, LOG);
        }
        let Some(old) = share.get(path).and_then(text::whole) else {
            return;
        };
        let new = text::with_token(&old, LAPTOPS, token);
        let due = team.clock.elapsed() + PAUSE;
        let style = team.roll(if freedom == Freedom::Any && path != THEIRS {
            5
        } else {
            2
        });
        trace(|| format!("the colleague saves <{token}> to {path} in style {style}"));
        match style {
            0 => _ = share.put(path, new),
            1 => {
                let (first, rest) = new.split_at(team.roll(new.len()));
                share.put(path, first);
                self.unfinished = Some((due, Rest::Write(share.open(path).unwrap(), rest.into())));
            }
            2 => {
                share.put("d/sed1234", new);
                share.rename("d/sed1234", path);
            }
            // No backups: once the file itself is deleted, nothing tells its backup from a renamed
            // file.
            _ if path == MEMO => {
                share.rename(path, format!("{TRASH}/memo-{token}"));
                return team.give_up(&tokens(old.as_bytes()));
            }
            _ if due < self.next_backup => return,
            _ => {
                self.next_backup = due + BETWEEN_BACKUPS;
                share.rename(path, format!("{path}~"));
                self.unfinished = Some((due, Rest::Create(path, new)));
            }
        }
        team.saved(token, path);
    }
}
