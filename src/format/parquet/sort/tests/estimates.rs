use super::*;

#[test]
fn ranges_come_from_the_footer_for_numbers_only() {
    let halves = WriterProperties::builder().set_max_row_group_row_count(Some(50));
    let file = open(&write_with(&events(80), halves));
    assert_eq!(
        file.ranges("id"),
        [(50, Some((0.0, 49.0))), (30, Some((50.0, 79.0)))]
    );
    for name in ["name", "parts", "missing"] {
        assert_eq!(file.ranges(name), [(50, None), (30, None)]);
    }
}

#[test]
fn a_trial_sees_the_key_shrink_and_the_old_order_grow() {
    let mut random = ChaCha8Rng::seed_from_u64(1);
    let orders = Int64Array::from_iter_values((0..16_000).map(|row| row / 8));
    let days = Int32Array::from_iter_values((0..16_000).map(|_| random.random_range(0..64)));
    let rows = table(vec![("order", Arc::new(orders)), ("day", Arc::new(days))]);
    let sources = Vec::from_iter((0..16).map(|part| write(&rows.slice(part * 1000, 1000))));
    let options = SortOptions::new(1, 1000, Codec::Uncompressed);
    let shares = trial_sort(&sources, &order(&["day"]), options).unwrap();

    let bytes = |files: &[Blob], column: usize| -> f64 {
        let sizes = files
            .iter()
            .map(|file| open(file).column_bytes()[column].1[0]);
        sizes.sum()
    };
    let files = blobs(&sorted(&sources, &order(&["day"]), options).unwrap());
    for (column, (name, share)) in shares.iter().enumerate() {
        let actual = bytes(&files, column) / bytes(&sources, column);
        assert!(
            (actual..2.0 * actual).contains(share),
            "{name}: {share} for {actual}"
        );
        assert_eq!(*share > 1.0, name == "order");
    }
}
