//! Tab at the prompt: commands and flags from their definitions, paths from the daemon.

use clap::CommandFactory;
use rustyline::completion::{Completer, Pair};
use rustyline::highlight::Highlighter;
use rustyline::hint::Hinter;
use rustyline::validate::Validator;
use rustyline::{Context, Helper};

use super::prompt::Line;
use crate::commands::Listed;
use crate::console::{Command, Session};
use crate::types::Kind;

pub struct Completion<'a>(pub Session<'a>);

impl Completion<'_> {
    /// Names that cannot be typed or safely shown are left out.
    fn paths(&self, word: &str) -> Vec<String> {
        let directory = &word[..word.rfind('/').map_or(0, |slash| slash + 1)];
        let path = self.0.location.inside(directory.as_ref());
        let rows = path.and_then(|path| self.0.client().rows::<Listed>(Command::Ls { path }));
        let typed = |row: &Listed| {
            let name = row
                .path
                .as_path()
                .file_name()?
                .to_str()
                .filter(|name| !name.contains(char::is_control))?;
            Some(format!(
                "{directory}{name}{}",
                if row.kind == Kind::Dir { "/" } else { "" }
            ))
        };
        rows.unwrap_or_default().iter().filter_map(typed).collect()
    }
}

impl Completer for Completion<'_> {
    type Candidate = Pair;

    fn complete(
        &self,
        line: &str,
        cursor: usize,
        _: &Context,
    ) -> rustyline::Result<(usize, Vec<Pair>)> {
        let (start, word) = last_word(&line[..cursor]);
        let mut grammar = Line::command();
        grammar.build();
        let command = line[..start]
            .split_whitespace()
            .find_map(|word| grammar.find_subcommand(word));
        let candidates = match command.filter(|command| command.get_name() != "help") {
            None => grammar
                .get_subcommands()
                .map(|command| command.get_name().into())
                .collect(),
            Some(command) if word.starts_with('-') => command
                .get_arguments()
                .filter_map(|flag| Some(format!("--{}", flag.get_long()?)))
                .collect(),
            Some(command)
                if command
                    .get_positionals()
                    .any(|value| value.get_id().as_str().starts_with("path")) =>
            {
                self.paths(&word)
            }
            Some(_) => Vec::new(),
        };
        let pair = |text: String| {
            let end = if text.ends_with('/') { "" } else { " " };
            Pair {
                replacement: escape(&text) + end,
                display: text,
            }
        };
        Ok((
            start,
            candidates
                .into_iter()
                .filter(|text| text.starts_with(&word))
                .map(pair)
                .collect(),
        ))
    }
}

impl Hinter for Completion<'_> {
    type Hint = String;
}

impl Highlighter for Completion<'_> {}
impl Validator for Completion<'_> {}
impl Helper for Completion<'_> {}

/// Where the unfinished last word starts, and what it says without its quoting.
fn last_word(line: &str) -> (usize, String) {
    let mut start = 0;
    let mut word = String::new();
    let mut quote = None;
    let mut letters = line.char_indices();
    while let Some((index, letter)) = letters.next() {
        match (letter, quote) {
            ('\\', None | Some('"')) => {
                if let Some((_, escaped)) = letters.next() {
                    word.push(escaped);
                }
            }
            ('"' | '\'', None) => quote = Some(letter),
            (' ', None) => {
                start = index + 1;
                word.clear();
            }
            _ if quote == Some(letter) => quote = None,
            _ => word.push(letter),
        }
    }
    (start, word)
}

/// Backslashes rather than quotes, so that candidates keep their common prefix.
fn escape(text: &str) -> String {
    let mut escaped = String::new();
    for letter in text.chars() {
        if matches!(letter, ' ' | '"' | '\'' | '\\' | '#') {
            escaped.push('\\');
        }
        escaped.push(letter);
    }
    escaped
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_completed_word_reads_back_as_itself() {
        assert_eq!(last_word("diff \"my fi"), (5, "my fi".into()));
        assert_eq!(last_word("diff a "), (7, String::new()));
        for name in ["it's \"é\"", "#a\\b", "$(x) y"] {
            let line = format!("diff {}", escape(name));
            assert_eq!(last_word(&line), (5, name.into()));
            assert_eq!(shlex::split(&line).unwrap(), ["diff", name]);
        }
    }
}
