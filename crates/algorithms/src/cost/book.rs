//! Price books: the built-in ones and the user's TOML files.

use serde::Deserialize;

use super::source::{self, Override};

pub const MAX_BOOK_BYTES: u64 = 1 << 20;

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PriceBook {
    #[serde(default)]
    pub name: String,
    pub date: Option<String>,
    pub region: Option<String>,
    /// The tier assumed for files of unknown class. The first tier, unless named.
    hot: Option<String>,
    #[serde(skip)]
    hot_position: usize,
    /// Whether a change of class is a request on the object, as on Azure, and not a copy of it.
    #[serde(default)]
    pub moves_in_place: bool,
    #[serde(default, rename = "tier")]
    pub tiers: Vec<Tier>,
}

/// One row of a price book, in US dollars.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tier {
    pub name: String,
    pub storage_per_gb_month: f64,
    #[serde(default)]
    pub read_per_gb: f64,
    #[serde(default)]
    pub write_per_gb: f64,
    #[serde(default)]
    pub get_per_1000: f64,
    #[serde(default)]
    pub put_per_1000: f64,
    /// The price of listing, where it differs from that of a write. Only the hot tier's is used.
    pub list_per_1000: Option<f64>,
    /// The restore fee, paid once per object and query on an offline tier.
    #[serde(default)]
    pub restore_per_1000: f64,
    #[serde(default)]
    pub ttfb_s: f64,
    #[serde(default)]
    pub min_days: f64,
    /// The minimum billed size. On an automatic tier, smaller objects never move instead.
    #[serde(default)]
    pub min_bytes: u64,
    /// Billed on top of each object, at this tier's rate.
    #[serde(default)]
    pub overhead_bytes: u64,
    /// Billed on top of each object, at the hot tier's rate.
    #[serde(default)]
    pub hot_overhead_bytes: u64,
    #[serde(default)]
    pub offline: bool,
    /// Whether it is offered only when the `tiers` argument names it.
    #[serde(default)]
    pub opt_in: bool,
    pub capacity_gb: Option<f64>,
    /// The cheaper rates that the provider moves an idle object to by itself.
    #[serde(default)]
    pub idle: Vec<IdleRate>,
    #[serde(default)]
    pub monitoring_per_1000_month: f64,
    /// Where its files go, if it is not a class of the table's own store.
    pub url: Option<String>,
    /// The speeds of a restore besides the standard one, which the fields above price.
    #[serde(default)]
    pub restore: Vec<RestoreRate>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RestoreRate {
    pub speed: String,
    pub read_per_gb: f64,
    pub restore_per_1000: f64,
    pub ttfb_s: f64,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct IdleRate {
    pub days: f64,
    pub storage_per_gb_month: f64,
}

impl Tier {
    pub fn is_automatic(&self) -> bool {
        !self.idle.is_empty()
    }

    /// This tier, priced for a restore at `speed`.
    pub fn at_speed(&self, speed: &str) -> Option<Self> {
        let mut rates = self.restore.iter();
        match rates.find(|rate| rate.speed.eq_ignore_ascii_case(speed)) {
            Some(rate) => Some(Self {
                read_per_gb: rate.read_per_gb,
                restore_per_1000: rate.restore_per_1000,
                ttfb_s: rate.ttfb_s,
                ..self.clone()
            }),
            // The archives within an automatic tier are free to leave at the slower speeds.
            None => (speed == "standard" || speed == "bulk" && self.is_automatic())
                .then(|| self.clone()),
        }
    }

    fn validate(&self) -> Result<(), String> {
        let idle = self.idle.iter().flat_map(|step| {
            [
                ("idle.days", step.days),
                ("idle.storage_per_gb_month", step.storage_per_gb_month),
            ]
        });
        let restores = self.restore.iter().flat_map(|rate| {
            [rate.read_per_gb, rate.restore_per_1000, rate.ttfb_s].map(|value| ("restore", value))
        });
        let bad = [
            ("storage_per_gb_month", self.storage_per_gb_month),
            ("read_per_gb", self.read_per_gb),
            ("write_per_gb", self.write_per_gb),
            ("get_per_1000", self.get_per_1000),
            ("put_per_1000", self.put_per_1000),
            ("list_per_1000", self.list_per_1000.unwrap_or(0.0)),
            ("restore_per_1000", self.restore_per_1000),
            ("ttfb_s", self.ttfb_s),
            ("min_days", self.min_days),
            ("capacity_gb", self.capacity_gb.unwrap_or(0.0)),
            ("monitoring_per_1000_month", self.monitoring_per_1000_month),
        ]
        .into_iter()
        .chain(idle)
        .chain(restores)
        .find(|(_, value)| !(value.is_finite() && *value >= 0.0));
        if let Some((field, value)) = bad {
            return Err(format!(
                "tier '{}' has {field} = {value}; it must be a finite number, zero or more",
                self.name
            ));
        }
        if self.url.is_some() && (self.offline || self.is_automatic()) {
            return Err(format!(
                "tier '{}' has a url, so it cannot be offline or automatic",
                self.name
            ));
        }
        if !self.idle.is_sorted_by(|a, b| a.days < b.days) {
            return Err(format!(
                "tier '{}' must list its idle rates by rising days",
                self.name
            ));
        }
        Ok(())
    }
}

impl PriceBook {
    pub fn built_in(name: &str) -> Option<Self> {
        Self::parse(name, Self::built_in_text(name)?.as_bytes(), &[]).ok()
    }

    pub fn built_in_text(name: &str) -> Option<&'static str> {
        source::built_in(name)
    }

    /// The book that prices a store with this URL scheme, if it is a cloud's.
    pub fn of_cloud(scheme: &str) -> Option<&'static str> {
        match scheme {
            "s3" | "s3a" => Some("aws"),
            "az" | "azure" | "adl" | "abfs" | "abfss" => Some("azure"),
            "gs" | "gcs" => Some("gcs"),
            _ => None,
        }
    }

    pub fn parse(origin: &str, bytes: &[u8], overrides: &[Override]) -> Result<Self, String> {
        let fields = source::read(bytes, overrides)?;
        let mut book: Self = fields
            .try_into()
            .map_err(|e| e.to_string().replace('\n', " "))?;
        if book.name.is_empty() {
            book.name = origin.to_string();
        }
        if book.tiers.is_empty() {
            return Err("it has no [[tier]] section".into());
        }
        for (index, tier) in book.tiers.iter().enumerate() {
            tier.validate()?;
            if book.position(&tier.name) != Some(index) {
                return Err(format!("tier '{}' is listed twice", tier.name));
            }
        }
        if let Some(hot) = &book.hot {
            book.hot_position = book.require(hot)?;
        }
        Ok(book)
    }

    pub fn position(&self, name: &str) -> Option<usize> {
        let mut tiers = self.tiers.iter();
        tiers.position(|tier| tier.name.eq_ignore_ascii_case(name))
    }

    pub fn require(&self, name: &str) -> Result<usize, String> {
        self.position(name).ok_or_else(|| {
            let names: Vec<&str> = self.tiers.iter().map(|tier| tier.name.as_str()).collect();
            format!(
                "the price book '{}' has no tier '{name}'; valid tiers: {}",
                self.name,
                names.join(", ")
            )
        })
    }

    pub fn hot(&self) -> usize {
        self.hot_position
    }

    pub fn make_hot(&mut self, tier: usize) {
        self.hot_position = tier;
    }

    pub fn longest_wait_s(&self) -> f64 {
        self.tiers
            .iter()
            .map(|tier| tier.ttfb_s)
            .fold(0.0, f64::max)
    }

    /// The tier with the shortest wait, or the hot one if none is faster.
    pub fn fastest(&self) -> usize {
        let faster = |best: usize, tier: usize| {
            if self.tiers[tier].ttfb_s < self.tiers[best].ttfb_s {
                tier
            } else {
                best
            }
        };
        (0..self.tiers.len()).fold(self.hot(), faster)
    }

    /// The position of the automatic tier. A book without one gains a tier that works alike: hot
    /// prices for requests, and the cheapest online rate after 30 idle days.
    pub fn automatic(&mut self) -> usize {
        self.tiers
            .iter()
            .position(Tier::is_automatic)
            .unwrap_or_else(|| {
                let online = self.tiers.iter().filter(|tier| !tier.offline);
                let hot = self.tiers[self.hot()].clone();
                let rate = online.fold(hot.storage_per_gb_month, |least, t| {
                    least.min(t.storage_per_gb_month)
                });
                self.tiers.push(Tier {
                    name: "automatic".to_string(),
                    idle: vec![IdleRate {
                        days: 30.0,
                        storage_per_gb_month: rate,
                    }],
                    ..hot
                });
                self.tiers.len() - 1
            })
    }

    /// The position of the tier named `tier`, or of the hot one if the name is missing or unknown.
    pub fn position_or_hot(&self, tier: Option<&str>) -> usize {
        let known = tier.and_then(|name| self.position(name));
        known.unwrap_or_else(|| self.hot())
    }
}
