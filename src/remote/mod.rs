//! The only code that touches the share.
//!
//! [`Remote`] keeps the link's state and decides what an answer means. A [`Backend`] gets the
//! answers: a worker process that may be abandoned when the share hangs, or the fake share in
//! tests. `docs/shares.md` describes both.

mod api;
mod backend;
mod calls;
#[cfg(test)]
pub mod fake;
mod guard;
mod identity;
mod label;
mod link;
pub mod mounts;
mod pace;
mod reconnect;
mod share;
#[cfg(test)]
mod tests;
mod wire;
mod worker;

pub use api::{
    Applied, Birth, Error, Fetched, Likeness, Link, Listener, Meta, Open, Settings, Stat, Upload,
    within,
};
pub use backend::Backend;
pub use guard::{Act, Expected, Guard};
pub use identity::Memory;
pub use label::Label;
pub use link::Remote;
pub use worker::{WORKER_ARG, worker, worker_main};
