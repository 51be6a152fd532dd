//! The second invariant: the origin sends no byte of a package again unless a fault explains it.
//!
//! Before each fault, every package is on both of its owners. So no fault of one node explains a
//! single byte, and only those of the network do.

use std::sync::atomic::Ordering::SeqCst;

use anyhow::{Result, ensure};
use shoal_api::{ByteSize, Location};
use shoal_testnet::eventually;

use super::{
    site::{PACKAGES, package, package_path},
    world::World,
};

/// Reads every package until both of its owners hold it.
pub(super) async fn stock(world: &World) -> Result<()> {
    let running: Vec<_> = world.cluster.nodes().iter().filter(|node| node.is_running()).collect();
    for number in 0..PACKAGES {
        let path = package_path(number);
        let mut turn = number;
        let is_stocked = async || {
            turn += 1;
            running[turn % running.len()].get(&path).expect(package(number)).await?;
            let Location { primary, secondary, holders } = world.cluster.locate(&path).await?;
            Ok(secondary.into_iter().chain([primary]).all(|owner| holders.contains(&owner)))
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
