//! Marks the words in which a line differs from others. Pure.

use super::align::hunks;

const LONGEST_LINE: usize = 3000;
const LEAD_IN: usize = 200;

pub struct Piece {
    pub text: String,
    pub is_marked: bool,
}

/// Of a very long line, only the part where the differences begin is shown.
pub fn pieces(line: &str, others: &[&str]) -> Vec<Piece> {
    let mut start = 0;
    if line.len() > LONGEST_LINE {
        let shared = others.iter().map(|other| common_start(line, other)).min();
        start = line.floor_char_boundary(shared.unwrap_or(0).saturating_sub(LEAD_IN));
    }
    let shown = window(line, start);
    let own = words(shown);
    let mut marked = vec![false; own.len()];
    for other in others {
        for hunk in hunks(&own, &words(window(other, start))) {
            marked[hunk.before].fill(true);
        }
    }
    let mut pieces = Vec::new();
    if start > 0 {
        append(&mut pieces, "[…] ", false);
    }
    for (index, word) in own.iter().enumerate() {
        let joins_marks =
            *word == " " && index > 0 && marked[index - 1] && marked.get(index + 1) == Some(&true);
        append(&mut pieces, word, marked[index] || joins_marks);
    }
    if start + shown.len() < line.len() {
        append(&mut pieces, " […]", false);
    }
    pieces
}

fn common_start(one: &str, other: &str) -> usize {
    let pairs = one.bytes().zip(other.bytes());
    pairs.take_while(|(one, other)| one == other).count()
}

fn window(line: &str, start: usize) -> &str {
    let rest = line.get(start..).unwrap_or_default();
    &rest[..rest.floor_char_boundary(LONGEST_LINE)]
}

/// Runs of letters and digits, and each other character by itself.
fn words(line: &str) -> Vec<&str> {
    let mut words = Vec::new();
    let mut rest = line;
    while let Some(first) = rest.chars().next() {
        let run = rest.find(|letter: char| !letter.is_alphanumeric());
        let (word, after) = rest.split_at(run.unwrap_or(rest.len()).max(first.len_utf8()));
        words.push(word);
        rest = after;
    }
    words
}

fn append(pieces: &mut Vec<Piece>, text: &str, is_marked: bool) {
    let text = text.replace(is_invisible, "\u{fffd}");
    match pieces.last_mut() {
        Some(last) if last.is_marked == is_marked => last.text += &text,
        _ => pieces.push(Piece { text, is_marked }),
    }
}

/// Control characters, and those that would reorder the text around them.
fn is_invisible(letter: char) -> bool {
    let sets_direction = matches!(letter, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    sets_direction || (letter.is_control() && letter != '\t')
}
