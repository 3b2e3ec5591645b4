//! UCI text to validated, typed settings.

mod settings;

pub use settings::*;
