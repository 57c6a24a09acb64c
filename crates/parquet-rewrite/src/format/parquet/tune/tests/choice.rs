//! Tests the predictions of column trials, and the choice among their results.

use super::*;
use crate::format::parquet::tune::column_trials::{Column, LeafTrials, TrialResult};
use crate::format::parquet::tune::{ColumnTrials, Prices, Totals, Tuning, trial};

const SIZE_ONLY: Prices = Prices {
    stored_byte: 1.0,
    read_byte: 0.0,
    write_s: 0.0,
    read_s: 0.0,
};

fn assert_predicts(tuning: &Tuning, source: &ParquetFile) {
    let bytes = retuned(source, &tuning.write_spec).unwrap().len() as f64;
    let predicted = tuning.file.bytes;
    assert!(
        (predicted / bytes - 1.0).abs() < 0.03,
        "{predicted} for {bytes}"
    );
}

#[test]
fn a_trial_finds_the_best_layouts_and_predicts_their_size() {
    let source = open(&write(
        events(8000),
        properties(2000).set_dictionary_enabled(false),
    ));
    let trials = trial(&source, &all()).unwrap();
    let tuning = trials.choose(&SIZE_ONLY, &[]);
    let value_encoding = |path: &str| tuning.write_spec.0[path].0;
    assert_eq!(value_encoding("id"), ValueEncoding::Delta);
    assert_eq!(value_encoding("url"), ValueEncoding::DeltaPrefix);
    assert!(value_encoding("reading").has_dictionary());
    assert_predicts(&tuning, &source);
    assert_eq!(trials.present().file.bytes, source.blob.size() as f64);
    assert_eq!(
        serde_json::from_str::<ColumnTrials>(&serde_json::to_string(&trials).unwrap()).unwrap(),
        trials
    );
}

#[test]
fn a_few_pages_predict_a_file_whose_dictionary_overflowed_and_its_sibling() {
    let file = |rows| {
        let mut random = ChaCha8Rng::seed_from_u64(rows);
        let keys = (0..rows).map(|_| random.random_range(0..1 << 22));
        let notes = (0..rows).map(|row| format!("{:0500}", row * row));
        let columns: Vec<(_, ArrayRef)> = vec![
            ("key", Arc::new(Int64Array::from_iter_values(keys))),
            ("note", Arc::new(StringArray::from_iter_values(notes))),
        ];
        let properties = properties(1000)
            .set_dictionary_page_size_limit(20_000)
            .set_max_row_group_row_count(Some(6000));
        open(&write(columns, properties))
    };
    let (source, sibling) = (file(24_000), file(12_000));
    let trials = trial(&source, &all()).unwrap();
    assert_predicts(&trials.choose(&SIZE_ONLY, &[]), &source);
    let shape = crate::format::parquet::tune::Shape {
        rows: sibling.rows(),
        metadata_bytes: sibling.metadata_bytes(),
        columns: Vec::from_iter(sibling.column_bytes().into_iter().map(|(_, sizes)| sizes)),
    };
    let mut tuning = trials.choose(&SIZE_ONLY, &[]);
    let scaled = trials.scale(&tuning, &shape).into_iter();
    tuning.file.bytes =
        shape.metadata_bytes as f64 + scaled.map(|column| column.bytes).sum::<f64>();
    assert_predicts(&tuning, &sibling);
}

#[test]
fn encodings_bound_what_is_offered() {
    let lz4 = properties(500).set_compression(Compression::LZ4_RAW);
    let mut columns = events(2000);
    let mut random = ChaCha8Rng::seed_from_u64(1);
    let noise = (0..2000).map(|_| 1.0 + random.random::<f64>());
    columns.push(("noise", Arc::new(Float64Array::from_iter_values(noise))));
    let source = open(&write(columns, lz4));
    let offered = |encodings: &str| -> Vec<Option<ColumnSpec>> {
        let trials = trial(&source, &Allowed::new(encodings.parse().unwrap(), None)).unwrap();
        let leaves = trials.columns.into_iter().flat_map(|column| column.leaves);
        leaves
            .flat_map(|leaf| leaf.results)
            .map(|result| result.spec)
            .collect()
    };
    let has = |specs: &[Option<ColumnSpec>], value_encoding| {
        specs.iter().flatten().any(|s| s.0 == value_encoding)
    };
    let [v1, default, all] = ["V1", "default", "all"].map(offered);
    assert_eq!(
        [&v1, &default, &all].map(|s| has(s, ValueEncoding::Delta)),
        [false, false, true]
    );
    assert_eq!(
        [&v1, &default, &all].map(|s| has(s, ValueEncoding::ByteStreamSplit)),
        [false, false, true]
    );
    assert!(
        default
            .iter()
            .all(|spec| spec.is_some_and(|spec| spec.1 != Codec::Lz4Raw))
    );
    assert!("v2".parse::<Encodings>().is_err());
}

