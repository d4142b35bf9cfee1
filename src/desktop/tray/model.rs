//! What the tray knows of each mount, and what follows from it. Nothing here waits.

use std::path::PathBuf;
use std::sync::mpsc::Sender;
use std::time::Instant;

use super::actions::Action;
use super::batch::Batch;
use super::item::Row;
use super::link::{self, LinkNotices, Reach};
use super::notifier::{Notice, Text, Topic};
use super::state::{Heard, undecided};
use super::{Input, mounts, spawn};
use crate::commands::News;
use crate::console::{Failure, Mount, Token};
use crate::types::shown;

struct Followed {
    mount: Mount,
    heard: Heard,
    batch: Batch,
    link: LinkNotices,
    is_syncing: bool,
}

pub struct Model {
    followed: Vec<Followed>,
    /// What the panel was last given.
    shown: Option<Vec<Row>>,
    program: PathBuf,
    inputs: Sender<Input>,
    panel: Sender<Vec<Row>>,
    notices: Sender<Notice>,
}

impl Model {
    pub fn new(
        program: PathBuf,
        inputs: Sender<Input>,
        panel: Sender<Vec<Row>>,
        notices: Sender<Notice>,
    ) -> Self {
        Self {
            followed: Vec::new(),
            shown: None,
            program,
            inputs,
            panel,
            notices,
        }
    }

    fn find(&mut self, token: Token) -> Option<&mut Followed> {
        self.followed.iter_mut().find(|it| it.mount.token == token)
    }

    pub fn set_mounts(&mut self, mounts: Vec<Mount>) -> Result<(), Failure> {
        self.followed
            .retain(|it| mounts.iter().any(|mount| mount.token == it.mount.token));
        for mount in mounts {
            if let Some(known) = self.find(mount.token) {
                known.mount = mount;
                continue;
            }
            mounts::follow(mount.clone(), self.inputs.clone())?;
            self.followed.push(Followed {
                mount,
                heard: Heard::Nothing,
                batch: Batch::default(),
                link: LinkNotices::default(),
                is_syncing: false,
            });
        }
        self.followed
            .sort_by(|one, other| one.mount.point.cmp(&other.mount.point));
        Ok(())
    }

    pub fn take_news(&mut self, token: Token, news: News, now: Instant) {
        let Some(followed) = self.find(token) else {
            return;
        };
        match news {
            News::Event(event) => followed.batch.add(&event, now),
            News::Status(status) => {
                // Where there is no panel, nothing else tells of what came before the tray did.
                if followed.heard.status().is_none() && undecided(&status).is_some() {
                    followed.batch.open(now);
                }
                followed.link.observe(Reach::Link(status.link), now);
                followed.heard = Heard::Status(status);
            }
        }
    }

    pub fn take_silence(&mut self, token: Token, why: String, now: Instant) {
        if let Some(followed) = self.find(token) {
            followed.link.observe(Reach::NoDaemon, now);
            followed.heard = Heard::Silence(why);
        }
    }

    pub fn begin(&mut self, token: Token, action: Action) {
        let program = self.program.clone();
        let inputs = self.inputs.clone();
        let Some(followed) = self.find(token) else {
            return;
        };
        if action == Action::Sync {
            if followed.is_syncing {
                return;
            }
            followed.is_syncing = true;
        }
        let mount = followed.mount.clone();
        let work = move || {
            let outcome = action.run(&mount, &program);
            let _ = inputs.send(Input::Done(token, action, outcome));
        };
        if let Err(failure) = spawn("action", work) {
            self.finish(token, action, Err(failure));
        }
    }

    pub fn finish(&mut self, token: Token, action: Action, outcome: Result<(), Failure>) {
        let Some(followed) = self.find(token) else {
            return;
        };
        if action == Action::Sync {
            followed.is_syncing = false;
        }
        if let Err(failure) = outcome {
            let text = Text {
                title: action.failure_title().into(),
                lines: vec![failure.message],
            };
            let notice = followed.notice(Topic::Action, text);
            let _ = self.notices.send(notice);
        }
    }

    /// When a notice is next due. With none, the tray sleeps.
    pub fn next_due(&self) -> Option<Instant> {
        let dues = |it: &Followed| [it.batch.due(), it.link.due()];
        self.followed.iter().flat_map(dues).flatten().min()
    }

    /// Sends the notices that are due, and the rows if they have changed.
    pub fn publish(&mut self, now: Instant) {
        for followed in &mut self.followed {
            if let Some(reach) = followed.link.take(now) {
                let text = link::text(reach, &followed.heard);
                let _ = self.notices.send(followed.notice(Topic::Link, text));
            }
            if let Some(text) = followed.batch.take(followed.heard.status(), now) {
                let _ = self.notices.send(followed.notice(Topic::Files, text));
            }
        }
        let rows: Vec<Row> = self.followed.iter().map(|it| self.row(it)).collect();
        if self.shown.as_ref() != Some(&rows) {
            let _ = self.panel.send(rows.clone());
            self.shown = Some(rows);
        }
    }

    fn row(&self, followed: &Followed) -> Row {
        let point = &followed.mount.point;
        let has_same_name = |it: &&Followed| it.mount.point.file_name() == point.file_name();
        let is_ambiguous = self.followed.iter().filter(has_same_name).count() > 1;
        let name = match point.file_name() {
            Some(name) if !is_ambiguous => shown(name.as_ref()),
            _ => shown(point),
        };
        let status = followed.heard.status();
        let (state, line) = followed.heard.summary();
        Row {
            token: followed.mount.token,
            name,
            state,
            line,
            answers: status.is_some(),
            is_paused: status.is_some_and(|status| status.paused),
            is_syncing: followed.is_syncing,
        }
    }
}

impl Followed {
    fn notice(&self, topic: Topic, mut text: Text) -> Notice {
        text.lines.push(format!("In {}", shown(&self.mount.point)));
        Notice {
            token: self.mount.token,
            topic,
            text,
            has_button: topic != Topic::Action && self.heard.status().is_some(),
        }
    }
}
