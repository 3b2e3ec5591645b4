//! The debug log's picture of this machine's devices and addresses.

use log::{Level, debug, log_enabled};

use crate::sys::netlink::Link;

/// The name of each device, with what the log last said of it.
#[derive(Default)]
pub(super) struct DeviceLog(Vec<(String, String)>);

impl DeviceLog {
    /// Logs what has changed. When the debug log has just been turned on, that is everything.
    pub fn update(&mut self, links: &[Link]) {
        let before = std::mem::take(&mut self.0);
        if !log_enabled!(Level::Debug) {
            return;
        }
        for (name, _) in &before {
            if links.iter().all(|link| link.name != *name) {
                debug!("device {name}: gone");
            }
        }
        for link in links {
            let entry = (link.name.clone(), describe(link));
            if !before.contains(&entry) {
                debug!("device {}: {}", entry.0, entry.1);
            }
            self.0.push(entry);
        }
    }
}

fn describe(link: &Link) -> String {
    let mut text = format!("{}, MTU {}", if link.up { "up" } else { "down" }, link.mtu);
    text += match link.snooping {
        Some(true) => ", a bridge that snoops",
        Some(false) => ", a bridge that does not snoop",
        None => "",
    };
    for own in &link.addresses {
        let remark = if own.tentative { " (tentative)" } else { "" };
        text += &format!(", {}/{}{remark}", own.address, own.prefix_len);
    }
    text
}
