//! The planning options, and the table of settings behind `name => value` and `SET scope.name`.

use std::collections::BTreeMap;
use std::str::FromStr;

use scope_algorithms::compredict::Learner;
use scope_algorithms::datapart::{Merger, Method};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::parse::{Parsed, amount, at_least, bad_value, flag, list, one_of, positive, timestamp};
use crate::clock::Millis;
use crate::codec::Codec;
use crate::cost::{Override, Weights};
use crate::format::parquet::tune::{Allowed, Encodings, Readers};

/// The `compute_per_s` above which samples shrink, and the share that they shrink to at most.
const FULL_SAMPLES_UP_TO: f64 = 0.00002;
const SMALLEST_SAMPLES: f64 = 0.05;

/// The parsed and checked planning arguments.
#[derive(Debug, Clone)]
pub(crate) struct Options {
    pub horizon_months: f64,
    pub prices: Option<String>,
    pub price_overrides: Vec<Override>,
    pub noncurrent_days: Option<f64>,
    pub sample_idle: bool,
    pub tiers: Option<Vec<String>>,
    pub codecs: Option<Vec<Codec>>,
    pub limits: Limits,
    pub table_limits: BTreeMap<String, Limits>,
    pub relax: bool,
    pub log_days: Option<f64>,
    pub complete_log: bool,
    pub forecast: bool,
    pub weights: Weights,
    pub compute_per_s: f64,
    pub rewrite: bool,
    pub force: bool,
    pub compact: bool,
    pub cluster: bool,
    pub reorder: bool,
    pub commit: bool,
    pub encodings: Encodings,
    pub readers: Option<Readers>,
    pub repair: Repair,
    pub unmanaged: bool,
    pub max_slowdown: Option<f64>,
    pub target_file_mb: f64,
    pub staging: Option<String>,
    pub merger: Merger,
    pub copy_overlap: bool,
    pub predictor: Predictor,
    /// A codec that a baseline needs, whether or not a plan may choose it.
    pub also_predict: Option<Codec>,
    /// The price of a second of query latency, in the baseline that minimises latency.
    pub dollars_per_wait_s: f64,
    /// Only scans from this time on count.
    pub since: Option<Millis>,
    pub disk_pricing: DiskPricing,
    /// Whether text must keep the names by which other programs find it.
    pub keeps_text_names: bool,
    /// Whether to plan as if all reads were known, to tell what knowing them could save.
    pub assumes_evidence: bool,
    /// Whether the files are only priced as they are.
    pub is_for_bill: bool,
}

/// How much of a cloud's bill is simulated for a table on a local disk.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[cfg_attr(not(feature = "shell"), allow(dead_code))]
pub(crate) enum DiskPricing {
    #[default]
    AsCloud,
    /// Tiers are simulated, and rewrites pay no request fees.
    WithTiers,
    /// Files stay on the hot tier, and rewrites pay no request fees.
    BytesOnly,
}

/// The latency and capacity limits of one table, or of all.
#[derive(Debug, Clone, Default)]
pub(crate) struct Limits {
    pub latency_s: Option<f64>,
    /// Tier names and their capacities in GB.
    pub capacity_gb: Vec<(String, f64)>,
}

/// Which files with disallowed encodings a plan re-encodes. A repair changes nothing else.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Repair {
    None,
    /// The files in which the extension introduced such an encoding.
    Ours,
    All,
}

impl Repair {
    const NAMED: [(&str, Self); 3] = [
        ("false", Self::None),
        ("true", Self::Ours),
        ("all", Self::All),
    ];
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Predictor {
    /// The `gbdt` model where it has shown that it is accurate, and samples elsewhere.
    #[default]
    Auto,
    Model(Learner),
    Sample,
}

impl Predictor {
    const NAMED: [(&str, Self); 5] = [
        ("auto", Self::Auto),
        ("gbdt", Self::Model(Learner::Gbdt)),
        ("forest", Self::Model(Learner::Forest)),
        ("average", Self::Model(Learner::Average)),
        ("sample", Self::Sample),
    ];

    pub(crate) fn name(self) -> &'static str {
        let named = Self::NAMED.iter().find(|(_, known)| *known == self);
        named.map_or("auto", |(name, _)| name)
    }
}

impl Serialize for Predictor {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(self.name())
    }
}

impl<'de> Deserialize<'de> for Predictor {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        one_of(<&str>::deserialize(from)?, &Self::NAMED).map_err(serde::de::Error::custom)
    }
}

impl Default for Options {
    fn default() -> Self {
        Self {
            horizon_months: 6.0,
            prices: None,
            price_overrides: Vec::new(),
            noncurrent_days: None,
            sample_idle: false,
            tiers: None,
            codecs: None,
            limits: Limits::default(),
            table_limits: BTreeMap::new(),
            relax: false,
            log_days: None,
            complete_log: false,
            forecast: true,
            weights: Weights::default(),
            compute_per_s: 0.00001,
            rewrite: true,
            force: false,
            compact: false,
            cluster: false,
            reorder: false,
            commit: false,
            encodings: Encodings::Default,
            readers: None,
            repair: Repair::None,
            unmanaged: false,
            max_slowdown: None,
            target_file_mb: 128.0,
            staging: None,
            merger: Merger::new(),
            copy_overlap: false,
            predictor: Predictor::Auto,
            also_predict: None,
            dollars_per_wait_s: 0.0,
            since: None,
            disk_pricing: DiskPricing::AsCloud,
            keeps_text_names: false,
            assumes_evidence: false,
            is_for_bill: false,
        }
    }
}

