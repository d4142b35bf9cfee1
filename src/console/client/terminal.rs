//! Colour, single keys, Ctrl-C, and showing content that may hold anything.

use std::fmt::Display;
use std::io::{self, IsTerminal, Read, Write};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering};

use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};
use nix::sys::termios::{self, FlushArg, LocalFlags, SetArg, SpecialCharacterIndices};

use crate::types::Bytes;

/// Whether somebody is there to be asked.
pub fn is_attended() -> bool {
    io::stdin().is_terminal() && io::stdout().is_terminal()
}

#[derive(Clone, Copy)]
pub enum Style {
    Bold = 1,
    Red = 31,
    Green = 32,
    Yellow = 33,
    Cyan = 36,
}

impl Style {
    /// For standard output.
    pub fn paint(self, text: impl Display) -> String {
        static WANTED: LazyLock<bool> = LazyLock::new(|| {
            let variable = |name| std::env::var_os(name).unwrap_or_default();
            io::stdout().is_terminal()
                && variable("NO_COLOR").is_empty()
                && variable("TERM") != "dumb"
        });
        if *WANTED {
            format!("\x1b[{}m{text}\x1b[0m", self as u8)
        } else {
            text.to_string()
        }
    }
}

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// From now on, Ctrl-C ends the read of an [`Interruptible`] rather than the process.
pub fn catch_interrupts() {
    extern "C" fn note(_: libc::c_int) {
        INTERRUPTED.store(true, Ordering::Relaxed);
    }
    let action = SigAction::new(SigHandler::Handler(note), SaFlags::empty(), SigSet::empty());
    // SAFETY: the handler only stores to an atomic. The call fails only for a signal that cannot be
    // caught.
    let _ = unsafe { sigaction(Signal::SIGINT, &action) };
}

pub fn take_interrupt() -> bool {
    INTERRUPTED.swap(false, Ordering::Relaxed)
}

pub struct Interruptible<R>(pub R);

impl<R: Read> Read for Interruptible<R> {
    /// The signal fails the read with `EINTR`, the caller tries again, and that try finds the flag.
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if INTERRUPTED.load(Ordering::Relaxed) {
            Err(io::Error::other("interrupted"))
        } else {
            self.0.read(buffer)
        }
    }
}

/// Prints `question` and waits for one of `keys`. `None` is Ctrl-C, Ctrl-D or a terminal that has
/// gone.
pub fn ask(question: &str, keys: &str) -> io::Result<Option<char>> {
    let stdin = io::stdin();
    let cooked = termios::tcgetattr(&stdin)?;
    let mut raw = cooked.clone();
    // Ctrl-C comes as a key, so that the terminal is always put back.
    raw.local_flags
        .remove(LocalFlags::ICANON | LocalFlags::ECHO | LocalFlags::ISIG);
    raw.control_chars[SpecialCharacterIndices::VMIN as usize] = 1;
    raw.control_chars[SpecialCharacterIndices::VTIME as usize] = 0;
    termios::tcsetattr(&stdin, SetArg::TCSANOW, &raw)?;
    // What was typed before the question could be seen is not an answer to it.
    let _ = termios::tcflush(&stdin, FlushArg::TCIFLUSH);
    let asked = write!(io::stdout(), "{question} ").and_then(|()| io::stdout().flush());
    let answer = asked.map(|()| read_key(&stdin, keys));
    termios::tcsetattr(&stdin, SetArg::TCSANOW, &cooked)?;
    let answer = answer?;
    writeln!(io::stdout(), "{}", answer.unwrap_or(' '))?;
    Ok(answer)
}

fn read_key(stdin: &io::Stdin, keys: &str) -> Option<char> {
    const CTRL_C: u8 = 3;
    const CTRL_D: u8 = 4;
    loop {
        // An arrow key is several bytes in one read, and its last byte is a letter.
        let mut typed = [0; 32];
        let length = nix::unistd::read(stdin, &mut typed).ok()?;
        match &typed[..length] {
            [] | [CTRL_C | CTRL_D, ..] => return None,
            [key] | [key, b'\r' | b'\n'] if keys.as_bytes().contains(&key.to_ascii_lowercase()) => {
                return Some(char::from(key.to_ascii_lowercase()));
            }
            _ => {}
        }
    }
}

/// Text from anywhere, with what a terminal would act on escaped. Unlike in a name, tabs and
/// backslashes stay.
pub fn harmless(text: &[u8]) -> String {
    let mut safe = String::new();
    for piece in text.split_inclusive(|byte| matches!(byte, b'\t' | b'\\')) {
        match piece.split_last() {
            Some((kept @ (b'\t' | b'\\'), rest)) => {
                safe += &format!("{}{}", Bytes::from(rest), char::from(*kept))
            }
            _ => safe += &Bytes::from(piece).to_string(),
        }
    }
    safe
}

/// Passes content to a terminal line by line, harmlessly, and a diff in colour.
pub struct Screen<W> {
    out: W,
    is_diff: bool,
    line: Vec<u8>,
    lines_left: usize,
    /// How many lines were past the limit.
    pub hidden: u64,
}

impl<W: Write> Screen<W> {
    /// Longer lines are broken, which bounds memory.
    const LONGEST_LINE: usize = 4096;

    pub fn new(out: W, is_diff: bool, most_lines: Option<usize>) -> Self {
        Self {
            out,
            is_diff,
            line: Vec::new(),
            lines_left: most_lines.unwrap_or(usize::MAX),
            hidden: 0,
        }
    }

    fn end_line(&mut self) -> io::Result<()> {
        let line = std::mem::take(&mut self.line);
        let Some(left) = self.lines_left.checked_sub(1) else {
            self.hidden += 1;
            return Ok(());
        };
        self.lines_left = left;
        let style = match &line[..] {
            _ if !self.is_diff => None,
            [b'-', b'-', b'-', b' ', ..] | [b'+', b'+', b'+', b' ', ..] => Some(Style::Bold),
            [b'@', ..] => Some(Style::Cyan),
            [b'-', ..] => Some(Style::Red),
            [b'+', ..] => Some(Style::Green),
            _ => None,
        };
        let text = harmless(&line);
        writeln!(
            self.out,
            "{}",
            style.map_or_else(|| text.clone(), |style| style.paint(&text))
        )
    }
}

impl<W: Write> Write for Screen<W> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        for &byte in data {
            // A letter of UTF-8 has up to three bytes after its first, and is not broken.
            let continues_letter = byte & 0xc0 == 0x80;
            let longest = if continues_letter {
                Self::LONGEST_LINE + 3
            } else {
                Self::LONGEST_LINE
            };
            if byte == b'\n' || self.line.len() >= longest {
                self.end_line()?;
            }
            if byte != b'\n' {
                self.line.push(byte);
            }
        }
        Ok(data.len())
    }

    /// Ends an unfinished line.
    fn flush(&mut self) -> io::Result<()> {
        if !self.line.is_empty() {
            self.end_line()?;
        }
        self.out.flush()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn content_cannot_drive_the_terminal() {
        let mut screen = Screen::new(Vec::new(), false, Some(2));
        for byte in "a\t\\é\x1b[2J\r\n\u{9b}\nthird\nfourth".bytes() {
            screen.write_all(&[byte]).unwrap();
        }
        screen.flush().unwrap();
        assert_eq!(
            str::from_utf8(&screen.out).unwrap(),
            "a\t\\é\\u{1b}[2J\\r\n\\u{9b}\n"
        );
        assert_eq!(screen.hidden, 2);
    }
}
