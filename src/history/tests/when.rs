//! Times as people type them.

use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::*;

fn utc(text: &str) -> Outcome<Time> {
    Ok(Time(
        format!("{text}Z")
            .parse::<Timestamp>()?
            .as_nanosecond()
            .try_into()?,
    ))
}

fn read(text: &str) -> Outcome<Result<Time, String>> {
    Ok(parse_time(
        text,
        utc("2026-12-21T12:00:00.5")?,
        &TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3")?,
    ))
}

#[test]
fn every_form_is_read() -> Outcome {
    for (expected, texts) in [
        (
            "2026-12-21T10:30:00",
            "2026-12-21 11:30|2026-12-21T10:30Z|11:30|today:11:30|202612211130|10:30 UTC",
        ),
        (
            "2026-12-21T10:30:00",
            "2026-12-21T05:30-05:00|2026-12-21 16:00 +0530|9:30-01|2026/12/21 11:30",
        ),
        (
            "2026-12-21T10:30:00.999999999",
            "20261221113000|2026-12-21T10:30:00Z|11:30:00|20261221T103000z",
        ),
        (
            "2026-12-21T10:30:00.25",
            "2026-12-21T11:30:00.25+01:00|2026-12-21T11:30:00.25+01:00[Europe/Oslo]",
        ),
        ("2026-12-19T23:00:00", "yesterday|2026-12-20|20261220"),
        ("2026-12-20T10:30:00", "yesterday:11:30|Yesterday 11:30"),
        ("2026-12-21T10:00:00.5", "2h ago|2 hours ago|120m ago"),
        ("2026-12-18T12:00:00.5", "3 days ago"),
        ("2026-12-21T12:00:00.5", "now"),
        ("2026-12-21T12:00:00.999999999", "13:00:00"),
        ("2026-07-01T09:30:00", "2026-07-01 11:30"),
        ("2026-10-25T00:30:00", "2026-10-25T02:30+02:00"),
    ] {
        for text in texts.split('|') {
            assert_eq!(read(text)?, Ok(utc(expected)?), "{text}");
        }
    }
    Ok(())
}

#[test]
fn a_refusal_says_why() -> Outcome {
    for (why, texts) in [
        ("ambiguous", "03/04/2026|3.4.26 11:30|2026-10-25 02:30"),
        ("2026-10-25T02:30:00+01:00", "2026-10-25 02:30"),
        ("skipped", "2026-03-29 02:30"),
        ("future", "13:00:01|2027-01-01|9999-01-01"),
        (
            "not a time",
            "|soon|ago|25:00|2026-02-30|éééééé|11:30+99|11:30 Nowhere/Land|12345|1:2|11:30:5",
        ),
    ] {
        for text in texts.split('|') {
            assert!(
                read(text)?.is_err_and(|message| message.contains(why)),
                "{text}: {:?}",
                read(text)?
            );
        }
    }
    Ok(())
}
