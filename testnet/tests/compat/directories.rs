//! Data directories that a release wrote.

use std::{fs, path::PathBuf};

use shoal_testnet::*;

use crate::{
    program_in, released,
    site::{OBJECTS, Site, path},
};

#[tokio::test]
#[ignore = "run by `make test-compat`"]
async fn a_directory_of_format_1_opens_whole() -> Result<()> {
    opens_whole(program_in("RELEASED_FORMAT_1", "shoald")?, "1").await
}

#[tokio::test]
#[ignore = "run by `make test-compat`"]
async fn a_directory_of_format_2_opens_whole() -> Result<()> {
    opens_whole(released("shoald")?, "2").await
}

async fn opens_whole(writer: PathBuf, format: &str) -> Result<()> {
    const PURGED: usize = 5;
    const PARTIAL: usize = OBJECTS - 1;
    let site = Site::start().await?;
    let cluster = Cluster::before(&site.origin).program(writer).start(1).await?;
    let node = cluster.node(0);
    for object in 0..PARTIAL {
        site.read(node, object).await?;
    }
    let part = node.get(&path(PARTIAL)).range("0-99").await?.body;
    site.change(PURGED);
    node.purge(&[&path(PURGED)]).await?;
    node.stop().await?;
    assert_eq!(fs::read_to_string(node.data_dir.join("VERSION"))?.trim(), format);

    node.install(None);
    let fetches = site.origin.fetches();
    // The second time it reads what it has written itself, too.
    for _ in 0..2 {
        node.start().await?;
        for object in 0..PARTIAL {
            site.read(node, object).await?;
        }
        assert_eq!(node.get(&path(PARTIAL)).range("0-99").await?.body, part);
        assert_eq!(site.origin.fetches(), fetches + 1, "only the purged one is fetched");
        node.stop().await?;
    }
    Ok(())
}
