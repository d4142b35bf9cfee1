//! Settings for the paths that match gitignore-style patterns. The last rule that matches decides.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::path::Path;

use globset::{GlobBuilder, GlobSet, GlobSetBuilder};
use serde::{Deserialize, Serialize};

use super::{FORMAT, Scratch, newer_format};
use crate::history::Keep;

const FILE: &str = "rules";
const SIZE_LIMIT: u64 = 1 << 20;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Rule {
    pub glob: String,
    pub settings: BTreeMap<String, String>,
}

#[derive(Debug, PartialEq)]
pub enum MergeRule {
    Never,
    /// By lines, whatever the file's format.
    Lines,
    /// Where the sides clash, the lines of both stay.
    Union,
    Command(Vec<String>),
}

impl MergeRule {
    /// The rule that a single word stands for. None of these runs a program.
    pub fn built_in(value: &str) -> Option<Self> {
        match value {
            "no" => Some(Self::Never),
            "lines" => Some(Self::Lines),
            "union" => Some(Self::Union),
            _ => None,
        }
    }
}

#[derive(Serialize, Deserialize)]
struct Saved {
    format: u32,
    #[serde(default)]
    rules: Vec<Rule>,
}

#[derive(Clone, Default)]
pub struct Rules(Vec<(Rule, GlobSet)>);

impl Rules {
    pub fn load(state: &Path) -> io::Result<Self> {
        let mut bytes = Vec::new();
        match std::fs::File::open(state.join(FILE)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Self::default()),
            file => file?.take(SIZE_LIMIT).read_to_end(&mut bytes)?,
        };
        let damaged = |why: String| {
            io::Error::other(format!(
                ".stashfs/{FILE} is damaged ({why}); mend or remove it"
            ))
        };
        let saved: Saved =
            serde_json::from_slice(&bytes).map_err(|error| damaged(error.to_string()))?;
        if saved.format > FORMAT {
            return Err(newer_format(".stashfs/rules", saved.format));
        }
        let compiled = saved
            .rules
            .into_iter()
            .map(|rule| matcher(&rule.glob).map(|matcher| (rule, matcher)));
        compiled
            .collect::<Result<_, _>>()
            .map(Self)
            .map_err(damaged)
    }

    pub fn save(&self, state: &Path, scratch: &Path) -> io::Result<()> {
        let bytes = serde_json::to_vec_pretty(&Saved {
            format: FORMAT,
            rules: self.list(),
        })?;
        if bytes.len() as u64 > SIZE_LIMIT {
            return Err(io::Error::other(
                "the rules would be larger than 1 MiB; remove some first",
            ));
        }
        let mut new = Scratch::create(scratch)?;
        let dir = std::fs::File::open(state)?;
        new.file.write_all(&bytes)?;
        new.file.sync_all()?;
        new.rename(&dir, Path::new(FILE))?;
        dir.sync_all()
    }

    pub fn list(&self) -> Vec<Rule> {
        self.0.iter().map(|(rule, _)| rule.clone()).collect()
    }

    /// An empty value removes its key. The rule becomes the last one.
    pub fn set(&mut self, glob: &str, settings: &[(String, String)]) -> Result<(), String> {
        let matcher = matcher(glob)?;
        for (key, value) in settings {
            match key.as_str() {
                "merge" | "sync" | "travel" | "keep" if value.is_empty() => {}
                "keep" => {
                    value.parse::<Keep>()?;
                }
                "sync" | "travel" if value == "no" => {}
                "sync" | "travel" => {
                    return Err(format!(
                        "{key}={value:?} is not known; use {key}=no, or {key}= to remove it"
                    ));
                }
                "merge" => {
                    merge_rule(value)?;
                }
                _ => {
                    return Err(format!(
                        "{key:?} is not a rule's key; use sync, travel, merge or keep"
                    ));
                }
            }
        }
        let mut rule = match self.0.iter().position(|(rule, _)| rule.glob == glob) {
            Some(index) => self.0.remove(index).0,
            None => Rule {
                glob: glob.into(),
                settings: BTreeMap::new(),
            },
        };
        rule.settings.extend(settings.iter().cloned());
        rule.settings.retain(|_, value| !value.is_empty());
        if !rule.settings.is_empty() {
            self.0.push((rule, matcher));
        }
        Ok(())
    }

    fn value(&self, key: &str, path: &Path, is_dir: bool) -> Option<&str> {
        self.0.iter().rev().find_map(|(rule, matcher)| {
            let value = rule.settings.get(key)?;
            let skipped = usize::from(rule.glob.ends_with('/') && !is_dir);
            let mut paths = path
                .ancestors()
                .skip(skipped)
                .filter(|path| !path.as_os_str().is_empty());
            paths
                .any(|path| matcher.is_match(path))
                .then_some(value.as_str())
        })
    }

    pub fn has(&self, key: &str) -> bool {
        self.0
            .iter()
            .any(|(rule, _)| rule.settings.contains_key(key))
    }

    /// Whether renaming a directory can change what a rule with this key says of the things inside.
    pub fn has_anchored(&self, key: &str) -> bool {
        self.0.iter().any(|(rule, _)| {
            rule.settings.contains_key(key) && rule.glob.trim_end_matches('/').contains('/')
        })
    }

    pub fn keep(&self, path: &Path) -> Option<Keep> {
        self.value("keep", path, false)
            .map(|value| value.parse().unwrap_or(Keep::All))
    }

    pub fn is_local(&self, path: &Path, is_dir: bool) -> bool {
        self.value("sync", path, is_dir) == Some("no")
    }

    /// Whether other devices may get it from this one.
    pub fn may_travel(&self, path: &Path, is_dir: bool) -> bool {
        self.value("travel", path, is_dir) != Some("no")
    }

    /// The patterns that say of a directory's new path what the `travel` rules say of its old one.
    pub fn travel_patterns_for(&self, from: &Path, to: &Path) -> Vec<String> {
        let rules = self.0.iter().map(|(rule, _)| rule);
        rules
            .filter(|rule| rule.settings.contains_key("travel") && self.may_travel(to, true))
            .flat_map(|rule| moved_patterns(&rule.glob, from, to))
            .collect()
    }

    pub fn merge(&self, path: &Path) -> Option<MergeRule> {
        self.value("merge", path, false)
            .map(|value| merge_rule(value).unwrap_or(MergeRule::Never))
    }
}

