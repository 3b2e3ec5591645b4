//! UCI text, built up from a common starting point.

use std::fmt;

/// Named sections in order. It displays as a configuration file.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Settings(Vec<Section>);

#[derive(Clone, Debug)]
struct Section {
    kind: String,
    name: String,
    /// `option` or `list`, the name, and the value.
    lines: Vec<(&'static str, String, String)>,
}

impl Settings {
    /// Appends a section, such as `("downstream", "guest")`.
    pub fn section(mut self, kind: &str, name: &str) -> Settings {
        self.0.push(Section { kind: kind.into(), name: name.into(), lines: Vec::new() });
        self
    }

    /// Sets or replaces the option at `path`, which is `SECTION.OPTION`.
    #[track_caller]
    pub fn set(self, path: &str, value: impl fmt::Display) -> Settings {
        self.replace(path, "option", &[&value.to_string()])
    }

    /// Sets or replaces the list at `path`. An empty one removes it, or an option of that name.
    #[track_caller]
    pub fn list(self, path: &str, values: &[&str]) -> Settings {
        self.replace(path, "list", values)
    }

    #[track_caller]
    fn replace(mut self, path: &str, keyword: &'static str, values: &[&str]) -> Settings {
        let (name, option) = path.split_once('.').expect("SECTION.OPTION");
        let section = self.0.iter_mut().find(|section| section.name == name);
        let lines = &mut section.expect("a section of that name").lines;
        lines.retain(|(_, name, _)| name != option);
        lines.extend(values.iter().map(|&value| (keyword, option.into(), value.into())));
        self
    }
}

impl fmt::Display for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Section { kind, name, lines } in &self.0 {
            writeln!(f, "config {kind} '{name}'")?;
            for (keyword, option, value) in lines {
                writeln!(f, "\t{keyword} {option} '{}'", value.replace('\'', r"'\''"))?;
            }
        }
        Ok(())
    }
}
