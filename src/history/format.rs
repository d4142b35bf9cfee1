//! Which format a database has, and how a new one is laid out.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use rusqlite::Connection;

use super::Error;

const APPLICATION: u32 = u32::from_be_bytes(*b"stsh");
const FORMAT: u32 = 1;
pub const PAGE: usize = 4096;
const ADDITIONS: &str = include_str!("additions.sql");

/// The two fields of SQLite's header that are ours.
#[derive(Clone, Copy, PartialEq)]
pub struct Label {
    application: u32,
    format: u32,
}

impl Label {
    pub const BLANK: Self = Self {
        application: 0,
        format: 0,
    };

    pub fn read(db: &Connection) -> rusqlite::Result<Self> {
        let field =
            |name| db.pragma_query_value(None, name, |row| row.get(0).map(i32::cast_unsigned));
        Ok(Self {
            application: field("application_id")?,
            format: field("user_version")?,
        })
    }

    pub fn check(self) -> Result<(), Error> {
        match (self.application, self.format) {
            (APPLICATION, FORMAT) => Ok(()),
            (APPLICATION, found) if found > FORMAT => Err(Error::Newer {
                found,
                supported: FORMAT,
            }),
            _ => Err(Error::damaged("it is not a stashfs history")),
        }
    }
}

/// Refuses a newer format. Reads the bytes itself, because SQLite may create or recover files on
/// opening.
pub fn check_header(path: &Path) -> Result<(), Error> {
    let mut header = [0; 72];
    if File::open(path)
        .and_then(|mut file| file.read_exact(&mut header))
        .is_err()
    {
        return Ok(());
    }
    let field = |at: usize| u32::from_be_bytes(std::array::from_fn(|byte| header[at + byte]));
    match (Label {
        application: field(68),
        format: field(60),
    })
    .check()
    {
        Err(newer @ Error::Newer { .. }) => Err(newer),
        _ => Ok(()),
    }
}

/// Adds what the first databases of this format lack.
pub fn extend(db: &Connection) -> rusqlite::Result<()> {
    if super::database::has_table(db, "snapshots")? {
        return Ok(());
    }
    let transaction = db.unchecked_transaction()?;
    db.execute_batch(ADDITIONS)?;
    transaction.commit()
}

/// Runs before the switch to WAL, so that the label is in the main file, where `check_header`
/// looks.
pub fn create(db: &Connection) -> rusqlite::Result<()> {
    db.execute_batch(&format!(
        "PRAGMA page_size = {PAGE}; PRAGMA auto_vacuum = INCREMENTAL;
         BEGIN; PRAGMA application_id = {APPLICATION}; PRAGMA user_version = {FORMAT}; {} {ADDITIONS} COMMIT;",
        include_str!("schema.sql")
    ))
}