/// One named planning argument, with its default, its description and its parser.
pub(crate) struct Setting {
    pub name: &'static str,
    pub default: Option<&'static str>,
    pub about: &'static str,
    set: fn(&mut Options, &str) -> Parsed<()>,
}

macro_rules! settings {
    ($($name:literal = $default:expr, $about:literal, |$o:ident, $v:ident| $set:expr;)*) => {
        pub(crate) const SETTINGS: &[Setting] = &[$(Setting {
            name: $name,
            default: $default,
            about: $about,
            set: |$o, $v| {
                $set;
                Ok(())
            },
        }),*];
    };
}

settings! {
    "horizon_months" = Some("6"), "The months that costs cover", |o, v| o.horizon_months = positive(v)?;
    "prices" = None, "aws, azure, gcs, paper, or a TOML file", |o, v| o.prices = Some(v.into());
    "price_overrides" = None, "Values such as 'STANDARD.storage_per_gb_month=0.021'", |o, v| o.price_overrides = list(v, Override::parse)?;
    "noncurrent_days" = None, "How long the store bills an object that was replaced", |o, v| o.noncurrent_days = Some(amount(v)?);
    "sample_idle" = Some("false"), "Sample idle files under automatic tiering, which wakes them", |o, v| o.sample_idle = flag(v)?;
    "tiers" = None, "The tiers to allow", |o, v| o.tiers = Some(list(v, |name| Ok(name.into()))?);
    "codecs" = None, "The codecs to allow", |o, v| o.codecs = Some(list(v, Codec::from_str)?);
    "latency_s" = None, "The limit on first byte plus decompression of a file", |o, v| o.limits.set("latency_s", v)?;
    "capacity_gb" = None, "Limits such as 'Hot=100, Cool=500'", |o, v| o.limits.set("capacity_gb", v)?;
    "relax" = Some("false"), "Loosen latency limits that cannot be met", |o, v| o.relax = flag(v)?;
    "log_days" = None, "The log is the whole workload of this many days", |o, v| o.log_days = Some(positive(v)?);
    "since" = None, "Reads before this time are ignored", |o, v| o.since = Some(timestamp(v)?);
    "complete_log" = Some("false"), "No other engine reads the tables", |o, v| o.complete_log = flag(v)?;
    "forecast" = Some("true"), "Forecast reads once the history is long enough", |o, v| o.forecast = flag(v)?;
    "alpha" = Some("1"), "The weight of storage", |o, v| o.weights.alpha = amount(v)?;
    "beta" = Some("1"), "The weight of reads and decompression", |o, v| o.weights.beta = amount(v)?;
    "gamma" = Some("1"), "The weight of moves", |o, v| o.weights.gamma = amount(v)?;
    "compute_per_s" = Some("0.00001"), "Dollars for a second of one core", |o, v| o.compute_per_s = amount(v)?;
    "rewrite" = Some("true"), "False allows only moves in place", |o, v| o.rewrite = flag(v)?;
    "force" = Some("false"), "Change files whose codec or tier is not allowed, at any cost", |o, v| o.force = flag(v)?;
    "compact" = Some("false"), "Merge small files, which changes file names, and join small row groups and pages", |o, v| o.compact = flag(v)?;
    "cluster" = Some("false"), "Sort files by a filtered column, which changes row order and file names", |o, v| o.cluster = flag(v)?;
    "reorder" = Some("false"), "Reorder the rows within files to make them smaller", |o, v| o.reorder = flag(v)?;
    "commit" = Some("false"), "Rewrite the files of Delta tables, through commits to their logs", |o, v| o.commit = flag(v)?;
    "log_filter_values" = Some("false"), "Log the numbers and dates that filters compare with", |_o, v| flag(v)?;
    "listing_ttl_s" = None, "How long queries may reuse a listing of a table", |_o, v| amount(v)?;
    "encodings" = Some("default"), "v1, default or all", |o, v| o.encodings = v.parse()?;
    "readers" = None, "All that read the tables, such as 'duckdb, spark>=4.3'", |o, v| o.readers = Some(v.parse()?);
    "repair" = Some("false"), "Only re-encode files in encodings that are not allowed: true for ours, or all", |o, v| o.repair = one_of(v, &Repair::NAMED)?;
    "unmanaged" = Some("false"), "Nothing records the sizes or names of the files, despite signs of it", |o, v| o.unmanaged = flag(v)?;
    "max_slowdown" = None, "The limit on the growth of a file's scan time, such as 1.1", |o, v| o.max_slowdown = Some(at_least(1.0, v)?);
    "target_file_mb" = Some("128"), "The size to merge up to", |o, v| o.target_file_mb = positive(v)?;
    "staging" = None, "A folder for staged files, in the table's store", |o, v| o.staging = Some(v.into());
    "method" = Some("gpart"), "gpart, ordered, exact, none or all", |o, v| o.merger = o.merger.clone().with_method(method(v)?);
    "access_ratio" = Some("2"), "Families merge if their accesses differ by at most this factor", |o, v| o.merger = o.merger.clone().with_access_ratio(at_least(1.0, v)?);
    "access_gap" = Some("0"), "Or by at most this number", |o, v| o.merger = o.merger.clone().with_access_gap(amount(v)?);
    "max_span" = None, "A partition of this span takes part in no merge", |o, v| o.merger = o.merger.clone().with_max_span(amount(v)?.ceil() as u64);
    "read_budget" = None, "The limit on span times accesses, for ordered and exact", |o, v| o.merger = o.merger.clone().with_read_budget(amount(v)?);
    "epsilon" = None, "Approximates the ordered method", |o, v| o.merger = o.merger.clone().with_epsilon(positive(v)?);
    "overlap" = Some("share"), "share or copy", |o, v| o.copy_overlap = one_of(v, &[("share", false), ("copy", true)])?;
    "predictor" = Some("auto"), "auto, gbdt, forest, average or sample", |o, v| o.predictor = one_of(v, &Predictor::NAMED)?;
}

