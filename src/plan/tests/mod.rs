//! Tests of the planner's pure stages on made-up files, whose costs can be worked out by hand.

mod fixture;

use super::explain::reason::{Need, Reason};
use super::explain::rows::{Action, PlanRow, rows};
use super::explain::warning::Warning;
use super::report::bill::bill;
use super::solve::solve;
use super::steps::table_steps;
use crate::codec::Codec;
use crate::config::Options;
use crate::error::Result;
use crate::table::format::SkipReason;
use fixture::{File, GB, input};

const UNREAD: File = File {
    reads: 0,
    skip: None,
};
const BUSY: File = File {
    reads: 50,
    skip: None,
};

/// The paper's prices on two tiers, and then `settings`.
fn options(settings: &[(&str, &str)]) -> Options {
    let mut options = Options::default();
    let common = [
        ("prices", "paper"),
        ("tiers", "Hot, Cool"),
        ("codecs", "zstd(3)"),
    ];
    for (name, value) in common.iter().chain(settings) {
        options.set(name, value).unwrap();
    }
    options
}

async fn plan(tables: &[&[File]], settings: &[(&str, &str)]) -> Result<Vec<PlanRow>> {
    let (options, mut inputs) = (options(settings), Vec::new());
    for (number, files) in tables.iter().enumerate() {
        inputs.push(input(&format!("t{number}"), files, &options).await?);
    }
    let solution = solve(&inputs, &options)?;
    let tables = solution.builders.iter().zip(&solution.tables);
    let rows = tables.flat_map(|(builder, chosen)| rows(builder, chosen, solution.relaxed_by));
    Ok(rows.collect())
}

fn choices(rows: &[PlanRow]) -> Vec<String> {
    let choice = |row: &PlanRow| format!("{} {} {} {}", row.action, row.files, row.codec, row.tier);
    rows.iter().map(choice).collect()
}

#[tokio::test]
async fn only_a_file_that_is_known_to_be_unread_goes_to_a_tier_with_a_fee() {
    let known = plan(&[&[UNREAD, BUSY]], &[("log_days", "30")])
        .await
        .unwrap();
    assert_eq!(
        choices(&known),
        ["rewrite 1 zstd(3) Cool", "rewrite 1 zstd(3) Hot"]
    );
    assert_eq!(
        [0, 1].map(|row| known[row].evidence.reads),
        [Some(0), Some(50)]
    );

    let unknown = plan(&[&[UNREAD]], &[]).await.unwrap();
    assert_eq!(choices(&unknown), ["rewrite 1 zstd(3) Hot"]);
    let thin = Warning::ThinEvidence {
        observed_days: Some(0.0),
        lacks_other_readers: true,
        imported_days: None,
    };
    assert!(unknown[0].warnings.contains(&thin), "{unknown:?}");
}

#[tokio::test]
async fn tables_share_a_capacity_and_a_group_splits_to_fill_it() {
    let settings = [
        ("log_days", "30"),
        ("rewrite", "false"),
        ("capacity_gb", "Cool=3"),
    ];
    let rows = plan(&[&[UNREAD; 2], &[UNREAD; 2]], &settings)
        .await
        .unwrap();
    let (moved, kept): (Vec<_>, Vec<_>) = rows.iter().partition(|row| row.action == Action::Move);
    assert_eq!(moved.iter().map(|row| row.bytes_after).sum::<u64>(), 3 * GB);
    assert_eq!((kept.len(), &kept[0].reason), (1, &Reason::TierFull));
}

#[tokio::test]
async fn the_format_says_what_may_be_done_to_each_file() {
    let file = |skip| File {
        reads: 0,
        skip: Some(skip),
    };
    let files = [
        file(SkipReason::no_rewrite("has deletes; compact it")),
        file(SkipReason::no_change("tagged")),
    ];
    let rows = plan(&[&files], &[("log_days", "30")]).await.unwrap();
    assert_eq!(choices(&rows), ["move 1 snappy Cool", "keep 1 snappy Hot"]);
    assert_eq!(
        rows[0].warnings[0],
        Warning::NotRewritten("has deletes; compact it".into())
    );
    assert_eq!(rows[1].reason.to_string(), "1 left alone: tagged");
}

#[tokio::test]
async fn a_latency_limit_bars_a_codec_and_is_relaxed_only_on_request() {
    let rows = plan(&[&[BUSY]], &[("latency_s", "1.5")]).await.unwrap();
    assert_eq!(choices(&rows), ["keep 1 snappy Hot"]);

    let error = plan(&[&[BUSY]], &[("latency_s", "0.5")]).await.unwrap_err();
    assert!(error.to_string().contains("the least is 1.0"), "{error}");
    let rows = plan(&[&[BUSY]], &[("latency_s", "0.5"), ("relax", "true")])
        .await
        .unwrap();
    assert_eq!(
        rows[0].warnings.last(),
        Some(&Warning::LatencyRelaxed(1.25f64.powi(4)))
    );
}

#[tokio::test]
async fn a_change_that_costs_more_than_it_saves_needs_force() {
    let dear = [
        ("horizon_months", "0.001"),
        ("compute_per_s", "1"),
        ("force", "true"),
    ];
    let rows = plan(&[&[UNREAD]], &dear[..2]).await.unwrap();
    assert_eq!(rows[0].reason, Reason::DoesNotPay);
    let rows = plan(&[&[UNREAD]], &dear).await.unwrap();
    assert!(matches!(
        rows[0].reason,
        Reason::Changed {
            need: Some(Need::Force),
            ..
        }
    ));
    assert_eq!(rows[0].reason.to_string(), "forced, saves nothing");
}

#[tokio::test]
async fn each_changed_file_is_one_step_with_its_own_forecast() {
    let options = options(&[("log_days", "30")]);
    let inputs = [input("t", &[UNREAD; 3], &options).await.unwrap()];
    let solution = solve(&inputs, &options).unwrap();
    let (builder, chosen) = (&solution.builders[0], &solution.tables[0]);
    let (steps, _) = table_steps(builder, chosen);
    let names = Vec::from_iter(steps.iter().map(|step| step.name.as_ref()));
    assert_eq!((chosen.len(), names), (1, vec!["t/0", "t/1", "t/2"]));
    assert!(
        steps
            .iter()
            .all(|step| step.codec == Some(Codec::Zstd(3)) && step.tier == "Cool")
    );
    let one_off: f64 = steps
        .iter()
        .map(|step| step.forecast.unwrap().one_off)
        .sum();
    assert!((one_off / rows(builder, chosen, 1.0)[0].move_cost - 1.0).abs() < 1e-9);
}

#[tokio::test]
async fn a_bill_carries_the_logged_reads_on_over_the_horizon() {
    let options = options(&[("log_days", "10"), ("horizon_months", "2")]).for_billing();
    let input = input("t", &[BUSY, UNREAD], &options).await.unwrap();
    let hot = &input.pricing.book.tiers[input.pricing.book.hot()];
    let [line] = &bill(&input, &[], &[])[..] else {
        panic!("one tier has files")
    };
    // 50 reads in 10 days are 300 in two months, of a GB and a second each.
    let expected = [
        2.0 * 2.0 * hot.storage_per_gb_month,
        300.0 * hot.read_per_gb,
        300.0 * options.compute_per_s,
    ];
    for (found, expected) in [line.storage_cost, line.read_cost, line.decompress_cost]
        .into_iter()
        .zip(expected)
    {
        assert!((found / expected - 1.0).abs() < 1e-9, "{line:?}");
    }
}
