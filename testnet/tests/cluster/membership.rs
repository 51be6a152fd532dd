//! Finding each other, and noticing who has gone.

use std::time::Duration;

use shoal_api::{Member, Secret, State};
use shoal_testnet::*;

use crate::plain_origin;

#[tokio::test]
async fn nodes_notice_a_clean_exit_at_once_and_a_death_soon() -> Result<()> {
    let origin = plain_origin().await?;
    let cluster = Cluster::before(&origin).start(5).await?;
    let [a, b, c] = cluster.first();

    assert!(b.stop().await?.success());
    assert_eq!(a.sees(b).await?, Some(State::Down));

    c.kill();
    let is_down = async || Ok(a.sees(c).await? == Some(State::Down));
    within(Duration::from_secs(10), "the killed node is known down", is_down).await?;

    tokio::try_join!(b.start(), c.start())?;
    cluster.agree().await?;
    assert_eq!(a.ctl::<Vec<Member>>(&["members"]).await?.len(), 5);
    Ok(())
}

#[tokio::test]
async fn a_node_whose_seeds_are_down_serves_alone_and_keeps_trying() -> Result<()> {
    let origin = plain_origin().await?;
    let mut cluster = Cluster::before(&origin).start(0).await?;
    let seed = cluster.prepare().at.peer;
    cluster.prepare().flags.extend(["--seed".into(), format!("{seed},nowhere.invalid:1")]);
    let [late, early] = cluster.first();

    early.start().await?;
    assert_eq!(early.get("/a").await?.text(), "/a");

    late.start().await?;
    cluster.agree().await?;
    assert!(late.get("/a").await?.is_hit());
    Ok(())
}

#[tokio::test]
async fn a_node_with_another_secret_is_kept_out_and_told_why() -> Result<()> {
    let origin = plain_origin().await?;
    let mut cluster = Cluster::before(&origin).start(1).await?;
    let seed = cluster.node(0).at.peer;
    let other_secret = cluster.dir().join("other");
    std::fs::write(&other_secret, Secret::generate().expose())?;
    let stranger = cluster.prepare();
    stranger.flags.extend(["--seed".into(), seed.to_string()]);
    stranger.secret_file = other_secret;
    let [member, stranger] = cluster.first();

    stranger.start().await?;
    let both_say_why = async || {
        Ok([member, stranger].iter().all(|n| n.log().contains("different cluster secret")))
    };
    eventually("both logs name the cause", both_say_why).await?;
    assert_eq!((member.sees(stranger).await?, stranger.sees(member).await?), (None, None));
    Ok(())
}

#[tokio::test]
async fn a_node_whose_name_is_loopback_joins_once_the_other_seeds_resolve() -> Result<()> {
    let network = or_skip!(Network::enter(2).await);
    let files = tempfile::tempdir()?;
    let [hosts, switch] = ["hosts", "nsswitch.conf"].map(|name| files.path().join(name));
    std::fs::write(&hosts, "127.0.1.1 cache1\n")?;
    std::fs::write(&switch, "hosts: files\n")?;
    let script = format!(
        "mount --bind {} /etc/hosts && mount --bind {} /etc/nsswitch.conf && exec \"$@\"",
        hosts.display(),
        switch.display()
    );

    let plan = Cluster::plan().flag("--origin", "http://127.0.0.1:1");
    let mut cluster = network.host(plan).start(0).await?;
    let late = cluster.prepare();
    let reachable = late.at.peer;
    late.wrapper.extend(["unshare", "--mount", "sh", "-c", &script, "sh"].map(String::from));
    late.at.peer.set_ip(std::net::Ipv4Addr::UNSPECIFIED.into());
    late.flags.push(format!("--seed=cache1:{0},cache2:{0}", reachable.port()));
    cluster.prepare();
    let [late, other] = cluster.first();
    late.start().await?;
    other.start().await?;

    std::fs::write(&hosts, format!("127.0.1.1 cache1\n{} cache2\n", other.at.peer.ip()))?;
    eventually("it has joined", async || {
        let members: Vec<shoal_api::Member> = other.api("/v1/members").await?;
        let is_seen = members
            .iter()
            .any(|member| member.peer == reachable && member.state == shoal_api::State::Alive);
        Ok(is_seen && late.sees(other).await? == Some(shoal_api::State::Alive))
    })
    .await
}