impl Options {
    /// Sets `name`, or `table.name` for a limit of one table.
    pub(crate) fn set(&mut self, name: &str, value: &str) -> Result<(), String> {
        let outcome = match (
            name.rsplit_once('.'),
            SETTINGS.iter().find(|s| s.name == name),
        ) {
            (_, Some(setting)) => (setting.set)(self, value.trim()),
            (Some((table, limit @ ("latency_s" | "capacity_gb"))), _) => {
                let limits = self.table_limits.entry(table.to_string()).or_default();
                limits.set(limit, value.trim())
            }
            _ => {
                let names: Vec<&str> = SETTINGS.iter().map(|setting| setting.name).collect();
                return Err(format!(
                    "unknown setting '{name}'; valid settings: {}, <table>.latency_s, \
                     <table>.capacity_gb",
                    names.join(", ")
                ));
            }
        };
        outcome.map_err(|expected| bad_value(name, value, &expected))
    }

    /// These options, with those that conflict with a requested repair overridden.
    pub(crate) fn reconciled(self) -> Self {
        match self.repair {
            Repair::None => self,
            Repair::Ours | Repair::All => Self {
                codecs: Some(vec![Codec::Tuned]),
                compact: false,
                cluster: false,
                reorder: false,
                force: false,
                copy_overlap: false,
                max_slowdown: None,
                ..self
            },
        }
    }

    pub(crate) fn allowed(&self) -> Allowed {
        let mut allowed = Allowed::new(self.encodings, self.readers.as_ref());
        allowed.repairs = self.repair != Repair::None;
        allowed
    }

    /// The options for pricing the files as they are, at the logged rate of reads.
    pub(crate) fn for_billing(&self) -> Self {
        Self {
            rewrite: false,
            compact: false,
            cluster: false,
            reorder: false,
            forecast: false,
            is_for_bill: true,
            ..self.clone()
        }
    }

    /// The stricter of the general limit and the table's own.
    pub(crate) fn latency_limit(&self, table: &str) -> f64 {
        let own = self
            .table_limits
            .get(table)
            .and_then(|limits| limits.latency_s);
        let limits = [own, self.limits.latency_s].into_iter().flatten();
        limits.fold(f64::INFINITY, f64::min)
    }

    /// The size of the samples for tuning, relative to the usual one. They shrink if CPU is dear.
    pub(crate) fn sample_scale(&self) -> f64 {
        (FULL_SAMPLES_UP_TO / self.compute_per_s).clamp(SMALLEST_SAMPLES, 1.0)
    }

    /// Whether a tuned file of `table` may have to take a single codec, which seldom beats tuning.
    pub(crate) fn may_need_one_codec(&self, table: &str) -> bool {
        self.force || self.latency_limit(table).is_finite() || self.also_predict.is_some()
    }

    pub(crate) fn target_file_bytes(&self) -> f64 {
        self.target_file_mb * f64::from(1 << 20)
    }
}

impl Limits {
    fn set(&mut self, name: &str, value: &str) -> Parsed<()> {
        let capacity = |item: &str| match item.split_once('=') {
            Some((tier, size)) => Ok((tier.trim().to_string(), amount(size.trim())?)),
            None => Err("expected pairs such as 'Hot=100, Cool=500'".to_string()),
        };
        match name {
            "latency_s" => self.latency_s = Some(amount(value)?),
            _ => self.capacity_gb = list(value, capacity)?,
        }
        Ok(())
    }
}

fn method(text: &str) -> Parsed<Method> {
    Method::from_str(text).map_err(|error| error.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stated_defaults_are_the_real_ones() {
        let mut options = Options::default();
        for setting in SETTINGS {
            if let Some(default) = setting.default {
                options.set(setting.name, default).unwrap();
            }
        }
        assert_eq!(format!("{options:?}"), format!("{:?}", Options::default()));
    }
}
