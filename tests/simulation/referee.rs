//! What each LAN must get and must not, from the hosts' subscriptions alone. It judges every packet.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::{IpAddr, Ipv6Addr};
use std::ops::Range;
use std::time::Duration;

use amtd::proxy::Proxy;
use amtd::status::Page;
use amtd::status::collect::{channel, collect};
use amtd::status::table;
use amtd::time::Instant;
use amtd::wire::{Family, addr};

use crate::host::Host;
use crate::seconds;
use crate::world::LANS;

/// A join plays this soon, even if two paths lack the channel, and then loses no packet.
const JOIN: Duration = Duration::from_millis(2500);
/// The next query's answers name what is excluded, which takes a membership interval to run out.
const SETTLING: Duration = seconds(125 + 10 + 260 + 5);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Flow {
    pub source: IpAddr,
    pub group: IpAddr,
}

/// A packet that a LAN has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Delivery {
    pub lan: usize,
    pub flow: Flow,
    pub number: u32,
}

/// What became of one packet of each flow.
#[derive(Default)]
pub struct Round {
    /// What came over the line, once for each path.
    pub carried: Vec<Flow>,
    pub delivered: Vec<Delivery>,
}

pub struct Referee {
    seed: u64,
    start: Instant,
    /// When the last fault ended, or will.
    sound_since: Instant,
    /// Until when each LAN may lack packets.
    excused_until: [Instant; LANS],
    /// From when on the network loses no data.
    pub lossless_since: Instant,
    /// The numbers of each LAN's latest packets of each flow that it wants.
    latest: BTreeMap<(usize, Flow), VecDeque<u32>>,
    /// If set, it takes every packet that a LAN wanted and got.
    pub record: Option<BTreeSet<Delivery>>,
    /// How many packets came over the line once more than they had to.
    pub doubled: u64,
    /// Since when each LAN has wanted each flow.
    wanted: BTreeMap<(usize, Flow), Instant>,
    /// When a host of each LAN last changed its mind about a group.
    changed: BTreeMap<(usize, IpAddr), Instant>,
    /// Until when a LAN's router may take a host for an any-source member that is none any more.
    mistaken_until: BTreeMap<(usize, IpAddr), Instant>,
    pub last_delivery: BTreeMap<(usize, Flow), Instant>,
    /// How often a packet had to arrive, and how often one that is on the air had not to.
    pub required: u64,
    pub forbidden: u64,
}

/// Numbers 1 and 2 send to every group. Number 3 is off the air.
pub fn source(family: Family, number: u8) -> IpAddr {
    match family {
        Family::V4 => [198, 51, 100, number].into(),
        Family::V6 => Ipv6Addr::new(0x2001, 0xdb8, 5, 0, 0, 0, 0, number.into()).into(),
    }
}

pub fn group(family: Family, is_ssm: bool, number: u8) -> IpAddr {
    let (v4, v6) = if is_ssm { (232, 0xff3e) } else { (233, 0xff0e) };
    match family {
        Family::V4 => [v4, 252, 0, number].into(),
        Family::V6 => Ipv6Addr::new(v6, 0, 0, 0, 0, 0, 0x8000, number.into()).into(),
    }
}

impl Referee {
    pub fn new(seed: u64, start: Instant) -> Referee {
        let (wanted, changed, mistaken_until, last_delivery) = Default::default();
        let sound_since = start - SETTLING;
        Referee {
            seed,
            start,
            sound_since,
            excused_until: [start; LANS],
            lossless_since: start,
            latest: BTreeMap::new(),
            record: None,
            doubled: 0,
            wanted,
            changed,
            mistaken_until,
            last_delivery,
            required: 0,
            forbidden: 0,
        }
    }

    pub fn senders(group: IpAddr) -> impl Iterator<Item = IpAddr> {
        (1..=2).map(move |number| source(Family::of(group), number))
    }

    /// What the gateway's `channel` section makes of an any-source join.
    pub fn mapped() -> Flow {
        Flow { source: source(Family::V4, 1), group: group(Family::V4, true, 0) }
    }

    /// Nothing is required of the daemons until `end`.
    pub fn allow_fault_until(&mut self, end: Instant) {
        self.note_fault_until(end);
        self.excuse(0..LANS, end);
    }

    /// A fault may leave streams running that nobody wants. It excuses no loss by itself.
    pub fn note_fault_until(&mut self, end: Instant) {
        self.sound_since = self.sound_since.max(end);
    }

    pub fn end_excuses(&mut self, now: Instant) {
        self.excused_until = [now; LANS];
    }

