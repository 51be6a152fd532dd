//! What the dashboard shows of a cluster at work, and in trouble.

use std::process::Stdio;

use futures_util::future::try_join_all;
use shoal_testnet::*;

use crate::page::Page;

const FILE: Payload = Payload::new(1, 64 << 10);
/// How requests fail when their node is killed.
const NODE_GONE: &[&str] = &["ERR_CONNECTION", "ERR_EMPTY_RESPONSE", "ERR_SOCKET_NOT_CONNECTED"];

async fn file_server() -> Result<Origin> {
    Origin::start(async |request| Reply::file(&request, FILE).max_age(600)).await
}

#[tokio::test]
#[ignore = "needs Chromium"]
async fn the_figures_are_those_of_the_traffic() -> Result<()> {
    let origin = file_server().await?;
    let cluster = Cluster::before(&origin).flag("--disk-size", "1GiB").start(3).await?;
    let mut page = Page::signed_in(cluster.node(0)).await?;
    page.shows("#figures", "Hit ratio – no requests").await?;
    page.shows("#charts svg", "No traffic").await?;
    page.shows("#hottest", "No stored object").await?;
    page.shows("#purges", "Nothing has been purged").await?;
    page.scene("idle").await?;

    // One request in four is a miss, evenly, since samples differ in length on a busy machine.
    for n in 0..40 {
        let path = if n % 4 == 0 { format!("/{n}") } else { "/0".into() };
        cluster.node(n).get(&path).expect(FILE).await?;
    }
    assert_eq!(origin.fetches(), 10);
    for title in ["Hit ratio", "Origin offload"] {
        // Each sample is a rounded rate, so the ratio is not exact.
        let is_right = async || {
            let figures = page.text("#figures").await?;
            let rest = figures.split_once(title).unwrap_or_default().1;
            let percent: f64 = rest.split('%').next().unwrap_or_default().trim().parse()?;
            Ok((percent - 75.0).abs() < 5.0)
        };
        eventually(&format!("{title} is 75%"), is_right).await?;
    }
    page.shows("#figures", "of 3 GiB").await?;
    page.shows("#hottest tbody tr:first-child", "/0 64 KiB").await?;
    let objects = async || {
        let held = cluster.total("shoal_objects").await?;
        Ok(held >= 10.0 && page.text("#figures").await?.contains(&format!("Objects {held} ")))
    };
    eventually("the objects are counted", objects).await?;

    page.hover("#charts svg").await?;
    page.shows(".readout", "To origin").await?;
    page.eval("document.querySelector('#charts svg').focus()").await?;
    page.press("End").await?;
    page.press("ArrowLeft").await?;
    assert_eq!(page.eval("document.activeElement.ariaValueNow").await?, "-1");
    page.click("#range label:last-child").await?;
    page.shows("#charts svg", "−5 min").await?;
    page.scene("readout").await?;
    page.close(&[]).await
}

#[tokio::test]
#[ignore = "needs Chromium"]
async fn a_flash_crowd_is_shown() -> Result<()> {
    let origin = file_server().await?;
    let cluster = Cluster::before(&origin).set("offload.cluster_rate", 2).start(1).await?;
    let mut page = Page::signed_in(cluster.node(0)).await?;
    page.shows("#verdict", "1 node up").await?;
    for _ in 0..50 {
        cluster.node(0).get("/").await?;
    }
    page.shows("#verdict", "flash crowd").await?;
    page.scene("crowd").await?;
    page.close(&[]).await
}

#[tokio::test]
#[ignore = "needs Chromium"]
async fn a_dead_origin_is_shown_with_its_cause() -> Result<()> {
    let origin = file_server().await?;
    let cluster = Cluster::before(&origin).start(2).await?;
    let node = cluster.node(0);
    let mut page = Page::signed_in(node).await?;
    node.get("/").await?;
    page.shows("#origins", &format!("{} site default healthy 1 0%", origin.url)).await?;

    origin.stop();
    let path = cluster.path_on(node, "/new").await?;
    for _ in 0..20 {
        node.get(&path).await?;
    }
    page.shows("#origins", "breaker open on 1 of 2").await?;
    page.shows("#origins", "Connection refused").await?;
    page.shows("#verdict", "1 of 2 nodes unwell").await?;
    page.scene("origin-down").await?;
    page.close(&[]).await
}

#[tokio::test]
#[ignore = "needs Chromium"]
async fn a_killed_member_is_shown_down_and_behind() -> Result<()> {
    let origin = file_server().await?;
    let cluster = Cluster::before(&origin).start(3).await?;
    let [watched, _, victim] = cluster.first();
    let mut page = Page::signed_in(watched).await?;
    page.shows("#verdict", "3 nodes up").await?;

    victim.kill();
    page.shows("#members tbody tr:last-child", "down no answer").await?;
    page.shows("#verdict", "1 of 3 nodes silent").await?;
    page.shows("#warnings", "node3: it does not answer").await?;
    page.shows("#coverage", "1 silent node").await?;
    watched.purge(&["--all"]).await?;
    page.shows("#members tbody tr:last-child .badge", "no answer 1").await?;
    page.scene("member-down").await?;

    victim.start().await?;
    page.shows("#verdict", "3 nodes up").await?;
    page.close(&[]).await
}

