//! How each channel goes out on each LAN: as multicast, or in a frame for each viewer.

use std::net::IpAddr;

use super::demand::Demand;
use super::{Downstream, Proxy};
use crate::config::Delivery;
use crate::forward::table::Addressees;
use crate::membership::{MulticastReason, SourceSet};
use crate::wire::ChannelKey;
use crate::wire::addr::Mac;

impl Proxy {
    /// The link addresses that a channel's packets go to on a LAN, or why they go as multicast.
    pub fn delivery(&self, lan: &Downstream, key: ChannelKey) -> Result<Vec<Mac>, MulticastReason> {
        let router = lan.router(key.family()).ok_or(MulticastReason::Configured)?;
        let addressees = router.addressees(key);
        let is_always_on = |key| self.is_always_on(key, &lan.settings.name);
        match addressees {
            Err(MulticastReason::Configured) => addressees,
            _ if is_always_on(key) || is_always_on(ChannelKey::any_source(key.group)) => {
                Err(MulticastReason::Always)
            }
            _ => addressees,
        }
    }

    /// Tells the packet path of the viewers of a group that get frames of their own.
    pub(super) fn install_addressees(&mut self, group: IpAddr, demands: &[Demand]) {
        let any_source = ChannelKey::any_source(group);
        let (mut lans, mut sources) = (Vec::new(), SourceSet::default());
        for Demand { downstream, subscription, .. } in demands {
            if let Some(lan) = self.downstream(*downstream)
                && lan.settings.querier.delivery != Delivery::Multicast
                && let Some(router) = lan.router(any_source.family())
            {
                sources = sources.union(&subscription.named).union(&router.excluded_by_any(group));
                lans.push(lan);
            }
        }
        let list_of = |key| {
            let mut list = Vec::with_capacity(lans.len());
            for lan in &lans {
                if let Ok(macs) = self.delivery(lan, key) {
                    list.push(Addressees { downstream: lan.id, macs });
                }
            }
            list
        };
        // A LAN that asks only for named sources has no route for the others.
        let has_any_source = demands.iter().any(|demand| demand.asks_for(any_source));
        let common = if has_any_source { list_of(any_source) } else { Vec::new() };
        let mut lists = Vec::new();
        for key in sources.addresses().map(|source| ChannelKey::specific(source, group)) {
            lists.extend(Some((key, list_of(key))).filter(|(_, list)| *list != common));
        }
        if !common.is_empty() {
            lists.insert(0, (any_source, common));
        }
        self.table.set_addressees(group, lists);
    }
}
