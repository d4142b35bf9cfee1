//! CSV and TSV, merged by row and cell.

use fastrand::Rng;

use super::{check_cases, outcome};
use crate::merge::{Clashes, Side};

const BASE: &str = "id,name,n\n1,Al,5\n2,Bo,5\n";

#[test]
fn cells_and_rows_merge() {
    check_cases(
        "a.csv",
        Clashes::Refuse,
        &[
            [
                BASE,
                "id,name,n\n1,Alf,5\n2,Bo,5\n",
                "id,name,n\n1,Al,6\n2,Bob,5\n",
                "id,name,n\n1,Alf,6\n2,Bob,5\n",
            ],
            [
                BASE,
                "id,name,n\n2,Bo,5\n3,M,1\n",
                "id,name,n\n1,Al,5\n2,Bo,6\n4,T,1\n",
                "id,name,n\n2,Bo,6\n4,T,1\n3,M,1\n",
            ],
            [
                BASE,
                "id,name,n\n2,Bo,5\n1,Al,5\n",
                "id,name,n\n1,Al,6\n2,Bo,7\n",
                "id,name,n\n2,Bo,7\n1,Al,6\n",
            ],
            [
                "a,b\n1,2",
                "a,b\n1,2\nm,",
                "a,b\n1,2\nt,",
                "a,b\n1,2\nt,\nm,",
            ],
            ["a,b\n", "a,b\nm,1\n", "a,b\nt,2\n", "a,b\nt,2\nm,1\n"],
            [
                "name\nAl\n",
                "name\nAl\nm, n\n",
                "name\nAl\nt; u\n",
                "name\nAl\nt; u\nm, n\n",
            ],
            [
                "Costs\n\na;b;c\nx;1,5;2\n",
                "Costs\n\na;b;c\nx;2,5;2\n",
                "Prices\n\na;b;c\nx;1,5;3\n",
                "Prices\n\na;b;c\nx;2,5;3\n",
            ],
        ],
    );
    check_cases(
        "a.tsv",
        Clashes::Refuse,
        &[[
            "x\ty\tz\nk\t\"a\" b\tc,d\n",
            "x\ty\tz\nk\ta b\tc,d\n",
            "x\ty\tz\nk\t\"a\" b\tc,e\n",
            "x\ty\tz\nk\ta b\tc,e\n",
        ]],
    );
}

#[test]
fn a_clash_names_the_row_and_column() {
    check_cases(
        "a.csv",
        Clashes::Refuse,
        &[
            [
                BASE,
                &BASE.replace("Bo", "X"),
                &BASE.replace("Bo", "Y"),
                "! both changed row 3, column 2 (name)",
            ],
            [
                BASE,
                &BASE.replace("Al", "X"),
                "id,name,n\n2,Bo,5\n",
                "! both changed row 2",
            ],
            [
                "a;b\nx;1,5\n",
                "a;b\nx;2,5\n",
                "a;b\nx;1,6\n",
                "! both changed row 2, column 2 (b)",
            ],
            [
                "cost\n1,5\n",
                "cost\n2,5\n",
                "cost\n1,6\n",
                "! both changed row 2",
            ],
            [
                BASE,
                &BASE.replace("Al", "\"Al"),
                &BASE.replace("Bo", "Y"),
                "! the quotes in row 2 do not pair up",
            ],
        ],
    );
    let mine = "id,name,n\n1,M,6\n2,Bo,5\n";
    let theirs = "id,name,n\n1,T,5\n2,Bo,7\n";
    check_cases(
        "a.csv",
        Clashes::Prefer(Side::Theirs),
        &[[BASE, mine, theirs, "id,name,n\n1,T,6\n2,Bo,7\n"]],
    );
}

