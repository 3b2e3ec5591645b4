//! An upstream with no link header, like PPP. Some machines let only root make TUN devices.

use std::sync::Arc;
use std::thread;

use amtd::sys::netlink::Framing;
use amtd::sys::tun::Tun;

use crate::support::amt::numbered;
use crate::support::gmp::{self, Record};
use crate::support::*;

/// Waits for a report with `record` from the far end of the device.
#[track_caller]
fn wait_for_record(tun: &Tun, record: &Record) {
    let mut buffer = [0; 2000];
    wait_until(&format!("{record:?}"), || {
        let mut frames =
            std::iter::from_fn(|| tun.recv(&mut buffer).ok().map(|len| Frame::new(&buffer[..len])));
        frames.any(|frame| gmp::records(&frame.expect("a bare IP packet")).contains(record))
    });
}

#[test]
fn a_native_upstream_works_on_a_device_with_no_link_header_that_comes_and_goes() {
    let home = Home::new();
    let tv = home.host("tv");
    let settings = native_settings().set("iptv.device", "ppp0").set("iptv.keepalive", 120);
    let proxy = home.router.daemon(settings);

    for address in ["198.18.0.2/32", "198.18.0.3/32"] {
        proxy.wait_for("/upstreams/0/state", "down");
        let tun = Arc::new(home.router.must("make a TUN device", || Tun::create("ppp0")));
        home.router.add_addresses("ppp0", address);
        home.router.set_up("ppp0", true);
        home.router.wait_for_link("ppp0");
        assert_eq!(home.router.link("ppp0").framing, Framing::Bare);

        for (channel, querier) in ssm_channels().into_iter().zip(["198.18.0.1", "fe80::1"]) {
            let record = |kind| Record::new(kind, channel.group, &[channel.source]);
            let viewer = tv.watch(channel);
            wait_for_record(&tun, &record(gmp::ALLOW));
            // A silent channel would cause a report like the answer.
            let (far_end, mut numbers) = (tun.clone(), 0..);
            let _stream = Worker::repeat(move || {
                far_end.send(&numbered(channel, numbers.next().unwrap(), 1316)).unwrap();
                thread::sleep(Stream::default().interval);
            });
            viewer.assert_flawless();
            tun.send(&gmp::query(ip(querier), 125)).unwrap();
            wait_for_record(&tun, &record(gmp::IS_INCLUDE));
            drop(viewer);
            wait_for_record(&tun, &record(gmp::BLOCK));
        }
    }
}
