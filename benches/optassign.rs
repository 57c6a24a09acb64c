//! Times OptAssign on seeded problems: `cargo bench --bench optassign [-- FAMILY] [PARTITIONS]`.
//!
//! With `PYTHON` set to a Python that has `highspy`, HiGHS solves the same problems to the same
//! gap. It is given only the choices that are not dominated within their tier, and only its solve
//! is timed; our time includes checking the input, pricing every choice and building the answer.
//! HiGHS stops after 30 s: where its gap is above 0.01%, the speedup is a lower bound.

use std::error::Error;
use std::io::{BufWriter, Write};
use std::process::{Command, Stdio};
use std::time::Instant;

use datafusion_scope::optassign::{Codec, Partition, Problem, Tier};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

const SIZES: [usize; 3] = [200, 20_000, 1_000_000];
const LARGEST_FOR_HIGHS: usize = 20_000;
const HORIZON_MONTHS: f64 = 6.0;
const COMPUTE_PER_S: f64 = 0.00001;

/// Name, storage per GB and month, read per GB, write per GB, time to first byte.
const TIERS: [(&str, f64, f64, f64, f64); 4] = [
    ("premium", 0.15, 0.00005, 0.0001, 0.005),
    ("hot", 0.0208, 0.002, 0.0002, 0.06),
    ("cool", 0.0152, 0.01, 0.0004, 0.06),
    ("archive", 0.001, 0.1, 0.001, 3600.0),
];
/// Name, typical ratio, seconds to decompress a GB.
const CODECS: [(&str, f64, f64); 3] = [
    ("snappy", 2.0, 1.0),
    ("zstd", 3.0, 2.0),
    ("brotli", 3.5, 6.0),
];

#[derive(Clone, Copy)]
struct Family {
    name: &'static str,
    size_gb: fn(&mut ChaCha8Rng) -> f64,
    accesses: fn(&mut ChaCha8Rng) -> f64,
    has_codecs: bool,
    /// The share of partitions that already lie on a tier, and that may not go to the archive.
    existing_share: f64,
    urgent_share: f64,
    /// The capacities of the first three tiers, as shares of the least size of all data.
    capacity_shares: [f64; 3],
    /// If there are customers, each has its own capacities besides.
    customers: usize,
}

const BASE: Family = Family {
    name: "uniform sizes",
    size_gb: |rng| rng.random_range(1.0..100.0),
    accesses: |rng| 0.1 * 1e5f64.powf(rng.random()),
    has_codecs: true,
    existing_share: 0.0,
    urgent_share: 0.0,
    capacity_shares: [0.1, 0.2, 0.3],
    customers: 0,
};

const FAMILIES: [Family; 10] = [
    Family {
        name: "no capacities",
        capacity_shares: [f64::INFINITY; 3],
        ..BASE
    },
    BASE,
    Family {
        name: "wide sizes",
        size_gb: |rng| 0.01 * 1e6f64.powf(rng.random()),
        existing_share: 0.7,
        urgent_share: 0.15,
        ..BASE
    },
    Family {
        name: "pareto sizes",
        size_gb: |rng| (1.0 - rng.random::<f64>()).powf(-1.0 / 1.2),
        ..BASE
    },
    Family {
        name: "near-equal sizes",
        size_gb: |rng| rng.random_range(95.0..105.0),
        has_codecs: false,
        ..BASE
    },
    Family {
        name: "equal sizes",
        size_gb: |_| 1.0,
        has_codecs: false,
        ..BASE
    },
    Family {
        name: "many ties",
        size_gb: |rng| f64::from(rng.random_range(1..=64)),
        accesses: |rng| [0.0, 10.0, 100.0, 1000.0][rng.random_range(0..4)],
        has_codecs: false,
        ..BASE
    },
    Family {
        name: "nearly full",
        urgent_share: 1.0,
        capacity_shares: [0.3, 0.3, 0.402],
        ..BASE
    },
    Family {
        name: "5 customers",
        customers: 5,
        ..BASE
    },
    Family {
        name: "100 customers",
        customers: 100,
        ..BASE
    },
];

