//! Storing and reading content.

use std::io::{self, Read};

use super::*;

/// A source that runs a function when it is first read, and then ends.
struct Then<F>(Option<F>);

impl<F: FnOnce() -> io::Result<()>> Read for Then<F> {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        self.0.take().map_or(Ok(()), |action| action()).map(|()| 0)
    }
}

#[test]
fn any_range_reads_back() -> Outcome {
    let (_dir, history) = fresh()?;
    let mut random = fastrand::Rng::with_seed(1);
    // The zeros make exactly one batch of equal chunks.
    for bytes in [
        vec![],
        vec![7],
        vec![0; 4 << 20],
        noise(1, 3 << 20),
        b"some text\n".repeat(30_000),
    ] {
        let hash = Hash::of(&bytes);
        assert!(!history.has(&hash)?);
        assert!(matches!(history.read_at(&hash, 0, 0), Err(Error::Missing)));
        assert_eq!(store(&history, &bytes)?, hash);
        assert!(history.has(&hash)?);
        assert!(history.read_at(&hash, 0, usize::MAX)? == bytes);
        assert!(history.read_at(&hash, u64::MAX, 9)?.is_empty());
        for _ in 0..50 {
            let offset = random.usize(..bytes.len() + 2);
            let len = random.usize(..100_000);
            let expected = &bytes[offset.min(bytes.len())..(offset + len).min(bytes.len())];
            assert!(
                history.read_at(&hash, offset as u64, len)? == expected,
                "{offset}+{len}"
            );
        }
        let rows = (count(&history, "pieces")?, count(&history, "contents")?);
        assert_eq!(store(&history, &bytes)?, hash);
        assert_eq!(
            (count(&history, "pieces")?, count(&history, "contents")?),
            rows
        );
    }
    Ok(())
}

#[test]
fn ten_versions_with_insertions_share_their_chunks() -> Outcome {
    let (_dir, history) = fresh()?;
    let mut bytes = noise(2, 16 << 20);
    for round in 0..10 {
        bytes.splice(round * 1_500_000..round * 1_500_000, *b"a small insertion");
        store(&history, &bytes)?;
    }
    let ratio = history.bytes() as f64 / bytes.len() as f64;
    println!("ten versions take {ratio:.3} times one");
    assert!(ratio < 1.2);
    Ok(())
}

#[test]
fn a_one_line_edit_adds_few_bytes() -> Outcome {
    let (_dir, history) = fresh()?;
    let text: String = (0..20_000_u32)
        .map(|line| format!("{line}: {:.40}\n", Hash::of(&line.to_le_bytes())))
        .collect();
    store(&history, text.as_bytes())?;
    history.database.checkpoint();
    let before = history.bytes();
    assert!(before < text.len() as u64 * 3 / 4);
    store(&history, text.replace("\n9000: ", "\nedited: ").as_bytes())?;
    history.database.checkpoint();
    println!("one line adds {} bytes", history.bytes() - before);
    assert!(history.bytes() - before <= 32 << 10);
    Ok(())
}

#[test]
fn a_kill_midway_leaves_nothing_whole_and_the_space_comes_back() -> Outcome {
    let (dir, history) = fresh()?;
    let bytes = noise(3, 4 << 20);
    let mut killed = None;
    let kill = Then(Some(|| copy_of(dir.path()).map(|copy| killed = Some(copy))));
    let hash = history.store(&mut bytes.as_slice().chain(kill))?;
    let killed = killed.ok_or("the source was not read to its end")?;
    let history = History::open(killed.path())?;
    assert!(history.bytes() > 2 << 20 && !history.has(&hash)?);
    store(&history, b"next")?;
    assert_eq!(
        (count(&history, "chunks")?, count(&history, "contents")?),
        (1, 1)
    );
    assert!(history.bytes() < 256 << 10);
    Ok(())
}

#[test]
fn a_failed_store_leaves_no_trace_and_spares_shared_chunks() -> Outcome {
    let (dir, history) = fresh()?;
    let shared = noise(4, 1 << 20);
    let secret = noise(5, 3 << 20);
    let mut hash = None;
    // Storing from within the source also shows that the lock is free while it is read.
    let fail = Then(Some(|| {
        hash = Some(store(&history, &shared)?);
        Err(io::Error::from_raw_os_error(libc::EBADF))
    }));
    let result = history.store(&mut shared.as_slice().chain(secret.as_slice()).chain(fail));
    assert!(matches!(result, Err(Error::Io(error)) if error.raw_os_error() == Some(libc::EBADF)));
    assert!(history.read_at(&hash.ok_or("not stored")?, 0, usize::MAX)? == shared);
    let samples: std::collections::BTreeSet<_> = secret[64 << 10..]
        .chunks(256)
        .map(|part| &part[..16])
        .collect();
    for name in ["history.db", "history.db-wal"] {
        assert!(
            !std::fs::read(dir.path().join(name))?
                .windows(16)
                .any(|window| samples.contains(window))
        );
    }
    Ok(())
}

#[test]
fn a_damaged_chunk_is_reported_and_mended_by_storing_again() -> Outcome {
    let (dir, history) = fresh()?;
    let bytes = noise(6, 200_000);
    let hash = store(&history, &bytes)?;
    for damage in [
        "data = zeroblob(size)",
        "codec = 1",
        "codec = 1, size = 4000000000",
        "data = 5",
    ] {
        sql(
            &history,
            &format!("UPDATE chunks SET {damage} WHERE id = 1"),
        )?;
        assert!(
            matches!(history.read_at(&hash, 0, 10), Err(Error::Damaged { .. })),
            "{damage}"
        );
        assert_eq!(history.read_at(&hash, 199_990, 99)?, bytes[199_990..]);
        store(&history, &bytes)?;
        assert!(history.read_at(&hash, 0, usize::MAX)? == bytes);
    }
    drop(history);
    assert!(!History::open(dir.path())?.was_rebuilt());
    Ok(())
}

#[test]
fn a_damaged_list_of_chunks_never_gives_other_content() -> Outcome {
    for damage in [
        "UPDATE pieces SET chunk = 2 WHERE chunk = 1",
        "UPDATE pieces SET start = start - 1 WHERE chunk = 2",
        "DELETE FROM pieces WHERE chunk = 1",
        "DELETE FROM chunks WHERE id = 2",
        "UPDATE contents SET size = size + 1",
    ] {
        let (_dir, history) = fresh()?;
        let hash = store(&history, &noise(7, 200_000))?;
        sql(&history, damage)?;
        assert!(
            matches!(
                history.read_at(&hash, 0, usize::MAX),
                Err(Error::Damaged { .. })
            ),
            "{damage}"
        );
        assert_eq!(history.check(&|| false)?.damaged[0].hash, hash);
        store(&history, &noise(7, 200_000))?;
        assert!(history.check(&|| false)?.damaged.is_empty(), "{damage}");
    }
    Ok(())
}

#[test]
fn threads_can_store_the_same_content_at_once() -> Outcome {
    let (_dir, history) = fresh()?;
    let bytes = noise(8, 3 << 20);
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| assert!(store(&history, &bytes).is_ok()));
        }
    });
    assert_eq!(count(&history, "contents")?, 1);
    assert!(history.read_at(&Hash::of(&bytes), 0, usize::MAX)? == bytes);
    Ok(())
}
