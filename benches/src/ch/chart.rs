//! The chart of transactions against queries, as SVG.

use super::drive::Rates;

const COLOURS: [&str; 5] = ["#0072b2", "#56b4e9", "#d55e00", "#009e73", "#cc79a7"];
const LEFT: f64 = 70.0;
const BOTTOM: f64 = 350.0;
const WIDTH: f64 = 600.0;
const HEIGHT: f64 = 320.0;

/// Round numbers from 0 to `most` or just past it.
fn ticks(most: f64) -> Vec<f64> {
    let unit = 10_f64.powf((most / 8.0).log10().floor());
    let step = [1.0, 2.0, 5.0].map(|it| it * unit).into_iter().find(|it| most / it <= 8.0).unwrap_or(10.0 * unit);
    (0..=(most / step).ceil() as u32).map(|it| f64::from(it) * step).collect()
}

pub fn draw(lines: &[(&str, Vec<Rates>)]) -> String {
    let axis = |rate: fn(&Rates) -> f64| ticks(lines.iter().flat_map(|it| &it.1).map(rate).fold(1.0, f64::max));
    let (across, up) = (axis(|it| it.transactions), axis(|it| it.queries));
    let x = |rate: f64| (LEFT + WIDTH * rate / across[across.len() - 1]).round();
    let y = |rate: f64| (BOTTOM - HEIGHT * rate / up[up.len() - 1]).round();
    let label = |x: f64, y: f64, more: &str, text: &str| format!("<text x='{x}' y='{y}' {more}>{text}</text>");
    let mut parts = vec![
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 700 400' font-family='sans-serif' font-size='13'>".into(),
        "<title>CH-benCHmark: queries a second against transactions a second</title>".into(),
        "<rect width='700' height='400' fill='white'/>".into(),
        label(LEFT + WIDTH / 2.0, 390.0, "text-anchor='middle'", "TPC-C transactions a second"),
        label(-190.0, 22.0, "text-anchor='middle' transform='rotate(-90)'", "Analytic queries a second"),
    ];
    for &tick in &across {
        parts.push(format!("<path d='M{} {BOTTOM}v-{HEIGHT}' stroke='#ddd'/>", x(tick)));
        parts.push(label(x(tick), BOTTOM + 18.0, "text-anchor='middle'", &(tick as f32).to_string()));
    }
    for &tick in &up {
        parts.push(format!("<path d='M{LEFT} {}h{WIDTH}' stroke='#ddd'/>", y(tick)));
        parts.push(label(LEFT - 8.0, y(tick) + 4.0, "text-anchor='end'", &(tick as f32).to_string()));
    }
    for (((name, points), colour), row) in lines.iter().zip(COLOURS).zip(0..) {
        let points: Vec<_> = points.iter().map(|it| (x(it.transactions), y(it.queries))).collect();
        let path = points.iter().map(|(x, y)| format!("{x},{y}")).collect::<Vec<_>>().join(" ");
        parts.push(format!("<polyline points='{path}' fill='none' stroke='{colour}' stroke-width='2'/>"));
        let key = (570.0, 50.0 + 20.0 * f64::from(row));
        parts.extend(
            points.iter().chain([&key]).map(|(x, y)| format!("<circle cx='{x}' cy='{y}' r='4' fill='{colour}'/>")),
        );
        parts.push(label(key.0 + 12.0, key.1 + 4.0, "", name));
    }
    parts.join("\n") + "\n</svg>\n"
}
