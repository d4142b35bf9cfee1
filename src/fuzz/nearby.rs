//! What another device on the network can send.

use std::io::Cursor;

use super::stays_below;
use crate::devices::fuzzed::{Announcement, Chunk, DeviceId, Hello, Received, Request, Wire};
use crate::types::Hash;

/// Reads the input as frames, and again as each kind of message, since those are what frames hold.
pub fn nearby(input: &[u8]) {
    let mut wire = Cursor::new(input.to_vec());
    while let Ok(message) = wire.receive(1000) {
        let message = message.unwrap_or_default();
        assert!(message.len() <= 1000);
        check_message(&message);
    }
    check_message(input);
}

fn check_message(message: &[u8]) {
    let mut wire = Cursor::new(Vec::new());
    wire.send(message).unwrap();
    wire.set_position(0);
    if let Ok(Some(request)) = wire.receive_json::<Request>()
        && request.is_sound()
    {
        let path = match request {
            Request::Look { path, .. } => Some(path),
            Request::Chunks { of } | Request::Read { of, .. } => of.path,
            Request::Poke { .. } | Request::Pack { .. } => None,
        };
        assert!(path.is_none_or(|path| stays_below(path.as_path())));
    }
    if let Ok(Hello {
        share: Some(label), ..
    }) = serde_json::from_slice(message)
    {
        assert!(!label.to_string().contains(char::is_control));
        assert!(label.resembles(&label));
        label.tag();
    }
    if let Some((size, list)) = message.split_first_chunk()
        && let size = u64::from(u32::from_le_bytes(*size))
        && let Ok(chunks) = Chunk::decode_list(list, size)
    {
        assert_eq!(
            chunks
                .iter()
                .map(|it| it.range.end - it.range.start)
                .sum::<u64>(),
            size
        );
    }
    assert!(
        Received::default()
            .take(message, DeviceId(Hash([7; 32])))
            .is_err()
    );
    let text = String::from_utf8_lossy(message);
    let property = |key: &str| {
        text.split('\n')
            .find_map(|line| line.strip_prefix(key)?.strip_prefix('='))
    };
    if let Some(announcement) = Announcement::parse(property, 1) {
        assert!(announcement.name.len() <= 64 && !announcement.name.contains(char::is_control));
    }
}
