//! An error of the operating system, in a form that can be copied and compared.

use std::{fmt, io};

use super::text::Value;

/// An `errno`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OsError(pub i32);

impl From<io::Error> for OsError {
    fn from(error: io::Error) -> OsError {
        OsError(error.raw_os_error().unwrap_or(libc::EINVAL))
    }
}

impl fmt::Display for OsError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            // The C library's "No route to host" would send people to their own routing table.
            libc::EHOSTUNREACH => f.write_str("the host is unreachable"),
            code => io::Error::from_raw_os_error(code).fmt(f),
        }
    }
}

impl Value for OsError {}
