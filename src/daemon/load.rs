//! Reads the configuration file.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use crate::config::text::Printable;
use crate::config::{self, Loaded};
use crate::services::request::Failure;

pub fn load(path: &Path) -> Result<Loaded, Failure> {
    let name = path.to_string_lossy();
    let bytes = read(path)
        .map_err(|error| Failure::Invalid(format!("cannot read {}: {error}", Printable(&name))))?;
    config::parse(&name, &bytes).map_err(|errors| Failure::Invalid(errors.to_string()))
}

/// Stops one byte past the limit, which is enough for the parser to refuse the file.
fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(config::MAX_FILE_SIZE as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}
