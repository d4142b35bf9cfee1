//! Addresses such as `B3`. Rows and columns count from zero here.

pub fn name(row: u32, column: u32) -> String {
    format!("{}{}", column_name(column), u64::from(row) + 1)
}

pub fn column_name(column: u32) -> String {
    let letter = char::from(b'A' + (column % 26) as u8);
    match column / 26 {
        0 => letter.to_string(),
        more => format!("{}{letter}", column_name(more - 1)),
    }
}

/// The row and the column.
pub fn parse(address: &str) -> Option<(u32, u32)> {
    let digits = address.bytes().position(|byte| byte.is_ascii_digit())?;
    let (letters, digits) = address.split_at(digits);
    Some((parse_row(digits)?, parse_column(letters)?))
}

pub fn parse_row(digits: &str) -> Option<u32> {
    digits.parse::<u32>().ok()?.checked_sub(1)
}

pub fn parse_column(letters: &str) -> Option<u32> {
    if letters.len() > 3 || !letters.bytes().all(|byte| byte.is_ascii_uppercase()) {
        return None;
    }
    let digits = letters.bytes().map(|letter| u32::from(letter - b'A') + 1);
    digits.fold(0, |high, low| high * 26 + low).checked_sub(1)
}
