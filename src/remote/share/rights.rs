//! What the share lets this user do, where that is more than a file's mode says: through an ACL, or
//! because the server knows them by another id.

use std::path::Path;
use std::time::{Duration, Instant};

use nix::unistd::{getegid, geteuid, getgroups};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use rustix::fs::{Access, OFlags, access};
use rustix::io::Errno;

use super::Visit;
use super::handle::Handle;
use crate::remote::Stat;
use crate::remote::backend::Family;
use crate::types::Kind;

const READ: u32 = 4;
const WRITE: u32 = 2;
const SEARCH: u32 = 1;
const REMEMBERED_FOR: Duration = Duration::from_secs(60);
const MAX_REMEMBERED: usize = 4096;

/// Whether a file that looks like this gives a right.
#[derive(PartialEq, Eq, Hash)]
struct Question {
    uid: u32,
    gid: u32,
    mode: u32,
    is_dir: bool,
    right: u32,
}

fn group_rights(mode: u32) -> u32 {
    (mode & libc::S_IRWXG) >> 3
}

pub struct Rights {
    user: u32,
    groups: Vec<u32>,
    /// Asking costs a round trip, so one file answers for all that look like it.
    answers: Mutex<FxHashMap<Question, (Instant, bool)>>,
}

impl Default for Rights {
    fn default() -> Self {
        let groups = getgroups()
            .unwrap_or_default()
            .into_iter()
            .chain([getegid()]);
        Self {
            user: geteuid().as_raw(),
            groups: groups.map(|gid| gid.as_raw()).collect(),
            answers: Mutex::default(),
        }
    }
}

impl Rights {
    fn remembering(&self, question: Question, ask: impl FnOnce() -> Option<bool>) -> bool {
        if let Some((asked, answer)) = self.answers.lock().get(&question)
            && asked.elapsed() < REMEMBERED_FOR
        {
            return *answer;
        }
        let Some(answer) = ask() else { return false };
        let mut answers = self.answers.lock();
        if answers.len() >= MAX_REMEMBERED {
            answers.clear();
        }
        answers.insert(question, (Instant::now(), answer));
        answer
    }
}

impl Visit<'_> {
    /// Fills in `granted`.
    pub(super) fn with_rights(&self, path: &Path, entry: &Handle, mut stat: Stat) -> Stat {
        let rights = &self.share.rights;
        let relevant: &[u32] = match stat.kind {
            _ if rights.user == 0 || rights.user == stat.uid => &[],
            Kind::File => &[READ, WRITE],
            Kind::Dir => &[READ, WRITE, SEARCH],
            _ => &[],
        };
        let by_mode = if rights.groups.contains(&stat.gid) {
            group_rights(stat.mode)
        } else {
            stat.mode & libc::S_IRWXO
        };
        let mut granted = by_mode;
        for right in relevant {
            if by_mode & right == 0 && self.grants(path, entry, &stat, *right) {
                granted |= right;
            }
        }
        if granted != by_mode {
            stat.granted = granted as u8;
        }
        stat
    }

    fn grants(&self, path: &Path, entry: &Handle, stat: &Stat, right: u32) -> bool {
        let ask = || match self.try_right(path, entry, right) {
            Ok(()) => Some(true),
            Err(Errno::ACCESS | Errno::PERM | Errno::ROFS) => Some(false),
            Err(_) => None,
        };
        // The group's bits are the most that a POSIX ACL can give, so only then do files that look
        // alike differ.
        let may_have_acl = group_rights(stat.mode) & right != 0;
        if self.family == Family::Sshfs && may_have_acl {
            // Opening each file would make listings slow. The share decides when the file is used.
            true
        } else if self.family.is_attached() || may_have_acl {
            ask() == Some(true)
        } else {
            let is_dir = stat.kind == Kind::Dir;
            let question = Question {
                uid: stat.uid,
                gid: stat.gid,
                mode: stat.mode,
                is_dir,
                right,
            };
            self.share.rights.remembering(question, ask)
        }
    }

    pub(super) fn check_writable(&self, path: &Path, entry: &Handle) -> Result<(), Errno> {
        self.try_right(path, entry, WRITE)
    }

    fn try_right(&self, path: &Path, entry: &Handle, right: u32) -> Result<(), Errno> {
        // These clients answer `access` without asking the server.
        if matches!(self.family, Family::Sshfs | Family::Smb) && entry.kind()? == Kind::File {
            let _open = self.note_open(path);
            return entry
                .open(if right == WRITE {
                    OFlags::WRONLY
                } else {
                    OFlags::RDONLY
                })
                .map(drop);
        }
        access(entry.path(), Access::from_bits_retain(right as _))
    }
}
