//! Prometheus metrics. Every label value is a `&'static str`, so no request can add a series.

use std::time::{Duration, Instant};

use prometheus_client::encoding::text;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::metrics::info::Info;
use prometheus_client::registry::Registry;
use tickwell_cluster::cpu_seconds;
use tickwell_model::{Error, ErrorKind, MemoryUse, Result};
use tickwell_script::Load;
use tickwell_script::outside::StreamLoad;
use tickwell_storage::{Engine, StoreStats, TableStats};

type Labels<const N: usize> = [(&'static str, &'static str); N];

const DURATION_BUCKETS_S: [f64; 14] =
    [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 2.5, 10.0, 60.0, 600.0];

pub struct Metrics {
    started: Instant,
    requests: Family<Labels<2>, Counter>,
    errors: Family<Labels<2>, Counter>,
    durations: Family<Labels<2>, Histogram>,
    rows_returned: Family<Labels<1>, Counter>,
    rows_affected: Family<Labels<1>, Counter>,
    stalled_subscribers: Counter,
}

impl Metrics {
    pub(crate) fn new() -> Self {
        Self {
            started: Instant::now(),
            requests: Family::default(),
            errors: Family::default(),
            durations: Family::new_with_constructor(|| Histogram::new(DURATION_BUCKETS_S)),
            rows_returned: Family::default(),
            rows_affected: Family::default(),
            stalled_subscribers: Counter::default(),
        }
    }

    /// Counts a request whose reply has ended. `route` is a pattern or a method's name, never the path that was sent.
    pub fn record_request(
        &self,
        protocol: &'static str,
        route: &'static str,
        took: Duration,
        error: Option<ErrorKind>,
    ) {
        let labels = [("protocol", protocol), ("route", route)];
        self.requests.get_or_create(&labels).inc();
        self.durations.get_or_create(&labels).observe(took.as_secs_f64());
        if let Some(kind) = error {
            self.errors.get_or_create(&[("protocol", protocol), ("kind", kind_label(kind))]).inc();
        }
    }

    pub fn count_stalled_subscriber(&self) {
        self.stalled_subscribers.inc();
    }

    pub(crate) fn rows_returned(&self, protocol: &'static str) -> Counter {
        self.rows_returned.get_or_create_owned(&[("protocol", protocol)])
    }

    pub(crate) fn rows_affected(&self, protocol: &'static str) -> Counter {
        self.rows_affected.get_or_create_owned(&[("protocol", protocol)])
    }

    /// OpenMetrics text. The registry is built for each scrape, so the storage engine need not know of it.
    pub(crate) fn render(&self, storage: &Engine, running_queries: usize, scripts: Load) -> Result<String> {
        let mut registry = Registry::with_prefix("tickwell");
        registry.register("build", "The version of this node", Info::new([("version", env!("CARGO_PKG_VERSION"))]));
        gauge(&mut registry, "uptime_seconds", "Time since the node started", self.started.elapsed().as_secs());
        gauge(&mut registry, "running_queries", "Statements that are running", running_queries as u64);
        gauge(&mut registry, "script_sessions", "Script sessions that are open", scripts.sessions as u64);
        gauge(&mut registry, "running_scripts", "Scripts that are running, jobs apart", scripts.running_scripts as u64);
        gauge(&mut registry, "running_jobs", "Scripts' jobs that are running", scripts.running_jobs as u64);
        gauge(&mut registry, "queued_jobs", "Scripts' jobs that await their turn", scripts.queued_jobs as u64);
        registry.register("requests", "Requests whose reply has ended", self.requests.clone());
        registry.register("errors", "Requests that failed, by the kind of error", self.errors.clone());
        registry.register("request_duration_seconds", "Time to the end of the reply", self.durations.clone());
        registry.register("rows_returned", "Rows in the results of queries", self.rows_returned.clone());
        registry.register("rows_affected", "Rows that requests wrote, changed or deleted", self.rows_affected.clone());
        registry.register("process_cpu_seconds", "Processor time used", ConstCounter::new(cpu_seconds()));
        self.register_streams(registry.sub_registry_with_prefix("stream"), &scripts.streams);
        register_memory(&mut registry, storage);
        register_storage(registry.sub_registry_with_prefix("storage"), storage);
        register_store(registry.sub_registry_with_prefix("store"), storage.store_stats());

        let mut page = String::new();
        text::encode(&mut page, &registry).map_err(|_| Error::internal("the metrics could not be encoded"))?;
        Ok(page)
    }

