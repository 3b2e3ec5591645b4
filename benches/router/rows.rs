//! The ways through the router that are measured, and their targets.

#[derive(Clone, Copy, PartialEq)]
pub enum Feed {
    Unicast,
    Native,
    Amt,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Forwarder {
    /// nftables passes each frame from one card to the other.
    Wire,
    Kernel,
    Igmpproxy,
    Amtd {
        path: &'static str,
        delivery: &'static str,
    },
}

#[derive(Clone, Copy)]
pub struct Row {
    pub key: &'static str,
    pub title: &'static str,
    pub feed: Feed,
    pub forwarder: Forwarder,
    pub firewall: bool,
    /// Whether `rx-gro-list` is on. Only bursts can merge, so only they are measured.
    pub merged: bool,
    /// The key of an earlier row.
    pub baseline: Option<&'static str>,
    /// The highest ratio to the baseline, one by one and in bursts.
    pub targets: [Option<f64>; 2],
}

/// Those without the firewall come first, as it stays loaded.
pub fn all() -> [Row; 12] {
    use Feed::{Amt, Native, Unicast};
    use Forwarder::{Amtd, Igmpproxy, Kernel, Wire};

    let plain = |key, title, feed, forwarder| Row {
        key,
        title,
        feed,
        forwarder,
        firewall: true,
        merged: false,
        baseline: None,
        targets: [None; 2],
    };
    let fast = |key, title, feed, delivery| Row {
        baseline: Some("routed"),
        targets: [Some(1.1); 2],
        ..plain(key, title, feed, Amtd { path: "fast", delivery })
    };
    let merged = |key, title, feed, target| Row {
        merged: true,
        baseline: Some("nat"),
        targets: [None, target],
        ..fast(key, title, feed, "multicast")
    };
    let user = |key, title, feed| Row {
        baseline: Some("nat"),
        targets: [Some(2.0), Some(1.8)],
        ..plain(key, title, feed, Amtd { path: "user", delivery: "multicast" })
    };
    [
        Row { firewall: false, ..plain("drivers", "The drivers alone", Native, Wire) },
        Row { firewall: false, ..plain("routed", "Unicast, routed", Unicast, Kernel) },
        plain("nat", "Unicast, with firewall and NAT", Unicast, Kernel),
        Row { baseline: Some("routed"), ..plain("igmpproxy", "igmpproxy", Native, Igmpproxy) },
        fast("native-fast", "Native, fast path", Native, "multicast"),
        fast("amt-fast", "AMT, fast path", Amt, "multicast"),
        fast("native-auto", "Native, fast path, delivery auto", Native, "auto"),
        fast("amt-auto", "AMT, fast path, delivery auto", Amt, "auto"),
        merged("native-gro", "Native, with rx-gro-list", Native, None),
        merged("amt-gro", "AMT, with rx-gro-list", Amt, Some(1.25)),
        user("native-user", "Native, user space", Native),
        user("amt-user", "AMT, user space", Amt),
    ]
}

impl Row {
    pub fn is_named(&self, word: &str) -> bool {
        self.key == word || self.key.split('-').any(|part| part == word)
    }
}
