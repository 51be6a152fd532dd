//! The judge: which version of a page a request is owed, and whether it got that.

use std::time::Duration;

use shoal_policy::invalidation::{LogId, Selector, Seq, VersionVector};

use crate::{
    Flaw,
    node::{NodeId, Run},
    origin::{PAGES, Page, Version, selects},
    world::World,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Promise {
    /// A writer reads its own write at once: through the same node, or with its cookie through any.
    OwnWrite,
    /// A node that has all that the writer's had published when the TTI ended serves nothing older.
    Delivered,
    /// Once the faults end, every node gets every mark and finishes catching up.
    Eventually,
    /// A node that was away honours what all running nodes had saved meanwhile.
    WhileAway,
    /// A node that has lost marks, or could not save them, serves nothing unchecked that it held then.
    Distrust,
    /// A node's doubt costs at most a conditional request for each entry that it holds itself.
    NoWaste,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Breach {
    pub(crate) promise: Promise,
    pub(crate) story: String,
}

/// A write or a purge, and who is bound by it so far.
pub(crate) struct Change {
    through: NodeId,
    /// The versions that it made, or 0 for the pages that it left alone.
    versions: [Version; PAGES.len()],
    /// Its client has had a reply.
    pub(crate) accepted: bool,
    pub(crate) writer: Option<Writer>,
    /// Whoever has read these logs so far has its mark.
    receipt: Option<Vec<(LogId, Seq)>>,
    /// By node, as the next is.
    saved_by: Vec<bool>,
    missed_by: Vec<bool>,
    /// The node that made it has lost its journal since.
    has_outlived_journal: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct Writer {
    pub(crate) client: usize,
    pub(crate) cookie_ends: Duration,
}

/// The oldest version that one promise allows.
#[derive(Clone, Copy)]
pub(crate) struct Debt {
    promise: Promise,
    version: Version,
    event: &'static str,
}

impl Change {
    fn is_within(&self, vector: &VersionVector) -> bool {
        let has = |&(log, seq): &(LogId, Seq)| vector.get(log) >= seq;
        self.receipt.as_ref().is_some_and(|receipt| receipt.iter().all(has))
    }
}

impl World {
    /// Returns the change's index.
    pub(crate) fn change_pages(&mut self, run: Run, selector: &Selector) -> usize {
        let mut versions = [0; PAGES.len()];
        for page in (0..PAGES.len()).filter(|&page| selects(selector, page)) {
            self.origin[page] += 1;
            versions[page] = self.origin[page];
        }
        self.changes.push(Change {
            through: run.node,
            versions,
            accepted: false,
            writer: None,
            receipt: None,
            has_outlived_journal: false,
            saved_by: vec![false; self.nodes.len()],
            missed_by: vec![false; self.nodes.len()],
        });
        self.changes.len() - 1
    }

    /// The change's TTI is over, so its mark must be in the log by now.
    pub(crate) fn witness_publication(&mut self, run: Run, change: usize) {
        self.changes[change].receipt = Some(vec![(run.log, self.process(run).ledger.published())]);
    }

    /// What a crash caught waiting, or published but unsaved, must be published by the next start.
    pub(crate) fn witness_start(&mut self, run: Run) {
        let vector = self.process(run).ledger.vector();
        let heads = self.nodes[run.node].logs.iter().map(|&log| (log, vector.get(log)));
        for change in self.changes.iter_mut().filter(|change| change.through == run.node) {
            if change.accepted && !change.saved_by[run.node] && !change.has_outlived_journal {
                change.receipt = Some(heads.clone().collect());
            }
        }
    }

    /// A node that has lost its journal is bound by marks only once it has them again. What no other
    /// node has saved is lost for good.
    pub(crate) fn witness_loss(&mut self, node: NodeId) {
        for change in &mut self.changes {
            change.saved_by[node] = false;
            if change.through == node {
                change.writer = None;
                change.has_outlived_journal = true;
            }
            // Those who were away may ask only this node.
            change.missed_by.fill(false);
            change.accepted &= change.saved_by.contains(&true) || !change.has_outlived_journal;
        }
    }

    /// What a full disk has refused dies with the process, unless a peer has it.
    pub(crate) fn witness_refused_rows(&mut self, node: NodeId) {
        for change in self
            .changes
            .iter_mut()
            .filter(|change| change.through == node && !change.saved_by[node])
        {
            change.writer = None;
            change.accepted = false;
        }
    }

    /// From here on the node is bound by what it has read, even if its rows were to forget that.
    pub(crate) fn witness_save(&mut self, run: Run) {
        let vector = self.process(run).ledger.vector();
        let running = self.runs();
        let overlooks_pending = self.has(Flaw::PendingNodesAreOverlooked);
        for change in &mut self.changes {
            if change.saved_by[run.node] || !change.is_within(&vector) {
                continue;
            }
            change.saved_by[run.node] = true;
            if overlooks_pending || running.iter().all(|run| change.saved_by[run.node]) {
                for (missed, node) in change.missed_by.iter_mut().zip(&self.nodes) {
                    *missed |= node.process.is_none();
                }
            }
        }
    }

    /// What a request that arrives now is owed. One from a peer has no `client`.
    pub(crate) fn debts(&mut self, run: Run, client: Option<usize>, page: Page) -> Vec<Debt> {
        let node = run.node;
        let vector = self.process(run).ledger.vector();
        let by_node = self.delay.applies_here;
        let has_cookie =
            |writer: Writer| Some(writer.client) == client && self.time < writer.cookie_ends;
        let debt = |promise, event, binds: &dyn Fn(&Change) -> bool| {
            let change =
                self.changes.iter().rfind(|change| change.versions[page] > 0 && binds(change))?;
            Some(Debt { promise, version: change.versions[page], event })
        };
        let debts = [
            debt(Promise::OwnWrite, "answer owed a write through its node", &|change| {
                by_node && change.writer.is_some() && change.through == node
            }),
            debt(Promise::OwnWrite, "answer owed a client's own write", &|change| {
                !by_node && change.writer.is_some_and(has_cookie)
            }),
            debt(Promise::Delivered, "answer owed a delivered mark", &|change| {
                change.saved_by[node] || change.is_within(&vector)
            }),
            debt(Promise::WhileAway, "answer owed a mark from while away", &|change| {
                change.missed_by[node]
            }),
        ];
        debts.into_iter().flatten().collect()
    }

    pub(crate) fn settle(&mut self, run: Run, page: Page, debts: &[Debt], served: Version) {
        self.note("answer checked");
        for &Debt { promise, version, event } in debts {
            self.note(event);
            if served < version {
                let time = self.time;
                let node = run.node;
                let target = PAGES[page].0;
                let story =
                    format!("at {time:?}, node {node} served {target} v{served}, not v{version}");
                self.breaches.push(Breach { promise, story });
            }
        }
    }

    pub(crate) fn is_settled(&self) -> bool {
        self.nodes.iter().flat_map(|node| &node.process).all(|process| {
            let vector = process.ledger.vector();
            process.catch_up.is_none()
                && self.changes.iter().all(|change| !change.accepted || change.is_within(&vector))
        })
    }

    pub(crate) fn expect_settled(&mut self) {
        if !self.is_settled() {
            let story = "a node still lacks a mark, or is still catching up".into();
            self.breaches.push(Breach { promise: Promise::Eventually, story });
        }
    }
}
