//! A workload as clustered renewal processes. It holds no name from the trace.
//!
//! Objects that are asked for in a like rhythm form a cluster. Each object of a cluster draws a
//! first arrival and an active span, and is asked for at random intervals within that.

mod clustering;
mod distribution;
pub(crate) mod fit;
pub(crate) mod generate;
mod tree;
mod zipf;

use std::path::Path;

use anyhow::{Context, Result, ensure};
use distribution::Distribution;
use serde::{Deserialize, Serialize};
use tree::Tree;
pub(crate) use zipf::Zipf;

const VERSION: u32 = 1;

/// Gives the same numbers for a seed on every machine.
type Random = rand::rngs::Xoshiro256PlusPlus;

/// Times are in seconds.
#[derive(Serialize, Deserialize)]
pub(crate) struct Model {
    version: u32,
    duration: f64,
    clusters: Vec<Cluster>,
    tree: Tree,
}

#[derive(Serialize, Deserialize)]
struct Cluster {
    objects: u32,
    /// In the trace that it was fitted to.
    requests: u64,
    first_arrival: Distribution,
    span: Distribution,
    /// Empty for the objects that are asked for once.
    interarrival: Distribution,
    size: Distribution,
    /// The share of its requests that are writes, and of its objects that end by being deleted.
    writes: f64,
    deletes: f64,
}

impl Model {
    pub(crate) fn load(path: &Path) -> Result<Self> {
        let read = || -> Result<Self> {
            let model: Self = serde_json::from_str(&shoal_api::text::read(path, 1 << 28)?)
                .context("it is not what `fit` writes")?;
            ensure!(
                model.version == VERSION,
                "it has version {}, and this release reads {VERSION}",
                model.version
            );
            ensure!((0.0..1e11).contains(&model.duration), "its duration is out of range");
            for (n, cluster) in model.clusters.iter().enumerate() {
                let Cluster { first_arrival, span, interarrival, size, .. } = cluster;
                ensure!(
                    [first_arrival, span, interarrival, size]
                        .iter()
                        .all(|distribution| distribution.is_sound()),
                    "a distribution of cluster {n} is out of order or of range"
                );
            }
            ensure!(model.tree.is_sound(), "its tree is out of range");
            Ok(model)
        };
        read().with_context(|| format!("cannot use the model {}", path.display()))
    }

    /// Whether the file starts like a model, and so is no trace.
    pub(crate) fn is_in(path: &Path) -> bool {
        let mut start = [0; 64];
        let read = path.is_file()
            && std::fs::File::open(path)
                .and_then(|mut file| std::io::Read::read_exact(&mut file, &mut start))
                .is_ok();
        read && String::from_utf8_lossy(&start)
            .split_whitespace()
            .collect::<String>()
            .contains(r#"{"version":"#)
    }
}