struct Row {
    size_gb: f64,
    accesses: f64,
    latency_s: f64,
    current_tier: Option<usize>,
    customer: Option<usize>,
    /// Name, ratio and seconds to decompress, `uncompressed` first.
    codecs: Vec<(&'static str, f64, f64)>,
}

struct Instance {
    rows: Vec<Row>,
    /// Three for the tiers, then three for each customer.
    capacities: Vec<f64>,
}

impl Instance {
    fn new(family: &Family, count: usize) -> Self {
        let rng = &mut ChaCha8Rng::seed_from_u64(count as u64);
        let mut least_gb = vec![0.0; 1 + family.customers];
        let rows = (0..count).map(|_| {
            let size_gb = (family.size_gb)(rng);
            let mut codecs = vec![("uncompressed", 1.0, 0.0)];
            for (name, ratio, seconds) in CODECS.into_iter().filter(|_| family.has_codecs) {
                codecs.push((
                    name,
                    ratio * rng.random_range(0.7..1.3),
                    seconds * size_gb * rng.random_range(0.7..1.3),
                ));
            }
            let customer = (family.customers > 0).then(|| rng.random_range(0..family.customers));
            let smallest_gb = size_gb / codecs.iter().map(|codec| codec.1).fold(1.0, f64::max);
            least_gb[0] += smallest_gb;
            if let Some(customer) = customer {
                least_gb[1 + customer] += smallest_gb * rng.random_range(0.6..1.5);
            }
            Row {
                size_gb,
                accesses: (family.accesses)(rng),
                latency_s: if rng.random_bool(family.urgent_share) {
                    3000.0
                } else {
                    f64::INFINITY
                },
                current_tier: rng
                    .random_bool(family.existing_share)
                    .then(|| rng.random_range(0..TIERS.len())),
                customer,
                codecs,
            }
        });
        let rows = rows.collect();
        let capacities = least_gb
            .iter()
            .flat_map(|gb| family.capacity_shares.map(|share| share * gb));
        Self {
            rows,
            capacities: capacities.collect(),
        }
    }

    fn problem(&self) -> Problem {
        let tiers = TIERS
            .iter()
            .enumerate()
            .map(|(at, &(name, storage, read, write, ttfb_s))| {
                let tier = Tier::new(name, storage)
                    .with_read_per_gb(read)
                    .with_write_per_gb(write)
                    .with_ttfb_s(ttfb_s);
                if at < 3 {
                    tier.with_capacity_gb(self.capacities[at])
                } else {
                    tier
                }
            });
        let partitions = self.rows.iter().enumerate().map(|(id, row)| {
            let mut partition = Partition::new(id.to_string(), row.size_gb, row.accesses)
                .with_latency_s(row.latency_s);
            for &(name, ratio, seconds) in &row.codecs[1..] {
                partition = partition.with_codec(Codec::new(name, ratio, seconds));
            }
            if let Some(tier) = row.current_tier {
                partition = partition.with_current_tier(TIERS[tier].0);
            }
            if let Some(customer) = row.customer {
                partition = partition.with_customer(customer.to_string());
            }
            partition
        });
        let mut problem = Problem::new(tiers, partitions)
            .with_horizon_months(HORIZON_MONTHS)
            .with_compute_per_s(COMPUTE_PER_S);
        for (at, &gb) in self.capacities[3..].iter().enumerate() {
            problem = problem.with_customer_capacity_gb((at / 3).to_string(), TIERS[at % 3].0, gb);
        }
        problem
    }

