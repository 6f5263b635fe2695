//! Sends a report's metrics to a Pushgateway.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE};
use http_body_util::{BodyExt, Full, Limited};
use hyper::header::{AUTHORIZATION, CONTENT_TYPE};
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use percent_encoding::percent_decode_str;
use url::Url;

use crate::model::Report;
use crate::support::text::clipped;

const PATIENCE: Duration = Duration::from_secs(20);

#[derive(Clone)]
pub struct Pushgateway {
    /// Without the login, so that it can be shown.
    url: Url,
    login: Option<String>,
}

impl fmt::Debug for Pushgateway {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.url.as_str())
    }
}

impl Pushgateway {
    /// None for an empty text, which is what an unset variable gives. An error never quotes the text, which may hold a
    /// password.
    pub fn at(text: &str) -> Result<Option<Self>, String> {
        if text.trim().is_empty() {
            return Ok(None);
        }
        let wrong = |problem: &str| format!("the Pushgateway's URL {problem}; write it like http://pushgateway:9091");
        let mut url = Url::parse(text.trim()).map_err(|error| wrong(&format!("is not a URL ({error})")))?;
        if !["http", "https"].contains(&url.scheme()) {
            return Err(wrong("does not begin with http:// or https://"));
        } else if url.query().is_some() || url.fragment().is_some() || url.path().contains('@') {
            return Err(wrong("has a `?`, `#` or `@` after its host, and in a password those need percent-encoding"));
        } else if url.path().contains("/metrics/job") || url.path().trim_end_matches('/').ends_with("/metrics") {
            return Err(wrong("has /metrics in it, which the gate adds, with the labels"));
        }
        let login = (!url.username().is_empty() || url.password().is_some()).then(|| {
            let pair = format!("{}:{}", url.username(), url.password().unwrap_or_default());
            format!("Basic {}", STANDARD.encode(percent_decode_str(&pair).collect::<Vec<_>>()))
        });
        url.set_username("").and(url.set_password(None)).map_err(|()| wrong("has no host"))?;
        Ok(Some(Self { url, login }))
    }

    /// Replaces all that the last run with these labels pushed.
    pub async fn push(&self, report: &Report) -> Result<()> {
        let pushed = tokio::time::timeout(PATIENCE, self.put(report)).await;
        pushed
            .unwrap_or_else(|_| Err(anyhow!("it gave no answer in {}s", PATIENCE.as_secs())))
            .with_context(|| format!("cannot push the metrics to {}", self.url))
    }

    async fn put(&self, report: &Report) -> Result<()> {
        let job = report.labels.get("job").map_or("migration_gate", String::as_str);
        let others = report.labels.iter().filter(|(name, _)| *name != "job");
        let group: String = [("job", job)]
            .into_iter()
            .chain(others.map(|(name, value)| (name.as_str(), value.as_str())))
            .map(|(name, value)| format!("/{name}@base64/{}", URL_SAFE.encode(value)))
            .collect();
        let body = super::render(report)?;
        let mut request = hyper::Request::put(format!("{}/metrics{group}", self.url.as_str().trim_end_matches('/')))
            .header(CONTENT_TYPE, super::CONTENT_TYPE);
        if let Some(login) = &self.login {
            request = request.header(AUTHORIZATION, login);
        }

        let connector = hyper_rustls::HttpsConnectorBuilder::new()
            .with_tls_config(self.tls()?)
            .https_or_http()
            .enable_http1()
            .build();
        let client = Client::builder(TokioExecutor::new()).build(connector);
        let response = client.request(request.body(Full::<bytes::Bytes>::from(body))?).await?;
        let status = response.status();
        if !status.is_success() {
            let answer = Limited::new(response.into_body(), 1 << 16).collect().await.unwrap_or_default().to_bytes();
            bail!("it answered {status}: {}", clipped(String::from_utf8_lossy(&answer).trim(), 300));
        }
        Ok(())
    }

    fn tls(&self) -> Result<rustls::ClientConfig> {
        let mut roots = rustls::RootCertStore::empty();
        if self.url.scheme() == "https" {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        }
        #[allow(deprecated, reason = "the other provider needs CMake to build, and the drivers use this one")]
        Ok(rustls::ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()))
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_no_client_auth())
    }
}
