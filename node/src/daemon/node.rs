//! Putting a node together from its layers, bottom first, and starting and stopping their tasks.

use std::{
    fmt::Display,
    net::{SocketAddr, TcpListener, UdpSocket},
};

use anyhow::{Context, Result};
use shoal_membership::{Membership, Transport};
use shoal_storage::{DataDir, Size};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use crate::{
    admin::{Admin, read_issued_links},
    base::{
        clock::{Clock, RENEWAL},
        config::{Config, Flags},
        descriptors::DescriptorBudget,
        disk_threads::DiskThreads,
        lifecycle::Lifecycle,
        state_files::StateFiles,
    },
    cache::{Cache, CacheParts, Disks},
    cluster::{Bulk, Cluster, Identity, advertised_address, own_secret},
    crowd::{Crowds, Placement},
    invalidation::{Invalidator, SavedLedger},
    message::cache_status::CacheName,
    peer_server::{CommandHandler, PeerServer},
    service::{AccessLog, AdmissionControl, ClientLimits, FilteredBodies, Passwords, Service},
    site::{CheckedConfig, LiveSettings},
};

/// The parts of the running node. There is one, and its parts live as long as the process.
#[derive(Clone, Copy)]
pub(super) struct Node {
    pub(super) admin: &'static Admin,
    pub(super) service: &'static Service,
    pub(super) cache: &'static Cache,
    crowds: &'static Crowds,
    placement: &'static Placement,
    invalidator: &'static Invalidator,
    pub(super) cluster: &'static Cluster,
    pub(super) settings: &'static LiveSettings,
    pub(super) files: &'static StateFiles,
    clock: &'static Clock,
    lifecycle: &'static Lifecycle,
}

/// The two sockets on the port of `peer_listen`.
pub(super) struct PeerPorts {
    pub(super) quic: UdpSocket,
    pub(super) bulk: Option<TcpListener>,
}

impl Node {
    /// Opens the data directory, and starts all but the listeners. Blocks.
    pub(super) fn start(
        flags: &Flags,
        mut checked: CheckedConfig,
        ports: PeerPorts,
        http: SocketAddr,
    ) -> Result<Self> {
        let descriptors = DescriptorBudget::claim();
        let bound = ports.quic.local_addr()?;
        let advertised = advertised_address(&checked.config, bound)?;
        let path = checked.config.data_dir.clone().or_else(shoal_api::default_data_dir);
        let dir = DataDir::open(&path.context("there is no home directory; give --data-dir")?)?;
        let files = leak(StateFiles { dir, threads: leak(DiskThreads::new()) });
        let secret = checked.secret.take().map_or_else(|| own_secret(&files.dir), Ok)?;
        let issued = read_issued_links(files)?.into();
        let settings = leak(LiveSettings::from_pointee(checked.with_secret(secret, issued)));
        let initial = settings.load_full();
        let config = &initial.config;

        let Recovered { identity, clock, disks, ledger } = recover(files, config, descriptors)?;
        let lifecycle = leak(Lifecycle::new());

        let bulk = ports.bulk.map(|listener| start_bulk(listener, descriptors)).transpose()?;

        // From here on the peers can see this node.
        let me = identity.member(config, advertised, http);
        let name = CacheName::new(&me.profile.name);
        let options = shoal_membership::Options {
            me,
            seeds: config.seed_addresses(),
            remembered: identity.peers.clone(),
        };
        let transport = Transport::new(ports.quic, advertised, &initial.peer_keys())?;
        let (membership, callers) = Membership::start(transport, options);

        let cluster =
            leak(Cluster::new(identity, membership, bulk, files, settings, clock, lifecycle));
        let invalidator =
            leak(Invalidator::new(ledger, cluster, files, settings, clock, lifecycle));
        let placement = leak(Placement::open(files, settings, clock)?);
        let crowds = leak(Crowds::open(placement, invalidator, cluster, files, settings)?);
        let parts = CacheParts {
            disks,
            crowds,
            placement,
            invalidator,
            cluster,
            settings,
            clock,
            lifecycle,
        };
        let (cache, offers) = Cache::new(parts, config.local_cache_size(), descriptors);
        let cache = leak(cache);
        let admission = AdmissionControl::new(descriptors);
        let access_log = AccessLog::start(&config.log)?;
        let service = leak(Service {
            name,
            admission,
            client_limits: ClientLimits::default(),
            passwords: Passwords::default(),
            filtered: FilteredBodies::new(config.cache.filtered_size),
            access_log,
            cache,
            crowds,
            invalidator,
            cluster,
            settings,
            clock,
            lifecycle,
        });
        let (admin, reload_orders) = Admin::new(service, placement);
        let admin = leak(admin);
        let peer_server = leak(PeerServer {
            name: &service.name,
            cache,
            crowds,
            invalidator,
            cluster,
            settings,
            clock,
            lifecycle,
        });

        // Any doubt must be durable before anything is served.
        cache.notice_repairs();
        invalidator.save_now();

        let node = Self {
            admin,
            service,
            cache,
            crowds,
            placement,
            invalidator,
            cluster,
            settings,
            files,
            clock,
            lifecycle,
        };
        tokio::spawn(peer_server.serve(callers, admin));
        tokio::spawn(cache.send_offers(offers));
        tokio::spawn(cluster.correct_address_while_alone(bound, http));
        tokio::spawn(node.reload_when_ordered(flags.clone(), reload_orders));
        node.spawn_background_tasks();
        Ok(node)
    }

