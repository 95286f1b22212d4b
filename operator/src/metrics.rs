//! The operator's own metrics. No label takes its value from a resource or an error's text.

use std::time::Duration;

use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use crate::resource::Phase;

type Labels = Vec<(&'static str, String)>;

pub struct Metrics {
    registry: Registry,
    passes: Family<Labels, Counter>,
    durations: Histogram,
    writes: Family<Labels, Counter>,
    clusters: Family<Labels, Gauge>,
    pub watch_errors: Counter,
    pub leader: Gauge,
}

impl Default for Metrics {
    fn default() -> Self {
        let mut metrics = Self {
            registry: Registry::with_prefix("tickwell_operator"),
            passes: Family::default(),
            durations: Histogram::new(exponential_buckets(0.005, 3.0, 9)),
            writes: Family::default(),
            clusters: Family::default(),
            watch_errors: Counter::default(),
            leader: Gauge::default(),
        };
        let registry = &mut metrics.registry;
        registry.register("reconciles", "Passes over a resource", metrics.passes.clone());
        registry.register("reconcile_duration_seconds", "The time of a pass", metrics.durations.clone());
        registry.register("writes", "Writes sent to the API server, apart from the Lease", metrics.writes.clone());
        registry.register("clusters", "Resources, by phase", metrics.clusters.clone());
        registry.register("watch_errors", "Watches that failed and were started again", metrics.watch_errors.clone());
        registry.register("leader", "1 while this process leads", metrics.leader.clone());
        metrics
    }
}

impl Metrics {
    pub fn count_pass(&self, result: &'static str, duration: Duration) {
        self.passes.get_or_create(&vec![("result", result.to_owned())]).inc();
        self.durations.observe(duration.as_secs_f64());
    }

    pub fn count_write(&self, kind: String, verb: &'static str) {
        self.writes.get_or_create(&vec![("kind", kind), ("verb", verb.to_owned())]).inc();
    }

    pub fn set_clusters(&self, phase: Phase, count: usize) {
        self.clusters.get_or_create(&vec![("phase", format!("{phase:?}"))]).set(count as i64);
    }

    pub fn text(&self) -> String {
        let mut text = String::new();
        // Writing to a string cannot fail.
        _ = encode(&mut text, &self.registry);
        text
    }
}
