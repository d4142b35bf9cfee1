//! The daemon's half of `Subrequest::Follow`.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::sync::atomic::AtomicBool;
use std::thread;

use super::Responder;
use crate::commands::Commands;

/// A second thread waits for the client to hang up, since pings would wake an idle machine.
pub fn follow(commands: &Commands, out: &mut Responder) -> io::Result<()> {
    let stream = out.0.get_ref().try_clone()?;
    stream.set_read_timeout(None)?;
    let ended = AtomicBool::new(false);
    thread::scope(|scope| {
        let await_hangup = || {
            // A client has nothing more to say, so a byte ends it too.
            let _ = (&stream).read_exact(&mut [0]);
            commands.end_following(&ended);
        };
        thread::Builder::new()
            .name("follower".into())
            .spawn_scoped(scope, await_hangup)?;
        commands.follow(&ended, &mut |news| {
            out.rows(news).and_then(|()| out.flush()).is_ok()
        });
        stream.shutdown(Shutdown::Read)
    })
}
