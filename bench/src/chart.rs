//! The ratios as bars on a logarithmic scale, each with its target.

use serde_json::Value;

const LEFT: f64 = 250.0;
const DECADE: f64 = 130.0;
const ROW: usize = 26;

fn x(ratio: f64) -> f64 {
    LEFT + DECADE * (ratio.max(0.5) / 0.5).log10()
}

pub fn draw(lines: &[Value]) -> String {
    let rows: Vec<_> = lines
        .iter()
        .filter_map(|line| Some((line, line["ratio"].as_f64()?, line["target"].as_f64()?)))
        .collect();
    let bottom = 36 + ROW * rows.len();
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='720' height='{}' font-family='sans-serif' font-size='13'>\n\
         <rect width='100%' height='100%' fill='white'/>\n\
         <text x='{LEFT}' y='20'>Times better than the peer. A black mark is the target.</text>\n",
        bottom + 26
    );
    for ratio in [1.0, 10.0, 100.0, 1000.0] {
        svg += &format!(
            "<path d='M{0:.0} 32V{bottom}' stroke='#ccc'/><text x='{0:.0}' y='{1}' text-anchor='middle'>{ratio}×</text>\n",
            x(ratio),
            bottom + 16
        );
    }
    for (index, (line, ratio, target)) in rows.into_iter().enumerate() {
        let (top, colour) = (38 + ROW * index, if line["met"] == true { "#4a8fc7" } else { "#d9822b" });
        let [name, peer] = ["name", "peer"].map(|key| line[key].as_str().unwrap_or_default());
        svg += &format!("<text x='{}' y='{}' text-anchor='end'>{name} ({peer})</text>", LEFT - 8.0, top + 14);
        svg += &format!(
            "<rect x='{LEFT}' y='{top}' width='{:.0}' height='18' fill='{colour}'/>",
            x(ratio) - LEFT
        );
        svg += &format!("<path d='M{:.0} {}v22' stroke='black' stroke-width='2'/>", x(target), top - 2);
        svg += &format!("<text x='{:.0}' y='{}'>{ratio:.1}×</text>\n", x(ratio.max(target)) + 6.0, top + 14);
    }
    svg + "</svg>\n"
}
