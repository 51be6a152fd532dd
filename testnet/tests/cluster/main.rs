//! Stories about real clusters. One binary, because each takes seconds to link.

mod access;
mod bad_replies;
mod bulk;
mod client_limits;
mod compression;
mod copies;
mod copy_budget;
mod crowds;
mod digests;
mod disks;
mod doubt;
mod egress;
mod failover;
mod fills;
mod front_door;
mod heads;
mod http1;
mod http2;
mod limits;
mod membership;
mod names;
mod origin_client;
mod origin_http2;
mod outages;
mod overload;
mod partitions;
mod privacy;
mod proxy;
mod purges;
mod ranges;
mod registries;
mod reloading;
mod resizing;
mod routing;
mod shared_first;
mod sites;
mod slow_paths;
mod tools;
mod trust;
mod volumes;
mod watching;
mod writes;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

/// An origin whose every path is a small, cacheable object that names itself.
async fn plain_origin() -> shoal_testnet::Result<shoal_testnet::Origin> {
    use shoal_testnet::{Origin, Reply};
    Origin::start(async |seen| Reply::text(seen.path).max_age(3600)).await
}

/// A switch by which a test changes what its origin does.
#[derive(Clone, Default)]
struct Switch(std::sync::Arc<std::sync::atomic::AtomicUsize>);

impl Switch {
    fn set(&self, position: usize) {
        self.0.store(position, std::sync::atomic::Ordering::SeqCst);
    }

    fn get(&self) -> usize {
        self.0.load(std::sync::atomic::Ordering::SeqCst)
    }
}

/// Asks for `/0`, `/1` and so on, 16 at a time, and returns how many were hits.
async fn sweep<'a>(
    objects: usize,
    through: impl Fn(usize) -> &'a shoal_testnet::Node,
) -> shoal_testnet::Result<usize> {
    use futures_util::{StreamExt, TryStreamExt, stream};
    let one = async |n| {
        let got = through(n).get(&format!("/{n}")).await?;
        anyhow::ensure!(got.status == 200 && got.text() == format!("/{n}"), "/{n} gave {got:?}");
        Ok(usize::from(got.is_hit()))
    };
    let hits = stream::iter(0..objects).map(one).buffer_unordered(16);
    hits.try_fold(0, async |sum, hit| Ok(sum + hit)).await
}
