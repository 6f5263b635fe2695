//! How much time, memory and CPU does a run take, and how exact is its cost? Each figure stands beside a baseline from
//! the same minutes. Words after `--` choose rows, as in `cargo bench --bench speed -- postgres-local usual`.

mod cost;
mod data;
mod observer;
mod proxy;
#[path = "../../tests/support/mod.rs"]
mod support;
mod timing;
mod whole_run;

use data::{Shape, USUAL};
use support::*;

/// The baseline and the gate take turns, so that a machine that slows down slows both.
const ROUNDS: usize = 3;

/// A row of the table.
struct Figure {
    name: &'static str,
    baseline: String,
    measured: String,
    target: String,
    is_met: bool,
}

impl Figure {
    fn ratio(name: &'static str, baseline: f64, seconds: f64, most: f64) -> Self {
        let (ratio, baseline) = (seconds / baseline, format!("{baseline:.1} s"));
        let measured = format!("{seconds:.2} s, {ratio:.3}x");
        Self { name, baseline, measured, target: format!("{most}x"), is_met: ratio <= most }
    }

    fn amount(name: &'static str, amount: f64, most: f64, unit: &str) -> Self {
        let (measured, target) = (format!("{amount:.1}{unit}"), format!("{most}{unit}"));
        Self { name, baseline: String::new(), measured, target, is_met: amount <= most }
    }
}

/// The median of each figure over the rounds.
fn medians<const N: usize>(mut round: impl FnMut() -> [f64; N]) -> [f64; N] {
    let rounds: Vec<_> = (0..ROUNDS).map(|_| round()).collect();
    std::array::from_fn(|figure| {
        let mut all: Vec<_> = rounds.iter().map(|round| round[figure]).collect();
        all.sort_by(f64::total_cmp);
        all[all.len() / 2]
    })
}

fn main() {
    let filters: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let print = |server: Server, subject: &str, measure: &dyn Fn() -> Vec<Figure>| {
        let start = format!("| {} | {subject} |", server.name());
        if filters.iter().all(|filter| start.contains(filter)) {
            for Figure { name, baseline, measured, target, is_met } in measure() {
                let bold = if is_met { "" } else { "**" };
                println!("{start} {name} | {baseline} | {bold}{measured}{bold} | {target} |");
            }
        }
    };
    println!("| Server | Case | Figure | Baseline | The gate | Target |\n| --- | --- | --- | --- | --- | --- |");
    for server in [POSTGRES, MARIADB, POSTGRES_17, MARIADB_11, MYSQL_9] {
        let many_tables = Shape { name: "1,000 tables", tables: 1000, ..USUAL };
        for shape in [USUAL, many_tables, Shape { name: "10x size", size: 10, ..USUAL }] {
            print(server, shape.name, &|| whole_run::measure(server, shape));
        }
    }
    for server in [POSTGRES, MARIADB] {
        print(server, "cost", &|| cost::measure(server));
        print(server, "observer", &|| observer::measure(server));
        print(server, "proxy", &|| proxy::measure(server));
    }
}
