//! What makes this node slower than it could be, though nothing fails.

use shoal_api::ByteSize;

use super::Admin;

/// Twice the least ceiling of the congestion window, so that two peers can send at full speed.
const LEAST_UDP_BUFFER: ByteSize = ByteSize(2 << 20);

impl Admin {
    pub(super) fn slow_paths(&self) -> Vec<String> {
        let mut found = Vec::new();
        if !self.cache.disks.all().iter().all(|disk| disk.store.reads_without_waiting()) {
            found.push(
                "sendfile is off, because the file system of its data_dir cannot read without \
                 waiting (as tmpfs and overlayfs cannot); use a volume with ext4 or XFS"
                    .to_owned(),
            );
        }
        let membership = &self.cluster.membership;
        let view = membership.view();
        if view.live_peers().next().is_some() {
            found.extend(about_udp_buffer(ByteSize(membership.transport().socket_buffer() as u64)));
        }
        let closed = self.cluster.bulk.iter().flat_map(|bulk| bulk.pool.closed_peers());
        found.extend(closed.filter_map(|(addr, cause)| {
            let name = &view.live_peers().find(|peer| peer.addr == addr)?.profile.name;
            Some(format!("the bulk path to {name} at {addr} is closed, so it uses QUIC: {cause}"))
        }));
        found
    }
}

fn about_udp_buffer(size: ByteSize) -> Option<String> {
    (size < LEAST_UDP_BUFFER).then(|| {
        format!(
            "the kernel limits its UDP buffers to {size}, which slows transfers between nodes; \
             set net.core.rmem_max and net.core.wmem_max to 8388608, and restart it"
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kernels_default_udp_buffer_is_too_small() {
        assert!(about_udp_buffer(ByteSize(212_992)).unwrap().contains("208 KiB"));
        assert_eq!(about_udp_buffer(ByteSize(4 << 20)), None);
    }
}
