//! The crowd detectors under a virtual clock. With `--nocapture`, the long runs print their figures.
#![cfg(test)]

mod detector;
mod parts;
mod seasons;
mod traffic;
