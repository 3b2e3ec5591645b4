//! UCI text to validated, typed settings.
//!
//! `uci` reads the syntax, `section` checks each value against the table in `options`, and
//! `validate` checks the values against each other and builds the [`Config`].

mod address;
mod options;
pub mod playlist;
mod policy;
mod problems;
mod section;
mod settings;
pub mod text;
pub(crate) mod uci;
mod url;
mod validate;
mod value;

#[cfg(test)]
mod tests;

pub(crate) use address::cut;
pub use address::{Protocol, StreamAddress};
pub(crate) use options::Kind;
pub use policy::{JoinPolicy, is_kept_at_home};
pub(crate) use problems::Errors;
pub(crate) use section::Effective;
pub use settings::*;
pub use url::ChannelUrl;
pub(crate) use value::{MAX_TEXT_BYTES, is_attribute, keyword};

use problems::Problems;

/// The largest file that [`parse`] takes: room for 10,000 channels with long attributes.
pub(crate) const MAX_FILE_SIZE: usize = 8 << 20;

/// A configuration that was accepted, with the warnings that reading it gave.
#[derive(Debug)]
pub struct Loaded {
    pub config: Config,
    /// One line each, starting with the file and line that it concerns.
    pub warnings: Vec<String>,
    /// The same settings under their option names, for `amtd check --json`.
    pub effective: Effective,
}

/// Reads a configuration. `file_name` only appears in messages.
pub fn parse(file_name: &str, bytes: &[u8]) -> Result<Loaded, Errors> {
    let mut problems = Problems::new(file_name);
    if bytes.len() > MAX_FILE_SIZE {
        problems.error(0, format_args!("the file is larger than 8 MiB; is it the right one?"));
        return Err(problems.into_errors());
    }
    let sections = uci::read(bytes, &mut problems);
    // What a syntax error leaves of a section would only cause misleading errors.
    if problems.has_errors() {
        return Err(problems.into_errors());
    }
    let (config, effective) = validate::build(&sections, &mut problems);
    if problems.has_errors() {
        return Err(problems.into_errors());
    }
    Ok(Loaded { config, warnings: problems.into_warnings(), effective })
}

/// What `amtd run` takes in place of a file.
#[derive(Default, PartialEq)]
pub struct Quick {
    /// The devices of `--lan` and `--http`.
    pub lans: Vec<String>,
    pub http: Vec<String>,
    pub local: bool,
    pub relays: Vec<String>,
}

impl Config {
    /// One AMT upstream for these downstreams.
    pub fn quick(quick: &Quick) -> Result<Config, String> {
        let mut config = Config::default();
        let mut add = |mut name: String, kind| {
            if config.downstreams.iter().all(|downstream| downstream.kind != kind) {
                while config.downstreams.iter().any(|downstream| downstream.name == name) {
                    name.push('_');
                }
                let (querier, senders) = (Querier::default(), Senders::Ignore);
                config.downstreams.push(Downstream { name, querier, senders, kind });
            }
        };
        let device = |flag, name: &String| match options::Kind::Device.parse(name) {
            Ok(_) => Ok(Interface::Device(name.clone())),
            Err(error) => Err(format!("{flag}: {error}")),
        };
        for name in &quick.lans {
            add(name.clone(), DownstreamKind::Lan(device("--lan", name)?));
        }
        for name in &quick.http {
            add(format!("http_{name}"), DownstreamKind::Http(Http::new(device("--http", name)?)));
        }
        if quick.local {
            add("local".into(), DownstreamKind::Local(Local::default()));
        }
        if config.downstreams.is_empty() {
            return Err(
                "say where the viewers are, as in --lan eth0, --http eth0 or --local".into()
            );
        }
        let gateway = Gateway::quick(&quick.relays)?;
        config.upstreams.push(Upstream::new("amt", UpstreamKind::Amt(gateway)));
        Ok(config)
    }
}

impl Gateway {
    /// The defaults, with the values of `--relay` if there are any.
    pub fn quick(relays: &[String]) -> Result<Gateway, String> {
        let mut gateway = Gateway::default();
        if !relays.is_empty() {
            gateway.relays.clear();
        }
        for relay in relays {
            match relay.parse().map_err(|error| format!("--relay: {error}"))? {
                RelayChoice::Site => {
                    return Err(
                        "--relay: 'site' needs a site_prefix, so a configuration file".into()
                    );
                }
                choice if gateway.relays.contains(&choice) => {}
                choice => gateway.relays.push(choice),
            }
        }
        Ok(gateway)
    }
}

impl Main {
    /// Takes the value of `--nameserver`.
    pub fn add_nameserver(&mut self, text: &str) -> Result<(), String> {
        let value = options::Kind::Nameserver
            .parse(text)
            .map_err(|error| format!("--nameserver: {error}"))?;
        if let value::Value::Socket(server) = value {
            self.nameservers.push(server);
        }
        Ok(())
    }
}
