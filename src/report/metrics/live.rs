//! The `/metrics` endpoint. It has a thread of its own, off the path that is timed.

use std::collections::BTreeMap;
use std::net::{SocketAddr, TcpListener};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::Result;
use http_body_util::Full;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::sync::Semaphore;

use super::MetricSet;
use crate::model::{Event, Report};
use crate::support::error::bad_input;

/// Clients must not use up the file descriptors that the probes need.
const MOST_CONNECTIONS: usize = 16;
const PATIENCE: Duration = Duration::from_secs(10);

/// What the endpoint shows.
#[derive(Clone, Default)]
pub struct LiveMetrics(Arc<Mutex<State>>);

#[derive(Clone, Default)]
struct State {
    labels: BTreeMap<String, String>,
    is_running: bool,
    budget: Duration,
    statements: u64,
    migrations: u64,
    waited: Duration,
    longest: Duration,
    report: Option<Arc<Report>>,
}

impl LiveMetrics {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn begin(&self, labels: &BTreeMap<String, String>, budget: Duration) {
        *self.state() = State { labels: labels.clone(), is_running: true, budget, ..State::default() };
    }

    pub fn take(&self, event: &Event) {
        let mut state = self.state();
        match event {
            Event::Statement { .. } => state.statements += 1,
            Event::FileEnded { .. } => state.migrations += 1,
            Event::Waiting(waiting) => {
                state.waited = waiting.as_ref().map_or(Duration::ZERO, |waiting| waiting.waited);
                state.longest = state.longest.max(state.waited);
            }
            _ => {}
        }
    }

    pub fn end(&self, report: &Report) {
        let mut state = self.state();
        (state.is_running, state.waited, state.report) = (false, Duration::ZERO, Some(Arc::new(report.clone())));
    }

    fn text(&self) -> Result<String> {
        let state = self.state().clone();
        let mut sheet = MetricSet::new(&state.labels);
        let mut one = |name, help, value| sheet.one(name, help, Some(value));
        one("running", "Whether a run is going on.", f64::from(u8::from(state.is_running)))?;
        one("statements_started", "How many statements this run has sent.", state.statements as f64)?;
        one("migrations_ended", "How many of this run's migrations have ended.", state.migrations as f64)?;
        one("current_block_seconds", "The longest wait that is going on.", state.waited.as_secs_f64())?;
        match &state.report {
            Some(report) => sheet.report(report)?,
            None => {
                one("budget_seconds", "The longest that one query may wait.", state.budget.as_secs_f64())?;
                one("longest_block_seconds", "The longest wait of one query.", state.longest.as_secs_f64())?;
            }
        }
        sheet.text()
    }

    fn answer(&self, path: &str) -> Response<Full<bytes::Bytes>> {
        let (status, body) = match (path == "/metrics").then(|| self.text()) {
            Some(Ok(text)) => (StatusCode::OK, text),
            Some(Err(error)) => (StatusCode::INTERNAL_SERVER_ERROR, format!("{error}\n")),
            None => (StatusCode::NOT_FOUND, "the metrics are at /metrics\n".into()),
        };
        let mut response = Response::new(Full::from(body));
        *response.status_mut() = status;
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(super::CONTENT_TYPE));
        response
    }
}

/// Serves until the program ends.
pub struct Endpoint {
    pub address: SocketAddr,
    pub live_metrics: LiveMetrics,
}

impl Endpoint {
    pub fn listen(address: &str) -> Result<Self> {
        let listener = TcpListener::bind(address).map_err(|error| {
            bad_input!("cannot serve the metrics on {address}: {error}; give a free HOST:PORT, such as 127.0.0.1:9464")
        })?;
        listener.set_nonblocking(true)?;
        let endpoint = Self { address: listener.local_addr()?, live_metrics: LiveMetrics::default() };
        let live_metrics = endpoint.live_metrics.clone();
        std::thread::spawn(move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            if let Err(error) = runtime.and_then(|runtime| runtime.block_on(serve(listener, live_metrics))) {
                tracing::warn!(%error, "the metrics endpoint has stopped");
            }
        });
        Ok(endpoint)
    }
}

async fn serve(listener: TcpListener, live_metrics: LiveMetrics) -> std::io::Result<()> {
    let listener = tokio::net::TcpListener::from_std(listener)?;
    let places = Arc::new(Semaphore::new(MOST_CONNECTIONS));
    loop {
        let place = places.clone().acquire_owned().await;
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let live_metrics = live_metrics.clone();
        tokio::spawn(async move {
            let service = service_fn(|request: hyper::Request<_>| {
                std::future::ready(Ok::<_, std::convert::Infallible>(live_metrics.answer(request.uri().path())))
            });
            let mut http = http1::Builder::new();
            http.keep_alive(false).timer(TokioTimer::new());
            let _ = tokio::time::timeout(PATIENCE, http.serve_connection(TokioIo::new(stream), service)).await;
            drop(place);
        });
    }
}