/// Two columns, each with a level of zstd for each `(bytes, write_s, read_s)`.
fn trials(figures: &[(f64, f64, f64)]) -> ColumnTrials {
    let result = |(level, &(bytes, write_s, read_s))| TrialResult {
        spec: Some(ColumnSpec(ValueEncoding::Plain, Codec::Zstd(level))),
        bytes,
        error: 0.5,
        write_s,
        read_s,
    };
    let results: Vec<TrialResult> = (1..).zip(figures).map(result).collect();
    let leaf = |name| {
        let column: ArrayRef = Arc::new(Int64Array::from(vec![1]));
        open(&write(vec![(name, column)], properties(1))).column(0)
    };
    let column = |name: &'static str| Column {
        name: name.to_string(),
        sizes: [1000.0; 2],
        leaves: vec![LeafTrials::new(
            &leaf(name),
            results[0],
            results.clone(),
            Vec::new(),
        )],
    };
    ColumnTrials {
        scale: 1.0,
        rows: 10,
        metadata_bytes: 7,
        columns: vec![column("hot"), column("cold")],
    }
}

fn levels(tuning: &Tuning) -> [Codec; 2] {
    ["hot", "cold"].map(|path| tuning.write_spec.0[path].1)
}

#[test]
fn each_column_gets_what_its_reads_pay_for() {
    let trials = trials(&[
        (900.0, 1.0, 1.0),
        (600.0, 2.0, 3.0),
        (500.0, 50.0, 3.0),
        (700.0, 2.0, 4.0),
    ]);
    assert_eq!(trials.columns[0].leaves[0].results.len(), 3);
    let prices = Prices {
        write_s: 1.0,
        read_s: 1.0,
        ..SIZE_ONLY
    };
    let tuning = trials.choose(&prices, &[1000.0]);
    assert_eq!(levels(&tuning), [1, 3].map(Codec::Zstd));
    let totals = |bytes, error_bytes, write_s, read_s| Totals {
        bytes,
        error_bytes,
        write_s,
        read_s,
    };
    assert_eq!(tuning.file, totals(1407.0, 700.0, 51.0, 4.0));
    assert_eq!(tuning.columns[1], totals(500.0, 250.0, 50.0, 3.0));

    let dear_rewrite = Prices {
        write_s: 10.0,
        ..prices
    };
    assert_eq!(
        levels(&trials.choose(&dear_rewrite, &[1000.0])),
        [1, 2].map(Codec::Zstd)
    );
    let dear_bytes = Prices {
        read_byte: 1.0,
        ..prices
    };
    assert_eq!(
        levels(&trials.choose(&dear_bytes, &[1000.0])),
        [3, 3].map(Codec::Zstd)
    );
}

#[test]
fn noise_in_the_times_does_not_change_the_choice() {
    let prices = Prices {
        read_s: 1.0,
        ..SIZE_ONLY
    };
    for read_s in [0.93, 1.0, 1.07] {
        let tuning = trials(&[(510.0, 1.0, read_s), (500.0, 2.0, 1.0)]).choose(&prices, &[1e9]);
        assert_eq!(levels(&tuning), [Codec::Zstd(2); 2]);
    }
}

#[test]
fn recipes_keep_their_stored_form() {
    let value_encodings = [ValueEncoding::Keep]
        .into_iter()
        .chain(ValueEncoding::NEW)
        .collect::<Vec<_>>();
    let names = "keep plain dictionary aligned_dictionary delta delta_length delta_prefix \
                 byte_stream_split";
    let names: Vec<&str> = names.split(' ').collect();
    assert_eq!(serde_json::json!(value_encodings), serde_json::json!(names));
    let stored = serde_json::from_str::<WriteSpec>(r#"{"id":["delta","zstd(3)"]}"#);
    assert_eq!(
        stored.unwrap(),
        write_spec(&[("id", ValueEncoding::Delta)], Codec::Zstd(3))
    );
}
