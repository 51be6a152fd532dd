//! `/proxy.pac`, for clients that use Shoal as a proxy.

use std::net::IpAddr;

use http::{HeaderValue, Response, Uri, header};
use shoal_membership::Slot;
use xxhash_rust::xxh3::xxh3_64;

use crate::{body::Body, node::Node};

pub(super) const PATH: &str = "/proxy.pac";

/// It names the nodes, which is no business of the whole Internet.
pub(super) fn is_for(client: IpAddr) -> bool {
    match client {
        IpAddr::V4(ip) => ip.is_loopback() || ip.is_private() || ip.is_link_local(),
        IpAddr::V6(ip) => ip.is_loopback() || ip.is_unique_local() || ip.is_unicast_link_local(),
    }
}

/// Each client gets an order of its own, so the load is shared, and so is a failed node's.
pub(super) fn script(node: &Node, client: IpAddr) -> Response<Body> {
    let (view, settings) = (node.membership.view(), node.settings.load());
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
    let (hosts, proxies) = (serde_json::json!(hosts), serde_json::json!(proxies));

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
