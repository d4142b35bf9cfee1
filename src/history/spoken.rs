//! Past moments as people say them. Each is rewritten into a form that `when` reads.

use jiff::Timestamp;
use jiff::civil::{Date, Weekday};
use jiff::tz::TimeZone;

use super::when::parse_time;
use crate::types::Time;

const DAYS: [&str; 7] = [
    "monday",
    "tuesday",
    "wednesday",
    "thursday",
    "friday",
    "saturday",
    "sunday",
];
const NUMBERS: [&str; 12] = [
    "one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten", "eleven",
    "twelve",
];

/// As `parse_time`, and also `tuesday`, `last tuesday at 3pm`, `last week` or `an hour ago`.
pub fn parse_spoken_time(text: &str, now: Time, zone: &TimeZone) -> Result<Time, String> {
    parse_time(text, now, zone).or_else(|why| {
        let present = Timestamp::from_second(now.seconds()).unwrap_or_default();
        match rewrite(&text.to_ascii_lowercase(), zone.to_datetime(present).date()) {
            Some(written) => parse_time(&written, now, zone),
            None => Err(why),
        }
    })
}

fn rewrite(text: &str, today: Date) -> Option<String> {
    let words = text.split([' ', '_', '-', ',']);
    let words: Vec<&str> = words
        .filter(|word| !["", "on", "at"].contains(word))
        .collect();
    match words[..] {
        ["last", unit @ ("hour" | "week" | "month" | "year")] => Some(format!("1 {unit} ago")),
        [count, unit, "ago"] => Some(format!("{} {unit} ago", number(count)?)),
        ["last", day, ref clock @ ..] | [day, ref clock @ ..] if date(day, today).is_some() => {
            let date = date(day, today)?;
            if clock.is_empty() {
                return Some(date.to_string());
            }
            Some(format!("{date} {}", time_of_day(&clock.concat())?))
        }
        _ => time_of_day(&words.concat()).filter(|clock| *clock != text),
    }
}

fn number(word: &str) -> Option<usize> {
    match word {
        "a" | "an" => Some(1),
        _ => Some(NUMBERS.iter().position(|number| *number == word)? + 1),
    }
}

/// A weekday is the last one before today.
fn date(word: &str, today: Date) -> Option<Date> {
    match word {
        "today" => return Some(today),
        "yesterday" => return today.yesterday().ok(),
        _ => {}
    }
    let index = DAYS
        .iter()
        .position(|day| word.len() >= 3 && day.starts_with(word))?;
    let weekday = Weekday::from_monday_zero_offset(index as i8).ok()?;
    today.nth_weekday(-1, weekday).ok()
}

fn time_of_day(text: &str) -> Option<String> {
    let (clock, hours_after) = match (text.strip_suffix("am"), text.strip_suffix("pm")) {
        _ if text == "noon" => return Some("12:00".into()),
        (Some(clock), _) => (clock, 0),
        (_, Some(clock)) => (clock, 12),
        _ if text
            .bytes()
            .all(|byte| byte.is_ascii_digit() || byte == b':')
            && text.contains(':') =>
        {
            return Some(text.into());
        }
        _ => return None,
    };
    let (hour, minutes) = clock.split_once(':').unwrap_or((clock, "00"));
    let hour: u8 = hour.parse().ok().filter(|hour| (1..=12).contains(hour))?;
    Some(format!("{:02}:{minutes}", hour % 12 + hours_after))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_people_say_means_what_they_would_write() {
        let zone = TimeZone::UTC;
        let friday = parse_time("2026-12-25 16:00", Time(i64::MAX), &zone).unwrap();
        let cases = [
            ("tuesday", "2026-12-22"),
            ("Last Tuesday", "2026-12-22"),
            ("friday", "2026-12-18"),
            ("on tue at 9:30", "2026-12-22 09:30"),
            ("last-thursday_3pm", "2026-12-24 15:00"),
            ("yesterday at 12:15 am", "2026-12-24 00:15"),
            ("noon", "2026-12-25 12:00"),
            ("3 days ago", "2026-12-22 16:00"),
            ("three days ago", "2026-12-22 16:00"),
            ("an hour ago", "2026-12-25 15:00"),
            ("last week", "2026-12-18 16:00"),
        ];
        for (spoken, written) in cases {
            assert_eq!(
                parse_spoken_time(spoken, friday, &zone),
                Ok(parse_time(written, friday, &zone).unwrap()),
                "{spoken}"
            );
        }
        for nonsense in [
            "next tuesday",
            "tuesday 25:00",
            "13pm",
            "5pm",
            "last",
            "",
            "tu",
        ] {
            assert!(
                parse_spoken_time(nonsense, friday, &zone).is_err(),
                "{nonsense}"
            );
        }
    }
}
