//! Starting the user's browser.

use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

const OPENERS: [&[&str]; 2] = [&["xdg-open"], &["gio", "open"]];

/// Returns at once, since an opener may last as long as the browser does.
pub fn open(url: &str) {
    let url = url.to_owned();
    std::thread::spawn(move || {
        if !OPENERS.iter().any(|opener| opens(opener, &url)) {
            let advice = "install xdg-utils, or open the address from `stashfs ui --no-open`";
            let _ = writeln!(io::stderr(), "stashfs: cannot start a browser; {advice}");
        }
    });
}

fn opens(opener: &[&str], url: &str) -> bool {
    let [program, arguments @ ..] = opener else {
        return false;
    };
    Command::new(program)
        .args(arguments)
        .arg(url)
        // The browser must neither keep the mount busy nor end with our Ctrl-C.
        .current_dir("/")
        .process_group(0)
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .status()
        .is_ok_and(|status| status.success())
}
