//! Noticing that an object, a node or the whole cluster is wanted far more than usual.
//!
//! A [`Meter`] measures demand. [`Bursts`] holds that against a forecast from the [`History`], and
//! says how many nodes an object needs. [`Targets`] chooses among them. [`Pins`] spread by hand.
//! Apart from all that, the [`Lookout`] watches the cluster's rate of requests.

mod bursts;
mod demand;
mod history;
mod lookout;
mod pins;
mod targets;

pub use bursts::{Bursts, Reading, Thresholds};
pub use demand::{COUNTED_ABOVE, ClientId, Demand, Meter, Wish};
pub use history::History;
pub use lookout::{Alert, Lookout, Sizing};
pub use pins::{Pattern, Pins, Spread};
pub use targets::{Condition, Targets};
