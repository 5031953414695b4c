//! Successful calls a second over time, with a panel for each store and each size of spike.

use crate::{BEFORE, Options, Pairing, Run, TROUBLE, Trouble};

const WIDTH: f64 = 720.0;
const LEFT: f64 = 52.0;
const TOP: f64 = 92.0;
const PLOT_HEIGHT: f64 = 96.0;
const ROW_HEIGHT: f64 = 146.0;
const GAP: f64 = 24.0;
/// The top of a panel, as a share of the store's capacity.
const TOP_SHARE: f64 = 1.25;

fn stroke(pairing: Pairing) -> &'static str {
    match pairing {
        Pairing::Current => r##"stroke="#2456c9""##,
        Pairing::OldClients => r##"stroke="#2a9d8f" stroke-dasharray="4 3""##,
        Pairing::Old => r##"stroke="#c9542b""##,
    }
}

pub fn draw(options: &Options, runs: &[Run]) -> String {
    let height = TOP + ROW_HEIGHT * options.stores.len() as f64 - 20.0;
    let mut svg = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" width="{WIDTH}" height="{height}" font-family="sans-serif" font-size="12" fill="#1b1f27">
<rect width="100%" height="100%" fill="#fff"/>
<text x="16" y="28" font-size="15" font-weight="bold">Successful calls a second, as a share of the store's capacity</text>
"##
    );
    for (index, pairing) in options.pairings().into_iter().enumerate() {
        let (x, stroke, label) = (LEFT + 200.0 * index as f64, stroke(pairing), pairing.label());
        svg += &format!("<path d=\"M{x} 48h24\" {stroke} stroke-width=\"2\"/>");
        svg += &format!("<text x=\"{}\" y=\"52\">{label}</text>\n", x + 30.0);
    }
    let width = (WIDTH - LEFT) / options.spikes.len() as f64 - GAP;
    for (row, &store) in options.stores.iter().enumerate() {
        for (column, &times) in options.spikes.iter().enumerate() {
            let (x, y) = (LEFT + (width + GAP) * column as f64, TOP + ROW_HEIGHT * row as f64);
            let panel = Panel { width, seconds: BEFORE + TROUBLE + options.after };
            svg += &format!("<g transform=\"translate({x} {y})\">\n");
            svg += &panel.frame(&format!("{}, {times} times its capacity", store.name()), column);
            let is_here = |run: &&Run| run.store == store && run.trouble == Trouble::Spike(times);
            svg.extend(runs.iter().filter(is_here).map(|run| panel.line(run, options.capacity)));
            svg += "</g>\n";
        }
    }
    svg + "</svg>\n"
}

struct Panel {
    width: f64,
    seconds: u32,
}

impl Panel {
    fn x(&self, second: impl Into<f64>) -> f64 {
        (self.width * second.into() / f64::from(self.seconds)).round()
    }

    fn y(share: f64) -> f64 {
        (PLOT_HEIGHT * (1.0 - share.min(TOP_SHARE) / TOP_SHARE)).round()
    }

    /// The title, the spike as a shaded band, and the axes.
    fn frame(&self, title: &str, column: usize) -> String {
        let (spike_x, spike_width, width) = (self.x(BEFORE), self.x(TROUBLE), self.width);
        let mut svg = format!(
            "<text y=\"-8\" font-weight=\"bold\">{title}</text>\n\
             <rect x=\"{spike_x}\" width=\"{spike_width}\" height=\"{PLOT_HEIGHT}\" fill=\"#eef0f4\"/>\n"
        );
        for percent in [0, 50, 100] {
            let y = Self::y(f64::from(percent) / 100.0);
            svg += &format!("<path d=\"M0 {y}h{width}\" stroke=\"#c3c9d4\"/>\n");
            if column == 0 {
                let y = y + 4.0;
                svg += &format!("<text x=\"-6\" y=\"{y}\" text-anchor=\"end\">{percent}%</text>\n");
            }
        }
        for second in (0..self.seconds).step_by(10) {
            let (x, y) = (self.x(second), PLOT_HEIGHT + 16.0);
            svg += &format!("<text x=\"{x}\" y=\"{y}\" text-anchor=\"middle\">{second} s</text>\n");
        }
        svg
    }

    fn line(&self, run: &Run, capacity: u32) -> String {
        let point = |second: u32| {
            let share = run.calls.success_rate(second..second + 1) / f64::from(capacity);
            format!("{},{} ", self.x(f64::from(second) + 0.5), Self::y(share))
        };
        let (points, stroke) =
            ((0..self.seconds).map(point).collect::<String>(), stroke(run.pairing));
        format!("<polyline points=\"{points}\" fill=\"none\" {stroke} stroke-width=\"1.5\"/>\n")
    }
}
