//! Where a daemon's messages go. `STASHFS_LOG` sets how many, as in `debug` or
//! `warn,stashfs::remote=trace`.

use std::ffi::CString;
use std::io::{self, Write};

use tracing::{Level, Metadata};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::{self, MakeWriter};
use tracing_subscriber::prelude::*;

fn filter() -> Targets {
    let chosen = std::env::var("STASHFS_LOG")
        .ok()
        .and_then(|text| text.parse().ok());
    chosen.unwrap_or_else(|| {
        Targets::new()
            .with_default(Level::ERROR)
            .with_target("stashfs", Level::INFO)
    })
}

pub fn to_stderr() {
    let layer = fmt::layer()
        .with_writer(io::stderr)
        .with_ansi(false)
        .with_target(false)
        .log_internal_errors(false);
    tracing_subscriber::registry()
        .with(layer)
        .with(filter())
        .init();
}

/// The journal listens there too: `journalctl -t stashfs`.
pub fn to_syslog() {
    // SAFETY: the C library keeps the pointer, which is to a static string.
    unsafe { libc::openlog(c"stashfs".as_ptr(), libc::LOG_PID, libc::LOG_DAEMON) };
    let layer = fmt::layer()
        .with_writer(Syslog(libc::LOG_INFO))
        .with_ansi(false);
    let layer = layer.with_target(false).with_level(false).without_time();
    tracing_subscriber::registry()
        .with(layer)
        .with(filter())
        .init();
    std::panic::set_hook(Box::new(|panic| tracing::error!("{panic}")));
}

/// Takes each write as one message of this priority.
struct Syslog(libc::c_int);

impl MakeWriter<'_> for Syslog {
    type Writer = Self;

    fn make_writer(&self) -> Self {
        Self(self.0)
    }

    fn make_writer_for(&self, about: &Metadata) -> Self {
        Self(match *about.level() {
            Level::ERROR => libc::LOG_ERR,
            Level::WARN => libc::LOG_WARNING,
            Level::INFO => libc::LOG_INFO,
            _ => libc::LOG_DEBUG,
        })
    }
}

impl Write for Syslog {
    fn write(&mut self, message: &[u8]) -> io::Result<usize> {
        let text = CString::new(message.trim_ascii_end())?;
        // SAFETY: the format takes exactly one string, and both end in NUL.
        unsafe { libc::syslog(self.0, c"%s".as_ptr(), text.as_ptr()) };
        Ok(message.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
