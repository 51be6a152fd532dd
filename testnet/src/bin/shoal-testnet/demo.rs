//! The origin that `up` puts a cluster in front of when it is given no other.

use std::time::{Duration, SystemTime};

use shoal_api::ByteSize;
use shoal_testnet::{Payload, Reply, Seen};

const INDEX: &str = "\
This is Shoal's demo origin. Each response says which fetch made it.

  /hello        cached for an hour, with the tag `greeting`; so is any other path
  /clock        cached for 5 seconds
  /slow         takes 3 seconds, once
  /private      never shared
  /files/100MB  a file of any size, with ranges
";

pub(crate) async fn answer(request: Seen) -> Reply {
    let number = request.number;
    let path = request.path.as_str();
    let text = |text: &str| {
        Reply::text(format!("{text} (origin fetch {number})\n"))
            .header("content-type", "text/plain")
    };
    let size = path.strip_prefix("/files/").and_then(|size| size.parse::<ByteSize>().ok());
    match (path, size) {
        _ if !request.method.is_safe() => text("Written."),
        (_, Some(size)) => Reply::file(&request, Payload::new(0, size.0)).max_age(3600),
        ("/", _) => Reply::text(INDEX).header("content-type", "text/plain").max_age(3600),
        ("/clock", _) => text(&httpdate::fmt_http_date(SystemTime::now())).max_age(5),
        ("/private", _) => text("Only for you.").cache_control("private"),
        ("/slow", _) => {
            tokio::time::sleep(Duration::from_secs(3)).await;
            text("Worth the wait.").max_age(3600)
        }
        _ => text("Hello from the origin.").max_age(3600).header("cache-tag", "greeting"),
    }
}
