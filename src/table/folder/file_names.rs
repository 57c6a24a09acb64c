//! What file names show: each file's data set and bucketing, and the order in which it is read.

use std::borrow::Cow;

/// Comes between the name of a merge's first source and the merge's own id.
pub(crate) const MERGED_INFIX: &str = ".merged-";

/// Why the rows of a file for which [`is_bucketed`] holds stay as they are.
pub(super) const BUCKETED: &str = "its name carries a bucket number";
const CODECS: [&str; 8] = [
    "snappy", "zstd", "zst", "gz", "gzip", "lz4", "lz4raw", "brotli",
];
const UUID_CHARS: usize = 36;

/// A run of characters in a name.
#[derive(Clone, Copy, PartialEq)]
enum Token<'a> {
    /// Letters and digits that a writer drew at random.
    Id(&'a str),
    /// Other letters and digits.
    Word(&'a str),
    Separator(&'a str),
}

fn tokens(mut rest: &str) -> impl Iterator<Item = Token<'_>> {
    std::iter::from_fn(move || {
        let is_word = rest.chars().next()?.is_alphanumeric();
        let uuid = rest
            .get(..UUID_CHARS)
            .filter(|id| uuid::Uuid::try_parse(id).is_ok());
        let end = rest.find(|c: char| c.is_alphanumeric() != is_word);
        let text;
        (text, rest) = rest.split_at(uuid.map(str::len).or(end).unwrap_or(rest.len()));
        Some(match is_word {
            true if uuid.is_some() || is_random(text) => Token::Id(text),
            true => Token::Word(text),
            false => Token::Separator(text),
        })
    })
}

/// Whether `word` is a hash, or changes between digits and cases too often to be made of words.
fn is_random(word: &str) -> bool {
    let bytes = word.as_bytes();
    let has = |test: fn(&u8) -> bool| bytes.iter().any(test);
    let is_hash = bytes.iter().all(u8::is_ascii_hexdigit)
        && has(u8::is_ascii_alphabetic)
        && bytes.len() >= if has(u8::is_ascii_digit) { 6 } else { 8 };
    let starts_run = |pair: &&[u8]| {
        pair[0].is_ascii_digit() != pair[1].is_ascii_digit()
            || pair[0].is_ascii_lowercase() && pair[1].is_ascii_uppercase()
    };
    let runs = 1 + bytes.windows(2).filter(starts_run).count();
    is_hash || bytes.len() >= 16 && 4 * runs > bytes.len()
}

/// What is left of a file's name without its counters, dates and ids. Files for which this differs,
/// such as `train-0.parquet` and `test-0.parquet`, hold different data sets.
pub(crate) fn data_set(name: &str) -> Vec<String> {
    let stem = match name.split_once(MERGED_INFIX) {
        Some((stem, _)) => stem,
        None => name.rsplit_once('.').map_or(name, |(stem, _)| stem),
    };
    let mut words = Vec::from_iter(tokens(stem).filter_map(|token| match token {
        Token::Word(word) => Some(word.to_lowercase()),
        _ => None,
    }));
    words.retain(|word| !CODECS.contains(&word.as_str()));
    // As in `part-a`, `part-b`.
    words.pop_if(|last| last.chars().count() == 1);
    for word in &mut words {
        let is_version = word
            .strip_prefix('v')
            .is_some_and(|n| n.parse::<u8>().is_ok());
        word.retain(|c| is_version || !c.is_ascii_digit());
    }
    words.retain(|word| !word.is_empty());
    words
}

/// A text that sorts as `name` does when its numbers are compared by value.
fn by_number(name: &str) -> String {
    let padded = |token| match token {
        Token::Id(text) | Token::Separator(text) => Cow::Borrowed(text),
        Token::Word(word) => {
            let runs = word
                .as_bytes()
                .chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
            let pad = |run: &[u8]| {
                let width = if run[0].is_ascii_digit() { 24 } else { 0 };
                format!("{:0>width$}", String::from_utf8_lossy(run))
            };
            Cow::Owned(runs.map(pad).collect())
        }
    };
    tokens(name).map(padded).collect()
}

/// The files of a table in both orders that readers use: by characters, as most do, and by
/// numbers, as Dask does, which puts `part.2` before `part.10`.
#[derive(Default)]
pub(crate) struct Order([Vec<String>; 2]);

impl Order {
    pub(crate) fn new<'a>(names: impl Iterator<Item = &'a str>) -> Self {
        let mut orders: [Vec<String>; 2] = Default::default();
        for name in names {
            orders[0].push(name.to_string());
            orders[1].push(by_number(name));
        }
        orders.iter_mut().for_each(|order| order.sort_unstable());
        Self(orders)
    }

    /// In each order, how many files come before `name`.
    fn positions(&self, name: &str) -> [usize; 2] {
        let keys = [name, &by_number(name)];
        [0, 1].map(|order| self.0[order].partition_point(|other| other.as_str() < keys[order]))
    }

    /// Whether every reader takes `next` right after `name`.
    pub(crate) fn are_neighbours(&self, name: &str, next: &str) -> bool {
        self.positions(name).map(|position| position + 1) == self.positions(next)
    }

    /// Whether a file named `new` would be read where the files from `first` to `last` are now.
    pub(crate) fn takes_place_of(&self, new: &str, first: &str, last: &str) -> bool {
        let [new, first, last] = [new, first, last].map(|name| self.positions(name));
        (0..2).all(|order| (first[order]..=last[order] + 1).contains(&new[order]))
    }
}