    fn register_streams(&self, registry: &mut Registry, load: &StreamLoad) {
        gauge(registry, "engines", "Streaming engines", load.engines as u64);
        gauge(registry, "subscriptions", "Subscriptions that scripts made", load.subscriptions);
        gauge(registry, "subscribers", "Subscribers over the network", load.subscribers as u64);
        gauge(registry, "lag_rows", "Rows that wait for those subscriptions' handlers", load.lag_rows);
        registry.register("errors", "Errors that engines and subscriptions recorded", ConstCounter::new(load.errors));
        registry.register("stalled_subscribers", "Subscribers that were cut off", self.stalled_subscribers.clone());
    }
}

fn register_memory(registry: &mut Registry, storage: &Engine) {
    let budget = storage.memory();
    let used = Family::<Labels<1>, Gauge>::default();
    for by in MemoryUse::ALL {
        used.get_or_create(&[("use", by.name())]).set(budget.used(by) as i64);
    }
    registry.register("memory_used_bytes", "Memory counted against the budget", used);
    gauge(registry, "memory_limit_bytes", "The memory budget", budget.limit() as u64);
}

fn register_storage(registry: &mut Registry, storage: &Engine) {
    let stats = storage.stats();
    for (name, help, value) in [
        ("rows_written", "Rows committed", stats.rows_written),
        ("log_commits", "Group commits of the log", stats.log_commits),
        ("log_bytes", "Bytes appended to the log", stats.log_bytes),
        ("flushes", "Memtables written to files", stats.flushes),
        ("compactions", "Merges of files", stats.compactions),
        ("background_errors", "Flushes and compactions that failed", stats.background_errors),
        ("cache_hits", "Reads that the cache answered", stats.cache_hits),
        ("cache_misses", "Reads that went to a file", stats.cache_misses),
    ] {
        registry.register(name, help, ConstCounter::new(value));
    }
    let tables: Vec<TableStats> = storage.tables().iter().map(|table| table.stats()).collect();
    let total = |of: fn(&TableStats) -> u64| tables.iter().map(of).sum();
    gauge(registry, "tables", "Tables in all databases", tables.len() as u64);
    gauge(registry, "files", "Live data files", total(|table| table.files));
    gauge(registry, "file_rows", "Rows in live data files", total(|table| table.file_rows));
    gauge(registry, "file_bytes", "The size of live data files", total(|table| table.file_bytes));
    gauge(registry, "memtable_rows", "Rows that await a flush", total(|table| table.memtable_rows));
    gauge(registry, "memtable_bytes", "The size of rows that await a flush", total(|table| table.memtable_bytes));
}

fn register_store(registry: &mut Registry, stats: StoreStats) {
    let requests = Family::<Labels<1>, Counter>::default();
    for (name, count) in [("get", stats.gets), ("put", stats.puts), ("list", stats.lists), ("delete", stats.deletes)] {
        requests.get_or_create(&[("operation", name)]).inc_by(count);
    }
    registry.register("requests", "Requests to the bucket or folder", requests);
    for (name, help, value) in [
        ("errors", "Requests that failed for good", stats.errors),
        ("read_bytes", "Bytes read from the bucket or folder", stats.bytes_read),
        ("written_bytes", "Bytes written to the bucket or folder", stats.bytes_written),
        ("disk_cache_hits", "Pages of data files that were on the local disk", stats.disk_cache_hits),
        ("disk_cache_misses", "Pages of data files that came from the bucket", stats.disk_cache_misses),
    ] {
        registry.register(name, help, ConstCounter::new(value));
    }
    gauge(registry, "disk_cache_bytes", "What the disk cache holds", stats.disk_cache_bytes);
}

fn gauge(registry: &mut Registry, name: &str, help: &str, value: u64) {
    registry.register(name, help, ConstGauge::new(value as i64));
}

/// How metrics and traces spell a kind of error.
pub fn kind_label(kind: ErrorKind) -> &'static str {
    match kind {
        ErrorKind::Invalid => "invalid",
        ErrorKind::NotFound => "not_found",
        ErrorKind::AlreadyExists => "already_exists",
        ErrorKind::Unsupported => "unsupported",
        ErrorKind::Unauthenticated => "unauthenticated",
        ErrorKind::Forbidden => "forbidden",
        ErrorKind::TooLarge => "too_large",
        ErrorKind::OutOfMemory => "out_of_memory",
        ErrorKind::DiskFull => "disk_full",
        ErrorKind::Cancelled => "cancelled",
        ErrorKind::TimedOut => "timed_out",
        ErrorKind::Unavailable => "unavailable",
        ErrorKind::Corrupt => "corrupt",
        ErrorKind::Io => "io",
        ErrorKind::Internal => "internal",
    }
}
