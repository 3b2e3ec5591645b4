use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use serde_json::json;

use super::options::{Kind, Spec, TABLES};
use super::*;
use crate::wire::Family;

const LAN: &str = "config downstream 'lan'\n option device 'br-lan'\n";
const RELAY: &str = "config downstream 'r'\n option type 'relay'\n list listen '192.0.2.1'\n";
const NATIVE: &str = "config upstream 'n'\n option type 'native'\n option device 'eth1'\n";
const CHANNEL: &str = "config channel\n option group '232.1.1.1'\n";

fn load(text: &str) -> Loaded {
    parse("amt", text.as_bytes()).unwrap_or_else(|errors| panic!("{errors}\n{text}"))
}

fn errors(text: &str) -> String {
    parse("amt", text.as_bytes()).expect_err(text).to_string()
}

fn relay_of(config: &Config) -> &Relay {
    let DownstreamKind::Relay(relay) = &config.downstreams[0].kind else { panic!("{config:?}") };
    relay
}

#[test]
fn the_defaults_of_the_table_are_those_of_the_types() {
    let local = "config downstream\n option type local\n";
    let Loaded { config, warnings, .. } = load(&format!("{RELAY}{LAN}{local}config upstream\n"));
    assert_eq!(warnings, [""; 0]);
    assert_eq!(config.main, Main::default());
    assert_eq!(config.upstreams, [Upstream::new("amt", UpstreamKind::Amt(Gateway::default()))]);
    let listen = vec![[192, 0, 2, 1].into()];
    assert_eq!(*relay_of(&config), Relay { listen, ..Relay::default() });
    let [relay, lan, local] = &config.downstreams[..] else { panic!("{config:?}") };
    assert_eq!(
        relay.querier,
        Querier { max_groups: 16384, max_sources: 1024, ..Querier::default() }
    );
    assert_eq!([&lan.querier, &local.querier], [&Querier::default(); 2]);
    assert_eq!(local.kind, DownstreamKind::Local(Local::default()));
}

/// Valid values, of which at least one is not the default.
fn samples(kind: Kind) -> Vec<String> {
    let words: &[&str] = match kind {
        Kind::Number(min, max, _) => return vec![min.to_string(), max.to_string()],
        Kind::Choice(choices) => choices,
        Kind::Tenths(..) => &["0.1", "20"],
        Kind::Flag => &["0", "1"],
        Kind::Text | Kind::Network | Kind::Device => &["lan", "other"],
        Kind::Attribute => &["tvg-id=news"],
        Kind::Domain | Kind::Host => &["example.net"],
        Kind::Relay => &["site", "relay.example.net"],
        Kind::Nameserver | Kind::Unicast | Kind::UnicastV4 | Kind::Source => {
            &["192.0.2.7", "192.0.2.8"]
        }
        Kind::Prefix | Kind::Pool | Kind::SitePrefix => &["10.2.0.0/16"],
        Kind::Group | Kind::Route => &["233.252.0.1", "233.0.0.0/8"],
        Kind::GroupPrefix64 => &["ff0e::2:0:0/96"],
        Kind::SourcePrefix64 => &["2001:db8::/32"],
    };
    words.iter().map(|&word| word.into()).collect()
}

/// A valid file that ends in a section to which the option can be added.
fn host_for(section: &str, section_type: &str, spec: &Spec) -> String {
    let interface = if spec.name == "network" { "network" } else { "device" };
    let body = match (section, section_type) {
        ("amt", _) => return "config amt\n".into(),
        ("channel", _) => "o group 233.252.0.9\n".into(),
        (_, "native") => format!("o {interface} x\no translate to_ipv6\no asm_prefix ff0e::/96\n"),
        (_, "lan" | "http") => format!("o {interface} x\n"),
        (_, "relay") => "l listen 192.0.2.1\nl anycast 192.0.2.2\n".into(),
        _ => String::new(),
    };
    format!("{LAN}c amt\nl site_prefix 10.1.0.0/16\nc {section} s\no type '{section_type}'\n{body}")
}

