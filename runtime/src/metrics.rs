//! Prometheus metrics of one runtime. Label values come from code, never from peers.

use std::collections::{HashMap, VecDeque};
use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use prometheus_client::metrics::family::{Family, MetricConstructor};
use prometheus_client::metrics::{counter, gauge, histogram};
use prometheus_client::registry::{Metric, Registry};
use serde::Serialize;

use crate::events::Events;
use crate::text::printable;
use crate::{Env, NodeEvent};

/// A registry of metrics, all prefixed `waypost_`. Asking twice for one metric gives the same one.
#[derive(Clone)]
pub struct Metrics {
    inner: Arc<Mutex<Inner>>,
    pub(crate) events: Events,
}

impl Metrics {
    /// A counter; `_total` is appended to its name. Keep it rather than looking it up per message.
    pub fn counter(
        &self,
        name: &'static str,
        help: &'static str,
        labels: &[(&'static str, &str)],
    ) -> Counter {
        let Inner { registry, counters, .. } = &mut *self.inner.lock();
        Counter(find(registry, counters, (name, help), labels, Default::default))
    }

    /// A gauge.
    pub fn gauge(&self, name: &'static str, help: &'static str, labels: &[(&'static str, &str)]) -> Gauge {
        let Inner { registry, gauges, .. } = &mut *self.inner.lock();
        Gauge(find(registry, gauges, (name, help), labels, Default::default))
    }

    /// A histogram of durations from 0.1 ms to 13 s; end its name with `_seconds`.
    pub fn timer(&self, name: &'static str, help: &'static str, labels: &[(&'static str, &str)]) -> Timer {
        let Inner { registry, timers, .. } = &mut *self.inner.lock();
        let buckets = || histogram::Histogram::new(histogram::exponential_buckets(0.0001, 2.0, 18));
        Timer(find(registry, timers, (name, help), labels, buckets))
    }

    /// Counts a message or request that was discarded or refused, in `waypost_drops_total`.
    pub fn dropped(&self, protocol: &str, reason: &str) {
        let labels = [("protocol", protocol), ("reason", reason)];
        self.counter("drops", "Messages and clients dropped", &labels).add(1);
    }

    /// Counts a client that was disconnected, and logs who and why.
    pub fn dropped_client(&self, protocol: &str, reason: &str, who: impl Display) {
        self.dropped(protocol, reason);
        let client = printable(&who.to_string()).into_owned();
        let unix_millis = Env::default().unix_millis();
        let mut inner = self.inner.lock();
        // A flood of refusals must not become a flood of log lines.
        let flooding = inner.recent.len() == RECENT_DROPS
            && inner.recent.pop_front().is_some_and(|oldest| unix_millis < oldest.unix_millis + 1000);
        let (protocol, reason) = (protocol.to_owned(), reason.to_owned());
        let entry = DroppedClient { unix_millis, protocol, reason, client };
        inner.recent.push_back(entry.clone());
        drop(inner);
        if !flooding {
            tracing::info!(
                protocol = entry.protocol,
                reason = entry.reason,
                client = entry.client,
                "dropped a client"
            );
        }
        self.events.emit(NodeEvent::Dropped(entry));
    }

    /// The latest dropped clients, oldest first.
    pub fn recent_drops(&self) -> Vec<DroppedClient> {
        self.inner.lock().recent.iter().cloned().collect()
    }

    /// Every metric, in the OpenMetrics text format.
    pub fn render(&self) -> String {
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.inner.lock().registry)
            .expect("writing to a String cannot fail");
        text
    }
}

impl Default for Metrics {
    fn default() -> Self {
        let inner = Inner {
            registry: Registry::with_prefix("waypost"),
            counters: HashMap::new(),
            gauges: HashMap::new(),
            timers: HashMap::new(),
            recent: VecDeque::new(),
        };
        Self { inner: Arc::new(Mutex::new(inner)), events: Events::default() }
    }
}

/// A number that only rises.
#[derive(Clone, Debug)]
pub struct Counter(counter::Counter);

impl Counter {
    /// Adds to the count.
    pub fn add(&self, amount: u64) {
        self.0.inc_by(amount);
    }

    /// The count.
    pub fn get(&self) -> u64 {
        self.0.get()
    }
}

/// A number that rises and falls.
#[derive(Clone, Debug)]
pub struct Gauge(gauge::Gauge);

impl Gauge {
    /// Moves the value by `amount`, which may be negative.
    pub fn add(&self, amount: i64) {
        self.0.inc_by(amount);
    }

    /// Replaces the value.
    pub fn set(&self, value: i64) {
        self.0.set(value);
    }

    /// The value.
    pub fn get(&self) -> i64 {
        self.0.get()
    }
}

/// A histogram of durations.
#[derive(Clone, Debug)]
pub struct Timer(histogram::Histogram);

impl Timer {
    /// Records one duration.
    pub fn observe(&self, duration: Duration) {
        self.0.observe(duration.as_secs_f64());
    }
}

/// A client that the node disconnected.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct DroppedClient {
    /// When, in milliseconds since 1970.
    pub unix_millis: u64,
    /// The protocol that it spoke.
    pub protocol: String,
    /// Why.
    pub reason: String,
    /// Who, usually an address.
    pub client: String,
}

struct Inner {
    registry: Registry,
    counters: Families<counter::Counter>,
    gauges: Families<gauge::Gauge>,
    timers: Families<histogram::Histogram>,
    recent: VecDeque<DroppedClient>,
}

type Labels = Vec<(&'static str, String)>;
type Families<M> = HashMap<&'static str, Family<Labels, M>>;

fn find<M: Clone>(
    registry: &mut Registry,
    families: &mut Families<M>,
    (name, help): (&'static str, &'static str),
    labels: &[(&'static str, &str)],
    create: fn() -> M,
) -> M
where
    Family<Labels, M>: Metric,
    fn() -> M: MetricConstructor<M>,
{
    let family = families.entry(name).or_insert_with(|| {
        let family = Family::new_with_constructor(create);
        registry.register(name, help, family.clone());
        family
    });
    family.get_or_create_owned(&labels.iter().map(|&(label, value)| (label, value.to_owned())).collect())
}

const RECENT_DROPS: usize = 200;
