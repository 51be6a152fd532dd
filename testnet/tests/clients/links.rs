//! Links to other hosts: they lead through Shoal, and open no way to anywhere else.

use anyhow::Context;
use shoal_api::Secret;
use shoal_testnet::*;

#[tokio::test]
async fn a_link_from_one_node_works_on_another_and_a_forged_one_on_none() -> Result<()> {
    let linked = file_host().await?;
    let unlinked = file_host().await?;
    let index = pages_that_link_to(format!("{}/a.whl", linked.url)).await?;
    let cluster = Cluster::before(&index).flag("--preset", "pypi").start(3).await?;
    let [first, second, third] = cluster.first();

    let link = link_on(first, "/simple/a/").await?;
    let path = link.strip_prefix(&first.url("")).context("the link leads past Shoal")?;
    assert_eq!(second.get(path).await?.text(), "/a.whl");

    let mac = path.split('/').nth(2).context("the link has no MAC")?;
    for forged in [
        path.replace(&linked.addr.to_string(), &unlinked.addr.to_string()),
        path.replace("/http/", "/https/"),
        path.replace(mac, &"0".repeat(32)),
        path.replace(&format!("{mac}/"), ""),
    ] {
        assert_eq!(third.get(&forged).await?.status, 403, "{forged}");
    }
    assert_eq!(third.request("PUT", path).await?.status, 405);
    assert_eq!((linked.fetches(), unlinked.connections()), (1, 0));
    Ok(())
}

#[tokio::test]
async fn links_that_a_package_author_wrote_are_not_signed() -> Result<()> {
    let elsewhere = file_host().await?;
    let index = pages_that_link_to(elsewhere.url.clone()).await?;
    let cluster = Cluster::before(&index).flag("--preset", "pypi").start(1).await?;
    for page in ["/project/a/", "/project/simple/1.0/", "/user/a/", "/pypi/a/json"] {
        assert_eq!(link_on(cluster.node(0), page).await?, elsewhere.url, "{page}");
    }
    Ok(())
}

#[tokio::test]
async fn a_link_to_a_path_outside_the_origins_own_leads_through_shoal() -> Result<()> {
    let index = pages_that_link_to("/files/a.whl".to_owned()).await?;
    let plan = Cluster::plan().flag("--origin", format!("{}/simple", index.url));
    let cluster = plan.flag("--preset", "pypi").start(1).await?;

    let link = link_on(cluster.node(0), "/a/").await?;
    assert!(link.starts_with(&cluster.node(0).url("/_shoal/")), "{link}");
    Call::new("GET", &link).await?;
    assert_eq!(index.last().path, "/files/a.whl");
    Ok(())
}

#[tokio::test]
async fn a_link_outlives_its_secret_on_every_node_and_on_a_new_one() -> Result<()> {
    let linked = file_host().await?;
    let index = pages_that_link_to(format!("{}/a.whl", linked.url)).await?;
    let mut cluster = Cluster::before(&index).flag("--preset", "pypi").start(2).await?;
    let link = link_on(cluster.node(0), "/simple/a/").await?;
    let path = link.replace(&cluster.node(0).url(""), "");
    let is_saved = async || Ok(cluster.node(1).data_dir.join("links.json").exists());
    eventually("the other node has saved it", is_saved).await?;

    for node in cluster.nodes() {
        node.stop().await?;
    }
    std::fs::write(&cluster.node(0).secret_file, Secret::generate().expose())?;
    cluster.node(1).start().await?;
    cluster.grow(1).await?;
    for node in &cluster.nodes()[1..] {
        eventually("the link works", async || Ok(node.get(&path).await?.text() == "/a.whl"))
            .await?;
        assert_eq!(node.get(&path.replace("/http/", "/https/")).await?.status, 403);
    }
    Ok(())
}

#[tokio::test]
async fn relative_links_are_resolved_where_the_index_really_lies() -> Result<()> {
    let index = Origin::start(async |seen| match seen.path.as_str() {
        "/simple/moved/" => Reply::redirect(302, "/root/pypi/simple/moved/?session=1"),
        path if path.ends_with(".whl") => Reply::text(path),
        _ => Reply::text("<a href=\"../../f/a.whl#sha256=0\">a</a>")
            .header("content-type", "text/html"),
    })
    .await?;
    for (base, page, wheel) in
        [("", "/simple/moved/", "/root/pypi/f/a.whl"), ("/simple", "/a/", "/f/a.whl")]
    {
        let plan = Cluster::plan().flag("--origin", format!("{}{base}", index.url));
        let cluster = plan.flag("--preset", "pypi").site("follow_redirects", "*").start(2).await?;
        for node in cluster.nodes() {
            let link = link_on(node, page).await?;
            assert!(link.starts_with(&node.url("/")) && link.ends_with("#sha256=0"), "{link}");
            assert_eq!(Call::new("GET", &link).await?.text(), wheel);
        }
    }
    Ok(())
}

async fn file_host() -> Result<Origin> {
    Origin::start(async |seen| Reply::text(seen.path)).await
}

async fn pages_that_link_to(url: String) -> Result<Origin> {
    Origin::with(&url, async |_, url| {
        Reply::text(format!("<a href=\"{url}\">a</a>")).header("content-type", "text/html")
    })
    .await
}

async fn link_on(node: &Node, page: &str) -> Result<String> {
    let html = node.get(page).await?.text();
    Ok(html.split('"').nth(1).with_context(|| format!("no link in {html}"))?.to_owned())
}
