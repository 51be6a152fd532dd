//! What is for one client never reaches another.

use std::{collections::HashSet, sync::Arc};

use futures_util::future::try_join_all;
use shoal_testnet::*;

use crate::Switch;
use tokio::sync::Barrier;

#[tokio::test]
async fn private_responses_are_not_shared_and_do_not_queue() -> Result<()> {
    for (name, value) in [("set-cookie", "session=1"), ("cache-control", "Private")] {
        // All but the first are answered only once they are at the origin together.
        let together = Arc::new(Barrier::new(19));
        let personal = move |seen: Seen, together: Arc<Barrier>| async move {
            if (2..=20).contains(&seen.number) {
                together.wait().await;
            }
            Reply::text(seen.number).max_age(60).header(name, value)
        };
        let origin = Origin::with(&together, personal).await?;
        let cluster = Cluster::before(&origin).start(3).await?;

        let mut answers =
            try_join_all((0..20).map(|n| cluster.node(n).get("/me").into_future())).await?;
        for node in cluster.nodes() {
            answers.push(node.get("/me").await?);
        }
        assert_eq!(answers.iter().map(Got::text).collect::<HashSet<_>>().len(), 23);
        assert!(
            answers.iter().all(|got| got.headers.get_all(name).iter().any(|field| field == value))
        );
    }
    Ok(())
}

#[tokio::test]
async fn each_user_gets_their_own_response_unless_it_is_public() -> Result<()> {
    let origin = Origin::start(async |seen| {
        let reply = Reply::text(seen.header("authorization").unwrap_or("nobody")).max_age(60);
        if seen.path == "/public" { reply.cache_control("public") } else { reply }
    })
    .await?;
    let cluster = Cluster::before(&origin).start(3).await?;

    let users = ["alice", "nobody", "bob", "alice", "nobody"];
    let visits = (0..30).map(async |n| {
        let user = users[n % 5];
        let call = cluster.node(n).get("/me");
        let call = if user == "nobody" { call } else { call.header("authorization", user) };
        call.await.map(|got| assert_eq!(got.text(), user))
    });
    try_join_all(visits).await?;

    cluster.node(0).get("/public").header("authorization", "alice").await?;
    assert!(cluster.node(1).get("/public").header("authorization", "bob").await?.is_hit());
    Ok(())
}

#[tokio::test]
async fn a_page_that_says_nothing_about_caching_is_not_given_to_another_session() -> Result<()> {
    let origin = Origin::start(async |seen| {
        tokio::time::sleep(std::time::Duration::from_millis(20)).await;
        let user = seen.header("cookie").unwrap_or("nobody");
        Reply::text(user)
            .header("etag", format!("W/\"{user}\""))
            .header("last-modified", "Mon, 01 Jan 2001 00:00:00 GMT")
    })
    .await?;
    let cluster = Cluster::before(&origin).start(3).await?;

    let visits = (0..24).map(async |n| {
        let session = format!("session={n}");
        cluster
            .node(n)
            .get("/home")
            .header("cookie", &session)
            .await
            .map(|got| assert_eq!(got.text(), session))
    });
    try_join_all(visits).await.map(drop)
}

#[tokio::test]
async fn a_cookie_can_be_stripped_or_stored() -> Result<()> {
    let origin =
        Origin::start(async |_| Reply::text("page").max_age(60).header("set-cookie", "a=1"))
            .await?;
    for (mode, cookie) in [("strip", ""), ("store", "a=1")] {
        let cluster = Cluster::before(&origin).set("cache.set_cookie", mode).start(1).await?;
        cluster.node(0).get("/").await?;
        let again = cluster.node(0).get("/").await?;
        assert_eq!((again.is_hit(), again.header("set-cookie")), (true, cookie));
    }
    Ok(())
}

#[tokio::test]
async fn nothing_unkeyed_that_a_client_controls_reaches_the_origin() -> Result<()> {
    let origin = crate::plain_origin().await?;
    let cluster = Cluster::before(&origin).start(1).await?;
    let poisons = [
        "host",
        "x-forwarded-host",
        "x_forwarded_host",
        "x-forwarded-for",
        "forwarded",
        "x-original-url",
    ];

    poisons
        .iter()
        .fold(cluster.node(0).get("/"), |call, name| call.header(name, "evil.example"))
        .await?;

    let seen = origin.last();
    assert!(seen.headers.values().all(|value| value != "evil.example"), "{seen:?}");
    assert_eq!(seen.header("x-forwarded-for"), Some("127.0.0.1"));
    Ok(())
}

#[tokio::test]
async fn a_page_made_for_cookies_is_confirmed_at_every_use_whatever_rules_and_requests_say()
-> Result<()> {
    const RULES: [&str; 5] =
        ["stale_while_revalidate", "stale_if_error", "default_ttl", "ttl", "negative_ttl"];
    let is_down = Switch::default();
    let origin = Origin::with(&is_down, async |seen, is_down| {
        let user = seen.header("cookie").unwrap_or("nobody");
        let etag = format!("\"{user}\"");
        match seen.header("if-none-match") {
            _ if is_down.get() == 1 => Reply::text("down").status(503),
            Some(known) if known == etag => Reply::text("").status(304).header("etag", etag),
            _ => Reply::text(user).header("etag", etag),
        }
    })
    .await?;
    let rules = RULES.map(|rule| format!("{{path='/{rule}', {rule}='1h'}}")).join(",");
    let cluster = Cluster::before(&origin).site("rules", format!("[{rules}]")).start(3).await?;

    for (turn, path) in RULES.iter().map(|rule| format!("/{rule}")).enumerate() {
        for (step, directive) in
            ["no-transform", "max-stale", "stale-if-error=600"].into_iter().enumerate()
        {
            let node = cluster.node(turn + step);
            let as_user =
                |user| node.get(&path).header("cookie", user).header("cache-control", directive);
            is_down.set(0);
            assert_eq!(as_user("alice").await?.text(), "alice");
            assert_eq!(as_user("bob").await?.text(), "bob", "{path} {directive}");
            is_down.set(1);
            assert_eq!(as_user("alice").await?.text(), "down", "{path} {directive}");
            assert_eq!(node.get(&path).header("cache-control", directive).await?.text(), "down");
        }
    }
    Ok(())
}

#[tokio::test]
async fn a_date_does_not_confirm_one_clients_page_for_another() -> Result<()> {
    let origin = Origin::start(async |seen| {
        let user = seen.header("cookie").unwrap_or("nobody");
        let reply = match seen.header("if-modified-since") {
            Some(_) => Reply::text("").status(304),
            None => Reply::text(user).header("last-modified", "Sun, 06 Nov 1994 08:49:37 GMT"),
        };
        if seen.path == "/tagged" { reply.header("etag", format!("\"{user}\"")) } else { reply }
    })
    .await?;
    let cluster = Cluster::before(&origin).start(1).await?;
    let node = cluster.node(0);
    for path in ["/dated", "/tagged"] {
        for user in ["alice", "bob"] {
            assert_eq!(node.get(path).header("cookie", user).await?.text(), user);
        }
        node.request("HEAD", path).await?;
        assert_eq!(node.get(path).await?.text(), "nobody");
    }
    Ok(())
}