#[test]
fn every_option_reaches_the_settings_of_every_type_that_it_applies_to() {
    for table in &TABLES {
        let types = match table.options[1] {
            Spec { name: "type", kind: Kind::Choice(types), .. } => types,
            _ => &[""],
        };
        for spec in table.options.iter().filter(|spec| spec.name != "type") {
            for section_type in types.iter().filter(|&section_type| spec.applies_to(section_type)) {
                let host = host_for(table.section, section_type, spec);
                let before = load(&host).config;
                let has_effect = samples(spec.kind).iter().any(|value| {
                    let text = format!("{host}option {} '{value}'\n", spec.name);
                    parse("amt", text.as_bytes()).is_ok_and(|after| after.config != before)
                });
                assert!(has_effect, "{} {section_type} {}", table.section, spec.name);
            }
        }
    }
}

#[test]
fn an_attribute_is_not_split_and_a_bad_one_or_a_bad_protocol_is_only_a_warning() {
    let options = "l attribute 'group-title=News, world'\n l attribute 'a b=c'\n o protocol rtsp";
    let text = format!("c channel\n o group 233.252.0.1\n {options}\n");
    let Loaded { config, warnings, .. } = parse("amt", text.as_bytes()).unwrap();
    assert_eq!(config.channels[0].attributes, ["group-title=News, world"]);
    assert_eq!(config.channels[0].protocol, Protocol::Udp);
    assert_eq!(warnings.iter().filter(|warning| warning.ends_with("It is ignored.")).count(), 2);
}

#[test]
fn units_are_converted() {
    let config = load(&format!("{RELAY} o max_bandwidth 10000\n o secret_lifetime 3\n")).config;
    assert_eq!(relay_of(&config).max_bandwidth, 10_000_000_000);
    assert_eq!(relay_of(&config).secret_lifetime, Duration::from_secs(3));
    let text = format!("{LAN} o last_member_interval 300\n o query_response_interval 2.50\n");
    let querier = load(&text).config.downstreams.remove(0).querier;
    assert_eq!(querier.last_member_interval, Duration::from_millis(300));
    assert_eq!(querier.query_response_interval, Duration::from_millis(2500));
}

#[test]
fn defaults_shrink_to_fit_what_is_set() {
    for (interval, millis) in [(1, 500), (10, 5000), (11, 10_000)] {
        let config = load(&format!("{LAN} option query_interval {interval}\n")).config;
        assert_eq!(config.downstreams[0].querier.query_response_interval.as_millis(), millis);
    }
    assert_eq!(relay_of(&load(&format!("{RELAY} option mtu 1000\n")).config).min_mtu, 1000);
}

#[test]
fn a_plain_meaning_is_understood() {
    let strict = "c upstream u\n o type amt\n l relay dns-sd\n l relay a.example\n o discovery 0\n";
    for kind in [
        "c upstream u\n o type ' AMT '\n o relay 'DNS-SD A.example.'\n o discovery Off\n",
        "c upstream u\n l type amt\n l relay 'dns-sd, a.example'\n l relay ''\n o discovery no\n",
        "c upstream u\n o relay dns-sd\n l relay a.example\n l relay dns-sd\n o discovery 0\n",
    ] {
        assert_eq!(load(kind).config, load(strict).config, "{kind}");
    }
}

#[test]
fn an_error_gives_file_line_option_and_what_is_allowed() {
    assert_eq!(
        errors("config upstream 'isp'\n option negotiate 'yes'\n\n option port '99999'\n"),
        "amt:2: upstream 'isp', option negotiate: 'yes' is not allowed; use auto, require or off\n\
         amt:4: upstream 'isp', option port: '99999' is not allowed; use a whole number from 1 to 65535"
    );
}

