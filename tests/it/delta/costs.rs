//! What plans, bills and savings say of old versions.

use super::*;

const TERMS: &str = "codecs => 'zstd(3)', tiers => 'STANDARD', compute_per_s => 0, horizon_months => 12, \
    price_overrides => 'STANDARD.storage_per_gb_month=1073741824'";

/// A table whose bytes cost a dollar a month under [`TERMS`], and their number.
async fn priced() -> (Delta, Session, f64) {
    let table = Delta::create(World::new(Backend::Disk), &["a", "b"], 5000).await;
    let session = table.0.session().await;
    let bytes = session.number("SELECT sum(bytes) FROM scope_files()").await;
    (table, session, bytes)
}

#[track_caller]
fn assert_near(found: f64, expected: f64) {
    assert!(
        (found / expected - 1.0).abs() < 0.001,
        "{found} is not {expected}"
    );
}

#[tokio::test]
async fn without_the_argument_nothing_is_rewritten_and_the_plan_says_what_it_would_save() {
    let (table, session, bytes) = priced().await;
    let before = table.0.files("t").await;
    let plan =
        |columns: &str, more: &str| format!("SELECT {columns} FROM scope_plan({TERMS}{more})");
    let after = session
        .number(&plan("sum(bytes_after)", ", commit => true"))
        .await;
    let reason = session.one(&plan("reason", ", force => true")).await;
    assert_has(
        &reason,
        "left alone: a Delta table is rewritten only with commit => true",
    );
    let saved = reason
        .split("commit => true would save about ")
        .nth(1)
        .unwrap();
    assert_near(
        saved.split(' ').next().unwrap().parse().unwrap(),
        bytes - after,
    );
    assert!(session.run(APPLY).await.is_empty());
    assert_eq!(table.0.files("t").await, before);
}

#[tokio::test]
async fn both_copies_are_priced_for_the_tables_own_retention() {
    let (table, session, bytes) = priced().await;
    let plan = |columns: &str| format!("SELECT {columns} FROM scope_plan({TERMS}, commit => true)");
    assert_near(session.number(&plan("move_cost")).await, bytes * 7.0 / 30.0);
    assert_has(
        &session.one(&plan("reason")).await,
        "nothing is saved until a VACUUM",
    );
    let retention = |days| {
        metadata(json!({"delta.deletedFileRetentionDuration": format!("interval {days} days")}))
    };
    table.commit(&[retention(30)]).await;
    assert_near(session.number(&plan("move_cost")).await, bytes);
    let as_in_spark = json!({"delta.deletedFileRetentionDuration": "8 weeks 4 days"});
    table.commit(&[metadata(as_in_spark)]).await;
    assert_near(session.number(&plan("move_cost")).await, 2.0 * bytes);
    table.commit(&[retention(365)]).await;
    assert_eq!(session.one(&plan("action")).await, "keep");
}

#[tokio::test]
async fn dead_bytes_are_billed_apart_and_nothing_is_saved_until_they_are_gone() {
    let (table, session, bytes) = priced().await;
    session
        .run(&format!(
            "SELECT * FROM scope_plan({TERMS}, commit => true)"
        ))
        .await;
    let new = session
        .number("SELECT sum(bytes_after) FROM scope_apply()")
        .await;
    let prices = &TERMS[TERMS.find("price_overrides").unwrap()..];
    let bill =
        |column: &str| format!("SELECT {column} FROM scope_bill({prices}, horizon_months => 1)");
    let savings =
        |column: &str| format!("SELECT {column} FROM scope_savings({prices}, compute_per_s => 0)");
    let reason = format!("SELECT reason FROM scope_plan({TERMS})");
    let stored = table
        .0
        .files("t")
        .await
        .values()
        .map(|file| file.len() as f64)
        .sum();
    assert_near(session.number(&bill("storage_cost")).await, stored);
    assert_near(session.number(&bill("dead_cost")).await, bytes);
    for sql in [bill("dead_bytes"), savings("dead_bytes")] {
        assert_eq!(session.number(&sql).await, bytes);
    }
    assert_near(session.number(&savings("metered_saving")).await, -new);
    assert_has(
        &session.one(&savings("note")).await,
        "once their retention is over",
    );
    assert_has(
        &session.one(&reason).await,
        &format!("also stores {bytes} dead bytes"),
    );
    assert_has(
        &session.one(&reason).await,
        "a VACUUM can delete 0 of them now",
    );

    table.0.skip_hours(7.1 * 24.0);
    assert_has(
        &session.one(&reason).await,
        &format!("a VACUUM can delete {bytes} of them now"),
    );
    table.vacuum().await;
    assert_eq!(
        session.one(&savings("dead_bytes, note")).await,
        "0 a VACUUM has deleted the old files"
    );
    assert_near(
        session.number(&savings("metered_saving")).await,
        bytes - new,
    );
    assert!(!session.one(&reason).await.contains("dead"));
}
