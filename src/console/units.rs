//! Durations, sizes, counts and times as people type and read them.

use std::time::Duration;

use jiff::tz::TimeZone;
use jiff::{Span, SpanRelativeTo, Timestamp};

use crate::types::Time;

/// Keeps every deadline far from overflow.
const LONGEST: Duration = Duration::from_secs(36_500 * 86_400);

/// Reads `500ms`, `1.5s`, `1h 30m` or `30d`. A bare number is seconds.
pub fn duration(text: &str) -> Result<Duration, String> {
    let bare = text
        .bytes()
        .all(|byte| byte.is_ascii_digit() || byte == b'.');
    let spelled = text.trim().to_lowercase() + if bare { "s" } else { "" };
    let span = spelled
        .parse::<Span>()
        .and_then(|span| span.to_duration(SpanRelativeTo::days_are_24_hours()));
    span.ok()
        .and_then(|span| Duration::try_from(span).ok())
        .filter(|span| *span <= LONGEST)
        .ok_or_else(|| {
            "expected a duration such as 500ms, 5s, 2h or 30d, of 100 years at most".into()
        })
}

/// Reads `64M`, `10GiB`, `1.5g` or `500 kB`, all in powers of 1024. A bare number is bytes.
pub fn bytes(text: &str) -> Result<u64, String> {
    let text = text.trim().to_lowercase();
    let number_end = text
        .find(|letter: char| !letter.is_ascii_digit() && letter != '.')
        .unwrap_or(text.len());
    let (number, unit) = text.split_at(number_end);
    if let Some(power) = power_of(unit.trim().trim_end_matches("/s"))
        && let Ok(number) = number.parse::<f64>()
    {
        let amount = number * 1024_f64.powi(power);
        if amount < 2_f64.powi(60) {
            return Ok(amount.ceil() as u64);
        }
    }
    Err("expected a size such as 64M, 10GiB or 1.5g".into())
}

/// The power of 1024 that a unit stands for.
fn power_of(unit: &str) -> Option<i32> {
    match unit {
        "" | "b" => Some(0),
        "k" | "kb" | "kib" => Some(1),
        "m" | "mb" | "mib" => Some(2),
        "g" | "gb" | "gib" => Some(3),
        "t" | "tb" | "tib" => Some(4),
        "p" | "pb" | "pib" => Some(5),
        _ => None,
    }
}

/// Bytes a second, or `none`, which is zero.
pub fn rate(text: &str) -> Result<u64, String> {
    if matches!(text, "none" | "off") {
        return Ok(0);
    }
    match bytes(text)? {
        1..1024 => Err("it is in bytes a second, and must be at least 1k; 0 means no limit".into()),
        rate => Ok(rate),
    }
}

pub fn transfers(text: &str) -> Result<usize, String> {
    const MOST: usize = 256;
    text.parse()
        .ok()
        .filter(|number| (1..=MOST).contains(number))
        .ok_or(format!("expected a number from 1 to {MOST}"))
}

pub fn size(bytes: u64) -> String {
    let mut amount = bytes as f64;
    let mut unit = None;
    for larger in ["KiB", "MiB", "GiB", "TiB"] {
        if amount >= 1023.95 {
            amount /= 1024.0;
            unit = Some(larger);
        }
    }
    unit.map_or_else(
        || format!("{bytes} B"),
        |unit| format!("{amount:.1} {unit}"),
    )
}

pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

fn timestamp(time: Time) -> Timestamp {
    // Every `Time` is well inside the range of a `Timestamp`.
    Timestamp::from_nanosecond(time.0.into()).unwrap_or_default()
}

pub fn local_time(time: Time) -> String {
    timestamp(time)
        .to_zoned_datetime(TimeZone::system())
        .strftime("%Y-%m-%d %H:%M:%S")
        .to_string()
}

pub fn rfc3339(time: Time) -> String {
    timestamp(time).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_are_read_as_typed() {
        let day = 86_400_000;
        for (text, millis) in [
            ("0", 0),
            ("2.5", 2500),
            ("500ms", 500),
            ("1.5S", 1500),
            ("1h 30m", 5_400_000),
            ("30d", 30 * day),
        ] {
            assert_eq!(duration(text), Ok(Duration::from_millis(millis)), "{text}");
        }
        for text in [
            "",
            ".",
            "soon",
            "-1s",
            "5s ago",
            "3 months",
            "99999999999999999999s",
            "40000d",
        ] {
            assert!(duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_and_rates_are_read_as_typed() {
        for (text, amount) in [
            ("0", 0),
            ("12b", 12),
            ("500 kB", 500 << 10),
            ("64M", 64 << 20),
            ("1.5g", 3 << 29),
            ("10GiB", 10 << 30),
        ] {
            assert_eq!(bytes(text), Ok(amount), "{text}");
        }
        for text in [
            "", ".", "M", "-1M", "1.2.3k", "5ib", "1e3", "10 gigs", "5%", "9999999p",
        ] {
            assert!(bytes(text).is_err(), "{text}");
        }
        assert_eq!(
            ["none", "0", "2MB/s"].map(rate),
            [Ok(0), Ok(0), Ok(2 << 20)]
        );
        assert!(rate("500").is_err());
    }

    #[test]
    fn sizes_take_the_largest_unit_that_fits() {
        assert_eq!(
            [0, 1023, 1536, (1 << 20) - 1].map(size),
            ["0 B", "1023 B", "1.5 KiB", "1.0 MiB"]
        );
    }
}
