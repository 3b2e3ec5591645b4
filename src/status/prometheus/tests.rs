use super::*;
use crate::status::example;
use crate::wire::DropReason;

#[test]
fn every_role_has_its_figures() {
    let text = render(&example::status());
    let news = r#"{source="198.51.100.10",group="232.1.1.1",name="News"}"#;
    for line in [
        "amtd_uptime_seconds 7500.000000",
        "# TYPE amtd_dropped_packets_total counter",
        r#"amtd_dropped_packets_total{reason="not_joined"} 12"#,
        r#"amtd_dropped_packets_total{reason="malformed"} 0"#,
        r#"amtd_upstream_state{upstream="isp",state="established"} 1"#,
        r#"amtd_upstream_state{upstream="isp",state="down"} 0"#,
        r#"amtd_tunnel_rtt_seconds{upstream="isp",relay="192.0.2.1",port="2268"} 0.012500"#,
        r#"amtd_source_pool_used{upstream="iptv"} 2"#,
        r#"amtd_downstream_state{downstream="lan",state="standby"} 1"#,
        r#"amtd_relay_tunnels{downstream="border"} 300"#,
        r#"amtd_channels{state="refused"} 1"#,
        &format!("amtd_channel_bytes_total{news} 1612800"),
        &format!("amtd_channel_stream_lost_total{news} 3"),
    ] {
        assert!(text.lines().any(|found| found == line), "no {line} in\n{text}");
    }
}

#[test]
fn each_series_comes_once_and_under_its_own_type() {
    let text = render(&example::status_with_hostile_names());
    let (mut metrics, mut series) = (Vec::new(), Vec::new());
    for line in text.lines().filter(|line| !line.starts_with("# HELP ")) {
        let (subject, value) = line.rsplit_once(' ').unwrap();
        assert!(!series.contains(&subject), "{subject} twice");
        series.push(subject);
        if let Some(name) = subject.strip_prefix("# TYPE ") {
            metrics.push(name);
        } else {
            assert_eq!(subject.split('{').next(), metrics.last().copied());
            value.parse::<f64>().unwrap();
        }
    }
}

#[test]
fn labels_are_escaped() {
    assert_eq!(label("name", &"a\"b\\c\n\x1b"), r#"name="a\"b\\c\\n\\u{1b}""#);
}

#[test]
fn the_manual_has_every_metric_and_drop_reason() {
    let manual = include_str!("../../../docs/commands.md");
    let text = render(&example::status());
    let metrics = text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next());
    for name in metrics.chain(DropReason::ALL.iter().map(|reason| reason.name())) {
        assert!(manual.contains(&format!("`{name}`")), "docs/commands.md lacks {name}");
    }
}
