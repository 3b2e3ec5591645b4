//! The parsers of what comes from this machine: files, the kernel and local clients.

use std::time::Duration;

use amtd::config::{self, ChannelUrl, text};
use amtd::engine;
use amtd::services::request::Request;
use amtd::services::socket::encoding;
use amtd::services::ubus::{Networks, methods};
use amtd::status;
use amtd::status::Page;
use amtd::sys::{host_stack, netlink};
use amtd::wire::Family;
use amtd::wire::ubus::{Builder, Field, Message, Value};

use super::Timed;
use super::gateway::Gateway;

/// Whatever is accepted must also run.
pub fn config(bytes: &[u8]) {
    match config::parse("amt", bytes) {
        Ok(loaded) => {
            for warning in loaded.warnings.iter() {
                assert_printable(warning);
            }
            status::to_json(&loaded.effective);
            let mut gateway = Gateway::new(&loaded.config);
            gateway.run_for(Duration::from_secs(2));
            gateway.render_status();
        }
        Err(errors) => errors.to_string().lines().for_each(|line| {
            assert!(line.starts_with("amt"), "an error names no file: {line}");
            assert_printable(line);
        }),
    }
}

/// Whatever is imported is a valid configuration, and its playlist gives the same channels again.
pub fn import(bytes: &[u8]) {
    let imported = match amtd::import::import(bytes) {
        Ok(imported) => imported,
        Err(error) => return error.to_string().lines().for_each(assert_printable),
    };
    for part in imported.left_out {
        assert_printable(&part.reason);
    }
    let load = |sections: &str| {
        let loaded = config::parse("amt", sections.as_bytes()).expect("check refuses the output");
        assert!(loaded.warnings.iter().all(|warning| !warning.contains("It is ignored")));
        loaded.config
    };
    let names = |config: &config::Config| -> Vec<_> {
        config.channels.iter().map(|channel| channel.name.clone()).collect()
    };
    let mut config = load(&imported.sections);
    config.channels.retain(|channel| channel.port.is_some() && channel.sources.len() == 1);
    let entries = config::playlist::entries(&config, None).map(Result::unwrap);
    let playlist = config::playlist::header(&config) + &entries.collect::<String>();
    let again = load(&amtd::import::import(playlist.as_bytes()).unwrap().sections);
    assert_eq!(names(&again), names(&config));
}

pub fn url(bytes: &[u8]) {
    if let Err(error) = config::StreamAddress::from_http_target(&String::from_utf8_lossy(bytes)) {
        assert_printable(&error);
    }
    match String::from_utf8_lossy(bytes).parse::<ChannelUrl>() {
        Ok(url) => {
            let (udp, rtp) = (config::Protocol::Udp, config::Protocol::Rtp);
            for text in [url.to_string(), url.for_players(udp), url.for_http("http://tv", rtp)] {
                assert_eq!(text.parse(), Ok(url));
            }
        }
        Err(error) => assert_printable(&error),
    }
}

/// A request on the control socket, or a reply.
pub fn control(bytes: &[u8]) {
    let line = bytes.split(|&byte| byte == b'\n').next().unwrap();
    if let Some(request) = encoding::decode_request(line) {
        assert_page_is_bounded(&request);
        let again = encoding::encode_request(&request).unwrap();
        assert_eq!(encoding::decode_request(&again.as_bytes()[..again.len() - 1]), Some(request));
    }
    if let Ok(reply) = encoding::read_reply(&mut &*bytes) {
        assert_eq!(
            encoding::read_reply(&mut &*encoding::encode_reply(reply.clone())).unwrap(),
            reply
        );
    }
}

/// A message from ubusd, or JSON to send as one.
pub fn ubus(bytes: &[u8]) {
    if let Some(message) = Message::parse(bytes) {
        read_ubus(&message);
    }
    let Ok(json) = str::from_utf8(bytes) else { return };
    let (mut builder, mut valid) = (Builder::new(0, 0, 0), false);
    builder.nest(Field::Data, |out| valid = out.json(json));
    if let (true, Some(bytes)) = (valid, builder.finish()) {
        let message = Message::parse(&bytes).unwrap();
        read_ubus(&message);
        let Ok(serde_json::Value::Object(members)) = serde_json::from_str(json) else { return };
        assert!(members.keys().all(|name| message.table(Field::Data).get(name).is_some()));
    }
}

/// A datagram from the kernel. The same bytes also serve as a `resolv.conf`.
pub fn netlink(bytes: &[u8]) {
    let mut links = Vec::new();
    for message in netlink::messages(bytes) {
        let before = links.clone();
        let changed = netlink::apply(&mut links, message);
        assert_eq!(changed, links != before);
        assert!(!netlink::apply(&mut links, message), "a repeat changes something");
    }
    let text = String::from_utf8_lossy(bytes);
    assert!(!engine::dns::parse_settings(&text, &text).0.is_empty());
    for family in Family::BOTH {
        assert!(host_stack::parse_groups(&text, 1, family).iter().all(|each| each.is_multicast()));
    }
}

fn read_ubus(message: &Message<'_>) {
    let _ = (message.number(Field::Object), message.flag(Field::NoReply));
    let data = message.table(Field::Data);
    walk(data);
    Networks::parse(data);
    let named = message.text(Field::Method);
    for method in ["status", "reconnect", "probe"].into_iter().chain(named) {
        if let Ok(Some(request)) = methods::request(method, data) {
            assert_page_is_bounded(&request);
        }
    }
}

fn walk(value: Value<'_>) {
    let readings =
        [value.text().is_some(), value.integer().is_some(), value.is_true(), value.is_null()];
    assert!(readings.into_iter().filter(|&read| read).count() <= 1, "a value has two types");
    for (_, member) in value.members() {
        walk(member);
    }
}

fn assert_page_is_bounded(request: &Request) {
    assert!(!matches!(request, Request::Status { page, .. } if page.limit > Page::MAX_LIMIT));
}

fn assert_printable(line: &str) {
    assert!(!line.contains(text::is_unprintable), "{line:?}");
}
