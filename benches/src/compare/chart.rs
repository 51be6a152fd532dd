//! The comparison as bars: requests per CPU-second, scaled within each kind of work.

use std::fmt::Write;

use super::report::Row;

const WIDTH: f64 = 720.0;
const LABELS: f64 = 150.0;
const LONGEST_BAR: f64 = 440.0;
const LINE: f64 = 18.0;

pub(super) fn svg(rows: &[Row]) -> String {
    let mut shapes = String::new();
    let mut y = 2.0 * LINE;
    for group in rows.chunk_by(|a, b| a.work == b.work) {
        let most = group.iter().map(|row| row.median.per_cpu_second).fold(0.0, f64::max);
        y += 1.4 * LINE;
        let _ = writeln!(
            shapes,
            r#"<text x="16" y="{y:.0}" font-weight="600">{}</text>"#,
            group[0].work.title()
        );
        for row in group {
            y += LINE;
            let value = row.median.per_cpu_second;
            let is_shoal = row.cache.is_shoal();
            let length = LONGEST_BAR * value / most;
            let colour = if is_shoal { "#0b7285" } else { "#adb5bd" };
            let ratio = row.against_best_peer(rows).filter(|_| is_shoal);
            let ratio = ratio.map(|ratio| format!(" ({ratio:.2}×)")).unwrap_or_default();
            let name = row.cache.title();
            let top = y - 11.0;
            let end = LABELS + length + 6.0;
            let _ = writeln!(
                shapes,
                r#"<text x="{:.0}" y="{y:.0}" text-anchor="end">{name}</text><rect x="{LABELS}" y="{top:.0}" width="{length:.0}" height="13" rx="2" fill="{colour}"/><text x="{end:.0}" y="{y:.0}">{value:.0}{ratio}</text>"#,
                LABELS - 8.0
            );
        }
    }
    let height = y + LINE;
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height:.0}" width="{WIDTH}" font-family="sans-serif" font-size="12" fill="#212529">
<rect width="100%" height="100%" fill="#fff"/>
<text x="16" y="28" font-size="15" font-weight="600">Requests per CPU-second of the server (more is better)</text>
{shapes}</svg>
"##
    )
}
