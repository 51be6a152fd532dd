//! One client cannot take the node.

use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use shoal_testnet::*;

use crate::{KIB, http2::Connection, plain_origin};

#[tokio::test]
async fn a_client_has_only_so_many_connections_and_a_proxy_any_number() -> Result<()> {
    let origin = plain_origin().await?;
    let plan = Cluster::before(&origin).set("limits.client_connections", 2);
    let cluster = plan.set("http.trusted_proxies", "127.9.0.1").start(1).await?;
    let url = cluster.node(0).url("/a");
    let mut open = Vec::new();
    for (last, status) in [(1, 200), (1, 200), (1, 429), (2, 200), (9, 200), (9, 200), (9, 200)] {
        let got = open.push_mut(Client::at([127, last, 0, 1])).get(&url).await?;
        assert_eq!(got.status, status);
        assert_eq!(got.text().contains("limits.client_connections"), status == 429);
    }
    open.remove(0);
    let again = async || Ok(Client::at([127, 1, 0, 1]).get(&url).await?.status == 200);
    eventually("a closed connection no longer counts", again).await
}

#[tokio::test]
async fn a_client_over_its_rate_is_refused_and_its_neighbours_are_not() -> Result<()> {
    let origin = plain_origin().await?;
    let plan = Cluster::before(&origin).set("limits.client_rate", 2);
    let cluster = plan.set("http.trusted_proxies", "127.9.0.1").start(1).await?;
    let url = cluster.node(0).url("/a");
    let get = |from, named: &str| {
        Client::at([127, from, 0, 1]).get(&url).header("x-forwarded-for", named)
    };

    // The first names another client each time, and is not believed.
    let direct = (0..40).map(|n| get(1, &format!("10.0.0.{n}")).into_future());
    let proxied = (0..40).map(|_| get(9, "10.1.0.1").into_future());
    for flood in [try_join_all(direct).await?, try_join_all(proxied).await?] {
        let refused = flood.iter().find(|got| got.status == 429).expect("none is refused");
        assert!(refused.text().contains("limits.client_rate"));
        assert_eq!(refused.header("retry-after"), "1");
        assert!(flood.iter().filter(|got| got.status == 200).count() >= 2);
    }
    assert_eq!(get(2, "10.1.0.1").await?.status, 200);
    assert_eq!(get(9, "10.1.0.2").await?.status, 200);
    eventually("it may ask again", async || Ok(get(9, "10.1.0.1").await?.status == 200)).await
}

#[tokio::test]
async fn all_of_a_clients_transfers_share_its_bandwidth() -> Result<()> {
    const FILE: Payload = Payload::new(1, 300 * KIB);
    let origin = Origin::start(async |seen| Reply::file(&seen, FILE).max_age(3600)).await?;
    let cluster = Cluster::before(&origin).set("limits.client_bandwidth", "1MB/s").start(1).await?;
    let node = cluster.node(0);
    node.get("/file").expect(FILE).await?;

    // A slow machine can only make this take longer.
    let began = Instant::now();
    try_join_all((0..4).map(|_| node.get("/file").expect(FILE))).await?;
    assert!(began.elapsed() > Duration::from_secs(1));
    assert_eq!(node.get("/file").range("5-9").await?.body, FILE.bytes(5..10));
    Ok(())
}

#[tokio::test]
async fn over_http2_a_client_has_no_more_requests_waiting_than_it_may_have_connections()
-> Result<()> {
    let gate = Gate::default();
    let origin = Origin::with(&gate, async |_, gate| {
        gate.pass().await;
        Reply::text("late")
    })
    .await?;
    let cluster = Cluster::before(&origin).set("limits.client_connections", 2).start(1).await?;
    let mut connection = Connection::to(cluster.node(0)).await?;
    let mut waiting = Vec::new();
    for path in ["/1", "/2"] {
        let (response, mut upload) = connection.begin("GET", path, &[])?;
        upload.send_data("".into(), true)?;
        waiting.push(response);
    }
    eventually("both wait", async || Ok(origin.fetches() == 2)).await?;
    assert_eq!(connection.ask("GET", "/3", &[], "").await?.status, 429);

    gate.open();
    try_join_all(waiting).await?;
    assert_eq!(connection.ask("GET", "/3", &[], "").await?.status, 200);
    Ok(())
}
