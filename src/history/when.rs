//! Past moments as people type them.

use jiff::civil::{Date, Time as Clock};
use jiff::tz::{Offset, TimeZone};
use jiff::{Span, Timestamp};

use crate::types::Time;

const UNKNOWN: &str =
    "is not a time: write it like 2026-12-21 11:30, 11:30, yesterday, tuesday or 3 days ago";
const LAST_NANOSECOND: i64 = 999_999_999;

/// Reads a time, which is in `zone` unless it names another. One typed to the second means the end
/// of that second, so that a time copied from a log shows that version. Coarser ones mean their
/// start.
pub fn parse_time(text: &str, now: Time, zone: &TimeZone) -> Result<Time, String> {
    match read(text.trim(), now, zone) {
        Ok(time) if time.seconds() > now.seconds() => {
            Err("is in the future: give a time that has passed".into())
        }
        other => other,
    }
    .map_err(|why| format!("`{}` {why}", text.escape_debug()))
}

fn read(text: &str, now: Time, zone: &TimeZone) -> Result<Time, String> {
    let present = Timestamp::from_nanosecond(now.0.into()).map_err(|_| UNKNOWN)?;
    let lower = text.to_ascii_lowercase();
    if lower == "now" {
        return Ok(now);
    }
    if let Some(span) = lower.strip_suffix("ago") {
        let span: Span = span
            .trim_end_matches([' ', '-', '_', '.'])
            .parse()
            .map_err(|_| UNKNOWN)?;
        let then = present
            .to_zoned_datetime(zone.clone())
            .checked_sub(span)
            .map_err(|_| UNKNOWN)?;
        return Ok(time_of(then.timestamp()));
    }
    if has_year_last(text) {
        return Err(
            "is ambiguous, as day and month come in either order: write it as YEAR-MONTH-DAY"
                .into(),
        );
    }
    let (text, named) = split_zone(text).ok_or(UNKNOWN)?;
    let text = text.to_ascii_lowercase();
    let zone = named.as_ref().unwrap_or(zone);
    let (date, clock) = split_date(&text, zone.to_datetime(present).date()).ok_or(UNKNOWN)?;
    if clock.is_empty() {
        let start = zone
            .to_ambiguous_timestamp(date.to_datetime(Clock::MIN))
            .compatible();
        return Ok(time_of(start.map_err(|_| UNKNOWN)?));
    }
    let (clock, rest) = read_clock(clock).ok_or(UNKNOWN)?;
    let local = date.to_datetime(clock);
    let readings = || zone.to_ambiguous_timestamp(local);
    let (first, second) = readings()
        .earlier()
        .ok()
        .zip(readings().later().ok())
        .ok_or(UNKNOWN)?;
    if first == second {
        Ok(Time(time_of(first).0.saturating_add(rest)))
    } else if zone.to_datetime(first) == local {
        let [first, second] =
            [first, second].map(|it| it.display_with_offset(zone.to_offset(it)).to_string());
        Err(format!(
            "is ambiguous, as daylight saving ended and clocks showed it twice: write {first} or {second}"
        ))
    } else {
        Err(
            "was skipped when clocks went forward for daylight saving: give a time before or after"
                .into(),
        )
    }
}

fn time_of(moment: Timestamp) -> Time {
    Time(
        moment
            .as_nanosecond()
            .clamp(i64::MIN.into(), i64::MAX.into()) as i64,
    )
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Such as `03/04/2026`, `3.4.26` or `03/04`.
fn has_year_last(text: &str) -> bool {
    let parts = Vec::from_iter(
        text.split([' ', 'T'])
            .take(1)
            .flat_map(|date| date.split(['/', '.', '-'])),
    );
    parts.len() > 1 && parts[0].len() <= 2 && parts.iter().all(|part| is_digits(part))
}

/// Takes off `Z`, `UTC`, `+01:00`, `Europe/Oslo` or `[Europe/Oslo]`. An offset counts for more than
/// a name after it.
fn split_zone(text: &str) -> Option<(&str, Option<TimeZone>)> {
    if let Some((rest, name)) = text.strip_suffix(']').and_then(|text| text.split_once('[')) {
        let (rest, offset) = split_zone(rest)?;
        return Some((rest, Some(offset.or_else(|| TimeZone::get(name).ok())?)));
    }
    for word in ["UTC", "utc", "GMT", "gmt", "Z", "z"] {
        if let Some(rest) = text
            .strip_suffix(word)
            .filter(|rest| !rest.ends_with(char::is_alphabetic))
        {
            return Some((rest.trim_end(), Some(TimeZone::UTC)));
        }
    }
    if let Some((rest, name)) = text
        .rsplit_once(' ')
        .filter(|(_, name)| name.starts_with(char::is_alphabetic))
    {
        return Some((rest.trim_end(), Some(TimeZone::get(name).ok()?)));
    }
    // A minus sign is a date's own, unless a time of day comes before it.
    let is_offset =
        |at: &usize| text[*at..].starts_with('+') || text[..*at].contains([':', 'T']) || *at >= 12;
    let Some(at) = text.rfind(['+', '-']).filter(is_offset) else {
        return Some((text, None));
    };
    let digits = text[at + 1..].replace(':', "");
    if digits.len() > 4 {
        return None;
    }
    let number: i32 = digits.parse().ok()?;
    let (hours, minutes) = if digits.len() <= 2 {
        (number, 0)
    } else {
        (number / 100, number % 100)
    };
    if minutes >= 60 {
        return None;
    }
    let sign = if text[at..].starts_with('-') { -1 } else { 1 };
    let offset = Offset::from_seconds(sign * (hours * 3600 + minutes * 60)).ok()?;
    Some((text[..at].trim_end(), Some(TimeZone::fixed(offset))))
}

/// The date, and the time of day that follows it, if any.
fn split_date(text: &str, today: Date) -> Option<(Date, &str)> {
    let (date, rest) = if let Some(rest) = text.strip_prefix("today") {
        (today, rest)
    } else if let Some(rest) = text.strip_prefix("yesterday") {
        (today.yesterday().ok()?, rest)
    } else if text.get(..3)?.contains(':') {
        (today, text)
    } else {
        let (date, rest) = text.split_at_checked(if is_digits(text.get(..5)?) { 8 } else { 10 })?;
        (date.replace('/', "-").parse().ok()?, rest)
    };
    Some((date, rest.trim_start_matches([' ', 't', ':', '_'])))
}

/// The time of day, and the nanoseconds to add to it.
fn read_clock(text: &str) -> Option<(Clock, i64)> {
    let text = if text.find(':') == Some(1) {
        format!("0{text}")
    } else {
        text.into()
    };
    let digits = text.bytes().filter(u8::is_ascii_digit).count();
    if digits < 4
        || !text
            .bytes()
            .all(|byte| byte.is_ascii_digit() || b":.".contains(&byte))
    {
        return None;
    }
    let digits_only = text.replace(':', "");
    let (whole, fraction) = digits_only.split_once('.').unwrap_or((&digits_only, ""));
    let second = if whole.len() == 4 && fraction.is_empty() {
        "00"
    } else {
        whole.get(4..).filter(|it| it.len() == 2)?
    };
    let nanos = format!("{fraction:0<9}").get(..9)?.parse().ok()?;
    let clock = Clock::new(
        whole[..2].parse().ok()?,
        whole[2..4].parse().ok()?,
        second.parse().ok()?,
        nanos,
    )
    .ok()?;
    Some((clock, if digits == 6 { LAST_NANOSECOND } else { 0 }))
}
