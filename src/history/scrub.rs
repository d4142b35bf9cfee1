//! Zeroes the unused space in a table's pages.
//!
//! `secure_delete` zeroes a row where it is when it is deleted, but not the copies left from moving it between pages.
//! `VACUUM` would need room for a second database. No byte that SQLite reads is changed, so a kill does no harm.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use rustc_hash::FxHashSet;

use super::format::PAGE;

const INTERIOR: u8 = 5;
const LEAF: u8 = 13;

/// The WAL must be empty, and the connection locked.
pub fn table(file: &File, root: u32) -> io::Result<()> {
    let (mut queue, mut seen) = (vec![root], FxHashSet::default());
    let mut page = [0; PAGE];
    while let Some(number) = queue.pop() {
        let malformed = || io::Error::new(io::ErrorKind::InvalidData, format!("page {number} is malformed"));
        if number < 2 || !seen.insert(number) {
            return Err(malformed());
        }
        let offset = u64::from(number - 1) * PAGE as u64;
        file.read_exact_at(&mut page, offset)?;
        let before = page;
        scrub(&mut page, &mut queue).ok_or_else(malformed)?;
        if page != before {
            file.write_all_at(&page, offset)?;
        }
    }
    Ok(())
}

/// Follows "B-tree Pages" in SQLite's description of its file format.
fn scrub(page: &mut [u8], children: &mut Vec<u32>) -> Option<()> {
    let short = |page: &[u8], at: usize| Some(usize::from(u16::from_be_bytes(*page.get(at..)?.first_chunk()?)));
    let long = |page: &[u8], at: usize| Some(u32::from_be_bytes(*page.get(at..)?.first_chunk()?));
    let (mut free, cells, content) = (short(page, 1)?, short(page, 3)?, short(page, 5)?);
    let header = match page[0] {
        LEAF => 8,
        INTERIOR => {
            children.push(long(page, 8)?);
            for cell in 0..cells {
                children.push(long(page, short(page, 12 + 2 * cell)?)?);
            }
            12
        }
        _ => return None,
    };
    page.get_mut(header + 2 * cells..content)?.fill(0);
    while free != 0 {
        let (next, size) = (short(page, free)?, short(page, free + 2)?);
        page.get_mut(free + 4..free + size)?.fill(0);
        free = (next == 0 || next > free).then_some(next)?;
    }
    Some(())
}
