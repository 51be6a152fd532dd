//! `/proxy.pac`, for clients that use Shoal as a proxy.

use std::net::IpAddr;

use http::{HeaderValue, Response, Uri, header, request::Parts};
use shoal_membership::{Slot, View};
use xxhash_rust::xxh3::xxh3_64;

use super::{Service, client::Client};
use crate::{message::body::Body, site::Settings};

const PATH: &str = "/proxy.pac";

impl Service {
    /// The script, if that is what the request is for and its client may have it.
    pub(super) fn proxy_script(
        &self,
        settings: &Settings,
        client: &Client,
        head: &Parts,
    ) -> Option<Response<Body>> {
        if head.uri != *PATH || head.uri.authority().is_some() || !head.method.is_safe() {
            return None;
        }
        let address = client.address(settings, &head.headers);
        is_private(address).then(|| script(&self.cluster.membership.view(), settings, address))
    }
}

/// The script names the nodes, which is no business of the whole Internet.
fn is_private(client: IpAddr) -> bool {
    match client {
        IpAddr::V4(ip) => ip.is_loopback() || ip.is_private() || ip.is_link_local(),
        IpAddr::V6(ip) => ip.is_loopback() || ip.is_unique_local() || ip.is_unicast_link_local(),
    }
}

/// Each client gets an order of its own, so the load is shared, and so is a failed node's.
fn script(view: &View, settings: &Settings, client: IpAddr) -> Response<Body> {
    let slot = Slot(xxh3_64(client.to_string().as_bytes()));
    let proxies = view.owners(slot).into_iter().filter_map(|member| {
        let url: Uri = member.profile.url.parse().ok()?;
        let (kind, usual_port) =
            if url.scheme_str()? == "https" { ("HTTPS", 443) } else { ("PROXY", 80) };
        Some(format!("{kind} {}:{}", url.host()?, url.port_u16().unwrap_or(usual_port)))
    });
    let proxies = proxies.chain(["DIRECT".to_owned()]).collect::<Vec<_>>().join("; ");
    let hosts = settings.config.sites.values().flat_map(|site| {
        let origins = site
            .origins
            .iter()
            .filter_map(|url| Some(url.parse::<Uri>().ok()?.authority()?.to_string()));
        site.hosts.iter().cloned().chain(origins)
    });
    let hosts: Vec<_> = hosts.map(|host| host.to_ascii_lowercase()).collect();
    let hosts = serde_json::json!(hosts);
    let proxies = serde_json::json!(proxies);

    let mut response = Response::new(Body::from(format!(
        r#"function FindProxyForURL(url, host) {{
  var hosts = {hosts};
  var authority = url.split("/")[2];
  for (var n = 0; n < hosts.length && url.substring(0, 5) == "http:"; n++) {{
    if (shExpMatch(host, hosts[n]) || shExpMatch(authority, hosts[n])) {{
      return {proxies};
    }}
  }}
  return "DIRECT";
}}
"#
    )));
    let headers = response.headers_mut();
    headers.insert(
        header::CONTENT_TYPE,
        HeaderValue::from_static("application/x-ns-proxy-autoconfig"),
    );
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("private, max-age=60"));
    response
}
