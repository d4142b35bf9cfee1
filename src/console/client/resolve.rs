//! `resolve`, and the editor that it can run.

use std::ffi::OsString;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::{env, fs, process};

use serde::Serialize;

use super::Part;
use super::session::say;
use super::text::Row;
use super::{json, terminal};
use crate::commands::ConflictRow;
use crate::console::command::{Keep, Resolve, Subrequest};
use crate::console::{Command, Exit, Failure, Session, wire};
use crate::merge;
use crate::overlay::Seen;
use crate::types::{Bytes, shown};

#[derive(Serialize)]
pub struct Resolved {
    path: Bytes,
    kept: Keep,
    /// Where this device's version went, when both were kept.
    copy: Option<Bytes>,
}

impl Session<'_> {
    /// One conflict that cannot be resolved does not stop the others.
    pub(in crate::console) fn resolve(self, resolve: &Resolve) -> Result<Exit, Failure> {
        let mut conflicts: Vec<_> = resolve
            .paths
            .iter()
            .map(|path| (path.clone(), None))
            .collect();
        if resolve.all {
            let rows = self.client().rows::<ConflictRow>(Command::Conflicts)?;
            conflicts.extend(rows.into_iter().map(|row| (row.path, Some(row.seen))));
        }
        if conflicts.is_empty() && !self.json {
            say(ConflictRow::NONE)?;
        }
        let mut exit = Exit::Done;
        let mut all = Vec::new();
        for (path, seen) in conflicts {
            match self.resolve_one(path, resolve.keep(), seen) {
                Ok(resolved) if self.json => all.push(resolved),
                Ok(resolved) => say(self.describe(&resolved))?,
                Err(failure) if failure.exit == Exit::Interrupted => return Err(failure),
                Err(failure) => exit = failure.report(),
            }
        }
        if self.json {
            json::print(&all)?;
        }
        Ok(exit)
    }

    pub(super) fn resolve_one(
        self,
        path: Bytes,
        keep: Keep,
        seen: Option<Seen>,
    ) -> Result<Resolved, Failure> {
        let copy = match keep {
            Keep::Edited => self.edit(&path).map(|()| None)?,
            _ => self.client().row(Command::Part(Subrequest::Resolve {
                path: path.clone(),
                keep,
                seen,
            }))?,
        };
        Ok(Resolved {
            path,
            kept: keep,
            copy,
        })
    }

    pub(super) fn describe(self, resolved: &Resolved) -> String {
        let outcome = match (resolved.kept, &resolved.copy) {
            (_, Some(copy)) => format!("kept theirs, and mine as {}", self.location.show(copy)),
            (Keep::Mine, _) => "kept mine; theirs stays in history".into(),
            (Keep::Theirs, _) => "kept theirs; mine stays in history".into(),
            (Keep::Both, _) => "kept both".into(),
            (Keep::Edited, _) => "kept your edit; both sides stay in history".into(),
            (Keep::PreferMine, _) => merged_with("mine"),
            (Keep::PreferTheirs, _) => merged_with("theirs"),
            (Keep::BothLines, _) => merged_with("both sides' lines"),
        };
        format!("{}: {outcome}", self.location.show(&resolved.path))
    }

    /// The file with conflict markers, and the token for the sides that went into it.
    fn marked(self, path: &Bytes) -> Result<(Vec<u8>, Seen), Failure> {
        let mut head: Option<(Seen, [usize; 3])> = None;
        let mut data = Vec::new();
        self.client().call(
            Command::Part(Subrequest::Sides(path.clone())),
            &[],
            |part| {
                match part {
                    Part::Row(row) => head = Some(row),
                    Part::Data(more) => data.extend(more),
                    Part::Progress(_) => {}
                }
                Ok(())
            },
        )?;
        let garbled = || self.client().garbled();
        let (seen, [base_length, mine_length, _]) = head.ok_or_else(garbled)?;
        let (base, rest) = data.split_at_checked(base_length).ok_or_else(garbled)?;
        let (mine, theirs) = rest.split_at_checked(mine_length).ok_or_else(garbled)?;
        let marked = merge::with_markers(base, mine, theirs).map_err(|cause| {
            let path = self.location.show(path);
            Failure::failed(format!(
                "{path}: cannot be edited as text ({cause}); keep mine, theirs or both, or try --prefer"
            ))
        })?;
        Ok((marked, seen))
    }

    fn edit(self, path: &Bytes) -> Result<(), Failure> {
        let editor = editor()?;
        let (marked, seen) = self.marked(path)?;
        let private = fs::Permissions::from_mode(0o700);
        let scratch = tempfile::Builder::new()
            .prefix("stashfs-edit-")
            .permissions(private)
            .tempdir();
        let scratch = scratch.map_err(|error| Failure::at(&env::temp_dir(), error))?;
        // The same name, so that the editor knows the kind of file.
        let file = scratch
            .path()
            .join(path.as_path().file_name().unwrap_or("conflict".as_ref()));
        fs::write(&file, &marked).map_err(|error| Failure::at(&file, error))?;

        let unresolved = |cause: String| {
            Failure::failed(format!(
                "{}: not resolved: {cause}",
                self.location.show(path)
            ))
        };
        let outcome = run_editor(editor, &file)
            .and_then(|()| read_edited(&file))
            .map_err(unresolved)
            .and_then(|edited| {
                let step = Subrequest::Resolve {
                    path: path.clone(),
                    keep: Keep::Edited,
                    seen: Some(seen),
                };
                self.client()
                    .rows_with::<Option<Bytes>>(Command::Part(step), &edited)
                    .map(drop)
            });
        outcome.map_err(|mut failure| {
            if fs::read(&file).is_ok_and(|edited| edited != marked) {
                let _ = scratch.keep();
                failure.message += &format!("\nYour edit is kept in {}", shown(&file));
            }
            failure
        })
    }
}

fn merged_with(kept: &str) -> String {
    format!("merged, with {kept} at the clashes; both sides stay in history")
}

fn editor() -> Result<OsString, Failure> {
    let chosen = ["VISUAL", "EDITOR"]
        .into_iter()
        .filter_map(env::var_os)
        .find(|editor| !editor.is_empty());
    match chosen {
        Some(editor) => Ok(editor),
        None if terminal::is_attended() => Ok("vi".into()),
        None => Err(Failure::usage(
            "--edit needs a terminal, or a command in VISUAL or EDITOR",
        )),
    }
}

/// By custom the variable holds a shell command. The file's name is an argument and never part of
/// that.
fn run_editor(mut editor: OsString, file: &Path) -> Result<(), String> {
    editor.push(r#" "$@""#);
    // Ctrl-C belongs to the editor while that runs.
    terminal::catch_interrupts();
    let status = process::Command::new("/bin/sh")
        .arg("-c")
        .arg(editor)
        .arg("editor")
        .arg(file)
        .status();
    terminal::take_interrupt();
    match status {
        Ok(status) if status.success() => Ok(()),
        Ok(status) => Err(format!(
            "the editor failed ({status}); check VISUAL and EDITOR"
        )),
        Err(error) => Err(format!("cannot start the editor: {error}")),
    }
}

fn read_edited(file: &Path) -> Result<Vec<u8>, String> {
    let edited = fs::read(file).map_err(|error| format!("cannot read {}: {error}", shown(file)))?;
    if edited.len() as u64 > wire::BODY_LIMIT {
        return Err(format!(
            "the edited file is over the limit of {} bytes",
            wire::BODY_LIMIT
        ));
    }
    if merge::has_markers(&edited) {
        return Err("conflict markers are left in the file".into());
    }
    Ok(edited)
}