fn merge_rule(value: &str) -> Result<MergeRule, String> {
    if let Some(rule) = MergeRule::built_in(value) {
        return Ok(rule);
    }
    match shlex::split(value) {
        Some(words) if words.iter().any(|word| word.contains("%A")) => {
            Ok(MergeRule::Command(words))
        }
        Some(_) => Err(format!(
            "merge={value:?} names no result; use no, lines, union, or a command with %O, %A and %B"
        )),
        None => Err(format!("merge={value:?} has an unclosed quote; close it")),
    }
}

/// `*.{a,b}` matches `x.a` and `x.b`, and also `x.{a,b}`, as it would in gitignore.
fn matcher(glob: &str) -> Result<GlobSet, String> {
    let pattern = glob
        .strip_prefix("./")
        .map_or_else(|| glob.to_owned(), |rest| format!("/{rest}"));
    let pattern = pattern.trim_end_matches('/');
    if pattern.is_empty() || pattern.starts_with('!') {
        return Err(format!(
            "{glob:?} is not a pattern; write one such as '*.csv' or 'build/', without '!'"
        ));
    }
    let anchored = if pattern.contains('/') {
        pattern.trim_start_matches('/').into()
    } else {
        format!("**/{pattern}")
    };
    let build = |pattern: &str| GlobBuilder::new(pattern).literal_separator(true).build();
    let refusal = |error: globset::Error| format!("{glob:?} is not a pattern: {}", error.kind());
    let mut set = GlobSetBuilder::new();
    set.add(build(&with_literal_braces(&anchored)).map_err(refusal)?);
    // Braces that do not pair up can only be meant literally.
    if let Ok(alternatives) = build(&anchored) {
        set.add(alternatives);
    }
    set.build().map_err(refusal)
}

