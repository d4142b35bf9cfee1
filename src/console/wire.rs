//! What crosses the socket.
//!
//! A frame is a tag byte, a little-endian `u32` length and that many bytes: JSON, or raw data. One
//! connection carries one command. The client sends a [`Request`] and then its body as data. The
//! daemon sends an empty data frame to show that it lives, any number of [`Reply`] and data frames,
//! and [`Reply::Done`].

use std::io::{self, Read, Write};

use serde::{Deserialize, Serialize};

use super::{Command, Failure};
use crate::merge;
use crate::overlay::Progress;
use crate::types::Bytes;

/// Raised when a message changes its meaning.
pub const PROTOCOL: u32 = 1;
pub const FRAME_LIMIT: usize = 1 << 20;
/// Room for both sides of the largest conflict that can be edited.
pub const BODY_LIMIT: u64 = 2 * merge::SIZE_LIMIT;
pub const HEADER: usize = 5;

#[derive(Serialize, Deserialize)]
pub struct Request {
    pub protocol: u32,
    pub command: Command,
    /// How many bytes of data follow.
    pub body: u64,
}

#[derive(Serialize, Deserialize)]
pub enum Reply<T> {
    Row(T),
    Progress(Progress),
    Done(Result<(), Failure>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tag {
    Json = b'j' as isize,
    Data = b'd' as isize,
}

fn invalid(message: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message)
}

fn within_limit(length: usize) -> io::Result<usize> {
    if length > FRAME_LIMIT {
        return Err(invalid(format!(
            "a message of {length} bytes is over the limit of {FRAME_LIMIT}"
        )));
    }
    Ok(length)
}

pub fn parse_header([tag, length @ ..]: [u8; HEADER]) -> io::Result<(Tag, usize)> {
    let tag = [Tag::Json, Tag::Data]
        .into_iter()
        .find(|known| *known as u8 == tag);
    let tag = tag.ok_or_else(|| invalid("not a stashfs message".into()))?;
    Ok((tag, within_limit(u32::from_le_bytes(length) as usize)?))
}

pub fn read_frame(input: &mut impl Read) -> io::Result<(Tag, Vec<u8>)> {
    let mut header = [0; HEADER];
    input.read_exact(&mut header)?;
    let (tag, length) = parse_header(header)?;
    let mut payload = vec![0; length];
    input.read_exact(&mut payload)?;
    Ok((tag, payload))
}

pub fn write_frame(out: &mut impl Write, tag: Tag, payload: &[u8]) -> io::Result<()> {
    let length = within_limit(payload.len())? as u32;
    out.write_all(&[tag as u8])?;
    out.write_all(&length.to_le_bytes())?;
    out.write_all(payload)
}

pub fn write_json(out: &mut impl Write, message: &impl Serialize) -> io::Result<()> {
    write_frame(out, Tag::Json, &serde_json::to_vec(message)?)
}

pub fn write_data(out: &mut impl Write, data: &[u8]) -> io::Result<()> {
    data.chunks(FRAME_LIMIT)
        .try_for_each(|chunk| write_frame(out, Tag::Data, chunk))
}

pub fn read_body(input: &mut impl Read, length: u64) -> io::Result<Vec<u8>> {
    let mut body = Vec::new();
    while (body.len() as u64) < length {
        match read_frame(input)? {
            (Tag::Data, data) if !data.is_empty() && (body.len() + data.len()) as u64 <= length => {
                body.extend(data)
            }
            _ => return Err(invalid("the body is not as long as was announced".into())),
        }
    }
    Ok(body)
}

/// Trusts nothing in `payload`: the overlay is given only paths that stay below its root.
pub fn parse_request(payload: &[u8]) -> Result<Request, Failure> {
    let request = serde_json::from_slice::<Request>(payload)
        .ok()
        .filter(|request| request.protocol == PROTOCOL);
    let mut request = request.ok_or_else(|| {
        Failure::failed("the daemon does not know this request; after an upgrade, `umount` DIR and mount it again")
    })?;
    if request.body > BODY_LIMIT {
        return Err(Failure::failed(format!(
            "{} bytes of content are over the limit of {BODY_LIMIT}",
            request.body
        )));
    }
    for path in request.command.paths_mut() {
        let plain = |name: &[u8]| Bytes::from(name).is_component();
        if !path.is_empty() && !path.split(|byte| *byte == b'/').all(plain) {
            return Err(Failure::usage(format!(
                "{path}: not a plain path below the mount's root"
            )));
        }
    }
    Ok(request)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn request(protocol: u32, path: &str, body: u64) -> Result<Request, Failure> {
        let request = Request {
            protocol,
            command: Command::Ls { path: path.into() },
            body,
        };
        parse_request(&serde_json::to_vec(&request).unwrap())
    }

    #[test]
    fn a_body_of_several_frames_arrives_whole() {
        let body: Vec<u8> = (0..2 * FRAME_LIMIT + 7).map(|index| index as u8).collect();
        let mut sent = Vec::new();
        write_data(&mut sent, &body).unwrap();
        assert!(read_body(&mut &sent[..], body.len() as u64).unwrap() == body);
        assert!(read_body(&mut &sent[..], 5).is_err());
        assert!(read_body(&mut &sent[..sent.len() - 1], body.len() as u64).is_err());
    }

    #[test]
    fn a_long_or_foreign_frame_is_refused_by_its_header() {
        assert!(
            parse_header(*b"j\x01\x00\x10\x00")
                .unwrap_err()
                .to_string()
                .contains("over the limit")
        );
        assert!(parse_header(*b"hello").is_err());
        assert_eq!(
            parse_header(*b"d\x00\x00\x10\x00").unwrap(),
            (Tag::Data, FRAME_LIMIT)
        );
    }

    #[test]
    fn only_plain_paths_and_known_requests_pass() {
        assert!(request(PROTOCOL, "", 0).is_ok() && request(PROTOCOL, "a/b", BODY_LIMIT).is_ok());
        for path in ["/etc", "..", "a/../..", "a//b", "./a", "a\0"] {
            assert!(request(PROTOCOL, path, 0).is_err(), "{path}");
        }
        assert!(
            request(PROTOCOL + 1, "a", 0).is_err()
                && request(PROTOCOL, "a", BODY_LIMIT + 1).is_err()
        );
        assert!(parse_request(&[b'['; 100_000]).is_err());
    }
}
