//! Times DataPart on seeded workloads: `cargo bench --bench datapart [-- WORKLOAD]`.

use std::time::Instant;

use datafusion_scope::datapart::{Error, Family, Merger, Method, Partitioning};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

const FAMILIES: u32 = 100_000;
const FILES_PER_FAMILY: u32 = 10;
const MB: u64 = 1 << 20;

/// The files of the family at a position, out of so many files.
type Shape = fn(&mut ChaCha8Rng, u32, u32) -> Vec<u32>;

const SHAPES: [(&str, Shape); 8] = [
    ("windows", |rng, _, files| window(rng, files, 40)),
    ("long windows", |rng, _, files| window(rng, files, 400)),
    ("scattered", |rng, _, files| {
        (0..20).map(|_| rng.random_range(0..files)).collect()
    }),
    ("one file for all", |_, at, _| {
        (at * FILES_PER_FAMILY..)
            .take(FILES_PER_FAMILY as usize)
            .chain([0])
            .collect()
    }),
    ("three files for all", |rng, _, files| {
        [window(rng, files, 40), vec![0, 1, 2]].concat()
    }),
    ("eight files for half", |rng, _, files| {
        let window = window(rng, files, 40);
        (0..8)
            .filter(|_| rng.random_bool(0.5))
            .chain(window)
            .collect()
    }),
    ("table scans", |rng, at, files| match at {
        0..4 => (at * files / 8..(at + 4) * files / 8).collect(),
        _ => (0..2).map(|_| rng.random_range(0..files)).collect(),
    }),
    ("zipf files", |rng, _, files| {
        (0..10)
            .map(|_| f64::from(files).powf(rng.random()) as u32 - 1)
            .collect()
    }),
];

fn window(rng: &mut ChaCha8Rng, files: u32, longest: usize) -> Vec<u32> {
    (rng.random_range(0..files)..files)
        .take(rng.random_range(1..=longest))
        .collect()
}

/// A uniform workload has equal files and equal accesses, so every pair is feasible and many tie.
fn workload(shape: Shape, count: u32, is_uniform: bool) -> (Vec<u64>, Vec<Family>) {
    let rng = &mut ChaCha8Rng::seed_from_u64(u64::from(count));
    let files = count * FILES_PER_FAMILY;
    let spans = (0..files)
        .map(|_| {
            if is_uniform {
                64 * MB
            } else {
                rng.random_range(MB..128 * MB)
            }
        })
        .collect();
    let families = (0..count).map(|at| {
        let accesses = if is_uniform {
            1.0
        } else {
            1000f64.powf(rng.random())
        };
        Family::new(shape(rng, at, files), accesses)
    });
    (spans, families.collect())
}

fn timed(
    merger: &Merger,
    (spans, families): &(Vec<u64>, Vec<Family>),
) -> Result<(Partitioning, f64), Error> {
    let start = Instant::now();
    let result = merger.merge(spans, families)?;
    Ok((result, start.elapsed().as_secs_f64()))
}

/// Linear work grows 4 times from a quarter of the input to all of it, and quadratic work 16 times.
fn gpart(name: &str, shape: Shape) -> Result<(), Error> {
    for (variant, is_uniform) in [("uniform", true), ("varied", false)] {
        let quarter = workload(shape, FAMILIES / 4, is_uniform);
        let whole = workload(shape, FAMILIES, is_uniform);
        for (limit, max_span) in [("none", u64::MAX), ("8 GB", 8192 * MB)] {
            let merger = Merger::new().with_max_span(max_span);
            let (_, quarter_s) = timed(&merger, &quarter)?;
            let (result, seconds) = timed(&merger, &whole)?;
            println!(
                "{name:<22}{variant:<9}{limit:<10}{seconds:>8.2}{:>8.1}{:>12}{:>13.3}",
                seconds / quarter_s,
                result.partitions.len(),
                result.duplication,
            );
        }
    }
    Ok(())
}

/// Every method on time windows, with one and a half times the unmerged read cost to spend.
fn methods(count: u32) -> Result<(), Error> {
    let input = workload(|rng, _, files| window(rng, files, 100), count, false);
    let (unmerged, _) = timed(&Merger::new().with_method(Method::None), &input)?;
    let merger = Merger::new()
        .with_access_ratio(100.0)
        .with_read_budget(1.5 * unmerged.read_cost);
    let method = |method: Method| (method.to_string(), merger.clone().with_method(method));
    let approximate = method(Method::Ordered)
        .1
        .with_epsilon(0.1 / f64::from(count));
    for (name, merger) in [
        method(Method::None),
        method(Method::GPart),
        method(Method::Ordered),
        ("ordered, ε = 0.1/N".to_owned(), approximate),
        method(Method::Exact),
        method(Method::All),
    ] {
        match timed(&merger, &input) {
            Ok((result, seconds)) => println!(
                "{name:<22}{count:>9}{seconds:>9.3}{:>13.3}{:>11.2}",
                result.duplication,
                result.read_cost / unmerged.read_cost,
            ),
            Err(Error::TooLarge { .. }) => println!("{name:<22}{count:>9}  refused"),
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

fn main() -> Result<(), Error> {
    let filter = std::env::args()
        .skip(1)
        .find(|argument| !argument.starts_with('-'));
    let is_wanted = |name: &str| filter.as_ref().is_none_or(|filter| name.contains(filter));

    println!(
        "G-Part, {FAMILIES} families over {} files",
        FAMILIES * FILES_PER_FAMILY
    );
    println!("workload              sizes    max_span   seconds  growth  partitions  duplication");
    for (name, shape) in SHAPES.into_iter().filter(|(name, _)| is_wanted(name)) {
        gpart(name, shape)?;
    }
    if is_wanted("methods") {
        println!("\nmethod                 families  seconds  duplication  read cost");
        [16, 1000, 10_000].into_iter().try_for_each(methods)?;
    }
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    if let Some(peak) = status.lines().find_map(|line| line.strip_prefix("VmHWM:")) {
        println!("\npeak memory: {}", peak.trim());
    }
    Ok(())
}
