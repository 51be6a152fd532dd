//! What needs the secret, and that the secret stays one.

use shoal_testnet::*;

use crate::plain_origin;

#[tokio::test]
async fn every_documented_admin_route_needs_the_token() -> Result<()> {
    let origin = plain_origin().await?;
    let cluster = Cluster::before(&origin).start(1).await?;
    let node = cluster.node(0);
    let token = cluster.node(0).token()?;
    let spans = include_str!("../../../docs/api.md").split('`');
    let routes: Vec<_> = spans
        .filter_map(|span| span.split_once(" /v1/"))
        .filter(|(method, _)| method.len() <= 4)
        .collect();
    assert_eq!(routes.len(), 17);

    for (method, route) in routes {
        let call = || Call::new(method, &format!("http://{}/v1/{route}", node.at.admin));
        assert_eq!(call().await?.status, 401, "{route}");
        for wrong in
            [format!("Bearer {}", &token[1..]), format!("Bearer {}", "0".repeat(64)), token.clone()]
        {
            assert_eq!(call().header("authorization", wrong).await?.status, 401, "{route}");
        }
        assert!(
            matches!(node.admin(method, &format!("/v1/{route}"))?.await?.status, 200 | 400),
            "{route}"
        );
    }
    assert_eq!(
        node.get("/v1/members").await?.text(),
        "/v1/members",
        "the client port has no such routes"
    );
    Ok(())
}

#[tokio::test]
async fn no_secret_reaches_a_log_a_status_or_a_metric() -> Result<()> {
    let origin = plain_origin().await?;
    let dir = tempfile::tempdir()?;
    let credentials = dir.path().join("credentials");
    let access = dir.path().join("access");
    std::fs::write(&credentials, "Bearer for-the-origin")?;
    let plan = Cluster::before(&origin)
        .set("log.level", "debug")
        .site("credentials_file", credentials.display());
    let cluster = plan.set("log.access_file", access.display()).start(2).await?;
    let node = cluster.node(0);
    let token = cluster.node(0).token()?;

    node.get("/a").header("authorization", "of-a-client").header("cookie", "of-a-client").await?;
    node.request("PURGE", "/a").header("authorization", format!("Bearer {token}")).await?;
    origin.stop();
    let mut told = node.get("/b").await?.text();
    std::fs::write(&credentials, "for-the-origin\nwith a second line")?;
    told += &node.ctl::<()>(&["reload"]).await.unwrap_err().to_string();
    for route in ["/v1/status", "/metrics"] {
        told += &node.admin("GET", route)?.await?.text();
    }
    node.stop().await?;
    told += &[node.log(), cluster.node(1).log(), std::fs::read_to_string(access)?].concat();

    assert!(told.contains("PURGE /a") && told.contains("must be one line"));
    for secret in
        [&std::fs::read_to_string(&node.secret_file)?, &token, "for-the-origin", "of-a-client"]
    {
        assert!(!told.contains(secret), "{secret}");
    }
    Ok(())
}
