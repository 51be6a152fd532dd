//! The shape of the path tree, without its names.

use std::collections::HashMap;

use rand::{RngExt, distr::weighted::WeightedIndex};
use serde::{Deserialize, Serialize};

use super::{Distribution, Random};

/// What lies deeper counts as lying at this depth.
const DEEPEST: usize = 32;
const MOST_FOLDERS: u32 = 10_000_000;

/// From the root down.
#[derive(Serialize, Deserialize)]
pub(super) struct Tree(Vec<Level>);

#[derive(Serialize, Deserialize)]
struct Level {
    folders: u32,
    /// In each of them.
    subfolders: Distribution,
    files: Distribution,
}

/// A made-up tree.
pub(super) struct Folders {
    paths: Vec<String>,
    chances: Option<WeightedIndex<f64>>,
}

impl Tree {
    pub(super) fn of<'a>(names: impl Iterator<Item = &'a str>) -> Self {
        // For each depth and folder, its subfolders and its files.
        let mut levels: Vec<HashMap<&str, [u32; 2]>> = vec![HashMap::from([("", [0, 0])])];
        for name in names {
            let path = name.split('?').next().unwrap_or_default();
            let path =
                path.split_once("://").map_or(path, |(_, rest)| rest).trim_start_matches('/');
            let mut depth = 0;
            let mut folder = "";
            for (end, _) in path.match_indices('/').take(DEEPEST) {
                levels.resize_with(levels.len().max(depth + 2), HashMap::new);
                let is_new = !levels[depth + 1].contains_key(&path[..end]);
                levels[depth].entry(folder).or_default()[0] += u32::from(is_new);
                depth += 1;
                folder = &path[..end];
            }
            levels[depth].entry(folder).or_default()[1] += 1;
        }
        let level = |folders: &HashMap<_, [u32; 2]>| {
            let [subfolders, files] =
                [0, 1].map(|n| Distribution::of(folders.values().map(|counts| counts[n].into())));
            Level { folders: MOST_FOLDERS.min(folders.len() as u32), subfolders, files }
        };
        Self(levels.iter().map(level).collect())
    }

    pub(super) fn is_sound(&self) -> bool {
        let is_sound = |level: &Level| {
            level.folders <= MOST_FOLDERS && level.subfolders.is_sound() && level.files.is_sound()
        };
        self.0.len() <= DEEPEST + 1 && self.0.iter().all(is_sound)
    }

    pub(super) fn grow(&self, random: &mut Random) -> Folders {
        let mut paths = Vec::new();
        let mut files = Vec::new();
        let mut level_paths = vec![String::new()];
        for (depth, level) in self.0.iter().enumerate() {
            files.extend(level.files.deal(level_paths.len(), random));
            let fan_outs = level.subfolders.deal(level_paths.len(), random);
            let start = paths.len();
            paths.append(&mut level_paths);
            // Rounding the running total keeps the number of folders right.
            let mut total = 0.0;
            let wanted = self.0.get(depth + 1).map_or(0, |next| next.folders);
            let scale = f64::from(wanted) / fan_outs.iter().sum::<f64>().max(1e-9);
            for (parent, fan_out) in paths[start..].iter().zip(fan_outs) {
                total += fan_out * scale;
                let count = (total.round() as usize).saturating_sub(level_paths.len());
                level_paths.extend((0..count).map(|n| format!("{parent}/d{n}")));
            }
        }
        Folders { paths, chances: WeightedIndex::new(files).ok() }
    }
}

impl Folders {
    pub(super) fn choose(&self, random: &mut Random) -> u32 {
        self.chances.as_ref().map_or(0, |chances| random.sample(chances) as u32)
    }

    pub(super) fn path(&self, folder: u32) -> &str {
        self.paths.get(folder as usize).map_or("", String::as_str)
    }
}
