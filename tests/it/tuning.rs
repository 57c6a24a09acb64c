//! The codec `tuned`, from the plan to the published file.

use std::collections::BTreeSet;

use parquet::basic::{Compression, Encoding};
use parquet::file::reader::{FileReader, SerializedFileReader};

use crate::folders::same_answers;
use crate::support::*;

/// Requests and time are free, so that a rewrite of small files pays, in a debug build too.
pub const COLD: &str =
    "prices => 'paper', tiers => 'Hot', log_days => 30, horizon_months => 120, compute_per_s => 0";

fn plan(arguments: &str) -> String {
    format!("SELECT action, codec FROM scope_plan({COLD}{arguments})")
}

/// The codec and the encodings of each column of the table's last file.
async fn column_specs(world: &World) -> Vec<(Compression, BTreeSet<Encoding>)> {
    let (_, bytes) = world.files("t").await.pop_last().unwrap();
    let reader = SerializedFileReader::new(bytes).unwrap();
    let chunks = reader.metadata().row_group(0).columns().iter();
    chunks
        .map(|chunk| (chunk.compression(), chunk.encodings().collect()))
        .collect()
}

async fn stored_bytes(world: &World) -> f64 {
    world
        .session()
        .await
        .number("SELECT sum(bytes) FROM scope_files()")
        .await
}

#[tokio::test]
async fn cold_files_are_tuned_by_default_as_predicted_and_only_once() {
    let world = World::with_files(3, 20_000).await;
    let session = world.session().await;
    assert_eq!(session.one(&plan("")).await, "rewrite tuned");
    let predicted = session
        .number(&format!("SELECT sum(bytes_after) FROM scope_plan({COLD})"))
        .await;
    let whole = World::with_files(3, 20_000).await;
    whole
        .session()
        .await
        .run_all(&[&plan(", codecs => 'zstd(9)'"), APPLY])
        .await;

    same_answers(&world, &plan(""), &["SELECT * FROM t"]).await;
    let bytes = stored_bytes(&world).await;
    assert!(
        (bytes / predicted - 1.0).abs() < 0.1,
        "{bytes} for {predicted}"
    );
    assert!(bytes < stored_bytes(&whole).await);
    assert_eq!(world.session().await.one(&plan("")).await, "keep tuned");
}

#[tokio::test]
async fn v1_encodings_bring_in_no_others() {
    let world = World::with_files(1, 20_000).await;
    same_answers(
        &world,
        &plan(", codecs => 'tuned', encodings => 'v1'"),
        &["SELECT * FROM t"],
    )
    .await;
    assert_eq!(
        world
            .session()
            .await
            .one("SELECT codec FROM scope_files()")
            .await,
        "tuned"
    );
    let old = BTreeSet::from([
        Encoding::PLAIN,
        Encoding::PLAIN_DICTIONARY,
        Encoding::RLE,
        Encoding::RLE_DICTIONARY,
    ]);
    assert!(
        column_specs(&world)
            .await
            .iter()
            .all(|(_, used)| used.is_subset(&old))
    );
}

#[tokio::test]
async fn max_slowdown_holds_back_only_the_files_that_are_read() {
    let world = World::new(Backend::Disk);
    for (name, ids) in [("read", 0..20_000), ("unread", 20_000..40_000)] {
        let uncompressed = data::snappy().set_compression(Compression::UNCOMPRESSED);
        world
            .put(
                &format!("t/{name}.parquet"),
                data::encode(&data::rows(ids), uncompressed),
            )
            .await;
    }
    world.define("t STORED AS PARQUET LOCATION '$/t/'");
    let session = world.session().await;
    session
        .run("SELECT sum(length(note)) FROM t WHERE id < 20000")
        .await;
    for (factor, action) in [(1, "keep"), (1000, "rewrite")] {
        let plan = format!(
            "SELECT action FROM scope_plan({COLD}, codecs => 'zstd(3)', max_slowdown => {factor}) ORDER BY first_file"
        );
        assert_eq!(session.run(&plan).await, [action, "rewrite"]);
    }
}

#[tokio::test]
async fn merged_files_are_tuned() {
    let world = World::with_files(3, 5000).await;
    let plan =
        plan(", codecs => 'tuned', compact => true").replace("'paper', tiers => 'Hot'", "'aws'");
    world.session().await.run("SELECT sum(id) FROM t").await;
    same_answers(&world, &plan, &["SELECT * FROM t"]).await;
    assert_eq!(
        world
            .session()
            .await
            .one("SELECT rows, codec FROM scope_files()")
            .await,
        "15000 tuned"
    );
}