#[test]
fn each_fault_is_one_error_on_its_line() {
    let translate = &format!("{NATIVE} o translate to_ipv4\n");
    let second_relay = &RELAY.replace("'r'", "s");
    for (start, end, line, expected) in [
        ("c amt\n", "c amt\n", 2, "a second amt section"),
        ("c amt\n", "o site_prefix 10.0.0.0/8\n", 2, "IPv4 /16"),
        ("c amt\n", "o site_prefix '10.1.0.0/16 10.2.0.0/16'\n", 2, "at most one"),
        ("c amt\n", "o nameserver 192.0.2.1:0\n", 2, "port"),
        ("c upstream\n", "o type tunnel\no port x\n", 2, "use amt or native"),
        ("c upstream\n", "o enabled maybe\n", 2, "use 1 or 0"),
        ("c upstream\n", "o type native\n", 1, "set either network"),
        ("c upstream\n", "o network wan\no device eth1\n", 3, "keep one"),
        ("c upstream\n", "l port 1\nl port 2\n", 3, "takes one"),
        ("c upstream\n", "l relay site\n", 2, "site_prefix"),
        ("c upstream\n", "l relay 6rd\nl relay 192.0.2.256\n", 3, "host name"),
        ("c upstream\n", "l relay 192.0.2.1:0\n", 2, "a port"),
        ("c upstream\n", "l relay relay.example:65536\n", 2, "a port"),
        ("c upstream\n", "l relay relay.example:+1\n", 2, "a port"),
        ("c upstream\n", "l relay anycast:2268\n", 2, "a port"),
        ("c upstream\n", "l relay 232.1.1.1\n", 2, "unicast"),
        ("c upstream\n", "l group 224.0.0.0/24\n", 2, "link-local"),
        ("c upstream\n", "l group ff02::/16\n", 2, "link-local"),
        ("c upstream\n", "l group 224.0.0.0/3\n", 2, "multicast"),
        ("c upstream\n", "l source 232.0.0.0/8\n", 2, "unicast"),
        (NATIVE, "c upstream\no type native\no device eth1\n", 6, "'n' uses it already"),
        (translate, "", 4, "needs asm_prefix"),
        (translate, "o asm_prefix ff0e::/64\n", 5, "/96"),
        (translate, "o asm_prefix ff3e::/96\n", 5, "source-specific"),
        (translate, "o asm_prefix ff0e::/96\no ssm_prefix ff0e::/96\n", 6, "the same"),
        (translate, "o ssm_prefix ff3e::/96\no source_prefix 2001:db8::/72\n", 6, "/64 or /96"),
        ("c downstream\n", "", 1, "set either network"),
        ("c downstream\n", "o device a-name-of-16-char\n", 2, "at most 15"),
        ("c downstream\n", "o network br-lan\n", 2, "set device"),
        ("c downstream\no type local\n", "o route 'none 232.0.0.0/8'\n", 3, "either"),
        ("c downstream\no type local\n", "o address 2001:db8::1\n", 3, "IPv4"),
        ("c downstream\no type relay\n", "", 1, "listen: missing"),
        (LAN, "c downstream\no type local\no device br-lan\n", 5, "'lan' uses it already"),
        (LAN, "o query_interval 5\no query_response_interval 5\n", 4, "less than"),
        (LAN, "o query_response_interval 0.25\n", 3, "one decimal"),
        (LAN, "o robustness 8\n", 3, "1 to 7"),
        (RELAY, "l listen 0.0.0.0\n", 4, "unicast"),
        (RELAY, "l anycast 2001:3::1\n", 4, "IPv6 listen address"),
        (RELAY, "o anycast_device lo\n", 4, "needs an anycast"),
        (RELAY, "o site 1\n", 4, "site_prefix"),
        (RELAY, "o min_mtu 1501\n", 4, "at most mtu"),
        (RELAY, second_relay, 6, "same address and port"),
        ("c channel\n", "", 1, "group: missing"),
        (CHANNEL, "l source 2001:db8::1\n", 3, "use an IPv4 address"),
        (CHANNEL, &format!("l always lan\n{LAN}"), 3, "add a source"),
        (CHANNEL, "l always lan\nl source 192.0.2.1\n", 3, "no downstream"),
        (CHANNEL, &format!("l always r\nl source 192.0.2.1\n{RELAY}"), 3, "is a relay"),
        (LAN, "c channel\no group 233.0.0.0/8\nl always lan\n", 5, "one group"),
    ] {
        let errors = errors(&format!("{start}{end}"));
        let is_expected = errors.starts_with(&format!("amt:{line}: ")) && errors.contains(expected);
        assert!(is_expected && errors.lines().count() == 1, "{start}{end}{errors}");
    }
}

