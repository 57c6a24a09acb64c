//! How long a Delta table's `VACUUM` keeps a file after its removal.

use std::collections::HashMap;

const PROPERTY: &str = "delta.deletedFileRetentionDuration";
const UNITS_IN_DAYS: [(&str, f64); 7] = [
    ("week", 7.0),
    ("day", 1.0),
    ("hour", 1.0 / 24.0),
    ("minute", 1.0 / 1440.0),
    ("second", 1.0 / 86_400.0),
    ("millisecond", 1.0 / 86_400e3),
    ("microsecond", 1.0 / 86_400e6),
];

/// The retention as different engines read it. deltalake needs the word `interval`, and takes only
/// the first unit.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct RetentionRange {
    /// Up to this, no engine has deleted the file.
    pub shortest_days: f64,
    /// Up to this, the file may be billed.
    pub longest_days: f64,
}

impl RetentionRange {
    /// The range for a table with `properties`, in which deltalake finds `deltalake_days`.
    pub(super) fn new(properties: &HashMap<String, String>, deltalake_days: f64) -> Self {
        let written = properties.get(PROPERTY).and_then(|text| days(text));
        let written = written.unwrap_or(deltalake_days);
        Self {
            shortest_days: written.min(deltalake_days),
            longest_days: written.max(deltalake_days),
        }
    }
}

/// The days of an interval such as `interval 1 week` or `2 days 12 hours`.
fn days(interval: &str) -> Option<f64> {
    let interval = interval.trim().to_lowercase();
    let words = Vec::from_iter(interval.trim_start_matches("interval").split_whitespace());
    let of_pair = |pair: &[&str]| {
        let [count, unit] = pair else { return None };
        let (_, days) = UNITS_IN_DAYS
            .iter()
            .find(|(name, _)| *name == unit.trim_end_matches('s'))?;
        Some(f64::from(count.parse::<u32>().ok()?) * days)
    };
    words
        .chunks(2)
        .map(of_pair)
        .sum::<Option<f64>>()
        .filter(|_| !words.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_interval_may_lack_its_keyword_and_have_several_units() {
        for (text, expected) in [
            ("interval 1 week", Some(7.0)),
            (" 30 DAYS", Some(30.0)),
            ("interval 2 days 12 hours", Some(2.5)),
            ("interval", None),
            ("interval 1 month", None),
            ("3", None),
        ] {
            assert_eq!(days(text), expected, "{text}");
        }
    }
}
