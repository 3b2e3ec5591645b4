//! The size of the terminal.

use std::io::{self, IsTerminal};

/// In characters.
#[derive(Clone, Copy)]
pub(crate) struct Size {
    pub columns: u16,
    pub rows: u16,
}

/// For a terminal that does not know its size, such as a serial console.
const USUAL: Size = Size { columns: 80, rows: 24 };

/// `None` if standard output is no terminal.
pub(crate) fn size() -> Option<Size> {
    if !io::stdout().is_terminal() {
        return None;
    }
    let mut size = libc::winsize { ws_row: 0, ws_col: 0, ws_xpixel: 0, ws_ypixel: 0 };
    // SAFETY: this request writes one `winsize`, or nothing if it fails.
    unsafe { libc::ioctl(libc::STDOUT_FILENO, libc::TIOCGWINSZ, &mut size) };
    let known = |count, usual| if count == 0 { usual } else { count };
    Some(Size { columns: known(size.ws_col, USUAL.columns), rows: known(size.ws_row, USUAL.rows) })
}
