//! Price books: the built-in ones and the user's TOML files.

use serde::Deserialize;

pub(crate) const MAX_BOOK_BYTES: u64 = 1 << 20;

const BUILT_IN: [(&str, &str); 4] = [
    ("aws", include_str!("books/aws.toml")),
    ("azure", include_str!("books/azure.toml")),
    ("gcs", include_str!("books/gcs.toml")),
    ("paper", include_str!("books/paper.toml")),
];

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct PriceBook {
    #[serde(default)]
    pub name: String,
    pub date: Option<String>,
    pub region: Option<String>,
    /// Where files of unknown class count as being. The first tier, unless named.
    hot: Option<String>,
    #[serde(rename = "tier")]
    pub tiers: Vec<Tier>,
}

/// One row of a price book, in US dollars.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Tier {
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
    /// Paid once per object and query on an offline tier.
    #[serde(default)]
    pub restore_per_1000: f64,
    #[serde(default)]
    pub ttfb_s: f64,
    #[serde(default)]
    pub min_days: f64,
    /// Smaller objects are billed at this size. On an automatic tier they never move.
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
    /// Offered only when the `tiers` argument names it.
    #[serde(default)]
    pub opt_in: bool,
    pub capacity_gb: Option<f64>,
    /// The cheaper rates that the provider moves an idle object to by itself.
    #[serde(default)]
    pub idle: Vec<IdleRate>,
    #[serde(default)]
    pub monitoring_per_1000_month: f64,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct IdleRate {
    pub days: f64,
    pub storage_per_gb_month: f64,
}

impl Tier {
    pub(crate) fn is_automatic(&self) -> bool {
        !self.idle.is_empty()
    }

    fn validate(&self) -> Result<(), String> {
        let idle = self.idle.iter().flat_map(|step| {
            [
                ("idle.days", step.days),
                ("idle.storage_per_gb_month", step.storage_per_gb_month),
            ]
        });
        let bad = [
            ("storage_per_gb_month", self.storage_per_gb_month),
            ("read_per_gb", self.read_per_gb),
            ("write_per_gb", self.write_per_gb),
            ("get_per_1000", self.get_per_1000),
            ("put_per_1000", self.put_per_1000),
            ("restore_per_1000", self.restore_per_1000),
            ("ttfb_s", self.ttfb_s),
            ("min_days", self.min_days),
            ("capacity_gb", self.capacity_gb.unwrap_or(0.0)),
            ("monitoring_per_1000_month", self.monitoring_per_1000_month),
        ]
        .into_iter()
        .chain(idle)
        .find(|(_, value)| !(value.is_finite() && *value >= 0.0));
        if let Some((field, value)) = bad {
            return Err(format!(
                "tier '{}' has {field} = {value}; it must be a finite number, zero or more",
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
    pub(crate) fn built_in(name: &str) -> Option<Self> {
        let (name, text) = BUILT_IN
            .iter()
            .find(|(known, _)| known.eq_ignore_ascii_case(name))?;
        Self::parse(name, text.as_bytes()).ok()
    }

    /// The book that prices a store with this URL scheme, if it is a cloud's.
    pub(crate) fn of_cloud(scheme: &str) -> Option<&'static str> {
        match scheme {
            "s3" | "s3a" => Some("aws"),
            "az" | "azure" | "adl" | "abfs" | "abfss" => Some("azure"),
            "gs" | "gcs" => Some("gcs"),
            _ => None,
        }
    }

    pub(crate) fn parse(origin: &str, bytes: &[u8]) -> Result<Self, String> {
        let mut book: Self = toml::from_str(&decode(bytes)?).map_err(|e| e.to_string())?;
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
            book.require(hot)?;
        }
        Ok(book)
    }

    pub(crate) fn position(&self, name: &str) -> Option<usize> {
        let mut tiers = self.tiers.iter();
        tiers.position(|tier| tier.name.eq_ignore_ascii_case(name))
    }

    pub(crate) fn require(&self, name: &str) -> Result<usize, String> {
        self.position(name).ok_or_else(|| {
            let names: Vec<&str> = self.tiers.iter().map(|tier| tier.name.as_str()).collect();
            format!(
                "the price book '{}' has no tier '{name}'; valid tiers: {}",
                self.name,
                names.join(", ")
            )
        })
    }

    pub(crate) fn hot(&self) -> usize {
        let named = self.hot.as_deref().and_then(|name| self.position(name));
        named.unwrap_or(0)
    }

    /// The tier with the shortest wait, or the hot one if none is faster.
    pub(crate) fn fastest(&self) -> usize {
        let faster = |best: usize, tier: usize| {
            if self.tiers[tier].ttfb_s < self.tiers[best].ttfb_s {
                tier
            } else {
                best
            }
        };
        (0..self.tiers.len()).fold(self.hot(), faster)
    }

    /// The provider's automatic tiering. A book without one gains a tier that works alike: hot
    /// prices for requests, and the cheapest online rate after 30 idle days.
    pub(crate) fn automatic(&mut self) -> usize {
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

    /// The tier that a file recorded as being on `tier` counts as being on.
    pub(crate) fn position_or_hot(&self, tier: Option<&str>) -> usize {
        let known = tier.and_then(|name| self.position(name));
        known.unwrap_or_else(|| self.hot())
    }
}

/// Reads UTF-8, or the UTF-16 that Windows editors save behind a byte-order mark.
fn decode(bytes: &[u8]) -> Result<String, String> {
    let utf16 = |body: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, rest) = body.as_chunks::<2>();
        let units: Vec<u16> = pairs.iter().map(|pair| unit(*pair)).collect();
        String::from_utf16(&units).ok().filter(|_| rest.is_empty())
    };
    match bytes {
        [0xFF, 0xFE, body @ ..] => utf16(body, u16::from_le_bytes),
        [0xFE, 0xFF, body @ ..] => utf16(body, u16::from_be_bytes),
        [0xEF, 0xBB, 0xBF, body @ ..] | body => String::from_utf8(body.to_vec()).ok(),
    }
    .filter(|text| !text.contains('\0'))
    .ok_or_else(|| "it is neither UTF-8 nor UTF-16 with a byte-order mark; save it as UTF-8".into())
}
