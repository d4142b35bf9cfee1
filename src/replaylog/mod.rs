//! The replaylog room.
