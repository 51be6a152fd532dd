//! The second invariant: the origin sends no byte of a package again unless a fault explains it.
//!
//! Before each fault, every package is on both of its owners. So no fault of one node explains a
//! single byte, and only those of the network do.

use std::{sync::atomic::Ordering::SeqCst, time::Duration};

use anyhow::{Context, Result, ensure};
use shoal_api::{ByteSize, Location};
use shoal_testnet::eventually;
use tokio::time::timeout;

use super::{
    site::{PACKAGES, package, package_path},
    world::World,
};

/// Less than the whole wait, so that a failure tells a read that hangs from a copy that is not made.
const READ_TIMEOUT: Duration = Duration::from_secs(30);

/// Reads every package until both of its owners hold it.
pub(super) async fn stock(world: &World) -> Result<()> {
    let running: Vec<_> = world.cluster.nodes().iter().filter(|node| node.is_running()).collect();
    for number in 0..PACKAGES {
        let path = package_path(number);
        let mut turn = number;
        let is_stocked = async || {
            turn += 1;
            let entry = running[turn % running.len()];
            let read = timeout(READ_TIMEOUT, entry.get(&path).expect(package(number))).await;
            let got = read.with_context(|| format!("a read through {} hangs", entry.name))??;
            let Location { primary, secondary, holders } = world.cluster.locate(&path).await?;
            let owners: Vec<_> = [primary].into_iter().chain(secondary).collect();
            ensure!(
                owners.iter().all(|owner| holders.contains(owner)),
                "its owners are {owners:?}, its holders {holders:?}, and {} says `{}`",
                entry.name,
                got.header("cache-status")
            );
            Ok(true)
        };
        eventually(&format!("both owners hold {path}"), is_stocked).await?;
    }
    Ok(())
}

/// Fails if the origin has sent more than `rounds` times all packages since this was last called.
pub(super) async fn audit(world: &World, rounds: u64) -> Result<()> {
    stock(world).await?;
    let sent = world.site.package_bytes.swap(0, SeqCst);
    let explained = rounds * (0..PACKAGES).map(|number| package(number).length).sum::<u64>();
    world.tally.borrow_mut().package_bytes += sent;
    ensure!(
        sent <= explained,
        "the origin sent {} of packages, of which the fault explains {}",
        ByteSize(sent),
        ByteSize(explained)
    );
    Ok(())
}
