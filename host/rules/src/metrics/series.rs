//! Lobster's counters, which have a series for every source and so come and go with pods.

use std::collections::HashMap;
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pincer_spec::{Selector, Source};

use super::names::RuleName;

/// Stands for the pod in the series that takes the counts beyond a tenant's cap.
const OVERFLOW: &str = "__overflow__";
/// How long an unused series waits for its last scrape.
const UNSCRAPED_LINGER: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Family {
    /// Matched lines and failed lines.
    Matched,
    /// Delivered bytes and failed attempts, with the sink's type.
    Exported(&'static str),
    /// Lines and bytes read.
    Tailed,
}

/// Two counters with the same labels. They stay for as long as anything holds this.
#[derive(Default)]
pub struct Series([AtomicU64; 2]);

impl Series {
    pub fn add(&self, count: u64) {
        self.0[0].fetch_add(count, Relaxed);
    }

    pub fn add_pair(&self, first: u64, second: u64) {
        self.add(first);
        self.0[1].fetch_add(second, Relaxed);
    }
}

/// Shares its names with the rule and the source.
#[derive(Clone)]
pub struct Key {
    pub family: Family,
    /// `None` for what was read from the source.
    pub rule: Option<Arc<RuleName>>,
    /// `None` for the overflow series.
    source: Option<Arc<Source>>,
}

impl Key {
    /// The namespace, pod, container, type and path.
    pub fn source(&self) -> [&str; 5] {
        self.source
            .as_deref()
            .map_or(["", OVERFLOW, "", "", ""], |source| {
                [
                    &source.namespace,
                    &source.pod,
                    &source.container,
                    source.source_type.as_str(),
                    &source.source_path,
                ]
            })
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        (self.family, &self.rule, self.source()) == (other.family, &other.rule, other.source())
    }
}

impl Eq for Key {}

impl Hash for Key {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        (self.family, &self.rule, self.source()).hash(hasher);
    }
}

#[derive(Default)]
struct Row {
    series: Arc<Series>,
    /// Since when nothing has held the series, and whether its last values have been scraped.
    unused: Option<(Instant, bool)>,
}

#[derive(Default)]
struct Tenant {
    rows: HashMap<Key, Row>,
    /// Whether looking for rows to evict could find any.
    has_unused: bool,
}

pub struct SeriesTable {
    tenants: Mutex<HashMap<Arc<str>, Tenant>>,
    /// Changed only under the lock.
    rows: AtomicUsize,
    rows_per_tenant: usize,
    rows_per_node: usize,
    /// `None` keeps every series.
    linger: Option<Duration>,
    pub overflows: AtomicU64,
}

impl SeriesTable {
    pub fn new(series_per_tenant: usize, series_per_node: usize, linger: Option<Duration>) -> Self {
        Self {
            tenants: Mutex::default(),
            rows: AtomicUsize::new(0),
            rows_per_tenant: series_per_tenant / 2,
            rows_per_node: series_per_node / 2,
            linger,
            overflows: AtomicU64::new(0),
        }
    }

    pub fn of_rule(
        &self,
        family: Family,
        (name, selector): (&Arc<RuleName>, &Selector),
        source: &Arc<Source>,
    ) -> Arc<Series> {
        // So one namespace's many logs cannot use up the series of a rule that reads them all.
        let is_sources = selector.is_cluster_wide() && !source.namespace.is_empty();
        let tenant = if is_sources {
            &source.namespace
        } else {
            &name.namespace
        };
        self.get(tenant, family, Some(name), source)
    }

    pub fn of_source(&self, source: &Arc<Source>) -> Arc<Series> {
        self.get(&source.namespace, Family::Tailed, None, source)
    }

    fn get(
        &self,
        tenant: &str,
        family: Family,
        rule: Option<&Arc<RuleName>>,
        source: &Arc<Source>,
    ) -> Arc<Series> {
        let mut key = Key {
            family,
            rule: rule.cloned(),
            source: Some(source.clone()),
        };
        let mut tenants = self.tenants.lock();
        // A quarter of the node's rows is kept for tenants that have less than an equal part of it.
        let most = match self.rows.load(Relaxed) < self.rows_per_node / 4 * 3 {
            true => self.rows_per_tenant,
            false => (self.rows_per_node / 4 / tenants.len().max(1)).min(self.rows_per_tenant),
        };
        let Tenant { rows, has_unused } = tenants.entry(tenant.into()).or_default();
        let before = rows.len();
        if rows.len() >= most && !rows.contains_key(&key) {
            // Live sources come before those that are only waiting for a last scrape.
            if std::mem::take(has_unused) {
                rows.retain(|_, row| row.unused.is_none());
            }
            if rows.len() >= most {
                key.source = None;
                self.overflows.fetch_add(1, Relaxed);
            }
        }
        let row = rows.entry(key).or_default();
        row.unused = None;
        let series = row.series.clone();
        self.rows
            .fetch_add(rows.len().wrapping_sub(before), Relaxed);
        series
    }

