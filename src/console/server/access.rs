//! Who may use a daemon's socket. An abstract socket has no file mode, so this is the only gate.

use std::os::fd::{AsFd, AsRawFd};

use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::unistd::{Gid, Uid};

/// The kernel's own limit.
const MOST_GROUPS: usize = 65_536;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// The mount's owner, or root.
    Owner,
    /// A member of `console-group=`.
    Guest,
    Denied,
}

/// The role of whoever is at the other end of `socket`, by their credentials when the connection
/// was made.
pub fn role(socket: &impl AsFd, owner: Uid, guests: Option<Gid>) -> Role {
    let Ok(peer) = getsockopt(socket, PeerCredentials) else {
        return Role::Denied;
    };
    let is_member =
        |group: Gid| peer.gid() == group.as_raw() || peer_groups(socket).contains(&group.as_raw());
    if peer.uid() == 0 || peer.uid() == owner.as_raw() {
        Role::Owner
    } else if guests.is_some_and(is_member) {
        Role::Guest
    } else {
        Role::Denied
    }
}

fn peer_groups(socket: &impl AsFd) -> Vec<libc::gid_t> {
    let mut groups = vec![0; MOST_GROUPS];
    let mut bytes = size_of_val(&groups[..]) as libc::socklen_t;
    let fd = socket.as_fd().as_raw_fd();
    // SAFETY: `groups` has room for `bytes` bytes, and the kernel writes no more than that.
    let result = unsafe {
        libc::getsockopt(
            fd,
            libc::SOL_SOCKET,
            libc::SO_PEERGROUPS,
            groups.as_mut_ptr().cast(),
            &mut bytes,
        )
    };
    if result != 0 {
        return Vec::new();
    }
    groups.truncate(bytes as usize / size_of::<libc::gid_t>());
    groups
}
