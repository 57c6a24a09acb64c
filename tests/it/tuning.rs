//! The codec `tuned`, from the plan to the published file.

use std::collections::BTreeSet;

use parquet::basic::{Compression, Encoding};
use parquet::file::reader::{FileReader, SerializedFileReader};

use crate::folders::same_answers;
use crate::support::*;

/// Requests and time are free, so that a rewrite of small files pays, in a debug build too.
const COLD: &str =
    "prices => 'paper', tiers => 'Hot', log_days => 30, horizon_months => 120, compute_per_s => 0";

fn plan(arguments: &str) -> String {
    format!("SELECT action, codec FROM scope_plan({COLD}{arguments})")
}

/// The codec and the encodings of each column of the table's last file.
async fn styles(world: &World) -> Vec<(Compression, BTreeSet<Encoding>)> {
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
    assert!(
        styles(&world).await[0]
            .1
            .contains(&Encoding::DELTA_BINARY_PACKED)
    );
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
    let old = BTreeSet::from([Encoding::PLAIN, Encoding::RLE, Encoding::RLE_DICTIONARY]);
    assert!(
        styles(&world)
            .await
            .iter()
            .all(|(_, used)| used.is_subset(&old))
    );
}

#[tokio::test]
async fn a_column_that_is_read_gives_up_size_for_speed() {
    let bytes_after = async |query: &str, arguments: &str| {
        let world = World::with_files(1, 20_000).await;
        let session = world.session().await;
        session.run(query).await;
        let plan = format!(
            "SELECT sum(bytes_after) FROM scope_plan({COLD}, codecs => 'tuned', force => true{arguments})"
        );
        session.number(&plan).await
    };
    let (unread, read) = ("SELECT sum(id) FROM t", "SELECT max(length(note)) FROM t");
    let smallest = bytes_after(read, "").await;
    assert!(bytes_after(read, ", max_slowdown => 1").await >= smallest);
    assert!(bytes_after(unread, ", max_slowdown => 1").await < 1.2 * smallest);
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