    /// Peers hear first, so that they send nothing new while the requests in flight finish.
    pub(super) async fn stop(self, stopping: &CancellationToken) {
        info!("stopping");
        self.lifecycle.begin_stop();
        stopping.cancel();
        self.cluster.membership.leave().await;
        let tasks = &self.lifecycle.tasks;
        tasks.close();
        let time_limit = self.settings.load().config.http.shutdown_timeout.0;
        let (finished, ()) =
            tokio::join!(timeout(time_limit, tasks.wait()), self.invalidator.flush_all());
        if finished.is_err() {
            warn!(
                left = tasks.len(),
                "http.shutdown_timeout is over; cutting what is still in flight"
            );
        }
        // Again, for the writes that were in flight.
        self.invalidator.flush_all().await;
    }

    /// For when no task runs any more. Blocks.
    pub(super) fn close(self) {
        self.service.access_log.close();
        // On a hung disk this would wait for ever. The next start finds it as it would after a crash.
        if !self.files.threads.is_hung() {
            self.invalidator.close();
        }
        self.cache.disks.close();
    }

    fn spawn_background_tasks(self) {
        let Self { admin, cache, placement, invalidator, cluster, .. } = self;
        tokio::spawn(self.files.threads.run_watchdog());
        tokio::spawn(cluster.follow_membership());
        tokio::spawn(invalidator.watch_for_stalls());
        tokio::spawn(invalidator.save_overdue_catch_ups());
        tokio::spawn(invalidator.deliver());
        tokio::spawn(placement.follow(&cluster.membership));
        tokio::spawn(cache.watch_for_repairs());
        tokio::spawn(cache.watch_overdue_doubt());
        tokio::spawn(cache.sweep());
        tokio::spawn(cache.follow_placement());
        tokio::spawn(cache.write_back());
        tokio::spawn(cache.drain_when_told());
        tokio::spawn(admin.monitor());
        tokio::spawn(admin.share_issued_links(self.files));
        tokio::spawn(self.service.follow_login_files());
        tokio::spawn(self.renew_leases());
        tokio::spawn(async move {
            self.join().await;
            self.crowds.watch().await;
        });
    }

    /// Misses wait for this, so that they do not go to the origin for what a peer has.
    async fn join(self) {
        if self.cluster.meet_peers().await {
            self.invalidator.catch_up().await;
        }
        self.lifecycle.note_joined();
        info!(members = self.cluster.membership.view().live_count(), "ready");
    }

    /// Renews the clock's lease and the journal's reserve. On an idle node this also finds a hung disk.
    async fn renew_leases(self) {
        loop {
            sleep(RENEWAL).await;
            // A disk that refuses this is reported by the store.
            let _ = self
                .files
                .threads
                .save(move || {
                    self.invalidator.keep_reserve();
                    self.clock.renew(&self.files.dir)
                })
                .await;
        }
    }
}

impl CommandHandler for Admin {
    fn execute(
        &'static self,
        json: &[u8],
    ) -> impl Future<Output = Result<Vec<u8>, impl Display + Send>> + Send {
        self.execute_here(json)
    }
}

/// What the last run has left in the data directory.
struct Recovered {
    identity: Identity,
    clock: &'static Clock,
    disks: &'static Disks,
    ledger: SavedLedger,
}

/// Blocks.
fn recover(
    files: &StateFiles,
    config: &Config,
    descriptors: DescriptorBudget,
) -> Result<Recovered> {
    let dir = &files.dir;
    let unwritable = || format!("cannot write to the data directory {}", dir.path().display());
    let (identity, had_identity) = Identity::resume(dir).with_context(unwritable)?;
    let (clock, had_clock) = Clock::resume(dir, had_identity).with_context(unwritable)?;
    let options = shoal_storage::Options {
        disk_size: Size(config.disk_size.0),
        memory_size: Size(config.memory_size.0 - config.local_cache_size().0),
        policy: config.cache.eviction.into(),
    };
    let disks = Disks::open(files, options, descriptors)?;
    disks.set_min_free(config.min_free.map(|size| Size(size.0)));
    disks.set_copy_budget(config.cluster.copy_budget.0);

    let remembered = identity.peers.iter().map(|peer| peer.id);
    let mut ledger = SavedLedger::open(dir, config, &clock, had_identity || had_clock, remembered)?;
    if had_identity != had_clock {
        warn!("the node's identity or its clock was lost; all that it holds will be revalidated");
        ledger.doubt_until(clock.now());
    }
    Ok(Recovered { identity, clock: leak(clock), disks: leak(disks), ledger })
}

fn start_bulk(listener: TcpListener, descriptors: DescriptorBudget) -> Result<&'static Bulk> {
    let bulk = leak(Bulk::new(descriptors.bulk_connections));
    bulk.listen(listener)?;
    tokio::spawn(bulk.pool.close_idle());
    Ok(bulk)
}

/// A part is never dropped, so the others can refer to it without counting references.
fn leak<T>(part: T) -> &'static T {
    Box::leak(Box::new(part))
}
