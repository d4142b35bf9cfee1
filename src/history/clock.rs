//! Keeping history's time right when the clock was not.
//!
//! If history is dated later than now, the clock was ahead then or is behind now. In the first case
//! those dates are moved back. In the second, new entries are dated after the last, until the clock
//! has caught up.

use std::time::Duration;

use rusqlite::{Connection, OptionalExtension, params};

use super::{Error, History, Note, Notes, database};
use crate::types::Time;

/// A smaller step of the clock is not worth mending.
const SLACK: Duration = Duration::from_secs(5);

/// Every column that holds a time by this device's clock.
const COLUMNS: [(&str, &str); 8] = [
    ("versions", "time"),
    ("holders", "time"),
    ("places", "since"),
    ("places", "until"),
    ("looks", "since"),
    ("events", "time"),
    ("snapshots", "time"),
    ("losses", "time"),
];

/// The clock as it is now.
pub struct Present<'a> {
    pub now: Time,
    /// By a clock that cannot be set.
    pub elapsed: Duration,
    /// What history is about to be told.
    pub coming: &'a [Notes],
    /// Which start of the machine this is.
    pub boot: &'a str,
    /// A time server agrees.
    pub is_confirmed: bool,
}

/// How new entries are dated.
#[derive(Default)]
pub(super) struct Dating {
    /// The last `now` that was not behind history, and its `elapsed`.
    last_trusted: Option<(Time, Duration)>,
    /// While the clock is behind: the date after which they are put.
    pub earliest: Option<Time>,
}

impl Dating {
    fn trust(&mut self, present: &Present) {
        self.last_trusted = Some((present.now, present.elapsed));
        self.earliest = None;
    }

    fn distrust(&mut self, present: &Present, last: Time) {
        let reckoned = self.last_trusted.map(|(time, elapsed)| {
            Time(
                time.0
                    .saturating_add(present.elapsed.saturating_sub(elapsed).as_nanos() as i64),
            )
        });
        self.earliest = reckoned.max(Some(last));
    }
}

/// What history shows of the dates that lie in the future.
struct Future {
    /// The last version before them.
    before: Option<Time>,
    first: Time,
    last: Time,
    is_of_this_boot: bool,
}

/// Without a time server, it takes a clock that was set back while the machine ran, and a gap where
/// it had jumped forward.
fn was_ahead(future: &Future, present: &Present) -> bool {
    let step = future.last.distance(present.now);
    let has_jumped = future
        .before
        .is_some_and(|before| before.distance(future.first) + SLACK >= step);
    present.is_confirmed || (future.is_of_this_boot && has_jumped)
}

impl History {
    /// Moves back the dates that a clock gave while it was ahead.
    pub fn follow_clock(&self, present: &Present) -> Result<(), Error> {
        let Some(future) = self.database.read(|db| future(db, present))? else {
            self.dating.lock().trust(present);
            return self.note_boot(present.boot);
        };
        if was_ahead(&future, present) {
            self.database
                .write(|db| move_back(db, future.last, present))?;
            self.dating.lock().trust(present);
        } else {
            self.dating.lock().distrust(present, future.last);
        }
        Ok(())
    }

    fn note_boot(&self, boot: &str) -> Result<(), Error> {
        if !self.database.read(|db| is_last_boot(db, boot))? {
            let sql = "INSERT OR REPLACE INTO state VALUES ('boot', ?)";
            self.database.write(|db| db.execute(sql, [boot]))?;
        }
        Ok(())
    }
}

fn is_last_boot(db: &Connection, boot: &str) -> rusqlite::Result<bool> {
    db.prepare_cached("SELECT 1 FROM state WHERE key = 'boot' AND value = ?")?
        .exists([boot])
}

