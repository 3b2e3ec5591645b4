//! Where the daemon's settings come from.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::request::Failure;
use crate::config::text::Printable;
use crate::config::{self, Config, Loaded};

/// What is read at the start, and again on each reload.
pub(crate) enum Source {
    File(PathBuf),
    /// Made from the command line.
    Fixed(Config),
}

/// Settings that have passed every check.
pub(crate) struct Settings {
    pub config: Config,
    pub warnings: Vec<String>,
    /// Lines for the debug log.
    pub summary: Vec<String>,
}

impl Source {
    pub fn read(&self) -> Result<Settings, Failure> {
        match self {
            Source::File(path) => load(path).map(|Loaded { config, warnings, effective }| {
                Settings { config, warnings, summary: effective.summary() }
            }),
            Source::Fixed(config) => {
                Ok(Settings { config: config.clone(), warnings: Vec::new(), summary: Vec::new() })
            }
        }
    }
}

/// Reads and checks a configuration file.
pub(crate) fn load(path: &Path) -> Result<Loaded, Failure> {
    let name = path.to_string_lossy();
    let bytes = File::open(path)
        .and_then(|mut file| read_bounded(&mut file))
        .map_err(|error| Failure::Invalid(format!("cannot read {}: {error}", Printable(&name))))?;
    config::parse(&name, &bytes).map_err(|errors| Failure::Invalid(errors.to_string()))
}

/// Stops one byte past the limit, which is enough for the parser to refuse the file.
pub(crate) fn read_bounded(file: &mut dyn Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    file.take(config::MAX_FILE_SIZE as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}
