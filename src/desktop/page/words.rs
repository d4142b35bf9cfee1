//! Names, numbers, times and messages as the page says them.

use jiff::Timestamp;
use jiff::tz::TimeZone;

use crate::commands::Synced;
use crate::console::{Exit, Failure};
use crate::merge::Unmerged;
use crate::types::{Bytes, Time};

pub fn name(path: &Bytes) -> String {
    Bytes::from(path.as_path().file_name().unwrap_or_default()).to_string()
}

pub fn parent(path: &Bytes) -> Bytes {
    path.as_path().parent().map(Bytes::from).unwrap_or_default()
}

pub fn number(number: u64) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", self::number(number / 1000), number % 1000),
    }
}

pub fn count(amount: u64, noun: &str) -> String {
    let plural = if amount == 1 { "" } else { "s" };
    format!("{} {noun}{plural}", number(amount))
}

pub fn time(time: Time) -> String {
    let zone = TimeZone::system();
    let today = Timestamp::now().to_zoned_datetime(zone.clone()).date();
    let then = Timestamp::from_nanosecond(time.0.into()).unwrap_or_default();
    let then = then.to_zoned_datetime(zone);
    let format = if then.date() == today {
        "Today, %H:%M:%S"
    } else if today.yesterday().is_ok_and(|day| day == then.date()) {
        "Yesterday, %H:%M"
    } else {
        "%-d %b %Y, %H:%M"
    };
    then.strftime(format).to_string()
}

/// The daemon's message as a sentence, without its advice on what to type.
pub fn plain(message: &str) -> String {
    let is_advice = |clause: &&str| clause.contains('`') || clause.contains(" --");
    let mut clauses = message.split("; ");
    let mut kept = Vec::from_iter(clauses.next());
    kept.extend(clauses.filter(|clause| !is_advice(clause)));
    let mut text = kept.join("; ");
    if let Some((before, code)) = text.split_once(" (os error ") {
        let after = code.split_once(')').map_or("", |(_, after)| after);
        text = format!("{before}{after}");
    }
    // A name at the start keeps its case.
    let first_word = text.split(' ').next().unwrap_or_default();
    if !first_word.contains([':', '/', '.'])
        && let Some(first) = text.get_mut(..1)
    {
        first.make_ascii_uppercase();
    }
    if !text.is_empty() && !text.ends_with('.') {
        text.push('.');
    }
    text
}

/// Why there is a conflict.
pub fn reason(reason: &str) -> String {
    if reason == Unmerged::Binary.to_string() {
        return "This kind of file cannot be merged.".into();
    }
    plain(reason)
}

/// `None` for any other problem than deletions over the limit. The socket gives only its text.
pub fn deferred_deletions(error: &str) -> Option<String> {
    let (before, _) = error.split_once(" wait; `retry` deletes them all")?;
    let files = count(before.rsplit(' ').next()?.parse().ok()?, "file");
    Some(format!(
        "Unusually much was deleted at once: {files}, counting this one. The share still has them."
    ))
}

pub fn failure(failure: &Failure) -> String {
    if failure.exit == Exit::Unreachable {
        return "The share is out of reach. Nothing is lost; try again when you are online.".into();
    }
    if failure.message.contains(" daemon") {
        return "stashfs does not answer for this folder. Unsent work is kept.".into();
    }
    plain(&failure.message)
}

pub fn synced(synced: &Synced) -> String {
    let mut said = match synced.sent {
        0 => "Synced. There was nothing to send.".into(),
        sent => format!("Synced. Sent {}.", count(sent, "change")),
    };
    if synced.merged > 0 {
        said += &format!(" Merged {}.", count(synced.merged, "file"));
    }
    if synced.conflicts + synced.problems > 0 {
        let waiting = count(synced.conflicts + synced.problems, "file");
        said += &format!(" Waiting for your decision: {waiting}.");
    }
    said
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_lose_their_advice_on_what_to_type() {
        let cases = [
            ("a: it is pinned; see `stashfs ls`", "a: it is pinned."),
            ("it is large; use --mine or --both", "It is large."),
            ("Permission denied (os error 13)", "Permission denied."),
            ("é", "é."),
            ("", ""),
        ];
        for (message, wanted) in cases {
            assert_eq!(plain(message), wanted);
        }
        assert_eq!(count(1_002_003, "file"), "1,002,003 files");
    }
}
