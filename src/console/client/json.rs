//! `--json`: the overlay's rows, with paths and times as other programs expect them.

use std::io::{self, Write};

use serde::Serialize;
use serde_json::Value;

use crate::console::units;
use crate::types::Time;

pub fn print(rows: &impl Serialize) -> io::Result<()> {
    writeln!(io::stdout(), "{}", convert(rows)?)
}

fn convert(rows: &impl Serialize) -> serde_json::Result<Value> {
    let mut value = serde_json::to_value(rows)?;
    publish(&mut value);
    Ok(value)
}

/// Fields are known by their names, so a new kind of row needs nothing here.
fn publish(value: &mut Value) {
    match value {
        Value::Array(items) => {
            for item in items {
                publish(item);
            }
        }
        Value::Object(fields) => {
            fields.remove("seen");
            for key in ["time", "mtime"] {
                if let Some(nanos) = fields.get(key).and_then(Value::as_i64) {
                    fields.insert(key.into(), units::rfc3339(Time(nanos)).into());
                }
            }
            for key in ["path", "from", "copy", "dir", "address"] {
                if let Some(Ok(bytes)) = fields
                    .get(key)
                    .cloned()
                    .map(serde_json::from_value::<Vec<u8>>)
                {
                    fields.insert(key.into(), String::from_utf8_lossy(&bytes).into());
                    fields.insert(format!("{key}_bytes"), bytes.into());
                }
            }
            for field in fields.values_mut() {
                publish(field);
            }
        }
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::types::Bytes;

    #[test]
    fn a_path_is_always_a_string_and_never_loses_a_byte() {
        let row = json!({"path": Bytes::from(&b"a\xff"[..]), "from": Bytes::from("é"), "mine": {"mtime": Time::new(1, 0)}});
        let wanted = json!({"path": "a\u{fffd}", "path_bytes": [97, 255], "from": "é", "mine": {"mtime": "1970-01-01T00:00:01Z"}});
        assert_eq!(convert(&[row]).unwrap(), json!([wanted]));
    }
}
