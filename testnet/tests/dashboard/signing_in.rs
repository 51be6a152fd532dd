//! How the dashboard gets the token, keeps it and gives it up.

use shoal_testnet::*;

use crate::page::Page;

#[tokio::test]
#[ignore = "needs Chromium"]
async fn it_asks_for_the_token_until_it_gets_the_right_one() -> Result<()> {
    let origin = Origin::start(async |_| Reply::text("hello")).await?;
    let cluster = Cluster::before(&origin).start(1).await?;
    let mut page = Page::open(cluster.node(0)).await?;
    page.shows("#sign-in", "Admin token").await?;
    assert_eq!(page.text("#cluster, #refusal, #sign-out").await?, "");

    // The second cannot even be sent in a header.
    for wrong in ["0123abcd", "“0123abcd”"] {
        page.enter(wrong).await?;
        page.shows("#refusal", "not this cluster’s token").await?;
        assert_eq!(page.eval("sessionStorage.length").await?, 0);
    }
    page.scene("wrong-token").await?;

    page.enter(&format!(" {} ", cluster.node(0).token()?)).await?;
    page.shows("#verdict", "1 node up").await?;
    assert_eq!(page.text("#sign-in").await?, "");
    page.close(&["401"]).await
}

#[tokio::test]
#[ignore = "needs Chromium"]
async fn a_link_signs_the_tab_in_until_the_viewer_signs_out() -> Result<()> {
    let origin = Origin::start(async |_| Reply::text("hello")).await?;
    let cluster = Cluster::before(&origin).start(1).await?;
    let mut page = Page::signed_in(cluster.node(0)).await?;
    assert_eq!(page.eval("location.href").await?, page.url);

    page.visit("?again").await?;
    page.shows("#verdict", "1 node up").await?;

    page.click("#sign-out").await?;
    page.shows("#sign-in", "Admin token").await?;
    assert_eq!(page.text("#cluster").await?, "");
    assert_eq!(page.eval("sessionStorage.length + localStorage.length").await?, 0);

    // Only the fragment changes, so the page is not loaded again.
    page.visit(&format!("?again#token={}", cluster.node(0).token()?)).await?;
    page.shows("#verdict", "1 node up").await?;
    assert_eq!(page.eval("location.hash").await?, "");
    page.close(&[]).await
}
