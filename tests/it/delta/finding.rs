//! `scope optimize` on folders with Delta tables.

use super::*;
use crate::first_use::{optimize, rows, shell};

async fn with_dead_file() -> Delta {
    let table = Delta::create(World::new(Backend::Disk), &["a", "a", "b"], 2000).await;
    table.commit(&[remove("p=b/0002.parquet", true)]).await;
    table
}

#[tokio::test]
async fn a_delta_table_is_found_with_its_live_files_and_rewritten_on_request() {
    let table = with_dead_file().await;
    let world = &table.0;
    world.put("plain/a.parquet", data::parquet(0..10)).await;
    let found = optimize(world, ". --lake ../lake --json");
    assert_eq!(found.tables(), "plain:1 t:2");
    assert_eq!(
        found.json()["dead_bytes"],
        world.files("t").await["p=b/0002.parquet"].len()
    );
    assert_eq!(found.json()["left_out"], json!([]));
    optimize(world, "t --apply").gave(
        0,
        &[
            "--set commit=true: about",
            "t also stores",
            "A VACUUM deletes them",
        ],
    );
    assert_eq!(table.log().await.len(), 2);

    let said = [
        "Committed version 2 of t",
        "nothing is saved until a VACUUM",
    ];
    optimize(world, "t --apply --set commit=true --report r.html").gave(0, &said);
    optimize(world, "t --apply --set commit=true").gave(0, &["There is nothing to change"]);
    assert_eq!(rows(world, "SELECT count(note) FROM t"), "4000");
}

#[tokio::test]
async fn a_workload_reads_only_the_live_files() {
    let table = with_dead_file().await;
    table.0.put("w.sql", "SELECT max(note) FROM t").await;
    let run = optimize(&table.0, "t --workload w.sql");
    assert!(
        !run.gave(0, &["1 statement run"])
            .out
            .contains("plain Parquet")
    );
}

#[tokio::test]
async fn a_table_that_was_found_as_plain_parquet_is_replaced_and_the_users_own_is_not() {
    let table = with_dead_file().await;
    let create = "CREATE OR REPLACE EXTERNAL TABLE old STORED AS PARQUET LOCATION 't/'";
    shell(&table.0, create).gave(0, &[]);
    let run = optimize(&table.0, "t --json --set commit=true");
    assert_eq!(run.gave(0, &["DROP TABLE old"]).tables(), "old:3");

    shell(
        &table.0,
        &format!("{create} OPTIONS ('scope.files' '*.parquet')"),
    )
    .gave(0, &[]);
    assert_eq!(optimize(&table.0, "t --json").tables(), "old:2");
}
