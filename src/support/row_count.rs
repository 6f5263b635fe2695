//! A number of rows, as people write it.

/// `1200000`, `1,200,000` or `1.2M`.
pub fn row_count(text: &str) -> Option<u64> {
    if let Ok(exact) = text.parse() {
        return Some(exact);
    }
    let plain = text.trim().replace('_', "").to_lowercase();
    // `1,5M` is one and a half in much of the world, and must not be read as fifteen.
    let is_grouped = plain.split(',').skip(1).all(|group| group.len() == 3);
    let plain = plain.replace(',', "");
    let units = [('k', 1e3), ('m', 1e6), ('b', 1e9), ('g', 1e9)];
    let scaled = units.iter().find_map(|(unit, factor)| Some((plain.strip_suffix(*unit)?, *factor)));
    let (number, factor) = scaled.unwrap_or((&plain, 1.0));
    let rows = number.trim().parse::<f64>().ok().filter(|it| is_grouped && (factor > 1.0 || it.fract() == 0.0));
    rows.map(|it| (it * factor).round()).filter(|rows| (0.0..=1e15).contains(rows)).map(|rows| rows as u64)
}
