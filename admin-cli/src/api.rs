//! Calling a node's admin API.

use std::{error::Error, path::PathBuf, time::Duration};

use anyhow::{Context, Result, anyhow, bail};
use bytes::Bytes;
use http::{Method, Request, StatusCode, header};
use http_body_util::{BodyExt, Full, Limited};
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::TokioExecutor,
};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Serialize, de::DeserializeOwned};
use shoal_api::{Failure, Secret};

use crate::cli::Cli;

const TIMEOUT: Duration = Duration::from_secs(30);
const MAX_ANSWER: usize = 64 << 20;

pub(crate) struct Api {
    client: Client<HttpConnector, Full<Bytes>>,
    address: String,
    token: String,
    time_limit: Duration,
}

/// From `--secret-file`, or `SHOAL_TOKEN`, or the places where a node on this machine has its secret.
pub(crate) fn token(cli: &Cli) -> Result<String> {
    if let Some(token) = std::env::var("SHOAL_TOKEN").ok().filter(|_| cli.secret_file.is_none()) {
        return Ok(token.trim().to_owned());
    }
    let data_dir =
        std::env::var_os("SHOAL_DATA_DIR").map(PathBuf::from).or_else(shoal_api::default_data_dir);
    let usual =
        data_dir.map(|dir| dir.join("secret")).into_iter().chain(["/etc/shoal/secret".into()]);
    let path = cli.secret_file.clone().or_else(|| usual.into_iter().find(|path| path.exists()));
    let path = path.context(
        "no cluster secret was found; give --secret-file PATH (a node that was started without one \
         keeps it as `secret` in its data directory)",
    )?;
    Ok(Secret::read(&path)?.admin_token())
}

impl Api {
    pub(crate) fn new(cli: &Cli) -> Result<Self> {
        let mut connector = HttpConnector::new();
        connector.set_connect_timeout(Some(Duration::from_secs(5)));
        Ok(Self {
            client: Client::builder(TokioExecutor::new()).build(connector),
            address: cli.admin.trim_start_matches("http://").trim_end_matches('/').to_owned(),
            token: token(cli)?,
            time_limit: TIMEOUT,
        })
    }

    /// For calls that last as long as a download.
    pub(crate) fn with_time_limit(self, time_limit: Duration) -> Self {
        Self { time_limit, ..self }
    }

    /// Parameters without a value are left out.
    pub(crate) async fn get<T: DeserializeOwned>(
        &self,
        path: &str,
        query: &[(&str, Option<&str>)],
    ) -> Result<T> {
        let field = |(name, value): &(&str, Option<&str>)| {
            Some(format!("{name}={}", utf8_percent_encode((*value)?, NON_ALPHANUMERIC)))
        };
        let query: Vec<_> = query.iter().filter_map(field).collect();
        self.call(Method::GET, &format!("{path}?{}", query.join("&")), Vec::new()).await
    }

    pub(crate) async fn post<T: DeserializeOwned>(
        &self,
        path: &str,
        body: &impl Serialize,
    ) -> Result<T> {
        self.call(Method::POST, path, serde_json::to_vec(body)?).await
    }

    async fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: Vec<u8>,
    ) -> Result<T> {
        let address = &self.address;
        let request = Request::builder()
            .method(method)
            .uri(format!("http://{address}{path}"))
            .header(header::AUTHORIZATION, format!("Bearer {}", self.token))
            .header(header::CONTENT_TYPE, "application/json")
            .body(Full::from(body))
            .map_err(|_| anyhow!("{address:?} is not an admin address such as 127.0.0.1:7947"))?;
        let exchange = async {
            let (head, body) = self.client.request(request).await?.into_parts();
            Ok::<_, Box<dyn Error + Send + Sync>>((
                head.status,
                Limited::new(body, MAX_ANSWER).collect().await?,
            ))
        };
        let (status, body) = match tokio::time::timeout(self.time_limit, exchange).await {
            Ok(Ok((status, body))) => (status, body.to_bytes()),
            Ok(Err(error)) => {
                let cause =
                    std::iter::successors(Some(&*error as &dyn Error), |&e| e.source()).last();
                let cause = cause.map(ToString::to_string).unwrap_or_default();
                bail!(
                    "cannot reach {address}: {cause}; is shoald running? Name a node with --admin ADDR"
                )
            }
            Err(_) => {
                bail!("{address} did not answer within {:?}; try another node", self.time_limit)
            }
        };
        let not_shoal =
            || format!("{address} does not answer like Shoal's admin port; check --admin");
        if status.is_success() {
            return serde_json::from_slice(&body).ok().with_context(not_shoal);
        }
        let Failure { error } = serde_json::from_slice(&body).ok().with_context(not_shoal)?;
        if status == StatusCode::UNAUTHORIZED {
            bail!("{address} has another secret; give its cluster's with --secret-file PATH");
        }
        bail!(error)
    }
}
