//! Which of a channel's UDP flows is its stream, when repair packets or strays come beside it.

/// How far ahead a flow must get to take over: more than a burst of SMPTE 2022-1 repair packets.
pub(crate) const TAKEOVER_LEAD: u8 = 32;
/// How many of a challenger's packets one packet of the main flow outweighs. So flows of much the
/// same rate never trade places.
pub(crate) const MAIN_WEIGHT: u8 = 2;

/// Holds the first flow that it sees, until another one has had clearly more packets.
#[derive(Clone, Copy, Debug)]
pub struct MainFlow<F> {
    main: Option<F>,
    challenger: Option<F>,
    lead: u8,
}

/// What a packet turns out to belong to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Share {
    Main,
    /// With this packet, its flow has taken the place of another.
    NewMain,
    Other,
}

impl<F> Default for MainFlow<F> {
    fn default() -> MainFlow<F> {
        MainFlow { main: None, challenger: None, lead: 0 }
    }
}

impl<F: Copy + PartialEq> MainFlow<F> {
    /// Goes on from a choice that was made elsewhere.
    pub fn of(flow: F) -> MainFlow<F> {
        MainFlow { main: Some(flow), ..MainFlow::default() }
    }

    pub fn get(&self) -> Option<F> {
        self.main
    }

    /// Counts one packet. Only for a packet outside the main flow does it ask `is_aside`, which
    /// rules out one that cannot be a stream's.
    pub fn count(&mut self, flow: F, is_aside: impl FnOnce() -> bool) -> Share {
        if self.main == Some(flow) {
            self.lead = self.lead.saturating_sub(MAIN_WEIGHT);
            return Share::Main;
        }
        if is_aside() {
            return Share::Other;
        }
        if self.lead == 0 || self.challenger == Some(flow) {
            (self.challenger, self.lead) = (Some(flow), self.lead + 1);
        } else {
            self.lead -= 1;
        }
        let share = match self.main {
            None => Share::Main,
            Some(_) if self.lead == TAKEOVER_LEAD => Share::NewMain,
            Some(_) => return Share::Other,
        };
        *self = MainFlow::of(flow);
        share
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The main flows in turn, over 200 rounds of `pattern` that follow one packet of `first`.
    fn mains(first: u16, pattern: &[u16]) -> Vec<u16> {
        let (mut flow, mut mains) = (MainFlow::of(first), vec![first]);
        for port in pattern.repeat(200) {
            if flow.count(port, || false) == Share::NewMain {
                mains.push(port);
            }
        }
        mains
    }

    #[test]
    fn the_stream_outweighs_the_densest_repair_packets() {
        for first in [2, 4] {
            assert_eq!(mains(first, &[0, 0, 2, 0, 0, 4]), [first, 0]);
        }
        assert_eq!(mains(0, &[vec![2; 20], vec![0; 80]].concat()), [0]);
    }

    #[test]
    fn a_stream_that_moves_is_followed() {
        assert_eq!(mains(0, &[10, 10, 12, 10, 10, 14]), [0, 10]);
    }

    #[test]
    fn equals_do_not_trade_places() {
        assert_eq!(mains(1, &[1, 2, 2]), [1]);
        assert_eq!(mains(1, &[1, 2, 3, 4, 5, 6, 7, 8]), [1]);
    }

    #[test]
    fn what_is_aside_is_never_the_stream() {
        let mut flow = MainFlow::default();
        assert!((0..1000).all(|_| flow.count(1, || true) == Share::Other));
        assert_eq!((flow.count(0, || false), flow.get()), (Share::Main, Some(0)));
    }
}
