//! Line plots, as SVG.

use std::time::Duration;

use anyhow::Result;
use plotters::prelude::*;
use shoal_api::ByteSize;

const COLOURS: [RGBColor; 6] = [
    RGBColor(11, 114, 133),
    RGBColor(232, 89, 12),
    RGBColor(112, 72, 232),
    RGBColor(134, 142, 150),
    RGBColor(47, 158, 68),
    RGBColor(214, 51, 108),
];

pub(crate) struct Plot {
    pub(super) title: &'static str,
    axes: [(&'static str, Unit); 2],
    lines: Vec<(String, Vec<(f64, f64)>)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Unit {
    Count,
    Share,
    Bytes,
    /// On a logarithmic axis.
    Capacity,
    Seconds,
    /// Seconds, on a logarithmic axis.
    Latency,
}

impl Plot {
    pub(crate) fn new(
        title: &'static str,
        x: (&'static str, Unit),
        y: (&'static str, Unit),
    ) -> Self {
        Self { title, axes: [x, y], lines: Vec::new() }
    }

    pub(crate) fn line(
        mut self,
        name: impl ToString,
        points: impl IntoIterator<Item = (f64, f64)>,
    ) -> Self {
        let [(_, across), (_, up)] = self.axes;
        let points = points.into_iter().map(|(x, y)| (across.place(x), up.place(y)));
        let points: Vec<_> = points.filter(|(x, y)| x.is_finite() && y.is_finite()).collect();
        self.lines.extend((!points.is_empty()).then(|| (name.to_string(), points)));
        self
    }

    pub(super) fn svg(&self) -> Result<String> {
        let points = || self.lines.iter().flat_map(|(_, points)| points);
        let [(x_title, across), (y_title, up)] = self.axes;
        let left = points().map(|point| point.0).reduce(f64::min).unwrap_or(0.0);
        let right = points().map(|point| point.0).fold(left + 1e-3, f64::max);
        // With room for the legend.
        let top = 1.35 * points().map(|point| point.1).fold(1e-3, f64::max);

        let mut svg = String::new();
        let area = SVGBackend::with_string(&mut svg, (860, 340)).into_drawing_area();
        let mut chart = ChartBuilder::on(&area)
            .margin(12)
            .margin_right(36)
            .x_label_area_size(44)
            .y_label_area_size(92)
            .build_cartesian_2d(left..right, 0.0..top)?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(RGBColor(233, 236, 239))
            .label_style(("sans-serif", 15))
            .x_labels(8)
            .y_labels(7)
            .x_desc(x_title)
            .y_desc(y_title)
            .x_label_formatter(&|x| across.label(*x))
            .y_label_formatter(&|y| up.label(*y))
            .draw()?;
        for ((name, points), colour) in self.lines.iter().zip(COLOURS.iter().cycle()) {
            let style = colour.stroke_width(2);
            let line = chart.draw_series(LineSeries::new(points.iter().copied(), style))?;
            line.label(name).legend(move |(x, y)| PathElement::new([(x, y), (x + 18, y)], style));
        }
        chart
            .configure_series_labels()
            .position(SeriesLabelPosition::UpperRight)
            .label_font(("sans-serif", 15))
            .background_style(WHITE.mix(0.85))
            .draw()?;
        drop((chart, area));
        Ok(svg)
    }
}

impl Unit {
    fn place(self, value: f64) -> f64 {
        match self {
            Self::Capacity => value.log2(),
            Self::Latency => value.log10(),
            _ => value,
        }
    }

    fn label(self, place: f64) -> String {
        match self {
            Self::Count => format!("{}", (place * 1e3).round() / 1e3),
            Self::Share => format!("{}%", (place * 1e4).round() / 100.0),
            Self::Bytes => ByteSize(place as u64).to_string(),
            Self::Capacity => ByteSize(place.exp2().round() as u64).to_string(),
            Self::Seconds if place >= 7200.0 => format!("{:.1} h", place / 3600.0),
            Self::Seconds => format!("{place:.0} s"),
            Self::Latency => format!(
                "{:.1?}",
                Duration::try_from_secs_f64(10f64.powf(place)).unwrap_or_default()
            ),
        }
    }
}
