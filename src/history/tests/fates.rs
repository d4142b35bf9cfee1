//! What counts as given up, and as owed.

use super::*;

const SECOND: i64 = 1_000_000_000;

fn print(content: Option<&str>, mtime: i64) -> Print {
    Print { size: 4, hash: content.map(|it| Hash::of(it.as_bytes())), mtime: Time(mtime * SECOND + 7) }
}

#[test]
fn a_content_is_given_up_under_its_own_time_until_it_is_wanted() -> Outcome {
    let (_dir, history) = fresh()?;
    assert!(!history.is_given_up(print(Some("gone"), 10))?);
    let fates = [Fate::GivenUp(print(Some("gone"), 10), None), Fate::GivenUp(print(None, 20), None)];
    note(&history, fates.map(Note::Fate))?;
    let rounded = Print { mtime: Time(20 * SECOND), ..print(Some("seen"), 0) };
    for (print, is_given_up) in [
        (print(Some("gone"), 10), true),
        (print(Some("gone"), 9), false),
        (print(Some("else"), 10), false),
        (print(None, 10), true),
        (print(None, 11), false),
        (print(Some("seen"), 20), true),
        (rounded, true),
        (Print { size: 5, ..rounded }, false),
    ] {
        assert_eq!(history.is_given_up(print)?, is_given_up, "{print:?}");
        assert_eq!(fates.iter().any(|fate| fate.gives_up(print) == Some(true)), is_given_up, "{print:?}");
    }
    note(&history, [Note::Fate(Fate::Wanted(rounded, None))])?;
    assert!(!history.is_given_up(print(None, 20))? && history.is_given_up(print(None, 10))?);
    Ok(())
}

#[test]
fn what_is_given_up_is_not_owed() -> Outcome {
    let (_dir, history) = fresh()?;
    let [early, late, kept] = ["early", "late", "kept"].map(|content| print(Some(content), 1));
    history.give_up([(early, None)].into_iter())?;
    note(&history, [early, late, kept].map(|print| Note::Fate(Fate::Owed(print))))?;
    history.give_up([(late, None)].into_iter())?;
    assert_eq!(Vec::from_iter(history.owed()?), [Hash::of(b"kept")]);
    history.stop_owing(&[Hash::of(b"kept")])?;
    assert!(history.owed()?.is_empty());
    Ok(())
}
