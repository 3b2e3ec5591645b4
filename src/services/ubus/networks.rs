//! What netifd's `network.interface dump` says about devices and 6rd.

use std::fmt::{self, Display, Formatter};
use std::net::{IpAddr, Ipv6Addr};

use crate::wire::ubus::Value;

/// The OpenWrt networks that are up.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Networks {
    /// Each network's name and layer-3 device.
    pub devices: Vec<(String, String)>,
    /// Each 6rd network's name and border relay.
    pub border_relays: Vec<(String, IpAddr)>,
}

impl Networks {
    pub fn parse(dump: Value<'_>) -> Option<Networks> {
        let mut networks = Networks::default();
        for (_, interface) in dump.get("interface")?.members() {
            let text = |name| interface.get(name)?.text();
            let up = interface.get("up").is_some_and(Value::is_true);
            let (true, Some(name)) = (up, text("interface")) else { continue };
            if let Some(device) = text("l3_device") {
                networks.devices.push((name.into(), device.into()));
            }
            // With `defaultroute 0`, netifd lists the route as inactive.
            let relay =
                || border_relay(interface).or_else(|| border_relay(interface.get("inactive")?));
            if let (Some("6rd"), Some(relay)) = (text("proto"), relay()) {
                networks.border_relays.push((name.into(), relay));
            }
        }
        Some(networks)
    }
}

/// As in `lan on br-lan, wan6 on 6rd-wan6, wan6 through 192.0.2.1`.
impl Display for Networks {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let mut parts: Vec<_> =
            self.devices.iter().map(|(name, device)| format!("{name} on {device}")).collect();
        for (name, relay) in &self.border_relays {
            parts.push(format!("{name} through {relay}"));
        }
        f.write_str(&if parts.is_empty() { "none is up".into() } else { parts.join(", ") })
    }
}

/// No field names the border relay: it is the default route's next hop, written `::a.b.c.d`.
fn border_relay(settings: Value<'_>) -> Option<IpAddr> {
    settings.get("route")?.members().find_map(|(_, route)| {
        let next_hop: Ipv6Addr = route.get("nexthop")?.text()?.parse().ok()?;
        let relay = u32::try_from(next_hop.to_bits()).ok()?;
        (route.get("mask")?.integer()? == 0 && relay != 0).then(|| relay.to_be_bytes().into())
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::ubus::tests::{data, table};

    fn parse(interfaces: &str) -> Networks {
        Networks::parse(table(&data(&format!(r#"{{"interface": [{interfaces}]}}"#)))).unwrap()
    }

    #[test]
    fn only_networks_that_are_up_have_a_device() {
        let networks = parse(
            r#"{"interface": "wan", "up": true, "device": "eth1", "l3_device": "pppoe-wan"},
               {"interface": "guest", "up": false, "l3_device": "br-guest"},
               {"interface": 7, "up": true, "l3_device": "eth7"}, "junk""#,
        );
        assert_eq!(networks.devices, [("wan".into(), "pppoe-wan".into())]);
    }

    #[test]
    fn the_border_relay_is_the_next_hop_of_a_6rd_default_route() {
        let networks = parse(
            r#"{"interface": "a", "up": true, "proto": "6rd", "route": [
                   {"target": "2001:db8::", "mask": 32, "nexthop": "::192.0.2.9"},
                   {"target": "::", "mask": 0, "nexthop": "::192.0.2.1"}]},
               {"interface": "b", "up": true, "proto": "6rd", "route": [],
                "inactive": {"route": [{"target": "::", "mask": 0, "nexthop": "::c000:202"}]}},
               {"interface": "c", "up": true, "proto": "6to4",
                "route": [{"target": "::", "mask": 0, "nexthop": "::192.0.2.3"}]},
               {"interface": "d", "up": true, "proto": "6rd", "route": [
                   {"target": "::", "mask": 0, "nexthop": "::"},
                   {"target": "::", "mask": 0, "nexthop": "fe80::1"}]}"#,
        );
        let relay = |name: &str, last| (name.into(), IpAddr::from([192, 0, 2, last]));
        assert_eq!(networks.border_relays, [relay("a", 1), relay("b", 2)]);
    }

    #[test]
    fn an_answer_without_the_list_is_not_an_empty_list() {
        assert_eq!(Networks::parse(table(&data("{}"))), None);
    }
}
