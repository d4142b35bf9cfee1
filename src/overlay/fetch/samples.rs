//! Telling a file that was appended to from one that was rewritten and is merely longer. Pure.
//!
//! Only reading all of it can prove that, and no share hashes a file for us. So samples stand in for
//! the proof where that would be dear and an append is likely. A base that rests on samples is
//! `unsettled`: nothing is replaced or removed on the strength of it, and it is read whole later.

use std::ops::Range;

use super::WHOLE_LIMIT;

pub const SAMPLE: u64 = 4096;
/// Besides the first and the last.
const SCATTERED: u64 = 4;
/// So little is compared whole each time.
pub const CHEAP: u64 = 64 << 10;

/// What is known of a file that has become longer on the share.
#[derive(Clone, Copy)]
pub struct Longer {
    /// Before it did.
    pub size: u64,
    pub is_text: bool,
    /// Its last change was an append.
    pub has_grown: bool,
    pub verify_always: bool,
}

pub fn suffice(file: Longer) -> bool {
    // An edit of a text nearly always moves what follows it, which the last sample shows. Databases
    // and images are edited in place.
    let is_large_text = file.is_text && file.size > WHOLE_LIMIT;
    !file.verify_always && file.size > CHEAP && (file.has_grown || is_large_text)
}

pub fn is_text(sample: &[u8]) -> bool {
    !sample.contains(&0)
}

/// The beginning and the end of what is `held`, and places in between that vary with `seed`.
pub fn choose(held: &[(u64, u64)], seed: u64) -> Vec<Range<u64>> {
    let total: u64 = held.iter().map(|(from, to)| to - from).sum();
    let (Some(first), Some(last)) = (held.first(), held.last()) else {
        return Vec::new();
    };
    let mut samples = Vec::new();
    samples.push(first.0..first.1.min(first.0 + SAMPLE));
    let stretch = (total / SCATTERED).max(1);
    let scatter = seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 8;
    for index in 0..SCATTERED {
        let mut skipped = index * stretch + scatter % stretch;
        for (from, to) in held {
            if skipped < to - from {
                samples.push(from + skipped..(from + skipped + SAMPLE).min(*to));
                break;
            }
            skipped -= to - from;
        }
    }
    samples.push(last.1.saturating_sub(SAMPLE).max(last.0)..last.1);
    samples
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn samples_suffice_only_where_proof_is_dear_and_an_append_likely() {
        const MIB: u64 = 1 << 20;
        let cases = [
            ("a large log", 7 * MIB, true, false, false, true),
            ("with verify=always", 7 * MIB, true, true, true, false),
            ("a database", 7 * MIB, false, false, false, false),
            ("a recording under way", 7 * MIB, false, true, false, true),
            ("a table with a new row", MIB, true, false, false, false),
            ("a log that goes on", MIB, true, true, false, true),
            ("a small log", CHEAP, true, true, false, false),
        ];
        for (case, size, is_text, has_grown, verify_always, expected) in cases {
            let file = Longer {
                size,
                is_text,
                has_grown,
                verify_always,
            };
            assert_eq!(suffice(file), expected, "{case}");
        }
    }

    #[test]
    fn samples_take_both_ends_and_stay_inside_what_is_held() {
        let held = [(100, 200), (1 << 20, 3 << 20), (5 << 20, (5 << 20) + 7)];
        for seed in 0..50 {
            let samples = choose(&held, seed);
            assert_eq!(samples.first(), Some(&(100..200)));
            assert_eq!(samples.last(), Some(&(5 << 20..(5 << 20) + 7)));
            for sample in samples {
                let holds = |(from, to): &(u64, u64)| *from <= sample.start && sample.end <= *to;
                assert!(held.iter().any(holds), "{sample:?}");
            }
        }
        assert_ne!(choose(&held, 1), choose(&held, 2));
    }
}
