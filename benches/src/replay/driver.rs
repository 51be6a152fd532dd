//! Open-loop load: each request starts when it is due, however the earlier ones are faring.

use std::{cell::RefCell, net::SocketAddr, time::Duration};

use anyhow::{Result, ensure};
use futures_util::{StreamExt, stream};
use hdrhistogram::Histogram;
use shoal_testnet::{Client, Origin, Payload, Reply};
use tokio::{net::TcpListener, time::Instant};

use crate::{
    report::progress,
    trace::{Event, Op},
};

/// Beyond this, requests start late. That shows in their latency.
const MOST_OPEN: usize = 400;
/// So many failures, with no success among them, end the run.
const HOPELESS: u64 = 100;

#[derive(Clone, Copy)]
pub(crate) enum Pace {
    Speed(f64),
    /// Requests a second.
    Rate(f64),
}

pub(crate) struct Seen {
    pub(crate) reads: u64,
    pub(crate) writes: u64,
    pub(crate) bytes: u64,
    pub(crate) failed: u64,
    pub(crate) first_failure: Option<String>,
    /// In microseconds.
    pub(crate) latencies: Histogram<u64>,
    pub(crate) elapsed: Duration,
}

impl Pace {
    /// The events with the times at which they are due, from 0.
    pub(crate) fn schedule(self, events: &[Event]) -> impl Iterator<Item = Event> {
        events.iter().enumerate().map(move |(n, event)| {
            let seconds = match self {
                Self::Speed(speed) => event.time.since(events[0].time).as_secs_f64() / speed,
                Self::Rate(rate) => n as f64 / rate,
            };
            Event {
                op: event.op,
                ..Event::read(Duration::from_secs_f64(seconds.min(1e9)), event.object, event.size)
            }
        })
    }
}

/// `/NUMBER` has bytes that depend on the number. The request says how many, in a field.
pub(crate) async fn origin_on(address: SocketAddr) -> Result<Origin> {
    Origin::on(TcpListener::bind(address).await?, None, async |seen| {
        let number = seen.path.rsplit('/').next().and_then(|number| number.parse().ok());
        match number.zip(seen.header("x-size").and_then(|size| size.parse().ok())) {
            Some((number, size)) if seen.method.is_safe() => {
                Reply::file(&seen, Payload::new(number, size)).max_age(31_536_000)
            }
            Some(_) => Reply::text(""),
            None => Reply::text("").status(404),
        }
    })
}

/// The events must be scheduled.
pub(crate) async fn drive(events: &[Event], urls: &[String]) -> Result<Seen> {
    let client = Client::default();
    let bar = progress("replaying", events.len() as u64);
    let began = Instant::now();

    let seen = RefCell::new(Seen {
        reads: 0,
        writes: 0,
        bytes: 0,
        failed: 0,
        first_failure: None,
        elapsed: Duration::ZERO,
        latencies: Histogram::new(3)?,
    });
    let due = |event: &Event| began + Event::since_1970(event.time);
    let arrivals =
        stream::iter(events.iter().zip(urls.iter().cycle())).then(async |(event, url)| {
            if due(event) > Instant::now() {
                tokio::time::sleep_until(due(event)).await;
            }
            (event, url)
        });
    let is_worth_going_on = |_: &_| {
        let seen = seen.borrow();
        std::future::ready(seen.failed < HOPELESS || seen.failed < seen.reads + seen.writes)
    };
    let one = async |(event, url): (&Event, &String)| {
        let outcome = request(&client, url, event).await;
        let mut seen = seen.borrow_mut();
        *if event.op == Op::Read { &mut seen.reads } else { &mut seen.writes } += 1;
        match outcome {
            Ok(bytes) => {
                seen.bytes += bytes;
                let micros = due(event).elapsed().as_micros() as u64;
                // It grows to fit any value that a wait can have.
                let _ = seen.latencies.record(micros);
            }
            Err(error) => {
                seen.failed += 1;
                seen.first_failure.get_or_insert(format!("{url}/{}: {error:#}", event.object.0));
            }
        }
        bar.inc(1);
    };
    arrivals.take_while(is_worth_going_on).for_each_concurrent(MOST_OPEN, one).await;
    Ok(Seen { elapsed: began.elapsed(), ..seen.into_inner() })
}

/// Returns the bytes of the body, which are checked.
async fn request(client: &Client, url: &str, event: &Event) -> Result<u64> {
    let method = match event.op {
        Op::Read => "GET",
        Op::Write => "PUT",
        Op::Delete => "DELETE",
    };
    let call =
        client.request(method, &format!("{url}/{}", event.object.0)).header("x-size", event.size);
    let mut transfer = call.begin().await?;
    ensure!(transfer.head.status == 200, "the status is {}", transfer.head.status);
    // Within the TTI after a write, it may rightly have its old size.
    let payload = Payload::new(
        event.object.0.into(),
        transfer.head.header("content-length").parse().unwrap_or(event.size),
    );
    while let Some(piece) = transfer.piece().await? {
        ensure!(payload.has_at(transfer.read - piece.len() as u64, &piece), "its bytes are wrong");
    }
    Ok(transfer.read)
}