    pub fn excuse(&mut self, lans: Range<usize>, end: Instant) {
        for until in &mut self.excused_until[lans] {
            *until = end.max(*until);
        }
    }

    /// A host has ended an any-source join, perhaps unheard. Until that times out, its requests for
    /// single sources read as parts of that join, which in a source-specific group is refused.
    pub fn note_exclude_ended(&mut self, lan: usize, group: IpAddr, aloud: bool, now: Instant) {
        if addr::is_ssm(group) && (!aloud || now < self.sound_since) {
            self.mistaken_until.insert((lan, group), now + SETTLING);
        }
    }

    pub fn expects_packets(&self) -> bool {
        !self.wanted.is_empty()
    }

    pub fn note_subscriptions(&mut self, hosts: &[Host], lan: usize, group: IpAddr, now: Instant) {
        self.changed.insert((lan, group), now);
        for source in Referee::senders(group) {
            let flow = Flow { source, group };
            let any_source_plays = !addr::is_ssm(group) || flow == Referee::mapped();
            let wanted = (hosts.iter().filter(|host| host.lan == lan))
                .filter_map(|host| host.groups.get(&group))
                .any(|subscription| {
                    subscription.admits(source) && (any_source_plays || !subscription.exclude)
                });
            if wanted {
                self.wanted.entry((lan, flow)).or_insert(now);
            } else {
                self.wanted.remove(&(lan, flow));
                self.latest.remove(&(lan, flow));
            }
        }
    }

    pub fn judge(&mut self, round: Round, gateway: &Proxy, now: Instant) {
        if let Err(complaint) = self.check(&round, now) {
            let mut status = collect(gateway, Page::default(), now);
            status.channels =
                gateway.channels().map(|(&key, each)| channel(gateway, key, each, now)).collect();
            let status = table::render(&status);
            panic!("seed {}, after {:?}: {complaint}\n{status}", self.seed, now - self.start);
        }
        for (index, flow) in round.carried.iter().enumerate() {
            self.doubled += u64::from(round.carried[..index].contains(flow));
        }
        for delivery @ Delivery { lan, flow, .. } in round.delivered {
            self.last_delivery.insert((lan, flow), now);
            if let Some(record) =
                self.record.as_mut().filter(|_| self.wanted.contains_key(&(lan, flow)))
            {
                record.insert(delivery);
            }
        }
    }

    fn check(&mut self, round: &Round, now: Instant) -> Result<(), String> {
        for &Delivery { lan, flow, number } in &round.delivered {
            let latest = self.latest.entry((lan, flow)).or_default();
            if latest.contains(&number) {
                return Err(format!("LAN {lan} gets {number} of {flow:?} twice"));
            }
            // In a hand-over, a packet that the old path has lost can still come by the new one.
            if latest.back() > Some(&number) && now >= self.lossless_since {
                return Err(format!("LAN {lan} gets {number} of {flow:?} out of order"));
            }
            latest.push_back(number);
            latest.drain(..latest.len().saturating_sub(32));
            if !self.wanted.contains_key(&(lan, flow)) {
                self.latest.remove(&(lan, flow));
            }
        }
        let gets =
            |lan, flow| round.delivered.iter().any(|each| (each.lan, each.flow) == (lan, flow));
        for (&(lan, flow), since) in self.wanted.iter().filter(|(_, at)| now >= **at + JOIN) {
            let mistaken_until = self.mistaken_until.get(&(lan, flow.group));
            if now < self.excused_until[lan] || mistaken_until > Some(&now) {
                continue;
            }
            self.required += 1;
            if !gets(lan, flow) {
                return Err(format!("LAN {lan} lacks {flow:?}, wanted for {:?}", now - *since));
            }
        }
        if now < self.sound_since + SETTLING {
            return Ok(());
        }
        for &flow in &round.carried {
            let settled = |lan: &usize| {
                self.changed.get(&(*lan, flow.group)).is_none_or(|&at| now >= at + SETTLING)
            };
            let unwanted = |lan: &usize| settled(lan) && !self.wanted.contains_key(&(*lan, flow));
            for lan in (0..LANS).filter(unwanted) {
                self.forbidden += 1;
                if gets(lan, flow) {
                    return Err(format!("LAN {lan} gets {flow:?}, which it does not want"));
                }
            }
            // A tunnel carries all of a group that is joined any-source, whatever is excluded.
            if addr::is_ssm(flow.group) && (0..LANS).all(|lan| unwanted(&lan)) {
                return Err(format!("the line carries {flow:?}, which nobody wants"));
            }
        }
        Ok(())
    }
}
