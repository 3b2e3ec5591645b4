//! Sets of sources, and the filters made of them (§3.2).

use std::fmt;
use std::net::IpAddr;
use std::ops::Deref;

use crate::wire::display::Sources;

/// A sorted list without repeats: sets here are small, and a tree costs flash and memory.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SourceSet(Vec<IpAddr>);

impl SourceSet {
    pub fn contains(&self, source: IpAddr) -> bool {
        self.0.binary_search(&source).is_ok()
    }

    pub fn insert(&mut self, source: IpAddr) {
        if let Err(index) = self.0.binary_search(&source) {
            self.0.insert(index, source);
        }
    }

    pub fn addresses(&self) -> impl Iterator<Item = IpAddr> + '_ {
        self.0.iter().copied()
    }

    pub fn union(&self, other: &SourceSet) -> SourceSet {
        self.addresses().chain(other.addresses()).collect()
    }

    pub fn intersection(&self, other: &SourceSet) -> SourceSet {
        SourceSet(self.addresses().filter(|&source| other.contains(source)).collect())
    }

    pub fn difference(&self, other: &SourceSet) -> SourceSet {
        SourceSet(self.addresses().filter(|&source| !other.contains(source)).collect())
    }
}

impl Deref for SourceSet {
    type Target = [IpAddr];

    fn deref(&self) -> &[IpAddr] {
        &self.0
    }
}

impl From<Vec<IpAddr>> for SourceSet {
    fn from(mut sources: Vec<IpAddr>) -> SourceSet {
        sources.sort_unstable();
        sources.dedup();
        SourceSet(sources)
    }
}

impl FromIterator<IpAddr> for SourceSet {
    fn from_iter<I: IntoIterator<Item = IpAddr>>(sources: I) -> SourceSet {
        Vec::from_iter(sources).into()
    }
}

/// Which sources of a group are wanted. The default, INCLUDE {}, is no membership.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Filter {
    Include(SourceSet),
    Exclude(SourceSet),
}

impl Default for Filter {
    fn default() -> Filter {
        Filter::Include(SourceSet::default())
    }
}

impl Filter {
    /// One source, or with `None` all of them.
    pub fn only(source: Option<IpAddr>) -> Filter {
        match source {
            Some(source) => Filter::Include(vec![source].into()),
            None => Filter::Exclude(SourceSet::default()),
        }
    }

    pub fn is_empty(&self) -> bool {
        matches!(self, Filter::Include(sources) if sources.is_empty())
    }

    pub fn is_exclude(&self) -> bool {
        matches!(self, Filter::Exclude(_))
    }

    pub fn sources(&self) -> &SourceSet {
        let (Filter::Include(sources) | Filter::Exclude(sources)) = self;
        sources
    }

    pub fn admits(&self, source: IpAddr) -> bool {
        self.sources().contains(source) != self.is_exclude()
    }

    /// The union of them all, in one pass over the included sources.
    pub fn merge<'a>(filters: impl Iterator<Item = &'a Filter> + Clone) -> Filter {
        let includes = filters.clone().filter(|filter| !filter.is_exclude());
        let included = includes.flat_map(|filter| filter.sources().addresses()).collect();
        let excludes = filters.filter(|filter| filter.is_exclude());
        excludes.fold(Filter::Include(included), |merged, filter| merged.union(filter))
    }

    /// Admits what either admits: the merge of §3.2 and RFC 4605 §4.1.
    pub fn union(&self, other: &Filter) -> Filter {
        match (self, other) {
            (Filter::Include(a), Filter::Include(b)) => Filter::Include(a.union(b)),
            (Filter::Exclude(a), Filter::Exclude(b)) => Filter::Exclude(a.intersection(b)),
            (Filter::Exclude(excluded), Filter::Include(included))
            | (Filter::Include(included), Filter::Exclude(excluded)) => {
                Filter::Exclude(excluded.difference(included))
            }
        }
    }
}

/// What a downstream wants of one group.
///
/// A merged [`Filter`] forgets the named sources once anyone joins any-source. Kept apart, they
/// play on where the any-source join is refused, and can take another upstream.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Subscription {
    pub named: SourceSet,
    /// Set if every source is wanted but these.
    pub all_except: Option<SourceSet>,
}

impl fmt::Display for Subscription {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let named = self.named.to_vec();
        match &self.all_except {
            None if named.is_empty() => f.write_str("no source"),
            None => write!(f, "the sources {}", Sources(&named)),
            Some(excluded) => {
                f.write_str("any source")?;
                if !excluded.is_empty() {
                    write!(f, " but {}", Sources(excluded))?;
                }
                if !named.is_empty() {
                    write!(f, ", and by name {}", Sources(&named))?;
                }
                Ok(())
            }
        }
    }
}

impl Subscription {
    pub fn is_empty(&self) -> bool {
        self.named.is_empty() && self.all_except.is_none()
    }

    /// Whether it names this source or, with `None`, wants any.
    pub fn asks_for(&self, source: Option<IpAddr>) -> bool {
        source.map_or(self.all_except.is_some(), |source| self.named.contains(source))
    }

    pub fn admits(&self, source: IpAddr) -> bool {
        self.named.contains(source)
            || self.all_except.as_ref().is_some_and(|set| !set.contains(source))
    }
}
