//! Whether a node keeps up with its clients, and if not, what it has run out of.

use std::time::Duration;

/// Readings in a row that it takes to change the verdict, so that one spike does not.
const CONFIRMATIONS: u32 = 2;
/// A resource that is used beyond this share is exhausted.
const FULL: f64 = 0.9;
/// A thread that is this late for a timer has a queue of work.
const LATE: Duration = Duration::from_millis(25);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shortage {
    FileDescriptors,
    ConnectionLimit,
    Cpu,
    Disk,
}

/// What happened during one interval.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reading {
    /// Connections that arrived, and connections that ended.
    pub arrivals: u64,
    pub completions: u64,
    pub open: u64,
    pub connection_limit: u64,
    /// The connections that the limit on open files allows.
    pub descriptor_limit: u64,
    pub failed_accepts: u64,
    /// The share that the process used of the time that its threads and its quota allow.
    pub cpu: f64,
    pub lateness: Duration,
    /// Calls that wait for the disk, for each thread that makes them.
    pub disk_queue: f64,
}

#[derive(Debug, Default)]
pub struct Health {
    shortage: Option<Shortage>,
    /// A different verdict, and how many readings in a row have given it.
    dissent: (Option<Shortage>, u32),
}

impl Health {
    /// `None` while the node is running well.
    pub fn update(&mut self, reading: &Reading) -> Option<Shortage> {
        let verdict = reading.shortage();
        let count = if verdict == self.dissent.0 { self.dissent.1.saturating_add(1) } else { 1 };
        self.dissent = (verdict, count);
        if count >= CONFIRMATIONS {
            self.shortage = verdict;
        }
        self.shortage
    }
}

impl Reading {
    /// A busy resource is a shortage only if work piles up in front of it.
    fn shortage(&self) -> Option<Shortage> {
        let is_full = |limit: u64| self.open as f64 >= FULL * limit as f64;
        let piling_up = self.arrivals as f64 * FULL > self.completions as f64;
        if self.failed_accepts > 0
            || (self.descriptor_limit < self.connection_limit && is_full(self.descriptor_limit))
        {
            Some(Shortage::FileDescriptors)
        } else if is_full(self.connection_limit) {
            Some(Shortage::ConnectionLimit)
        } else if self.disk_queue > 4.0 || (self.disk_queue > 1.0 && piling_up) {
            Some(Shortage::Disk)
        } else if self.cpu >= FULL && (piling_up || self.lateness >= LATE) {
            Some(Shortage::Cpu)
        } else {
            None
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn steady() -> Reading {
        let connection_limit = 1000;
        let descriptor_limit = 5000;
        Reading {
            arrivals: 50,
            completions: 50,
            open: 10,
            connection_limit,
            descriptor_limit,
            ..Reading::default()
        }
    }

    #[test]
    fn each_shortage_is_named_once_it_has_lasted_and_until_it_has_passed() {
        for (reading, shortage) in [
            (Reading { open: 950, ..steady() }, Shortage::ConnectionLimit),
            (Reading { open: 700, descriptor_limit: 720, ..steady() }, Shortage::FileDescriptors),
            (Reading { cpu: 0.99, arrivals: 90, ..steady() }, Shortage::Cpu),
            (Reading { disk_queue: 2.0, arrivals: 90, ..steady() }, Shortage::Disk),
        ] {
            let mut health = Health::default();
            let verdicts =
                [reading, reading, steady(), steady()].map(|reading| health.update(&reading));
            assert_eq!(verdicts, [None, Some(shortage), Some(shortage), None]);
        }
    }

    #[test]
    fn a_busy_node_that_keeps_up_and_an_idle_one_that_gains_clients_are_running() {
        assert_eq!(Reading { cpu: 1.0, ..steady() }.shortage(), None);
        assert_eq!(Reading { arrivals: 500, ..steady() }.shortage(), None);
    }
}
