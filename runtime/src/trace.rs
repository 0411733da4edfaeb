//! Follows a sampled message from its gateway, through its room, to the store.
//!
//! The three spans may be on two nodes, so each names its parent by OpenTelemetry's ids. Without the
//! `opentelemetry` feature and a subscriber that has its layer, there is only the gateway's span.

use tracing::Span;

use crate::RoomId;
use crate::runtime::Core;

/// A trace id and a span id.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Parent(pub(crate) Box<[u8; 24]>);

/// A span from reading a message until it has taken effect, if one of these `messages` is sampled.
pub(crate) fn sample(core: &Core, room: &RoomId, messages: usize) -> Option<Box<Span>> {
    let is_sampled = core.trace_ratio > 0.0 && fastrand::f64() < core.trace_ratio * messages as f64;
    is_sampled.then(|| {
        let (kind, shard) = (room.kind(), i64::from(room.shard()));
        Box::new(tracing::info_span!(parent: None, "gateway", node = %core.node, kind, shard))
    })
}

impl Parent {
    pub(crate) fn room_span(&self, kind: &str) -> Span {
        self.adopt(tracing::info_span!(parent: None, "room", kind))
    }

    pub(crate) fn store_span(&self, record_bytes: usize) -> Span {
        self.adopt(tracing::info_span!(parent: None, "store", record_bytes = record_bytes as i64))
    }
}

#[cfg(feature = "opentelemetry")]
mod link {
    use opentelemetry::Context;
    use opentelemetry::trace::{SpanContext, SpanId, TraceContextExt, TraceFlags, TraceId};
    use tracing_opentelemetry::OpenTelemetrySpanExt;

    use super::{Parent, Span};

    impl Parent {
        pub(crate) fn of(span: &Span) -> Option<Self> {
            let ids = span.context().span().span_context().clone();
            let bytes = [&ids.trace_id().to_bytes()[..], &ids.span_id().to_bytes()].concat();
            bytes.try_into().ok().filter(|_| ids.is_sampled()).map(Self)
        }

        pub(super) fn adopt(&self, span: Span) -> Span {
            let trace = TraceId::from_bytes(std::array::from_fn(|index| self.0[index]));
            let parent = SpanId::from_bytes(std::array::from_fn(|index| self.0[16 + index]));
            let ids = SpanContext::new(trace, parent, TraceFlags::SAMPLED, true, Default::default());
            // It fails only on a node that exports no traces.
            let _ = span.set_parent(Context::new().with_remote_span_context(ids));
            span
        }
    }
}

#[cfg(not(feature = "opentelemetry"))]
impl Parent {
    pub(crate) fn of(_: &Span) -> Option<Self> {
        None
    }

    fn adopt(&self, span: Span) -> Span {
        span
    }
}
