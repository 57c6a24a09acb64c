//! The documented commands on a bucket, with the lake on the disk or in that bucket.

use super::*;
use crate::support::bucket::Bucket;
use crate::support::mock::Provider;

fn buckets() -> impl Iterator<Item = Bucket> {
    let mocks = crate::cloud::PROVIDERS.map(Bucket::mocked);
    mocks.into_iter().chain(Bucket::emulated(Provider::S3))
}

fn optimize_in(bucket: &Bucket, home: &std::path::Path, arguments: &str) -> Run {
    let words =
        format!("optimize {QUICK} --set force=true {arguments}").replace('@', &bucket.url());
    let mut command = scope(home);
    command
        .env_clear()
        .env("HOME", home)
        .env("AWS_EC2_METADATA_DISABLED", "true");
    Run::of(
        command
            .envs(bucket.environment())
            .args(words.split_whitespace()),
    )
}

fn put(bucket: &Bucket, key: &str) {
    bucket.put(key, data::parquet(0..1000), bucket.classes().0[0]);
}

#[test]
fn a_local_lake_stages_in_the_bucket_outside_every_table() {
    for bucket in buckets() {
        let home = tempfile::tempdir().unwrap();
        put(&bucket, "data/t/a.parquet");
        let run = |arguments: &str| optimize_in(&bucket, home.path(), arguments);
        run("@/data").gave(0, &["Add --apply"]);
        assert_eq!(bucket.describe("").len(), 1);
        run("@/data --apply").gave(0, &["1 file rewritten"]);
        assert_eq!(
            [
                bucket.describe("data/").len(),
                bucket.describe("_scope-staging/").len()
            ],
            [1, 1]
        );
        let whole = run(&format!("@ --json {AT_ONCE}"));
        assert_eq!(whole.gave(0, &[]).tables(), "t:1");
        assert_eq!(whole.json()["files_published"], 1);
        assert_eq!(bucket.describe("").len(), 1);
    }
}

#[test]
fn a_whole_bucket_can_be_named_with_the_lake_in_it() {
    for bucket in buckets() {
        let home = tempfile::tempdir().unwrap();
        put(&bucket, "t/a.parquet");
        put(&bucket, "top.parquet");
        for published in [2, 0] {
            let run = optimize_in(
                &bucket,
                home.path(),
                &format!("@/ --lake @/scope-lake --json {AT_ONCE}"),
            );
            assert_eq!(run.gave(0, &[]).tables(), "t:1 top:1");
            assert_eq!(run.json()["files_published"], published);
        }
    }
}

#[test]
fn a_table_that_is_the_whole_bucket_can_be_looked_at_and_is_never_staged_into() {
    let (bucket, home) = (Bucket::mocked(Provider::S3), tempfile::tempdir().unwrap());
    put(&bucket, "day=1/a.parquet");
    optimize_in(&bucket, home.path(), "@").gave(0, &["rewrite 1 file"]);
    optimize_in(&bucket, home.path(), "@ --apply").gave(1, &["outside"]);
    assert_eq!(bucket.describe("").len(), 1);
}