    /// Visits every row, so call it only now and then.
    pub fn expire(&self, now: Instant) {
        let Some(linger) = self.linger else { return };
        let mut tenants = self.tenants.lock();
        tenants.retain(|_, Tenant { rows, has_unused }| {
            rows.retain(|_, row| {
                if Arc::strong_count(&row.series) > 1 {
                    return true;
                }
                *has_unused = true;
                let (since, is_scraped) = *row.unused.get_or_insert((now, false));
                now < since
                    + if is_scraped {
                        linger
                    } else {
                        linger.max(UNSCRAPED_LINGER)
                    }
            });
            rows.shrink_to(rows.len() * 2);
            !rows.is_empty()
        });
        self.rows.store(
            tenants.values().map(|tenant| tenant.rows.len()).sum(),
            Relaxed,
        );
    }

    /// Each row with its tenant. Unused series may go afterwards.
    pub fn scrape(&self, now: Instant) -> Vec<(Arc<str>, Key, [u64; 2])> {
        self.expire(now);
        let mut rows = Vec::with_capacity(self.rows.load(Relaxed));
        for (name, tenant) in self.tenants.lock().iter_mut() {
            for (key, row) in &mut tenant.rows {
                if let Some((_, is_scraped)) = &mut row.unused {
                    *is_scraped = true;
                }
                let counts = row.series.0.each_ref().map(|count| count.load(Relaxed));
                rows.push((name.clone(), key.clone(), counts));
            }
        }
        rows
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LINGER: Duration = Duration::from_secs(30);

    fn pod(name: &str) -> Arc<Source> {
        let (namespace, pod) = name.split_once('/').unwrap_or(("shop", name));
        Arc::new(Source {
            namespace: namespace.into(),
            pod: pod.into(),
            ..Source::default()
        })
    }

    fn scrape(table: &SeriesTable, now: Instant) -> Vec<(String, u64)> {
        let rows = table.scrape(now).into_iter();
        let mut rows: Vec<_> = rows
            .map(|(_, key, counts)| (key.source()[1].to_owned(), counts[0]))
            .collect();
        rows.sort();
        rows
    }

    #[test]
    fn a_series_leaves_only_after_its_last_value_is_scraped() {
        let (table, now) = (SeriesTable::new(10, 100, Some(LINGER)), Instant::now());
        table.of_source(&pod("a")).add(3);
        table.expire(now);
        assert_eq!(scrape(&table, now + LINGER * 2), [("a".into(), 3)]);
        assert_eq!(scrape(&table, now + LINGER * 2), []);
    }

    #[test]
    fn an_unscraped_series_leaves_in_the_end_and_a_held_one_never() {
        let (table, now) = (SeriesTable::new(10, 100, Some(LINGER)), Instant::now());
        let _held = table.of_source(&pod("held"));
        table.of_source(&pod("gone"));
        table.expire(now);
        assert_eq!(scrape(&table, now + LINGER * 100), [("held".into(), 0)]);
    }

    #[test]
    fn a_tenant_that_fills_the_node_leaves_room_for_another() {
        let table = SeriesTable::new(1000, 32, Some(LINGER));
        let _held: Vec<_> = (0..100)
            .map(|n| table.of_source(&pod(&format!("big/{n}"))))
            .collect();
        table.of_source(&pod("small/last")).add(1);
        let rows = scrape(&table, Instant::now());
        assert!(
            rows.contains(&("last".into(), 1)) && rows.len() == 12 + 2,
            "{rows:?}"
        );
    }

    #[test]
    fn counts_beyond_the_cap_are_pooled_and_not_lost() {
        let table = SeriesTable::new(4, 100, Some(LINGER));
        let held = ["a", "b", "c", "d"].map(|name| table.of_source(&pod(name)));
        held.iter().for_each(|series| series.add(1));
        assert_eq!(
            scrape(&table, Instant::now()),
            [(OVERFLOW.into(), 2), ("a".into(), 1), ("b".into(), 1)]
        );
    }
}
