//! Objects by the start of their paths, as a pin can name them.

use std::collections::HashMap;

use crate::trace::{ObjectId, Trace};

pub(super) struct Groups {
    pub(super) all: Vec<Group>,
    pub(super) hottest: usize,
    /// For each object, its group, and the bytes that were asked of it.
    pub(super) of_object: Vec<usize>,
    pub(super) bytes: Vec<u64>,
}

pub(super) struct Group {
    pub(super) name: String,
    /// Otherwise it is one object, which lies less deep.
    pub(super) is_prefix: bool,
    pub(super) bytes: u64,
}

impl Groups {
    pub(super) fn of(trace: &Trace, depth: usize) -> Self {
        let mut bytes = vec![0; trace.catalog.len()];
        trace.events.iter().for_each(|event| bytes[event.object.index()] += event.size);
        let mut all = Vec::new();
        let mut numbers = HashMap::new();
        let group = |(n, &bytes): (usize, &u64)| {
            let name = trace.catalog.name(ObjectId(n as u32));
            let path = name.split('?').next().unwrap_or_default();
            let skipped = if path.contains("://") { 2 } else { 0 };
            let prefix = path.match_indices('/').nth(skipped + depth).map(|(end, _)| &path[..=end]);
            let number = *numbers.entry(prefix.unwrap_or(name)).or_insert_with_key(|name| {
                all.push(Group { name: (*name).to_owned(), is_prefix: prefix.is_some(), bytes: 0 });
                all.len() - 1
            });
            all[number].bytes += bytes;
            number
        };
        let of_object = bytes.iter().enumerate().map(group).collect();
        let hottest = (0..all.len()).max_by_key(|&n| all[n].bytes).unwrap_or(0);
        Self { all, hottest, of_object, bytes }
    }
}
