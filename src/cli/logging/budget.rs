//! The limit on debug lines. Hosts can send valid messages without end, and each has its line.

use crate::time::{Instant, RateLimit};

/// For each module and scope, so that a flood of messages on one link hides nothing else.
const LINES_PER_SECOND: u32 = 40;

/// A budget for each module and scope that has logged in the last few seconds.
#[derive(Default)]
pub(super) struct Budgets(Vec<Budget>);

struct Budget {
    module: String,
    scope: String,
    rate: RateLimit,
    left_out: u64,
}

impl Budgets {
    /// Forgets the budgets that are whole again. Returns how many lines each scope has lost.
    pub fn take_left_out(&mut self, now: Instant) -> Vec<(String, u64)> {
        let whole = self.0.extract_if(.., |budget| budget.rate.is_full(now));
        whole
            .filter(|budget| budget.left_out > 0)
            .map(|budget| (budget.scope, budget.left_out))
            .collect()
    }

    /// Whether a line may be written now.
    pub fn admit(&mut self, module: &str, scope: &str, now: Instant) -> bool {
        let known =
            self.0.iter().position(|budget| budget.module == module && budget.scope == scope);
        let index = known.unwrap_or_else(|| {
            let (module, scope) = (module.into(), scope.into());
            self.0.push(Budget { module, scope, rate: RateLimit::default(), left_out: 0 });
            self.0.len() - 1
        });
        let budget = &mut self.0[index];
        // After a gap it waits until it is whole again, since scattered lines would explain nothing.
        let is_admitted = budget.left_out == 0 && budget.rate.allow(LINES_PER_SECOND, now);
        budget.left_out += u64::from(!is_admitted);
        is_admitted
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_flood_is_cut_and_counted_and_hides_no_other_lines() {
        let (mut budgets, start) = (Budgets::default(), Instant::now());
        let after = |seconds| start + Duration::from_secs(seconds);
        assert_eq!((0..1000).filter(|_| budgets.admit("messages", "wan", start)).count(), 200);
        assert!(budgets.admit("messages", "lan", start) && budgets.admit("paths", "wan", start));

        assert_eq!(budgets.take_left_out(after(4)), []);
        assert!(!budgets.admit("messages", "wan", after(4)));
        assert_eq!(budgets.take_left_out(after(5)), [("wan".into(), 801)]);
        assert!(budgets.0.is_empty());
        assert!(budgets.admit("messages", "wan", after(5)));
    }
}
