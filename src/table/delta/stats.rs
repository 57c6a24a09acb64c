//! Joins the statistics that a Delta log holds for files that are merged.
//!
//! Values stay the text that their writer gave them, since a decimal does not survive a float. A
//! bound that cannot be joined with certainty is left out, which only makes readers skip less.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use chrono::{DateTime, NaiveDateTime};
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::{Deserializer, Value};

/// The members of a JSON object, each with the text of its value.
type Members<'a> = BTreeMap<String, &'a str>;

/// Makes one value of those that the files have for a column, if it can.
type Join = fn(&[&str]) -> Option<String>;

/// The statistics of a file with the rows of all `sources`. `None` if one has no row count.
pub(super) fn joined(sources: &[Option<&str>]) -> Option<String> {
    let sources = sources.iter().map(|text| members((*text)?));
    let sources: Vec<Members> = sources.collect::<Option<_>>()?;
    let part = |name: &str| -> Option<Vec<&str>> {
        sources.iter().map(|all| all.get(name).copied()).collect()
    };
    let mut parts = vec![format!(r#""numRecords":{}"#, sum(&part("numRecords")?)?)];
    let joins: [(&str, Join); 3] = [
        ("minValues", |values| extreme(values, Ordering::Less)),
        ("maxValues", |values| extreme(values, Ordering::Greater)),
        ("nullCount", sum),
    ];
    // Bounds that a deletion vector left wide come with null counts that cannot be added up.
    let are_tight = (sources.iter()).all(|all| all.get("tightBounds") != Some(&"false"));
    for (name, join) in joins.into_iter().filter(|_| are_tight) {
        let columns = part(name).and_then(|objects| by_column(&objects, join));
        parts.extend(columns.map(|columns| format!(r#""{name}":{columns}"#)));
    }
    Some(format!("{{{}}}", parts.join(",")))
}

/// An object with what `join` gives for each column, at any depth, that all `objects` have.
fn by_column(objects: &[&str], join: Join) -> Option<String> {
    let objects: Option<Vec<Members>> = objects.iter().map(|text| members(text)).collect();
    let objects = objects?;
    let column = |name: &String| {
        let values: Option<Vec<&str>> = objects.iter().map(|all| all.get(name).copied()).collect();
        let values = values?;
        let value = match values[0].starts_with('{') {
            true => by_column(&values, join),
            false => join(&values),
        };
        Some(format!("{}:{}", Value::from(name.as_str()), value?))
    };
    let columns = Vec::from_iter(objects.first()?.keys().filter_map(column));
    Some(format!("{{{}}}", columns.join(",")))
}

fn sum(counts: &[&str]) -> Option<String> {
    let add = |sum: u64, count: &&str| sum.checked_add(count.parse().ok()?);
    Some(counts.iter().try_fold(0, add)?.to_string())
}

/// The least or the greatest of `values`, whichever side `wanted` is.
fn extreme(values: &[&str], wanted: Ordering) -> Option<String> {
    let mut best = *values.first()?;
    for value in values {
        if compare(value, best)? == wanted {
            best = value;
        }
    }
    Some(best.to_string())
}

/// The order of two values of a column, where it is the same for every type that they may have.
fn compare(a: &str, b: &str) -> Option<Ordering> {
    if let (Ok(a), Ok(b)) = (a.parse::<i128>(), b.parse::<i128>()) {
        return Some(a.cmp(&b));
    }
    let is_same = a == b;
    match (serde_json::from_str(a).ok()?, serde_json::from_str(b).ok()?) {
        (Value::Number(a), Value::Number(b)) => {
            let order = a.as_f64()?.partial_cmp(&b.as_f64()?)?;
            (is_same || order.is_ne()).then_some(order)
        }
        (Value::Bool(a), Value::Bool(b)) => Some(a.cmp(&b)),
        (Value::String(a), Value::String(b)) => {
            // A year with a sign does not sort as its text does, nor does a time in another zone.
            let has_sign = [&a, &b].iter().any(|text| text.starts_with(['+', '-']));
            let as_times = match (instant(&a), instant(&b)) {
                (None, None) => a.cmp(&b),
                (a, b) => a?.cmp(&b?),
            };
            (is_same || !has_sign && as_times == a.cmp(&b)).then_some(as_times)
        }
        _ => None,
    }
}

fn instant(text: &str) -> Option<NaiveDateTime> {
    let zoned = DateTime::parse_from_rfc3339(text).map(|time| time.naive_utc());
    zoned.or_else(|_| text.replace(' ', "T").parse()).ok()
}

fn members(object: &str) -> Option<Members<'_>> {
    /// The first value of `text`, its own text, and what follows.
    fn first<T: DeserializeOwned>(text: &str) -> Option<(T, &str, &str)> {
        let mut values = Deserializer::from_str(text).into_iter();
        let value = values.next()?.ok()?;
        let (own, rest) = text.split_at_checked(values.byte_offset())?;
        Some((value, own.trim(), rest.trim_start()))
    }
    let (mut rest, mut members) = (object.trim().strip_prefix('{')?.trim(), Members::new());
    while rest != "}" {
        let (name, _, after) = first::<String>(rest)?;
        let (IgnoredAny, value, after) = first(after.strip_prefix(':')?)?;
        members.insert(name, value);
        rest = after.strip_prefix(',').unwrap_or(after);
    }
    Some(members)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_add_up_and_bounds_keep_their_text() {
        let a = r#"{"numRecords":2,"minValues":{"n":9,"d":1.10000000000000000001,"s":{"t":"b\""},"x":1},
            "maxValues":{"n":10},"nullCount":{"n":1,"s":{"t":0}}}"#;
        let b = r#"{ "numRecords": 3, "minValues": {"n": 10, "d": 2.50, "s": {"t": "c"}},
            "maxValues": {"n": 9007199254740993}, "nullCount": {"n": 2, "s": {"t": 3}} }"#;
        assert_eq!(
            joined(&[Some(a), Some(b)]).unwrap(),
            r#"{"numRecords":5,"minValues":{"d":1.10000000000000000001,"n":9,"s":{"t":"b\""}},"maxValues":{"n":9007199254740993},"nullCount":{"n":3,"s":{"t":3}}}"#
        );
        let wide = r#"{"numRecords":1,"minValues":{"n":0},"tightBounds":false}"#;
        assert_eq!(
            joined(&[Some(a), Some(wide)]).unwrap(),
            r#"{"numRecords":3}"#
        );
        for broken in [None, Some("{}"), Some("{\"numRecords\":"), Some("[]")] {
            assert_eq!(joined(&[Some(a), broken]), None);
        }
    }

    #[test]
    fn values_whose_order_depends_on_their_type_have_none() {
        for (a, b) in [
            ("1.00000000000000000001", "1.00000000000000000002"),
            (
                r#""2020-01-01T10:00:00+09:00""#,
                r#""2020-01-01T02:00:00Z""#,
            ),
            (r#""2020-01-01 10:00:00""#, r#""2020-01-01T02:00:00.000""#),
            (r#""+10000-01-01""#, r#""2020-01-01""#),
            (r#""Infinity""#, "1.5"),
            ("null", "null"),
        ] {
            assert_eq!(compare(a, b), None, "{a} {b}");
        }
        let (early, late) = (r#""2020-01-01T02:00:00.000Z""#, r#""2020-01-01T10:00:00Z""#);
        assert_eq!(compare(early, late), Some(Ordering::Less));
    }
}
