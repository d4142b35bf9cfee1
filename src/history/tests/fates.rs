//! What counts as given up, and as owed.

use super::*;

const SECOND: i64 = 1_000_000_000;

fn print(content: Option<&str>, mtime: i64) -> Print {
    Print { size: 4, hash: content.map(|it| Hash::of(it.as_bytes())), mtime: Time(mtime * SECOND + 7) }
}

#[test]
fn another_devices_content_is_given_up_under_its_own_time() -> Outcome {
    let (_dir, history) = fresh()?;
    assert!(!history.is_given_up(print(Some("gone"), 10), None)?);
    let gone = [print(Some("gone"), 10), print(None, 20)];
    history.give_up(gone.map(|print| (print, None)).into_iter())?;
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
        assert_eq!(history.is_given_up(print, None)?, is_given_up, "{print:?}");
        assert_eq!(gone.iter().any(|it| Fate::GivenUpLike(*it).gives_up(print, None) == Some(true)), is_given_up);
    }
    Ok(())
}

#[test]
fn a_version_is_given_up_and_not_owed_until_it_is_wanted() -> Outcome {
    let (_dir, history) = fresh()?;
    let (print, hash, id) = (print(Some("gone"), 1), Hash::of(b"gone"), VersionId([1; 16]));
    note(&history, [Fate::GivenUp(id), Fate::Owed(hash, Some(id))].map(Note::Fate))?;
    assert!(history.is_given_up(print, Some(id))? && !history.is_given_up(print, Some(VersionId([2; 16])))?);
    assert!(history.owed()?.is_empty());
    note(&history, [Fate::Wanted(id), Fate::Owed(hash, Some(id))].map(Note::Fate))?;
    assert_eq!((history.is_given_up(print, Some(id))?, Vec::from_iter(history.owed()?)), (false, vec![hash]));
    history.stop_owing(&[hash])?;
    assert!(history.owed()?.is_empty());
    Ok(())
}