/// `glob` with `to` in place of each beginning that matches `from`, and does not match `to`.
fn moved_patterns(glob: &str, from: &Path, to: &Path) -> Vec<String> {
    let literal = globset::escape(&to.to_string_lossy().replace('\\', "\u{fffd}"));
    let literal = literal.replace('\u{fffd}', "*");
    let is_anchored = glob.trim_end_matches('/').contains('/');
    let ends = glob.match_indices('/').map(|(at, _)| at);
    let moved = |end: usize| {
        let (start, rest) = glob.split_at(end);
        let root = if is_anchored && !start.contains('/') {
            "/"
        } else {
            ""
        };
        let matcher = matcher(&format!("{root}{start}")).ok()?;
        let below = if start.ends_with("**") { "/**" } else { "" };
        (matcher.is_match(from) && !matcher.is_match(to))
            .then(|| format!("/{literal}{below}{rest}"))
    };
    let whole = (!glob.ends_with('/')).then_some(glob.len());
    ends.chain(whole).filter_map(moved).collect()
}

fn with_literal_braces(pattern: &str) -> String {
    let mut literal = String::new();
    let mut letters = pattern.chars().peekable();
    while let Some(letter) = letters.next() {
        if matches!(letter, '{' | '}') {
            literal.push('\\');
        }
        literal.push(letter);
        if letter == '\\' {
            literal.extend(letters.next());
        } else if letter == '[' {
            // In a class nothing is escaped, and the first member may be a bracket.
            literal.extend(letters.next_if(|next| matches!(next, '!' | '^')));
            literal.extend(letters.next());
            while let Some(member) = letters.next_if(|next| *next != ']') {
                literal.push(member);
            }
        }
    }
    literal
}

#[cfg(test)]
mod tests {
    use super::*;

    fn merge(value: &str) -> [(String, String); 1] {
        [("merge".into(), value.into())]
    }

    #[test]
    fn patterns_match_as_in_gitignore() -> Result<(), String> {
        let cases = [
            ("*.csv", "a/b.csv", true),
            ("/*.csv", "a/b.csv", false),
            ("a/*.csv", "x/a/b.csv", false),
            ("a/**/c", "a/b/b/c", true),
            ("build/", "x/build/out", true),
            ("build/", "x/build", false),
            ("*.{a,b}", "x.b", true),
            ("*.{a,b}", "x.{a,b}", true),
            ("*.{a,b}", "x.c", false),
            ("{{name}}/", "{{name}}/x", true),
            ("a{b", "a{b", true),
            (r"\{a\}", "{a}", true),
            ("[{]a", r"\a", false),
        ];
        for (glob, path, matches) in cases {
            let mut rules = Rules::default();
            rules.set(glob, &merge("no"))?;
            assert_eq!(
                rules.merge(Path::new(path)).is_some(),
                matches,
                "{glob} on {path}"
            );
        }
        Ok(())
    }

    #[test]
    fn a_travel_rule_follows_a_directory_that_it_names() -> Result<(), String> {
        let cases: [(&str, &str, &str, &[&str]); 8] = [
            ("team/hr/", "team", "t[2]", &["/t[[]2[]]/hr/"]),
            ("/team/*.ods", "team", "a/b", &["/a/b/*.ods"]),
            ("team/**/pay", "team/x", "y", &["/y/**/pay"]),
            ("private/", "a/private", "a/mine", &["/a/mine/"]),
            ("private/", "a/private", "b/private", &[]),
            ("private/", "private/done", "done", &[]),
            ("*/hr/", "team", "other", &[]),
            ("team/hr/", "a/team", "b", &[]),
        ];
        for (glob, from, to, expected) in cases {
            let mut rules = Rules::default();
            rules.set(glob, &[("travel".into(), "no".into())])?;
            let patterns = rules.travel_patterns_for(Path::new(from), Path::new(to));
            assert_eq!(patterns, expected, "{glob}: {from} to {to}");
        }
        Ok(())
    }

    #[test]
    fn the_last_rule_decides_and_a_bad_one_changes_nothing() -> Result<(), String> {
        let mut rules = Rules::default();
        rules.set("*", &merge("no"))?;
        rules.set("*.set", &merge("tool 'a b' %A"))?;
        assert!(
            rules.set("*.set", &merge("tool 'open %A")).is_err()
                && rules.set("[", &merge("no")).is_err()
        );
        let words = ["tool", "a b", "%A"].map(String::from).to_vec();
        assert_eq!(
            rules.merge(Path::new("x.set")),
            Some(MergeRule::Command(words))
        );
        rules.set("*.set", &merge(""))?;
        assert_eq!(rules.merge(Path::new("x.set")), Some(MergeRule::Never));
        Ok(())
    }
}
