//! A sender's packets are too big for the tunnel.

use std::thread;

use crate::support::*;

#[test]
fn row_47_the_relay_logs_the_size_that_fits_once() {
    // 1,500 bytes, less the tunnel's 30 and the packet's own headers.
    for (channel, sent, fits) in [(ssm_channels()[0], 1472, 1442), (ssm_channels()[1], 1452, 1422)]
    {
        let home = Home::new();
        let tv = home.host("tv");
        let (relay, _gateway) = home.start(gateway_settings());
        let viewer = tv.watch(channel);
        // The ICMP error must not teach the sender's kernel to fragment.
        let (packet, inject) = (amt::numbered(channel, 0, sent), home.source.injector("eth0"));
        let too_big = Worker::repeat(move || {
            inject(&packet);
            thread::sleep(Stream::default().interval);
        });
        relay.wait_for_status("drops", |status| status["drops"]["too_big"].as_u64() > Some(50));
        drop(too_big);
        let log = relay.log();
        let expected = format!(
            "{sent} bytes of UDP payload are dropped, because a tunnel takes at most {fits};"
        );
        assert_eq!(log.matches(&expected).count(), 1, "{log}");
        assert!(log.contains("pkt_size=1316"), "{log}");

        let (packet, inject) = (amt::numbered(channel, 0, fits), home.source.injector("eth0"));
        inject(&packet);
        wait_until("the packet that fits", || viewer.tally().received == 1);
    }
}

#[test]
fn row_47_the_probe_does_not_say_that_scraps_play() {
    let home = Home::new();
    let _relay = home.relay.daemon(relay_settings());
    let [channel, _] = ssm_channels();
    // As ffmpeg cuts a frame: full datagrams, and a shorter one that alone gets through.
    let piece = |number: u32| {
        let frame = [0, 1, 2].map(|part| media::transport_stream(number / 3 * 3 + part)).concat();
        frame.chunks(1472).nth(number as usize % 3).unwrap().to_vec()
    };
    let _source = media::broadcast(&home.source, channel, piece, false);
    let probe = ["probe", &channel.to_string(), "--relay", RELAY_V4];
    let report = home.router.amtd(&probe).expect_success();
    assert!(report.contains("too much loss") && report.contains("pkt_size=1316"), "{report}");
    assert!(!report.contains("plays"), "{report}");
}