#[test]
fn saving_in_another_way_is_no_change() {
    let mine = "id,name,n\n1,A;l,5\n2,Bo,5\n";
    check_cases(
        "a.csv",
        Clashes::Refuse,
        &[
            [
                BASE,
                mine,
                "id;name;n\r\n1;Al;5\r\n2;B,o;5\r\n",
                "id;name;n\r\n1;\"A;l\";5\r\n2;B,o;5\r\n",
            ],
            [
                BASE,
                mine,
                "sep=:\nid:name:n\n1:Al:5\n2:Bo:5\n",
                "sep=:\nid:name:n\n1:A;l:5\n2:Bo:5\n",
            ],
            [
                BASE,
                mine,
                "id,name,n\r1,\"Al\",5\r2,\"Bo\",5",
                "id,name,n\r1,A;l,5\r2,\"Bo\",5",
            ],
            [
                "k,\"a\nb\",c\n",
                "k,\"a\nb\",C\n",
                "k,\"a\r\nb\",c\r\n",
                "k,\"a\r\nb\",C\r\n",
            ],
            [
                "T\na,b\n1,x\n",
                "T\na,b\n1,y\n",
                "T,\na,b\n1,x\n",
                "T,\na,b\n1,y\n",
            ],
        ],
    );
}

#[test]
fn an_edit_follows_its_column() {
    let mine = "id,name,n\n1,Al,6\n2,Bo,5\n3,Cy,7\n";
    check_cases(
        "a.csv",
        Clashes::Refuse,
        &[
            [
                BASE,
                mine,
                "id,new,name,n\n1,x,Al,5\n2,y,Bo,5\n",
                "id,new,name,n\n1,x,Al,6\n2,y,Bo,5\n3,,Cy,7\n",
            ],
            [
                BASE,
                mine,
                "id,name,n,new\n1,Al,5,x\n2,Bo,5,\n",
                "id,name,n,new\n1,Al,6,x\n2,Bo,5,\n3,Cy,7,\n",
            ],
            [
                BASE,
                mine,
                "n,id,name\n5,1,Al\n5,2,Bo\n",
                "n,id,name\n6,1,Al\n5,2,Bo\n7,3,Cy\n",
            ],
            [
                BASE,
                mine,
                "id,name,count\n1,Al,5\n2,Bo,5\n",
                "id,name,count\n1,Al,6\n2,Bo,5\n3,Cy,7\n",
            ],
            [
                BASE,
                "id,name,n\n1,Al,6\n2,Bo,5\n",
                "id,n\n1,5\n2,5\n",
                "id,n\n1,6\n2,5\n",
            ],
            [
                BASE,
                mine,
                "id,name\n1,Al\n2,Bo\n",
                "! both changed row 2, column 3 (n)",
            ],
            [
                BASE,
                "id,name,n,m\n1,Al,5,x\n2,Bo,5,\n",
                "id,name,n,t\n1,Al,5,\n2,Bo,5,y\n",
                "! both sides changed the columns",
            ],
        ],
    );
}

#[test]
fn limits_are_named() {
    let long = |n| format!("{n}{}", "\n".repeat(500_001));
    let wide = |n| format!("{n}{}{}", ",".repeat(9_999), "\nx,y".repeat(400));
    check_cases(
        "a.csv",
        Clashes::Refuse,
        &[
            [
                &long(1),
                &long(2),
                &long(3),
                "! the table has more than 500000 rows",
            ],
            [
                &wide(1),
                &wide(2),
                &wide(3),
                "! the table has more than 2000000 cells",
            ],
        ],
    );
}

/// Rows and columns keep their numbers through all edits, so that an edit can be made again.
#[derive(Clone)]
struct Sheet {
    columns: Vec<usize>,
    rows: Vec<(usize, [String; 6])>,
}

