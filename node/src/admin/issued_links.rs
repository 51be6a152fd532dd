//! Keeping the signatures of issued links on every node, and on its disk.

use std::{collections::BTreeMap, io, time::Duration};

use futures_util::future::{join, join_all};
use shoal_membership::{Boot, Member, NodeId};
use tokio::time::sleep;

use super::{Admin, command::CommandError};
use crate::{
    base::state_files::StateFiles,
    model::Command,
    site::{IssuedLink, IssuedLinks},
};

const FILE: &str = "links.json";
const RETRY_PAUSE: Duration = Duration::from_secs(5);

/// How many links each run of a peer has been told of.
type Told = BTreeMap<(NodeId, Boot), usize>;

/// Blocks.
pub(crate) fn read_issued_links(files: &StateFiles) -> io::Result<IssuedLinks> {
    let issued = IssuedLinks::default();
    files.read_or_default::<Vec<_>>(FILE)?.into_iter().for_each(|link| issued.add(link));
    Ok(issued)
}

impl Admin {
    /// Never returns.
    pub(crate) async fn share_issued_links(&'static self, files: &'static StateFiles) {
        let issued = self.settings.load().link_keys.issued.clone();
        let mut changes = self.cluster.membership.changes();
        let mut saved = 0;
        let mut told = Told::new();
        loop {
            let links = issued.all();
            let save = async {
                let json = (links.len() > saved).then(|| serde_json::to_vec(&links).ok());
                if let Some(json) = json.flatten()
                    && files.save(FILE, json).await.is_ok()
                {
                    saved = links.len();
                }
            };
            (_, told) = join(save, self.tell_peers(&links, &told)).await;
            let is_behind = saved < links.len() || told.values().any(|&count| count < links.len());
            tokio::select! {
                () = issued.grown() => {}
                Ok(()) = changes.changed() => {}
                () = sleep(RETRY_PAUSE), if is_behind => {}
            }
        }
    }

    async fn tell_peers(&'static self, links: &[IssuedLink], told: &Told) -> Told {
        let command = Command::KeepLinks(links.to_vec());
        let tell = async |peer: &Member| {
            let run = (peer.id, peer.boot);
            let before = told.get(&run).copied().unwrap_or_default();
            if before == links.len() {
                return (run, before);
            }
            match self.run_on(peer.id, &command).await {
                // An earlier release does not know the command.
                Ok(()) | Err(CommandError::OnPeer(_)) => (run, links.len()),
                Err(_) => (run, before),
            }
        };
        let view = self.cluster.membership.view();
        let calls: Vec<_> = view.live_peers().map(&tell).collect();
        join_all(calls).await.into_iter().collect()
    }
}