#[test]
fn what_is_ignored_gets_a_warning() {
    for (end, expected) in [
        ("o realy 192.0.2.1\n", "'realy' is ignored; the nearest valid one is 'relay'"),
        ("o translate to_ipv4\n", "it applies to type native, and this is amt"),
        ("o senders lans\n", "it belongs in downstream sections"),
        ("o relay anycst\n", "is 'anycast' meant?"),
        ("o relay 6rd\no relay driad\n", "write 'list'"),
        ("c chanel\n", "the nearest valid one is 'channel'"),
        ("o type native\no device eth1\no source_pool 10.0.0.0/8\n", "unless translate is set"),
        ("o enabled 0\n", "no upstream section is enabled"),
    ] {
        let warnings = load(&format!("{LAN}c upstream\n{end}")).warnings;
        assert!(matches!(&warnings[..], [only] if only.contains(expected)), "{warnings:?}");
    }
}

#[test]
fn a_warning_that_explains_an_error_comes_with_it() {
    let errors = errors("config downstream\n option devcie eth0\n");
    assert!(errors.contains("amt:2: warning: ") && errors.ends_with("'device'"), "{errors}");
}

#[test]
fn a_disabled_section_may_be_unfinished_and_named_by_a_channel() {
    let text =
        "c downstream tv\no enabled 0\no robustness x\nc channel\no group 233.252.0.1\nl always tv";
    let config = load(text).config;
    assert_eq!((config.downstreams.len(), config.channels[0].always.len()), (0, 0));
}

#[test]
fn anonymous_sections_keep_their_names_when_others_go() {
    let names = |text: &str| -> Vec<String> {
        let Config { upstreams, downstreams, .. } = load(text).config;
        downstreams
            .into_iter()
            .map(|d| d.name)
            .chain(upstreams.into_iter().map(|u| u.name))
            .collect()
    };
    let rest = "c downstream\no network guest\nc upstream\nc upstream\nc upstream amt_2\n";
    assert_eq!(names(rest), ["guest", "amt", "amt_3", "amt_2"]);
    assert_eq!(names(&format!("c downstream\no device eth0\n{rest}"))[1..], names(rest));
}

#[test]
fn effective_settings_carry_the_option_names() {
    let text = format!("{RELAY}o query_interval 1\n{NATIVE}{CHANNEL}c amt\nl nameserver ::1\n");
    let shown = serde_json::to_value(load(&text).effective).unwrap();
    assert_eq!(shown["main"]["nameserver"], json!(["[::1]:53"]));
    assert_eq!(shown["downstreams"][0]["query_response_interval"], 0.5);
    assert_eq!(shown["downstreams"][0]["site"], false);
    let native = json!({
        "name": "n", "enabled": true, "type": "native", "device": "eth1", "any_source": true,
        "group": [], "extra_group": [], "exclude_group": [], "source": [], "forward_ttl1": false,
        "keepalive": 25, "igmp_version": "auto", "mld_version": "auto",
    });
    assert_eq!(shown["upstreams"], json!([native]));
}

#[test]
fn a_huge_file_or_a_flood_of_errors_gives_a_short_message() {
    assert!(errors(&"#".repeat(MAX_FILE_SIZE + 1)).contains("larger than 8 MiB"));
    assert!(errors(&"x\n".repeat(1000)).ends_with("amt: and 950 more"));
    let addresses: String = (2..=33).map(|host| format!("l anycast 192.0.2.{host}\n")).collect();
    assert!(errors(&format!("{RELAY}{addresses}")).contains("at most 32 addresses"));
    assert!(errors(&"c upstream\n".repeat(513)).contains("at most 512 upstreams"));
}

#[test]
fn quick_settings_equal_the_same_in_a_file() {
    let quick = |lans: &[&str], relays: &[&str]| {
        let owned = |words: &[&str]| words.iter().map(|&word| word.into()).collect::<Vec<_>>();
        Config::quick(&Quick { lans: owned(lans), relays: owned(relays), ..Quick::default() })
    };
    let file = "c downstream\no device a\nc downstream\no device b\nc upstream\n";
    assert_eq!(quick(&["a", "b", "a"], &[]), Ok(load(file).config));
    let file = format!("{file}l relay 192.0.2.1\nl relay driad\n");
    assert_eq!(quick(&["a", "b"], &["192.0.2.1", "driad"]), Ok(load(&file).config));
    for (lans, relays) in
        [(&[][..], &[][..]), (&["a/b"], &[]), (&["a"], &["site"]), (&["a"], &["1.2.3"])]
    {
        assert!(quick(lans, relays).is_err(), "{lans:?} {relays:?}");
    }
}

