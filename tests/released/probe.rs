//! `amtd probe --json`.

use crate::pattern::ABSENT;
use crate::record::pin_eventually;
use crate::status::add_ratio;
use crate::support::dns::name_server;
use crate::support::relay::{Script, ScriptedRelay};
use crate::support::*;

fn probe(home: &Home, channel: Channel, flags: &str) -> Value {
    let line = format!("probe {channel} --json --nameserver {RELAY_V4} {flags}");
    let mut probe = home.router.amtd(&line.split_whitespace().collect::<Vec<_>>());
    let exit = probe.wait().code();
    let mut report: Value = serde_json::from_slice(&probe.stdout()).expect("a report");
    for name in ["lost", "reason", "remedy"] {
        report.as_object_mut().unwrap().entry(name).or_insert(json!(ABSENT));
    }
    add_ratio(&mut report, "/packets", "/lost");
    json!({ "exit": exit, "report": report })
}

#[test]
fn a_channel_that_plays() {
    let home = Home::new();
    let (_relay, _dns) = (home.relay.daemon(relay_settings()), name_server(&home));
    let [v4, v6] = ssm_channels();
    let _sources = (media::broadcast(&home.source, v4, media::rtp, true), home.source.send(v6));
    let rules = [("per lost)", "<number 7..11>")];
    pin_eventually("probe/lossy", &rules, || probe(&home, v4, "--relay relay.example"));
    pin_eventually("probe/unnumbered", &[], || probe(&home, v6, &format!("--relay {RELAY_V6}")));
}

#[test]
fn a_failure_at_each_step() {
    let (home, [channel, _]) = (Home::new(), ssm_channels());
    let by_address = || probe(&home, channel, &format!("--relay {RELAY_V4} --timeout 2"));
    pin_eventually("probe/no_name", &[], || probe(&home, channel, "--relay relay.example"));
    pin_eventually("probe/no_relay", &[], by_address);
    let relay =
        ScriptedRelay::start(&home.relay, RELAY_V4, Script { full: true, ..Script::default() });
    pin_eventually("probe/full_relay", &[], by_address);
    relay.switch_to(Script::default());
    pin_eventually("probe/no_data", &[("/(total ms)", "<number 1000..600000>")], || {
        let mut answer = by_address();
        let steps = answer["report"]["steps"].as_array().into_iter().flatten();
        answer["(total ms)"] = steps.filter_map(|step| step["ms"].as_f64()).sum::<f64>().into();
        answer
    });
}
