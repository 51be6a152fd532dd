//! What one node asks of the others on an operator's behalf.

use std::time::Duration;

use futures_util::future::join_all;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use shoal_membership::{Member, NodeId, View};
use shoal_storage::Key;

use super::{locate, status};
use crate::{node::Node, peer};

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Command {
    Report,
    Holds(Key),
}

impl Command {
    fn patience(&self) -> Duration {
        match self {
            Self::Report | Self::Holds(_) => Duration::from_secs(5),
        }
    }

    /// Has one node carry it out, which may be this one.
    pub(super) async fn on<T: DeserializeOwned>(
        &self,
        node: &'static Node,
        id: NodeId,
    ) -> Result<T, String> {
        let json = serde_json::to_vec(self).map_err(|error| error.to_string())?;
        let answer = match id == node.id {
            true => obey(node, &json).await?,
            false => {
                peer::admin(node, id, json, self.patience()).await.map_err(|error| match error {
                    peer::Failure::Refused(reason) => reason,
                    other => format!("it cannot be reached: {other}"),
                })?
            }
        };
        serde_json::from_slice(&answer).map_err(|error| error.to_string())
    }

    /// The answer of every member, in the order of their names.
    pub(super) async fn on_all<'a, T: DeserializeOwned>(
        &self,
        node: &'static Node,
        view: &'a View,
    ) -> Vec<(&'a Member, Result<T, String>)> {
        let members = status::by_name(view).into_iter();
        join_all(members.map(|member| async move { (member, self.on(node, member.id).await) }))
            .await
    }
}

pub(crate) async fn obey(node: &'static Node, json: &[u8]) -> Result<Vec<u8>, String> {
    let unknown = |_| "it runs a release that does not know this command";
    let answer = match serde_json::from_slice(json).map_err(unknown)? {
        Command::Report => serde_json::to_vec(&status::report(node).await),
        Command::Holds(key) => serde_json::to_vec(&locate::holds(node, key).await),
    };
    answer.map_err(|error| error.to_string())
}
