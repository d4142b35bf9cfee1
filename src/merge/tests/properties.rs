//! What must hold for any input, tried on seeded scraps of every encoding and line end.

use fastrand::Rng;

use crate::merge::{Unmerged, has_markers, lines, merge, unified_diff, with_markers};

const MARKS: [&[u8]; 6] = [b"", b"", b"", b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff"];
const SCRAPS: [&[u8]; 10] = [
    b"a\n",
    b"b\n",
    b"c\n",
    b"a\r\n",
    b"b\r\n",
    b"\n",
    b"\r",
    b"1",
    b"\xe9\n",
    b"\xc3\xa9\n",
];

/// Three texts that mostly share their scraps.
fn related(rng: &mut Rng) -> [Vec<u8>; 3] {
    let base: Vec<_> = (0..rng.usize(..30))
        .map(|_| rng.choice(SCRAPS).unwrap())
        .collect();
    [(); 3].map(|()| {
        let mut scraps = base.clone();
        for _ in 0..rng.usize(..3) {
            let start = rng.usize(..=scraps.len());
            let end = scraps.len().min(start + rng.usize(..3));
            scraps.splice(start..end, rng.choice(SCRAPS));
        }
        scraps.concat()
    })
}

#[test]
fn sides_are_interchangeable_and_every_conflict_gets_markers() {
    for seed in 0..5000 {
        let rng = &mut Rng::with_seed(seed);
        let [base, mine, theirs] =
            related(rng).map(|text| [rng.choice(MARKS).unwrap(), &text].concat());
        let merged = merge(&base, &mine, &theirs);
        assert_eq!(
            merged.as_ref().ok(),
            merge(&base, &theirs, &mine).as_ref().ok(),
            "seed {seed}"
        );
        match (merged, with_markers(&base, &mine, &theirs)) {
            (Ok(merged), marked) => assert_eq!(marked, Ok(merged), "seed {seed}"),
            // With equal text, the sides differ only in their marks and there is nothing to choose.
            (Err(_), Ok(marked)) => assert!(has_markers(&marked) || marked == mine, "seed {seed}"),
            (Err(_), Err(cause)) => {
                assert!(
                    matches!(cause, Unmerged::BrokenUtf16 | Unmerged::MixedEncodings),
                    "seed {seed}"
                );
            }
        }
    }
}

#[test]
fn a_diff_turns_the_old_text_into_the_new() {
    for seed in 0..2000 {
        let [old, new, _] = related(&mut Rng::with_seed(seed));
        assert_eq!(
            apply(&unified_diff(&old, &new).unwrap(), &old),
            new,
            "seed {seed}"
        );
    }
}

fn apply(diff: &[u8], old: &[u8]) -> Vec<u8> {
    let old: Vec<_> = lines::split(old).collect();
    let mut new = Vec::new();
    let mut next = 0;
    let mut diff = lines::split(diff).peekable();
    while let Some(line) = diff.next() {
        let unended = diff.next_if(|line| line.starts_with(b"\\")).is_some();
        let text = &line[1..line.len() - usize::from(unended)];
        if let Some(header) = line.strip_prefix(b"@@ -") {
            let first: usize = str::from_utf8(header)
                .unwrap()
                .split([',', ' '])
                .next()
                .unwrap()
                .parse()
                .unwrap();
            let start = first.saturating_sub(1);
            new.extend(old[next..start].concat());
            next = start;
            continue;
        }
        if line[0] != b'+' {
            assert_eq!(text, old[next]);
            next += 1;
        }
        if line[0] != b'-' {
            new.extend(text);
        }
    }
    [new, old[next..].concat()].concat()
}
