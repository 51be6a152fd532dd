//! Noticing that an object, a node or the whole cluster is wanted far more than usual.
//!
//! A [`Meter`] measures demand. [`Bursts`] holds that against a forecast from the [`History`], and
//! says how many nodes an object needs. [`Targets`] chooses among them. [`Pins`] spread by hand.
//! Apart from all that, the [`CrowdDetector`] watches the cluster's rate of requests.

mod bursts;
mod demand;
mod detector;
mod history;
mod pins;
mod targets;

pub use bursts::{Bursts, Reading, Thresholds};
pub use demand::{COUNTED_ABOVE, ClientId, CountedRequest, Demand, Meter};
pub use detector::{Alert, CrowdDetector, Sizing};
pub use history::History;
pub use pins::{Pattern, Pins, Spread};
pub use targets::{Condition, Targets};

#[deprecated = "use `CountedRequest`"]
pub type Wish = CountedRequest;

#[deprecated = "use `CrowdDetector`"]
pub type Lookout = CrowdDetector;
