//! The time and memory that large workbooks take. `scripts/bench-documents` runs this.

use std::fmt::Write;
use std::fs;
use std::time::Instant;

use super::package::{Package, relationships};
use super::{merged, text_of};
use crate::merge::{Clashes, Sides};

const COLUMNS: usize = 10;
const SPREADSHEET: &str = r#"xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main""#;

/// A reference of its own, a customer, seven amounts and their sum.
struct Row {
    texts: [String; 2],
    amounts: [f64; 7],
}

impl Row {
    fn sum(&self) -> f64 {
        self.amounts.iter().sum()
    }
}

/// The same rows each time, but for one amount in the row `edited`.
fn ledger(count: usize, edited: Option<(usize, f64)>) -> impl Iterator<Item = (usize, Row)> {
    let mut rng = fastrand::Rng::with_seed(1);
    (1..=count).map(move |number| {
        let mut row = Row {
            texts: [
                format!("Order {number}-{:x}", rng.u32(..)),
                format!("Customer {}", rng.u32(..500)),
            ],
            amounts: [(); 7].map(|()| f64::from(rng.u32(..10_000_000)) / 100.0),
        };
        if let Some((place, amount)) = edited
            && place == number
        {
            row.amounts[0] = amount;
        }
        (number, row)
    })
}

fn xlsx(rows: impl Iterator<Item = (usize, Row)>) -> Package {
    let mut indices = std::collections::HashMap::new();
    let mut strings = String::new();
    let mut data = String::new();
    for (number, row) in rows {
        write!(data, r#"<row r="{number}" spans="1:10">"#).unwrap();
        for (column, text) in ('A'..).zip(&row.texts) {
            let next = indices.len();
            let index = indices.entry(text.clone()).or_insert_with(|| {
                write!(strings, "<si><t>{text}</t></si>").unwrap();
                next
            });
            write!(
                data,
                r#"<c r="{column}{number}" s="0" t="s"><v>{index}</v></c>"#
            )
            .unwrap();
        }
        for (column, amount) in ('C'..).zip(row.amounts) {
            write!(data, r#"<c r="{column}{number}" s="1"><v>{amount}</v></c>"#).unwrap();
        }
        let sum = row.sum();
        write!(
            data,
            r#"<c r="J{number}" s="1"><f>SUM(C{number}:I{number})</f><v>{sum}</v></c></row>"#
        )
        .unwrap();
    }
    let styles = format!(
        r#"<styleSheet {SPREADSHEET}><fonts count="1"><font/></fonts><fills count="1"><fill/></fills><borders count="1"><border/></borders><cellStyleXfs count="1"><xf/></cellStyleXfs><cellXfs count="2"><xf numFmtId="0" fontId="0" fillId="0" borderId="0" xfId="0"/><xf numFmtId="4" fontId="0" fillId="0" borderId="0" xfId="0"/></cellXfs></styleSheet>"#
    );
    let links = [
        ("worksheet", "worksheets/sheet1.xml"),
        ("sharedStrings", "sharedStrings.xml"),
        ("styles", "styles.xml"),
    ];
    Package::new("xlsx")
        .with("xl/_rels/workbook.xml.rels", relationships(&links))
        .with_part("xl/styles.xml", "spreadsheetml.styles", &styles)
        .with_part(
            "xl/sharedStrings.xml",
            "spreadsheetml.sharedStrings",
            &format!("<sst {SPREADSHEET}>{strings}</sst>"),
        )
        .with(
            "xl/worksheets/sheet1.xml",
            format!("<worksheet {SPREADSHEET}><sheetData>{data}</sheetData></worksheet>"),
        )
}

fn ods(rows: impl Iterator<Item = (usize, Row)>) -> Package {
    let amount_cell = |formula: &str, amount: f64| {
        format!(
            r#"<table:table-cell{formula} office:value-type="float" office:value="{amount}"><text:p>{amount:.2}</text:p></table:table-cell>"#
        )
    };
    let mut table = format!(
        r#"<table:table table:name="Ledger"><table:table-column table:number-columns-repeated="{COLUMNS}"/>"#
    );
    for (number, row) in rows {
        table += "<table:table-row>";
        for text in &row.texts {
            write!(table, r#"<table:table-cell office:value-type="string"><text:p>{text}</text:p></table:table-cell>"#).unwrap();
        }
        for amount in row.amounts {
            table += &amount_cell("", amount);
        }
        table += &amount_cell(
            &format!(r#" table:formula="of:=SUM([.C{number}:.I{number}])""#),
            row.sum(),
        );
        table += "</table:table-row>";
    }
    table += "</table:table></office:spreadsheet>";
    Package::new("ods").replacing("</office:spreadsheet>", &table)
}

fn peak_mebibytes() -> u64 {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let line = status
        .lines()
        .find(|line| line.starts_with("VmHWM:"))
        .unwrap();
    line.split_whitespace()
        .nth(1)
        .unwrap()
        .parse::<u64>()
        .unwrap()
        >> 10
}

fn measure(extension: &str, cells: usize) {
    let rows = cells / COLUMNS;
    let edits = Sides {
        base: None,
        mine: Some((rows / 3, 111_111.25)),
        theirs: Some((rows / 2, 222_222.75)),
    };
    let build = if extension == "xlsx" { xlsx } else { ods };
    let files = edits.map(|edit| build(ledger(rows, edit)).zipped());

    // Resets the peak, so that building the files does not count.
    fs::write("/proc/self/clear_refs", "5").unwrap();
    let before = peak_mebibytes();
    let start = Instant::now();
    let file = merged(extension, &files, Clashes::Refuse).unwrap();
    println!(
        "{extension}, {cells} cells, {:.1} MB: {:.2} s, peak {} MiB, from {before} MiB",
        files.base.len() as f64 / 1e6,
        start.elapsed().as_secs_f64(),
        peak_mebibytes(),
    );
    let text = text_of(extension, &file).unwrap();
    assert!(text.contains("111111.25") && text.contains("222222.75"));
}

#[test]
#[ignore = "a benchmark"]
fn large_workbooks() {
    for cells in [200_000, 2_000_000] {
        measure("xlsx", cells);
        measure("ods", cells);
    }
}