#[tokio::test]
#[ignore = "needs Chromium"]
async fn a_frozen_member_is_shown_down_and_the_news_goes_on() -> Result<()> {
    let origin = file_server().await?;
    let cluster = Cluster::before(&origin).start(2).await?;
    let [watched, victim] = cluster.first();
    let mut page = Page::signed_in(watched).await?;

    victim.freeze()?;
    page.shows("#members tbody tr:last-child", "down no answer").await?;
    watched.purge(&["--all"]).await?;
    page.shows("#purges", "Everything").await?;
    page.shows("#verdict", "1 of 2 nodes silent").await?;

    victim.thaw()?;
    page.shows("#verdict", "2 nodes up").await?;
    page.close(&[]).await
}

#[tokio::test]
#[ignore = "needs Chromium"]
async fn it_says_when_its_node_is_lost_and_recovers_by_itself() -> Result<()> {
    let origin = file_server().await?;
    let cluster = Cluster::before(&origin).start(1).await?;
    let [node] = cluster.first();
    let mut page = Page::signed_in(node).await?;

    node.freeze()?;
    page.shows("#notice", "slow to answer").await?;
    node.kill();
    page.shows("#notice", "cannot be reached").await?;
    page.shows("#verdict", "No contact").await?;
    page.scene("unreachable").await?;

    node.start().await?;
    page.shows("#verdict", "1 node up").await?;
    assert_eq!(page.text("#notice").await?, "");
    page.close(NODE_GONE).await
}

#[tokio::test]
#[ignore = "needs Chromium"]
async fn purges_are_listed_and_markup_stays_text() -> Result<()> {
    const TAG: &str = "<img/src=x>";
    // A request cannot carry `<` in its path, but a purge can.
    const PATH: &str = "/&lt;b&gt;'bold'";
    const NAME: &str = "<b>one</b>";
    let origin = file_server().await?;
    let mut cluster = Cluster::before(&origin).start(0).await?;
    let watched = cluster.prepare();
    watched.name = NAME.into();
    watched.start().await?;
    cluster.grow(1).await?;
    let [watched, other] = cluster.first();
    let mut page = Page::signed_in(watched).await?;
    page.shows("#asked", NAME).await?;

    try_join_all((0..20).map(|_| other.get(PATH).expect(FILE))).await?;
    other.get(PATH).expect(FILE).await?;
    page.shows("#hottest", PATH).await?;

    other.purge(&["--tag", TAG, "--soft"]).await?;
    page.shows("#purges tbody tr:first-child", &format!("{TAG} tag soft")).await?;
    other.purge(&["--prefix", "/<b>bold</b>"]).await?;
    page.shows("#purges tbody tr:first-child", "/<b>bold</b> prefix hard").await?;
    assert_eq!(page.eval("document.querySelectorAll('main img, b').length").await?, 0);
    page.close(&[]).await
}

#[tokio::test]
#[ignore = "needs Chromium"]
async fn a_drain_is_followed_to_its_end() -> Result<()> {
    let origin = file_server().await?;
    let mut cluster = Cluster::before(&origin).start(1).await?;
    try_join_all((0..100).map(|n| cluster.node(0).get(&format!("/{n}")).expect(FILE))).await?;
    cluster.grow(1).await?;
    let heir = cluster.node(1);
    let mut page = Page::signed_in(heir).await?;
    assert_eq!(page.text("#drains").await?, "");

    let drain = |rate| heir.shoalctl(&["drain", "node1", "--bandwidth", rate]);
    let _slowly = drain("200KB/s")?.stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
    page.shows("#members tbody tr:first-child", "draining").await?;
    page.until("document.querySelector('#drains progress').value > 0").await?;
    page.shows("#drains", "to go").await?;
    page.scene("draining").await?;

    assert!(drain("1GB/s")?.output().await?.status.success());
    page.shows("#drains", "node1 safe to stop 100 objects (6.2 MiB) handed over").await?;
    page.shows("#members tbody tr:first-child", "drained").await?;
    page.close(&[]).await
}

#[tokio::test]
#[ignore = "needs Chromium"]
async fn a_hidden_page_asks_nothing() -> Result<()> {
    let origin = file_server().await?;
    let cluster = Cluster::before(&origin).start(1).await?;
    let mut page = Page::signed_in(cluster.node(0)).await?;

    page.set_hidden(true).await?;
    cluster.node(0).purge(&["--all"]).await?;
    page.eval("0").await?;
    let asked = page.requests().len();
    // Only time can show that nothing happens. By the page's own clock, this is three polls.
    page.eval("new Promise(done => setTimeout(done, 3000))").await?;
    assert_eq!(page.requests().len(), asked);

    page.set_hidden(false).await?;
    page.shows("#purges", "Everything").await?;
    page.close(&[]).await
}
