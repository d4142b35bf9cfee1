//! Outlines on a grid of 24 by 24.

pub const HOME: &str = "M4 11l8-7 8 7v9h-5v-6H9v6H4z";
pub const FOLDER: &str =
    "M3 6a1 1 0 0 1 1-1h5l2 3h9a1 1 0 0 1 1 1v9a1 1 0 0 1-1 1H4a1 1 0 0 1-1-1z";
pub const FILE: &str = "M6 3h8l5 5v13H6zM14 3v5h5";
pub const WARNING: &str = "M12 4l9 16H3zM12 10v4M12 17v.1";
pub const CONFLICT: &str = "M12 21v-8L5 5M12 13l7-8M5 10V5h5M19 10V5h-5";
pub const CHECK: &str = "M12 3a9 9 0 1 0 0 18 9 9 0 0 0 0-18zM8 12l3 3 5-6";
pub const SEND: &str = "M12 16V4M7 9l5-5 5 5M4 16v4h16v-4";
pub const PIN: &str = "M9 3h6l-1 7 4 4H6l4-4zM12 14v7";
pub const TRASH: &str = "M4 7h16M9 7V4h6v3M6 7l1 13h10l1-13M10 11v5M14 11v5";
pub const CLOCK: &str = "M12 3a9 9 0 1 0 0 18 9 9 0 0 0 0-18zM12 7v5l3 2";
pub const SEARCH: &str = "M11 4a7 7 0 1 0 0 14 7 7 0 0 0 0-14zM16 16l5 5";
pub const LAPTOP: &str = "M5 5h14v10H5zM5 15l-2 4h18l-2-4";
