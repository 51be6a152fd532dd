//! What one node asks of the others on an operator's behalf.

use std::time::Duration;

use futures_util::future::join_all;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use shoal_api::{Bandwidth, PrefetchRequest};
use shoal_membership::{Member, NodeId, Role, View};
use shoal_storage::Key;

use super::{activity, locate, members::conflict, objects, prefetch, status};
use crate::{
    daemon,
    disk_threads::{DiskHung, in_bulk},
    node::Node,
    peer,
    refusal::HttpError,
};

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Command {
    Report,
    Activity,
    Holds(Key),
    List(objects::Filter),
    Verify(Option<Key>),
    Prefetch(PrefetchRequest),
    Drain { force: bool, bandwidth: Option<Bandwidth> },
    DrainProgress,
    Undrain,
    Forget(NodeId),
    Reload,
}

impl Command {
    /// Has one node carry it out, which may be this one.
    pub(super) async fn on<T: DeserializeOwned>(
        &self,
        node: &'static Node,
        id: NodeId,
    ) -> Result<T, String> {
        let time_limit = match self {
            // One object may be as large as the disk.
            Self::Verify(_) | Self::Prefetch(_) => Duration::from_secs(6 * 3600),
            _ => Duration::from_secs(10),
        };
        let json = serde_json::to_vec(self).map_err(|error| error.to_string())?;
        let answer = match id == node.id {
            true => execute(node, &json).await?,
            false => {
                peer::admin(node, id, json, time_limit).await.map_err(|error| match error {
                    peer::Failure::Refused(reason) => reason,
                    other => other.to_string(),
                })?
            }
        };
        serde_json::from_slice(&answer).map_err(|error| error.to_string())
    }

    pub(super) async fn on_member<T: DeserializeOwned>(
        &self,
        node: &'static Node,
        member: &Member,
    ) -> Result<T, HttpError> {
        let name = &member.profile.name;
        if !member.is_up() {
            return Err(conflict(format!("{name} is down; start it, or forget it with `remove`")));
        }
        self.on(node, member.id).await.map_err(|reason| conflict(format!("{name}: {reason}")))
    }

    /// The answer of every member, in the order of their names.
    pub(super) async fn on_all<T: DeserializeOwned>(
        &self,
        node: &'static Node,
        view: &View,
    ) -> Vec<(Member, Result<T, String>)> {
        let members = status::by_name(view).into_iter().cloned();
        join_all(members.map(|member| async move {
            let answer = self.on(node, member.id).await;
            (member, answer)
        }))
        .await
    }
}

pub(crate) async fn execute(node: &'static Node, json: &[u8]) -> Result<Vec<u8>, String> {
    fn answer(value: impl Serialize) -> Result<Vec<u8>, String> {
        serde_json::to_vec(&value).map_err(|error| error.to_string())
    }
    let hung = |hung: DiskHung| hung.to_string();
    let unknown = |_| "it runs a release that does not know this command";
    match serde_json::from_slice(json).map_err(unknown)? {
        Command::Report => answer(status::report(node).await),
        Command::Activity => answer(activity::of_node(node).await),
        Command::Holds(key) => answer(locate::holds(node, key).await),
        Command::List(filter) => {
            answer(in_bulk(move || objects::list_here(node, &filter)).await.map_err(hung)??)
        }
        Command::Verify(after) => {
            answer(in_bulk(move || objects::verify_here(node, after)).await.map_err(hung)??)
        }
        Command::Prefetch(request) => answer(prefetch::prefetch_here(node, &request).await?),
        Command::Drain { force, bandwidth } => {
            node.drain.begin(node, force, bandwidth).await?;
            answer(node.drain.progress(node))
        }
        Command::DrainProgress => answer(node.drain.progress(node)),
        Command::Undrain if node.drain.progress(node).is_none() => answer(()),
        Command::Undrain => answer(node.take_role(Role::Warming).await?),
        Command::Forget(id) => {
            node.membership.forget(id).await;
            answer(())
        }
        Command::Reload => answer(daemon::reload(node).await?),
    }
}