/// What the comments in `settings` promise to the rest of the program.
fn assert_invariants(config: &Config) {
    let mut names: Vec<&String> = config.upstreams.iter().map(|upstream| &upstream.name).collect();
    names.extend(config.downstreams.iter().map(|downstream| &downstream.name));
    assert!(names.iter().enumerate().all(|(index, name)| !names[..index].contains(name)));
    for upstream in &config.upstreams {
        assert!(!upstream.keepalive.is_zero());
        match &upstream.kind {
            UpstreamKind::Amt(gateway) => assert!(!gateway.relays.is_empty() && gateway.port != 0),
            UpstreamKind::Native(translation) => {
                assert!(upstream.interface.is_some());
                assert!(translation.iter().all(|t| t.asm_prefix.or(t.ssm_prefix).is_some()));
            }
        }
    }
    for Downstream { querier, kind, .. } in &config.downstreams {
        assert!(querier.query_response_interval < querier.query_interval);
        assert!((1..=7).contains(&querier.robustness));
        if let DownstreamKind::Relay(relay) = kind {
            assert!(!relay.listen.is_empty() && relay.min_mtu <= relay.mtu);
        }
    }
    for channel in &config.channels {
        assert!(channel.sources.iter().all(|&source| Family::of(source) == channel.group.family()));
        assert!(channel.always.is_empty() || channel.group.is_host());
    }
}

#[test]
fn random_and_damaged_files_give_sound_settings_or_printable_errors() {
    let mut rng = StdRng::seed_from_u64(1);
    let mut accepted = 0;
    for _ in 0..3000 {
        let mut text = String::new();
        for _ in 0..rng.random_range(1..4) {
            let starts = [
                (0, "c amt\n"),
                (1, "c upstream\n"),
                (1, NATIVE),
                (2, LAN),
                (2, RELAY),
                (3, CHANNEL),
            ];
            let &(table, start) = starts.choose(&mut rng).unwrap();
            text += start;
            for _ in 0..4 {
                let spec = TABLES[table].options.choose(&mut rng).unwrap();
                text += &format!(
                    "o {} '{}'\n",
                    spec.name,
                    samples(spec.kind).choose(&mut rng).unwrap()
                );
            }
        }
        let mut bytes = text.into_bytes();
        for _ in 0..rng.random_range(0..3) {
            let position = rng.random_range(0..bytes.len());
            bytes[position] = *b"'\"\\#; \n\r\x1b\xff\xc2/:.09".choose(&mut rng).unwrap();
        }
        let messages = match parse("amt", &bytes) {
            Ok(Loaded { config, warnings, .. }) => {
                accepted += 1;
                assert_invariants(&config);
                warnings.join("\n")
            }
            Err(errors) => errors.to_string(),
        };
        for line in messages.lines() {
            assert!(line.starts_with("amt:") && !line.contains(char::is_control), "{line:?}");
        }
    }
    assert!(accepted > 300, "only {accepted} files were valid");
}

#[test]
fn a_relay_is_written_back_with_its_port() {
    for (text, written) in [
        ("192.0.2.1:2269", "192.0.2.1:2269"),
        ("Relay.example.:1", "relay.example:1"),
        ("[2001:db8::1]:2269", "[2001:db8::1]:2269"),
        ("[2001:db8::1]", "2001:db8::1"),
        ("2001:db8::1:2269", "2001:db8::1:2269"),
    ] {
        assert_eq!(text.parse::<super::RelayChoice>().unwrap().to_string(), written);
    }
}

/// Version 1 ignored the option, and a file that it accepted must still open.
#[test]
fn a_bad_relay_of_a_channel_is_only_a_warning() {
    let text = "config upstream\nconfig downstream\noption device lan\n\
                config channel\noption group 232.1.1.1\nlist relay a/b\nlist relay 192.0.2.1\n";
    let loaded = super::parse("amt", text.as_bytes()).unwrap();
    assert_eq!(loaded.config.channels[0].relays.len(), 1);
    assert!(
        matches!(&loaded.warnings[..], [only] if only.contains(":6") && only.contains("ignored"))
    );
}