impl Sheet {
    fn new(rng: &mut Rng) -> Self {
        let row = |row| {
            let [a, b] = [(); 2].map(|()| rng.choice(["yes", "no", ""]).unwrap().to_owned());
            (
                row,
                [
                    format!("r{row}"),
                    format!("a, \"{row}\"\n;"),
                    a,
                    b,
                    format!("{row},5"),
                    String::new(),
                ],
            )
        };
        Self {
            columns: (0..5).collect(),
            rows: (0..8).map(row).collect(),
        }
    }

    /// Edits the rows whose number has this `parity`.
    fn edit(&mut self, seed: u64, parity: usize) {
        let rng = &mut Rng::with_seed(seed);
        for n in 0..3 {
            let number = 2 * rng.usize(..4) + parity;
            let column = rng.usize(1..5);
            let new = |column| {
                if column < 5 {
                    format!("new {parity}{n}{column}")
                } else {
                    String::new()
                }
            };
            match (
                rng.u8(..5),
                self.rows.iter().position(|row| row.0 == number),
            ) {
                (0, Some(at)) => drop(self.rows.remove(at)),
                (1, _) => self.rows.push((99, std::array::from_fn(new))),
                (_, Some(at)) => self.rows[at].1[column] = new(column),
                _ => {}
            }
        }
    }

    fn rearrange(&mut self, rng: &mut Rng) {
        match rng.u8(..3) {
            0 => self.columns.insert(rng.usize(..=5), 5),
            1 => drop(self.columns.remove(rng.usize(1..5))),
            _ => rng.shuffle(&mut self.columns),
        }
    }

    fn saved(&self, title: &str, separator: &str, end: &str) -> String {
        let header = (0, std::array::from_fn(|column| format!("c{column}")));
        let mut text = title.replace('\n', end);
        for (_, cells) in [&header].into_iter().chain(&self.rows) {
            let field = |&column: &usize| match &cells[column] {
                cell if cell.contains([',', '"']) => format!("\"{}\"", cell.replace('"', "\"\"")),
                cell => cell.clone(),
            };
            text += &Vec::from_iter(self.columns.iter().map(field)).join(separator);
            text += end;
        }
        text
    }
}

#[test]
fn random_edits_give_what_making_them_in_turn_gives() {
    let mut conflicts = [0, 0];
    for seed in 0..1000 {
        let rng = &mut Rng::with_seed(seed);
        let base = Sheet::new(rng);
        let [mut mine, mut theirs] = [base.clone(), base.clone()];
        let my_seed = rng.u64(..);
        mine.edit(my_seed, 0);
        theirs.edit(rng.u64(..), 1);
        let rearranges = seed % 2 == 1;
        if rearranges {
            theirs.rearrange(rng);
        }
        let mut both = theirs.clone();
        both.edit(my_seed, 0);

        let title = rng.choice(["", "A title\n\n"]).unwrap();
        let separator = rng.choice([",", ";", "\t", "|"]).unwrap();
        let end = rng.choice(["\n", "\r\n", "\r"]).unwrap();
        let [base, mine, theirs, both] =
            [base, mine, theirs, both].map(|sheet| sheet.saved(title, separator, end));
        let merged = outcome("a.csv", Clashes::Refuse, [&base, &mine, &theirs]);
        if merged.starts_with("! ") {
            conflicts[usize::from(rearranges)] += 1;
        } else {
            assert_eq!(merged, both, "seed {seed}: {base:?} {mine:?} {theirs:?}");
        }
    }
    assert!(conflicts[0] == 0 && conflicts[1] <= 200, "{conflicts:?}");
}

#[test]
fn an_edit_never_lands_on_the_row_that_took_over_its_number() {
    let base = "1,ant,no\n2,bee,no\n3,cat,no\n4,dog,no\n";
    let renumbered = "1,ant,no\n2,cat,no\n3,dog,no\n";
    let paid = base.replace("bee,no", "bee,yes");
    let outcome = super::outcome("t.csv", Clashes::Refuse, [base, &paid, renumbered]);
    assert!(outcome.starts_with("! both changed row 2"), "{outcome}");
}
