//! A busy cluster, on screens of every kind. `make test-dashboard SCREENSHOT=docs/dashboard.png`
//! lets it run until the charts are full, and saves its picture.

use std::{env, fs, net::Ipv4Addr, time::Duration};

use futures_util::future::try_join_all;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use shoal_testnet::*;
use tokio::time::{MissedTickBehavior, interval};

use crate::page::Page;

const NO_TABLE_IS_CUT_OFF: &str =
    "[...document.querySelectorAll('.scrolls')].every(it => it.scrollWidth <= it.clientWidth)";
const TICKS_A_SECOND: u32 = 10;
/// The shop's most wanted paths, and their sizes. Its products come after them.
const FRONT: [(&str, u64); 6] = [
    ("/", 18_400),
    ("/assets/app.4f9c1e.js", 142_000),
    ("/assets/site.b27a90.css", 31_500),
    ("/api/catalog?page=1", 9_300),
    ("/images/hero-winter.avif", 88_000),
    ("/fonts/sans-latin.woff2", 47_000),
];
/// With the second in which each is made.
const PURGES: [(u32, &[&str]); 6] = [
    (1, &["--prefix", "/collections/autumn/"]),
    (14, &["/api/catalog?page=1", "--soft"]),
    (27, &["--tag", "shelf-3"]),
    (41, &["--prefix", "/products/"]),
    (55, &["--tag", "shelf-7", "--soft"]),
    (66, &["/"]),
];

#[tokio::test]
#[ignore = "needs Chromium"]
async fn a_busy_cluster_suits_every_screen() -> Result<()> {
    let screenshot = env::var_os("SCREENSHOT");
    let origin = Origin::start(async |request| shop(&request)).await?;
    let mut plan = Cluster::before(&origin).flag("--disk-size", "256MiB");
    if screenshot.is_some() {
        plan = plan.at(|n| Addresses::on(Ipv4Addr::new(127, 0, 1, n as u8)));
    }
    let cluster = plan.start(3).await?;
    let mut page = Page::signed_in(cluster.node(0)).await?;

    go_shopping(&cluster, if screenshot.is_some() { 72 } else { 3 }).await?;
    page.shows("#hottest", "/assets/app.4f9c1e.js").await?;
    page.shows("#purges", "/collections/autumn/").await?;
    if let Some(path) = screenshot {
        let picture = page.screenshot().await?;
        assert!(picture.len() < 250_000, "{} bytes are too many for the README", picture.len());
        fs::write(path, picture)?;
    }

    let background = "getComputedStyle(document.body).backgroundColor";
    let light = page.eval(background).await?;
    page.prefer("dark").await?;
    assert_ne!(page.eval(background).await?, light);
    for width in [1280, 768, 360] {
        page.resize(width, 800).await?;
        page.until(&format!("document.documentElement.scrollWidth === {width}")).await?;
        page.until(NO_TABLE_IS_CUT_OFF).await?;
        page.scene(&format!("dark-{width}")).await?;
    }
    page.close(&[]).await
}

fn shop(request: &Seen) -> Reply {
    let product = request.path.strip_prefix("/products/").and_then(|id| id.parse::<u64>().ok());
    let front = FRONT.iter().find(|(path, _)| *path == request.path).map(|(_, size)| *size);
    let id = product.unwrap_or_default();
    let reply =
        Reply::file(request, Payload::new(id, front.unwrap_or(20_000 + id * 7919 % 60_000)));
    let tag = product.map_or("front".into(), |id| format!("shelf-{}", id % 10));
    reply.max_age(600).header("surrogate-key", tag)
}

/// Waves of shoppers, most of whom want the same few things.
async fn go_shopping(cluster: &Cluster, seconds: u32) -> Result<()> {
    let mut random = StdRng::seed_from_u64(1);
    let mut pace = interval(Duration::from_secs(1) / TICKS_A_SECOND);
    pace.set_missed_tick_behavior(MissedTickBehavior::Delay);
    for tick in 0..seconds * TICKS_A_SECOND {
        pace.tick().await;
        if let Some((_, purge)) = PURGES.iter().find(|(at, _)| at * TICKS_A_SECOND == tick) {
            cluster.node(0).purge(purge).await?;
        }
        let shoppers = 26.0 + 6.0 * (f64::from(tick) / 70.0).sin() + random.random_range(-6.0..6.0);
        let requests = (0..shoppers as usize).map(|n| {
            let rank = 600_f64.powf(random.random::<f64>().powf(1.5)) as usize - 1;
            let path = FRONT.get(rank).map_or(format!("/products/{rank}"), |page| page.0.into());
            cluster.node(n).get(&path).into_future()
        });
        assert!(try_join_all(requests).await?.iter().all(|got| got.status == 200));
    }
    Ok(())
}
