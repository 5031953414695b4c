//! The speed-ups over `ashcore` as a bar chart.

use std::path::Path;

use crate::Times;

const LABELS: f64 = 120.0;
const BARS: f64 = 500.0;
const ROW: f64 = 46.0;

pub fn draw(results: &[(String, Times)]) -> String {
    let rows: Vec<_> = (results.iter())
        .filter_map(|(file, times)| {
            Some((file, ["ours", "floor"].map(|name| times[name]), *times.get("ashcore")?))
        })
        .map(|(file, times, ashcore)| {
            (Path::new(file).file_stem().unwrap_or_default(), times.map(|time| ashcore / time))
        })
        .collect();
    let scale = BARS / rows.iter().flat_map(|(_, speeds)| *speeds).fold(1.0, f64::max);
    let height = 62.0 + ROW * rows.len() as f64;

    let mut svg = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 720 {height}" width="720" font-family="sans-serif" font-size="13" fill="#1b1f27">
<rect width="100%" height="100%" fill="#fff"/>
<text x="16" y="28" font-size="15" font-weight="bold">Speed of a whole verification, in multiples of ashcore 1.0.1's</text>
"##
    );
    for (row, (name, [ours, floor])) in rows.iter().enumerate() {
        let (y, name) = (
            50.0 + ROW * row as f64,
            name.to_string_lossy().replace('&', "&amp;").replace('<', "&lt;"),
        );
        svg += &format!(
            "<text x=\"{}\" y=\"{}\" text-anchor=\"end\">{name}</text>\n",
            LABELS - 10.0,
            y + 21.0
        );
        for (y, speed, color, label) in
            [(y, ours, "#2456c9", "ash-core"), (y + 18.0, floor, "#c3c9d4", "floor")]
        {
            let width = speed * scale;
            svg += &format!(
                "<rect x=\"{LABELS}\" y=\"{y}\" width=\"{width:.0}\" height=\"16\" fill=\"{color}\"/>\
                 <text x=\"{:.0}\" y=\"{}\" font-size=\"12\">{speed:.1} {label}</text>\n",
                LABELS + width + 6.0,
                y + 12.0
            );
        }
    }
    svg + "</svg>\n"
}
