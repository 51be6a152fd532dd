//! Clients that ask random nodes for stored objects, and a few that ask for new ones.

use std::{
    cell::{Cell, RefCell},
    net::SocketAddr,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use hdrhistogram::Histogram;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use shoal_testnet::Client;
use tokio::time::{sleep, timeout};

use super::origin::body_of;

const OBJECTS: u64 = 300;
/// One client in so many asks only for what no cache has.
const CLIENTS_PER_EXPLORER: u64 = 20;
/// The mean pause between a response and the client's next request.
const THINKING: Duration = Duration::from_millis(200);
/// As pip's.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(15);

pub(super) struct Clients {
    nodes: Vec<SocketAddr>,
    count: u64,
    http: Client,
    new_objects: Cell<u64>,
}

pub(super) struct Tally {
    /// The microseconds that each request for a stored object took, failed or not.
    pub(super) stored: Histogram<u64>,
    /// The same for those that began after the settling time.
    pub(super) settled: Histogram<u64>,
    pub(super) stored_failed: u64,
    pub(super) new_failed: u64,
}

impl Clients {
    pub(super) fn new(nodes: Vec<SocketAddr>, count: u64) -> Self {
        Self { nodes, count, http: Client::default(), new_objects: Cell::new(0) }
    }

    /// Asks every node for every object.
    pub(super) async fn warm(&self) -> Result<()> {
        for object in 0..OBJECTS {
            for &node in &self.nodes {
                ensure!(self.get(node, &format!("/stored/{object}")).await?, "a cache is not up");
            }
        }
        Ok(())
    }

    /// Requests that are open after `duration` are waited for.
    pub(super) async fn run(&self, duration: Duration, settling: Duration) -> Result<Tally> {
        let start = Instant::now();
        let tally = RefCell::new(Tally {
            stored: Histogram::new(3)?,
            settled: Histogram::new(3)?,
            stored_failed: 0,
            new_failed: 0,
        });
        let visit = |client| self.visit(client, start + settling, start + duration, &tally);
        try_join_all((0..self.count).map(visit)).await?;
        Ok(tally.into_inner())
    }

    async fn visit(
        &self,
        client: u64,
        settled: Instant,
        end: Instant,
        tally: &RefCell<Tally>,
    ) -> Result<()> {
        let mut rng = StdRng::seed_from_u64(client);
        loop {
            sleep(THINKING.mul_f64(rng.random_range(0.0..2.0))).await;
            let node = self.nodes[rng.random_range(0..self.nodes.len())];
            let began = Instant::now();
            if began >= end {
                return Ok(());
            }
            if client.is_multiple_of(CLIENTS_PER_EXPLORER) {
                let object = self.new_objects.replace(self.new_objects.get() + 1);
                let has_failed = !self.get(node, &format!("/new/{object}")).await?;
                tally.borrow_mut().new_failed += u64::from(has_failed);
                continue;
            }

            let path = format!("/stored/{}", rng.random_range(0..OBJECTS));
            let has_failed = !self.get(node, &path).await?;
            let micros = began.elapsed().as_micros() as u64;
            let mut tally = tally.borrow_mut();
            tally.stored_failed += u64::from(has_failed);
            tally.stored.record(micros)?;
            if began >= settled {
                tally.settled.record(micros)?;
            }
        }
    }

    /// False if the request fails. A wrong body ends the benchmark.
    async fn get(&self, node: SocketAddr, path: &str) -> Result<bool> {
        match timeout(CLIENT_TIMEOUT, self.http.get(&format!("http://{node}{path}"))).await {
            Ok(Ok(got)) if got.status == 200 => {
                ensure!(got.body == body_of(path), "{path} had a wrong body");
                Ok(true)
            }
            _ => Ok(false),
        }
    }
}