#[tokio::test]
async fn bad_tuning_arguments_are_named() {
    let world = World::with_files(1, 10).await;
    let session = world.session().await;
    session
        .fails(&plan(", encodings => 'v3'"), "encodings")
        .await;
    session
        .fails(&plan(", max_slowdown => 0.5"), "max_slowdown")
        .await;
}

#[tokio::test]
async fn the_frontier_and_the_comparison_tune_for_their_own_weights() {
    let world = World::new(Backend::Disk);
    let uncompressed = data::snappy().set_compression(Compression::UNCOMPRESSED);
    let file = data::encode(&data::rows(0..60_000), uncompressed);
    world.put("t/0.parquet", file).await;
    world.define("t STORED AS PARQUET LOCATION '$/t/'");
    let session = world.session().await;
    session.run("SELECT max(id), max(note) FROM t").await;
    let terms = "tiers => 'STANDARD', log_days => 1, horizon_months => 120, force => true, \
        codecs => 'tuned', encodings => 'all', compute_per_s => 1e-7";
    let front = session
        .run(&format!(
            "SELECT alpha, beta, total_cost FROM scope_frontier({terms})"
        ))
        .await;
    // One tier and one forced codec, so the points can differ only in their tuning.
    assert!(front.len() > 1, "{front:?}");
    let focused = format!(
        "SELECT 0.1, 1, total_cost FROM scope_compare({terms}) WHERE policy = 'scope_read_focused'"
    );
    for point in front.into_iter().chain([session.one(&focused).await]) {
        let [alpha, beta, cost] = point.split(' ').collect::<Vec<_>>()[..] else {
            panic!("{point}")
        };
        let plan = format!(
            "SELECT sum(cost_after) FROM scope_plan({terms}, alpha => {alpha}, beta => {beta})"
        );
        let planned = session.number(&plan).await;
        assert!(
            (cost.parse::<f64>().unwrap() / planned - 1.0).abs() < 1e-9,
            "{point}: {planned}"
        );
    }
}

#[tokio::test]
async fn a_file_is_tuned_again_once_more_encodings_are_allowed() {
    let world = World::with_files(2, 20_000).await;
    let session = world.session().await;
    session.run_all(&[&plan(""), APPLY, PUBLISH, VACUUM]).await;
    let before = stored_bytes(&world).await;
    session.faults.reset();
    assert_eq!(session.one(&plan("")).await, "keep tuned");
    assert!(
        !session
            .faults
            .fetched()
            .iter()
            .any(|key| key.ends_with(".parquet"))
    );

    let wider = plan(", encodings => 'all'");
    assert_eq!(session.one(&wider).await, "rewrite tuned");
    same_answers(&world, &wider, &["SELECT * FROM t"]).await;
    assert!(stored_bytes(&world).await < 0.95 * before);
    assert_eq!(world.session().await.one(&wider).await, "keep tuned");
}

#[tokio::test]
async fn a_file_is_tuned_again_once_its_reads_have_ended() {
    let world = World::with_files(1, 20_000).await;
    let session = world.session().await;
    session.run("SELECT max(id), max(note) FROM t").await;
    // So many reads make the time to decompress cost more than the bytes, and writing is free.
    let terms = "prices => 'aws', tiers => 'STANDARD', horizon_months => 120, gamma => 0, codecs => 'tuned'";
    let plan = |reads: &str| format!("SELECT action, codec FROM scope_plan({terms}, {reads})");
    let busy = plan("log_days => 0.00001, force => true");
    session.run_all(&[&busy, APPLY, PUBLISH, VACUUM]).await;
    assert_eq!(session.one(&busy).await, "keep tuned");
    let before = stored_bytes(&world).await;

    let quiet = plan("log_days => 30, since => '2100-01-01'");
    assert_eq!(session.one(&quiet).await, "rewrite tuned");
    same_answers(&world, &quiet, &["SELECT * FROM t"]).await;
    assert!(stored_bytes(&world).await < 0.9 * before);
    assert_eq!(world.session().await.one(&quiet).await, "keep tuned");
}
