//! The status of the cluster, made from what each node says about itself.

use shoal_api::{NodeStatus, Status};
use shoal_policy::invalidation::VersionVector;

use super::{Admin, members::describe_member};
use crate::model::{Command, SelfReport};

impl Admin {
    pub(super) async fn status(&'static self) -> Status {
        let view = self.cluster.membership.view();
        let answers = self.run_on_all::<SelfReport>(&view, &Command::Report).await;
        let reports = || answers.iter().filter_map(|(_, answer)| answer.as_ref().ok());
        let mut newest = VersionVector::default();
        reports().for_each(|answer| newest.merge(&answer.vector));
        let agreeing =
            |digest: &String| reports().filter(|other| other.report.sites == *digest).count();
        let usual =
            reports().map(|answer| agreeing(&answer.report.sites)).max().unwrap_or_default();

        let nodes = answers.iter().map(|(member, answer)| {
            let answer = answer.as_ref().ok();
            let report = answer.map(|answer| {
                let mut report = answer.report.clone();
                let agreeing = agreeing(&answer.report.sites);
                if agreeing < usual || 2 * agreeing <= reports().count() {
                    report.warnings.push("its sites differ from those of other nodes".into());
                }
                report
            });
            let lag = answer.map(|answer| answer.vector.behind(&newest));
            NodeStatus {
                member: describe_member(member),
                lag: lag.or_else(|| self.invalidator.lag_of(member.id)),
                report,
            }
        });
        Status { asked: view.me.profile.name.clone(), nodes: nodes.collect() }
    }
}