/// Whether Hive, Trino or Spark would take a bucket number from this name.
pub(crate) fn is_bucketed(name: &str) -> bool {
    let digits =
        |text: &str, count| text.len() == count && text.bytes().all(|b| b.is_ascii_digit());
    let stem = name.split('.').next().unwrap_or(name);
    let is_hive = stem.split_once('_').is_some_and(|(bucket, attempt)| {
        digits(bucket, 6) && attempt.starts_with(|c: char| c.is_ascii_digit())
    });
    let is_spark =
        stem.starts_with("part-") && stem.rsplit_once('_').is_some_and(|(_, n)| digits(n, 5));
    is_hive || is_spark || stem.starts_with("bucket_") || stem.contains("_bucket-")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bucket_numbers_are_recognised() {
        for name in [
            "000003_0",
            "000003_0_copy_1.parquet",
            "bucket_00007",
            "part-00000-6f1c-4b0e_00003.c000.snappy.parquet",
            "20240101_000000_00001_abcde_bucket-00002",
        ] {
            assert!(is_bucketed(name), "{name}");
        }
        for name in [
            "part-00000-6f1c-c000.snappy.parquet",
            "events_00001.parquet",
            "2024_01.parquet",
        ] {
            assert!(!is_bucketed(name), "{name}");
        }
    }

    #[test]
    fn counters_dates_and_ids_do_not_make_another_data_set() {
        for pair in [
            ["train-00000-of-00004", "train-00003-of-00004"],
            [
                "part-00000-8c1f0e5a-abcd-4def-aaaa-0123456789ab-c000.snappy",
                "part-00017-deadbeef-1234-4b0e-9f3c-ffffffffffff-c001.zstd",
            ],
            [
                "9f3c1d2e4b5a69788796a5b4c3d2e1f0-0",
                "0123456789abcdef0123456789abcdef-1",
            ],
            ["xK3mQp9ZrT2vLw8b_0", "Ab7dEf2GhiJ4kLmN_0"],
            ["events_2024-01-31T10-00", "events_2025-12-01T23-30"],
            ["part.9", "part.10.merged-0123456789ab"],
            ["a", "b"],
            ["data0", "data17"],
        ] {
            let [a, b] = pair.map(|stem| data_set(&format!("{stem}.parquet")));
            assert_eq!(a, b, "{pair:?}");
        }
    }

    #[test]
    fn other_words_do() {
        for pair in [
            ["train-00000-of-00001", "test-00000-of-00001"],
            ["part-0-train", "part-1-validation"],
            ["train0", "test0"],
            ["X_train", "y_train"],
            ["yellow_tripdata_2024-01", "green_tripdata_2024-01"],
            ["MonthlySalesByRegion2024", "MonthlyCostsByRegion2024"],
            ["scores_v1", "scores_v2"],
            ["訓練-1", "評価-1"],
        ] {
            let [a, b] = pair.map(|stem| data_set(&format!("{stem}.parquet")));
            assert_ne!(a, b, "{pair:?}");
        }
    }

    #[test]
    fn neighbours_are_so_in_both_orders() {
        let names = Vec::from_iter((0..12).map(|number| format!("t/part.{number}.parquet")));
        let order = Order::new(names.iter().map(String::as_str));
        let breaks = (0..11).filter(|at| !order.are_neighbours(&names[*at], &names[at + 1]));
        assert_eq!(Vec::from_iter(breaks), [1, 9]);
        assert!(!order.are_neighbours(&names[1], &names[10]));
        assert!(order.takes_place_of("t/part.2.merged-0a1b2c.parquet", &names[2], &names[9]));
        assert!(!order.takes_place_of("t/part.merged-0a1b2c.parquet", &names[2], &names[9]));

        let ids = ["t/10ffffab-0.parquet", "t/9affffab-0.parquet"];
        assert!(Order::new(ids.into_iter()).are_neighbours(ids[0], ids[1]));
    }
}