    /// Writes the input of `highs.py`. The objective is worked out anew, so the costs check ours.
    fn write_ilp(&self, mut out: impl Write) -> std::io::Result<()> {
        self.capacities
            .iter()
            .try_for_each(|gb| write!(out, "{gb} "))?;
        for (item, row) in self.rows.iter().enumerate() {
            for (at, (_, storage, read, write, ttfb_s)) in TIERS.into_iter().enumerate() {
                let change = match row.current_tier {
                    Some(old) if old == at => 0.0,
                    Some(old) => TIERS[old].2 + write,
                    None => write,
                };
                let in_time = row
                    .codecs
                    .iter()
                    .filter(|codec| codec.2 + ttfb_s <= row.latency_s);
                let choices: Vec<(f64, f64)> = in_time
                    .map(|&(_, ratio, seconds)| {
                        let gb = row.size_gb / ratio;
                        let reading = row.accesses * (COMPUTE_PER_S * seconds + read * gb);
                        ((storage * HORIZON_MONTHS + change) * gb + reading, gb)
                    })
                    .collect();
                for &(cost, gb) in &choices {
                    if choices
                        .iter()
                        .any(|other| other.0 < cost && (at == 3 || other.1 <= gb))
                    {
                        continue;
                    }
                    write!(out, "\n{item} {cost} {gb}")?;
                    if at < 3 {
                        write!(out, " {at}")?;
                        if let Some(customer) = row.customer {
                            write!(out, " {}", 3 + 3 * customer + at)?;
                        }
                    }
                }
            }
        }
        out.flush()
    }

    /// The seconds, the cost and the lower bound of HiGHS.
    fn highs(&self, python: &str) -> Result<[f64; 3], Box<dyn Error>> {
        let mut child = Command::new(python)
            .args(["-c", include_str!("highs.py")])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .map_err(|error| format!("cannot run {python}: {error}"))?;
        self.write_ilp(BufWriter::new(
            child.stdin.take().ok_or("no pipe to Python")?,
        ))?;
        let output = String::from_utf8(child.wait_with_output()?.stdout)?;
        let numbers: Vec<f64> = output
            .split_whitespace()
            .map(str::parse)
            .collect::<Result<_, _>>()?;
        Ok(numbers
            .try_into()
            .map_err(|_| format!("highs.py printed {output:?}"))?)
    }
}

fn run(family: &Family, count: usize, python: Option<&str>) -> Result<(), Box<dyn Error>> {
    let instance = Instance::new(family, count);
    let problem = instance.problem();
    let start = Instant::now();
    let result = problem.solve();
    let seconds = start.elapsed().as_secs_f64();
    print!("{:<18}{count:>11}{seconds:>9.3}  ", family.name);
    let solution = match result {
        Ok(solution) => solution,
        Err(error) => {
            println!("{error}");
            return Ok(());
        }
    };
    print!("{:<11}{:>8.4}%", solution.solver, 100.0 * solution.gap);
    if let Some(python) = python.filter(|_| count <= LARGEST_FOR_HIGHS) {
        let [their_seconds, cost, bound] = instance.highs(python)?;
        let (gap, ratio) = (100.0 * (1.0 - bound / cost), solution.total_cost / cost);
        print!(
            "{their_seconds:>9.2}{gap:>10.4}%{ratio:>12.6}{:>9.1}",
            their_seconds / seconds
        );
        let our_bound = solution.total_cost * (1.0 - solution.gap);
        if solution.total_cost < bound * (1.0 - 1e-6) || cost < our_bound * (1.0 - 1e-6) {
            return Err("one solver's cost is below the other's bound".into());
        }
    }
    println!();
    Ok(())
}

fn main() -> Result<(), Box<dyn Error>> {
    let (mut filter, mut sizes) = (String::new(), SIZES.to_vec());
    for argument in std::env::args()
        .skip(1)
        .filter(|argument| !argument.starts_with('-'))
    {
        match argument.parse() {
            Ok(count) => sizes = vec![count],
            Err(_) => filter = argument,
        }
    }
    let python = std::env::var("PYTHON").ok();
    println!(
        "family             partitions  seconds  solver           gap  HiGHS s  HiGHS gap  cost ratio  speedup"
    );
    for count in sizes {
        for family in FAMILIES
            .iter()
            .filter(|family| family.name.contains(&filter))
        {
            run(family, count, python.as_deref())?;
        }
    }
    Ok(())
}
