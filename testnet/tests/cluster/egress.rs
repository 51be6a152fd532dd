//! Reaching origins through a proxy, which is the system's tinyproxy.

use std::{fs, net::SocketAddr};

use shoal_testnet::*;
use tempfile::TempDir;
use tokio::net::TcpListener;

use crate::{MIB, plain_origin};

const LOGIN: &str = "shoal:hunter2";

struct Tinyproxy {
    addr: SocketAddr,
    _process: Process,
    dir: TempDir,
}

impl Tinyproxy {
    async fn start() -> Result<Self> {
        let addr = Addresses::random().http;
        let dir = TempDir::new()?;
        let config = dir.path().join("tinyproxy.conf");
        let login = LOGIN.replace(':', " ");
        let lines = format!(
            "Listen {}\nPort {}\nLogLevel Connect\nBasicAuth {login}\n",
            addr.ip(),
            addr.port()
        );
        fs::write(&config, lines)?;
        let mut command = tethered(system_program("tinyproxy")?)?;
        let process =
            Process::spawn(command.args(["-d", "-c"]).arg(config), &dir.path().join("log"))?;
        listens(addr).await?;
        Ok(Self { addr, _process: process, dir })
    }

    fn has_seen(&self, request: &str) -> Result<bool> {
        Ok(fs::read_to_string(self.dir.path().join("log"))?.contains(request))
    }
}

async fn secure_origin(certificates: &Certificates, file: Payload) -> Result<Origin> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    Origin::on(listener, Some(certificates), move |seen| async move { Reply::file(&seen, file) })
}

#[tokio::test]
async fn http_is_forwarded_https_is_tunnelled_and_no_origin_sees_the_login() -> Result<()> {
    const FILE: Payload = Payload::new(1, 3 * MIB);
    let proxy = Tinyproxy::start().await?;
    let certificates = Certificates::new("127.0.0.1")?;
    let plain = plain_origin().await?;
    let secure = secure_origin(&certificates, FILE).await?;
    let url = format!("http://{LOGIN}@{}", proxy.addr);
    let config = format!(
        "[sites.plain]\nprefix = '/plain'\norigins = '{}'\nproxy = '{url}'
         [sites.secure]\norigins = '{}'\nproxy = '{url}'\nca_file = {:?}",
        plain.url, secure.url, certificates.ca_file
    );
    let cluster = Cluster::configured(config).start(1).await?;
    let node = cluster.node(0);

    assert_eq!(node.get("/plain/a%20b?c+d").await?.text(), "/a%20b?c+d");
    node.request("PUT", "/plain/upload").body("data").await?;
    node.get("/file").expect(FILE).await?;

    assert_eq!(plain.last().body, "data");
    assert!(proxy.has_seen(&format!("GET {}/a%20b", plain.url))?);
    assert!(proxy.has_seen(&format!("CONNECT {}", secure.addr))?);
    for seen in [plain.seen(), secure.seen()].concat() {
        assert_eq!(seen.header("proxy-authorization"), None);
    }
    Ok(())
}

#[tokio::test]
async fn the_variables_count_only_with_env_and_no_proxy_exempts() -> Result<()> {
    let proxy = Tinyproxy::start().await?;
    let origin = plain_origin().await?;
    let variable = format!("http_proxy=http://{LOGIN}@{}", proxy.addr);
    for (path, setting, no_proxy, is_proxied) in [
        ("/unset", "", "no_proxy=other.test", false),
        ("/env", "env", "no_proxy=other.test", true),
        ("/exempt", "env", "no_proxy=other.test,127.0.0.0/8", false),
    ] {
        let plan = Cluster::before(&origin).site("proxy", format!("'{setting}'"));
        let cluster = plan.through(&["env", &variable, no_proxy]).start(1).await?;
        assert_eq!(cluster.node(0).get(path).await?.text(), path);
        assert_eq!(proxy.has_seen(path)?, is_proxied, "{path}");
    }
    Ok(())
}

#[tokio::test]
async fn a_proxy_that_refuses_or_is_gone_is_named_and_its_password_is_not() -> Result<()> {
    let proxy = Tinyproxy::start().await?;
    let certificates = Certificates::new("127.0.0.1")?;
    let plain = plain_origin().await?;
    let secure = secure_origin(&certificates, Payload::new(1, 1)).await?;
    for (origin, url, cause) in [
        (&plain, format!("http://{}", proxy.addr), "proxy: it answered 407"),
        (&plain, format!("http://shoal:hunter3@{}", proxy.addr), "proxy: it answered 40"),
        (&secure, format!("http://shoal:hunter3@{}", proxy.addr), "to CONNECT"),
        (
            &plain,
            format!("http://{LOGIN}@{}", Addresses::random().http),
            "proxy: Connection refused",
        ),
    ] {
        let cluster = Cluster::before(origin).site("proxy", url).start(1).await?;
        let node = cluster.node(0);
        let got = node.get("/").await?;
        assert!(got.status == 502 && got.text().contains(cause), "{got:?}");

        let status = node.admin("GET", "/v1/status")?.await?.text();
        for text in [status, node.log()] {
            assert!(text.contains(cause) && !text.contains("hunter"), "{text}");
        }
        assert_eq!(origin.fetches(), 0);
    }
    Ok(())
}

#[tokio::test]
async fn an_origin_that_the_proxy_cannot_reach_is_passed_over() -> Result<()> {
    let proxy = Tinyproxy::start().await?;
    let origin = plain_origin().await?;
    let config = format!(
        "[sites.web]\norigins = ['http://{}', '{}']\nproxy = 'http://{LOGIN}@{}'",
        Addresses::random().http,
        origin.url,
        proxy.addr
    );
    let cluster = Cluster::configured(config).start(1).await?;
    assert_eq!(cluster.node(0).get("/a").await?.text(), "/a");
    Ok(())
}
