//! A report as a page that needs no other file, and runs no script.

use anyhow::Result;
use shoal_api::text::printable;

use super::{Part, Report};

const STYLE: &str = "body{font:15px/1.5 system-ui,sans-serif;color:#212529;max-width:56rem;margin:2rem auto;padding:0 1rem}\
h1{font-size:1.4rem}table{border-collapse:collapse;margin:1rem 0;font-variant-numeric:tabular-nums}\
th,td{padding:.25rem .7rem;text-align:right;border-bottom:1px solid #dee2e6}\
th:first-child,td:first-child{text-align:left;overflow-wrap:anywhere}\
pre{background:#f1f3f5;padding:.8rem;overflow:auto}svg{max-width:100%;height:auto}\
figure{margin:1.5rem 0}figcaption{font-weight:600}";

pub(super) fn page(report: &Report) -> Result<String> {
    let mut page = format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width\">\n{}\n<style>{STYLE}</style>\n{}\n",
        element("title", &report.title),
        element("h1", &report.title)
    );
    for part in &report.parts {
        page += &match part {
            Part::Text(text) => element("p", text),
            Part::Commands(lines) => format!(
                "<pre>{}</pre>",
                lines.iter().map(|line| element("code", line) + "\n").collect::<String>()
            ),
            Part::Table(rows) => {
                let row = |(n, cells): (usize, &Vec<String>)| {
                    let cells =
                        cells.iter().map(|cell| element(if n == 0 { "th" } else { "td" }, cell));
                    format!("<tr>{}</tr>\n", cells.collect::<String>())
                };
                format!("<table>\n{}</table>", rows.iter().enumerate().map(row).collect::<String>())
            }
            Part::Plot(plot) => {
                format!("<figure>{}\n{}</figure>", element("figcaption", plot.title), plot.svg()?)
            }
        };
        page.push('\n');
    }
    Ok(page + "</html>\n")
}

fn element(tag: &str, text: &str) -> String {
    let text = printable(text).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    format!("<{tag}>{text}</{tag}>")
}
