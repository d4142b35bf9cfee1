//! The files that the team edits: one line for each person, far enough apart to merge.

use std::collections::BTreeSet;

use crate::overlay::tests::simulation::tokens;

const PEOPLE: usize = super::LAPTOPS + 1;

fn compose(of_person: impl Fn(usize) -> BTreeSet<u32>) -> String {
    let mut text = String::new();
    for person in 0..PEOPLE {
        let own: String = of_person(person)
            .iter()
            .map(|token| format!("<{token}>"))
            .collect();
        // Long enough for a write to be cut short in the middle of it.
        text += &format!("{person}:{own}\n- {}\n", person.to_string().repeat(200));
    }
    text + "end\n"
}

fn line_of(text: &str, person: usize) -> BTreeSet<u32> {
    let line = text
        .lines()
        .find(|line| line.starts_with(&format!("{person}:")));
    tokens(line.unwrap_or_default().as_bytes())
}

pub fn blank() -> String {
    compose(|_| BTreeSet::new())
}

/// Nobody works on a file that they can see is half written.
pub fn whole(content: Vec<u8>) -> Option<String> {
    String::from_utf8(content)
        .ok()
        .filter(|text| text.ends_with("end\n"))
}

pub fn with_token(text: &str, author: usize, token: u32) -> String {
    compose(|person| {
        line_of(text, person)
            .into_iter()
            .chain((person == author).then_some(token))
            .collect()
    })
}

/// As a careful person merges by hand.
pub fn union(one: &str, other: &str) -> String {
    compose(|person| &line_of(one, person) | &line_of(other, person))
}
