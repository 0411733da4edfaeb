//! Sends the spans of sampled messages to an OpenTelemetry collector, by OTLP over HTTP.

use std::sync::OnceLock;
use std::time::Duration;

use opentelemetry::KeyValue;
use opentelemetry::trace::TracerProvider;
use opentelemetry_http::{Bytes, HttpClient, HttpError, Request, Response};
use opentelemetry_otlp::{SpanExporter, WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::trace::SdkTracerProvider;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::{Layer, Registry};

static PROVIDER: OnceLock<SdkTracerProvider> = OnceLock::new();

pub(super) fn layer(endpoint: &str) -> anyhow::Result<Box<dyn Layer<Registry> + Send + Sync>> {
    // ureq brings no cryptography of its own.
    #[allow(deprecated, reason = "ring lacks post-quantum algorithms, but builds with a C compiler alone")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let agent =
        ureq::Agent::config_builder().timeout_global(Some(Duration::from_secs(5))).build().new_agent();
    let url = format!("{}/v1/traces", endpoint.trim_end_matches('/').trim_end_matches("/v1/traces"));
    let exporter =
        SpanExporter::builder().with_http().with_http_client(Client(agent)).with_endpoint(url).build()?;
    let instance = hex::encode(waypost_runtime::Env::default().random::<8>());
    let mut resource = Resource::builder().with_attribute(KeyValue::new("service.instance.id", instance));
    if std::env::var_os("OTEL_SERVICE_NAME").is_none() {
        resource = resource.with_service_name("waypost");
    }
    let provider = SdkTracerProvider::builder().with_batch_exporter(exporter).with_resource(resource.build());
    let tracer = PROVIDER.get_or_init(|| provider.build()).tracer("waypost");
    let layer = tracing_opentelemetry::layer()
        .with_tracer(tracer)
        .with_location(false)
        .with_tracked_inactivity(false);
    Ok(layer.with_filter(filter_fn(|span| span.is_span() && span.target().starts_with("waypost"))).boxed())
}

/// Sends the spans that are still waiting.
pub(super) fn finish() {
    let _ = PROVIDER.get().map(SdkTracerProvider::shutdown);
}

/// It blocks, which suits the exporter's own thread.
#[derive(Debug)]
struct Client(ureq::Agent);

#[async_trait::async_trait]
impl HttpClient for Client {
    async fn send_bytes(&self, request: Request<Bytes>) -> Result<Response<Bytes>, HttpError> {
        let response = self.0.run(request.map(Vec::from));
        let (head, mut body) =
            response.inspect_err(|error| tracing::warn!(%error, "could not export traces"))?.into_parts();
        Ok(Response::from_parts(head, body.read_to_vec()?.into()))
    }
}
