//! Lists that belong to channels, in which that of (S,G) overrides that of (*,G).

use std::net::IpAddr;

use crate::wire::ChannelKey;

/// A list for each of some channels.
#[derive(Debug)]
pub struct ByChannel<T>(Vec<(ChannelKey, Vec<T>)>);

impl<T> Default for ByChannel<T> {
    fn default() -> ByChannel<T> {
        ByChannel(Vec::new())
    }
}

impl<T> ByChannel<T> {
    pub fn get(&self, key: ChannelKey) -> &[T] {
        let find = |key| self.0.binary_search_by_key(&key, |&(key, _)| key);
        let index = find(key).or_else(|_| find(ChannelKey::any_source(key.group)));
        index.map_or(&[], |index| &self.0[index].1)
    }

    pub fn of_group(&self, group: IpAddr) -> &[(ChannelKey, Vec<T>)] {
        let rest = &self.0[self.start_of(group)..];
        &rest[..rest.iter().take_while(|(key, _)| key.group == group).count()]
    }

    /// `lists` are in the order of their keys.
    pub fn replace_group(&mut self, group: IpAddr, lists: Vec<(ChannelKey, Vec<T>)>) {
        let start = self.start_of(group);
        self.0.drain(start..start + self.of_group(group).len());
        for (index, entry) in (start..).zip(lists) {
            self.0.insert(index, entry);
        }
    }

    fn start_of(&self, group: IpAddr) -> usize {
        self.0.partition_point(|(key, _)| key.group < group)
    }
}