fn future(db: &Connection, present: &Present) -> rusqlite::Result<Option<Future>> {
    let now = present.now;
    let latest = db
        .prepare_cached("SELECT value FROM state WHERE key = 'latest'")?
        .query_row([], |row| row.get(0).map(Time))
        .optional()?;
    let Some(last) = latest.filter(|last| *last > now && last.distance(now) > SLACK) else {
        return Ok(None);
    };
    let time = |sql| {
        db.query_row(sql, [now.0], |row| {
            Ok(row.get::<_, Option<i64>>(0)?.map(Time))
        })
    };
    Ok(Some(Future {
        before: time("SELECT max(time) FROM versions WHERE time <= ?")?,
        first: time("SELECT min(time) FROM versions WHERE time > ?")?.unwrap_or(last),
        last,
        is_of_this_boot: is_last_boot(db, present.boot)?,
    }))
}

/// Dates the `last` entry just before those to come, and those before it as much earlier as they were. None passes
/// another, or one that is not in the future.
fn move_back(db: &Connection, last: Time, present: &Present) -> rusqlite::Result<()> {
    let now = present.now;
    let coming = present
        .coming
        .iter()
        .flat_map(|(_, notes)| notes)
        .map(Note::time);
    let target = coming.fold(now, Time::min).0 - 1;
    let mut columns = Vec::new();
    for (table, column) in COLUMNS {
        if database::has_table(db, table)? {
            columns.push((table, column));
        }
    }
    db.execute_batch("CREATE TEMP TABLE dates (old INTEGER PRIMARY KEY, new INTEGER)")?;
    let mut floor = i64::MIN;
    for (table, column) in &columns {
        let collect = format!(
            "INSERT OR IGNORE INTO dates (old) SELECT {column} FROM {table} WHERE {column} > ?"
        );
        db.execute(&collect, [now.0])?;
        let before = format!("SELECT max({column}) FROM {table} WHERE {column} <= ?");
        let before: Option<i64> = db.query_row(&before, [now.0], |row| row.get(0))?;
        floor = floor.max(before.unwrap_or(i64::MIN));
    }
    db.execute(
        "UPDATE dates SET new = max(dates.old - ?, ? + ranked.rank)
         FROM (SELECT old, row_number() OVER (ORDER BY old) AS rank FROM dates) AS ranked
         WHERE ranked.old = dates.old",
        params![last.0.saturating_sub(target), floor],
    )?;
    for (table, column) in &columns {
        let shift = format!(
            "UPDATE OR REPLACE {table} SET {column} = (SELECT new FROM dates WHERE old = {column}) WHERE {column} > ?"
        );
        db.execute(&shift, [now.0])?;
    }
    db.execute("UPDATE state SET value = max(?, coalesce((SELECT max(new) FROM dates), 0)) WHERE key = 'latest'", [now.0])?;
    db.execute_batch("DROP TABLE dates")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dates_move_back_only_with_a_sign_that_the_clock_was_ahead() {
        let hour = |hours: i64| Time::new(hours * 3600, 0);
        let cases = [
            (
                "it jumped by 8 hours and back",
                Some(10),
                18,
                19,
                true,
                false,
                true,
            ),
            (
                "it is set back by mistake",
                Some(10),
                12,
                19,
                true,
                false,
                false,
            ),
            ("it is 1970", None, 18, 19, true, false, false),
            (
                "another system has set it back",
                Some(10),
                18,
                19,
                false,
                false,
                false,
            ),
            (
                "a time server has set it back",
                None,
                12,
                19,
                false,
                true,
                true,
            ),
        ];
        for (case, before, first, last, is_of_this_boot, is_confirmed, wanted) in cases {
            let future = Future {
                before: before.map(hour),
                first: hour(first),
                last: hour(last),
                is_of_this_boot,
            };
            let present = Present {
                now: hour(11),
                elapsed: Duration::ZERO,
                coming: &[],
                boot: "",
                is_confirmed,
            };
            assert_eq!(was_ahead(&future, &present), wanted, "{case}");
        }
    }
}
