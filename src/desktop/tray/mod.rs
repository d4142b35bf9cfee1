//! The status icon and the notices.
