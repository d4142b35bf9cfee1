mod against_git;
mod cases;
mod properties;
mod saved_forms;

/// Forty numbered lines, some of them replaced.
fn numbered(edits: &[(usize, &str)]) -> String {
    numbered_up_to(40, edits)
}

fn numbered_up_to(count: usize, edits: &[(usize, &str)]) -> String {
    let mut lines: Vec<_> = (0..count).map(|n| format!("line {n}")).collect();
    for &(n, text) in edits {
        lines[n] = text.to_owned();
    }
    lines.join("\n") + "\n"
}
