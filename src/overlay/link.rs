//! The link to the share: sleep, and why it is down.

use super::{Error, Overlay};
use crate::remote::Link;

impl Overlay {
    /// Ends all calls on the share, and waits a moment for them to leave the kernel.
    pub fn fall_asleep(&self) {
        self.remote.fall_asleep();
        // Unlike a mere sleep, a battery that runs out during it would lose what is not synced.
        let _ = self.store.durable.sync();
    }

    pub fn wake_up(&self) {
        self.remote.wake_up();
    }

    /// Whether nothing has shown yet that the share's path is more than an empty mount point.
    pub fn doubts_share(&self) -> bool {
        self.remote.fs_type().is_none() || self.remote.is_provisional()
    }

    pub fn unreachable(&self) -> Error {
        let why = self.remote.why();
        Error::Unreachable(match self.remote.link() {
            Link::Disconnected => {
                "the share is disconnected; nothing is lost, and `stashfs reconnect` goes online"
                    .into()
            }
            Link::Held => format!(
                "the share is held: {why}; mount the right one, or use `stashfs reconnect --accept` or `--refill`"
            ),
            Link::Offline | Link::Online => {
                format!("the share is out of reach: {why}; nothing is lost, so try again later")
            }
        })
    }
}
