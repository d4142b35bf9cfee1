//! SQLite's "unix" file layer, made to take paths as they are given.
//!
//! The stock layer resolves symlinks. That turns `/proc/self/fd/N` into the directory's name, which
//! leads into our own mount: a deadlock.

use std::ffi::{CStr, c_char, c_int};
use std::sync::OnceLock;
use std::{io, ptr};

use rusqlite::ffi;

const NAME: &CStr = c"stashfs";

/// The layer's name, after registering it once.
pub fn name() -> io::Result<&'static CStr> {
    static REGISTERED: OnceLock<bool> = OnceLock::new();
    if *REGISTERED.get_or_init(register) {
        Ok(NAME)
    } else {
        Err(io::Error::other("SQLite failed to start"))
    }
}

fn register() -> bool {
    // SAFETY: `sqlite3_vfs_find` gives null or a static structure. SQLite writes only its `pNext`,
    // when a layer is registered, which happens nowhere else. The copy is leaked, since SQLite
    // keeps the pointer.
    unsafe {
        let Some(unix) = ffi::sqlite3_vfs_find(c"unix".as_ptr()).as_ref() else {
            return false;
        };
        let ours = ffi::sqlite3_vfs {
            zName: NAME.as_ptr(),
            pNext: ptr::null_mut(),
            xFullPathname: Some(same_path),
            ..*unix
        };
        ffi::sqlite3_vfs_register(Box::into_raw(Box::new(ours)), 0) == ffi::SQLITE_OK
    }
}

unsafe extern "C" fn same_path(
    _: *mut ffi::sqlite3_vfs,
    path: *const c_char,
    room: c_int,
    out: *mut c_char,
) -> c_int {
    // SAFETY: SQLite passes a C string, and a separate buffer of `room` bytes.
    unsafe {
        let length = CStr::from_ptr(path).count_bytes() + 1;
        if length > usize::try_from(room).unwrap_or(0) {
            return ffi::SQLITE_CANTOPEN;
        }
        ptr::copy_nonoverlapping(path, out, length);
    }
    ffi::SQLITE_OK
}
