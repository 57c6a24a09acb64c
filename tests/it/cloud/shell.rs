//! The built binary with its tables and its lake in a bucket, set up as each provider's users do.

use std::process::{Command, Output};

use super::*;
use crate::support::bucket::{AZURE_KEY, Bucket, KEY_ID, SECRET, TOKEN};
use crate::support::mock::ACCOUNT;

struct Shell {
    home: tempfile::TempDir,
    lake: String,
    environment: Vec<(&'static str, String)>,
}

impl Shell {
    fn new(lake: String, environment: Vec<(&'static str, String)>) -> Self {
        let home = tempfile::tempdir().unwrap();
        Self {
            home,
            lake,
            environment,
        }
    }

    /// With nothing of the environment that the tests run in, which may hold real credentials.
    fn command(&self) -> Command {
        let mut command = crate::shell::scope(self.home.path());
        command
            .env_clear()
            .env("HOME", self.home.path())
            .env("AWS_EC2_METADATA_DISABLED", "true");
        command
            .envs(self.environment.clone())
            .env("RUST_LOG", "datafusion_scope=trace");
        command.args(["--lake", &self.lake]);
        command
    }

    fn attempt(&self, sql: &str) -> Output {
        self.command()
            .args(["-q", "--format", "csv", "-c", sql])
            .output()
            .unwrap()
    }

    /// The exit code and the output of `scope check` on the table in `bucket`.
    fn check(bucket: &Bucket) -> (i32, String) {
        let shell = Self::new("lake".into(), bucket.environment());
        let output = shell
            .command()
            .args(["check", &format!("{}/t", bucket.url())])
            .output()
            .unwrap();
        assert_eq!(std::fs::read_dir(shell.home.path()).unwrap().count(), 0);
        (
            output.status.code().unwrap(),
            String::from_utf8(output.stdout).unwrap(),
        )
    }

    /// The last line.
    fn run(&self, sql: &str) -> String {
        let output = self.attempt(sql);
        assert!(
            output.status.success(),
            "{sql}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        let text = String::from_utf8(output.stdout).unwrap();
        text.lines().last().unwrap_or_default().to_string()
    }
}

fn filled(bucket: Bucket) -> Bucket {
    bucket.put("t/a.parquet", data::parquet(0..100), bucket.classes().0[0]);
    bucket
}

#[test]
fn the_whole_loop_runs_with_each_providers_own_variables() {
    let mocks = PROVIDERS.map(Bucket::mocked).into_iter();
    for bucket in mocks
        .chain(
            [Provider::S3, Provider::Azure]
                .into_iter()
                .filter_map(Bucket::emulated),
        )
        .chain(Bucket::on_seaweedfs())
        .map(filled)
    {
        let (url, cool) = (bucket.url(), bucket.classes().0[1]);
        let shell = Shell::new(format!("{url}/lake"), bucket.environment());
        shell.run(&format!(
            "COPY (SELECT 100 AS id, 'x' AS note) TO '{url}/t/b.parquet'"
        ));
        shell.run(&format!(
            "CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION '{url}/t/'"
        ));
        assert_eq!(shell.run("SELECT sum(id) FROM t"), "5050");
        let plan = shell.run(&format!(
            "SELECT DISTINCT plan_id FROM scope_plan({FORCE}, log_days => 30, tiers => '{cool}')"
        ));
        shell.run(&format!(
            "SELECT * FROM scope_apply('{plan}'); {PUBLISH}; {VACUUM}"
        ));
        assert!(
            bucket
                .describe("t/")
                .iter()
                .all(|object| object.class == cool)
        );
        assert_eq!(
            shell.run("SELECT count(DISTINCT query_id) FROM scope_scans()"),
            "1"
        );
        assert_eq!(
            shell.run(&format!("SELECT sum(id) FROM '{url}/t/a.parquet'")),
            "4950"
        );
        assert_eq!(std::fs::read_dir(shell.home.path()).unwrap().count(), 0);
    }
}

#[test]
fn an_aws_profile_gives_keys_region_and_endpoint() {
    let bucket = filled(Bucket::mocked(Provider::S3));
    let shell = Shell::new(
        "s3://bucket/lake".into(),
        vec![("AWS_PROFILE", "mine".into())],
    );
    let profile = format!(
        "[profile mine]\nregion = eu-north-1\nendpoint_url = {}\naws_access_key_id = {KEY_ID}\naws_secret_access_key = {SECRET}\n",
        bucket.endpoint
    );
    std::fs::create_dir(shell.home.path().join(".aws")).unwrap();
    std::fs::write(shell.home.path().join(".aws/config"), profile).unwrap();
    assert_eq!(
        shell.run("SELECT count(*) FROM 's3://bucket/t/a.parquet'"),
        "100"
    );
    let requests = bucket.mock.unwrap().requests();
    let is_signed = |text: &str| text.contains(KEY_ID) && text.contains("/eu-north-1/");
    assert!(
        requests
            .iter()
            .all(|r| r.header("authorization").is_some_and(is_signed))
    );
}

#[test]
fn secrets_in_a_statement_serve_it_and_are_neither_stored_nor_shown() {
    for provider in [Provider::S3, Provider::Azure] {
        let bucket = filled(Bucket::mocked(provider));
        let (url, endpoint) = (bucket.url(), &bucket.endpoint);
        let (location, options) = match provider {
            Provider::S3 => (
                format!("{url}/t/"),
                format!(
                    "'aws.endpoint' '{endpoint}', 'aws.region' 'us-east-1', 'aws.access_key_id' '{KEY_ID}', \
                     'aws.secret_access_key' '{SECRET}', 'aws.session_token' '{TOKEN}'"
                ),
            ),
            _ => (
                format!("abfss://bucket@{ACCOUNT}.dfs.core.windows.net/t/"),
                format!("'azure.endpoint' '{endpoint}', 'azure.account_key' '{AZURE_KEY}'"),
            ),
        };
        let shell = Shell::new("lake".into(), Vec::new());
        let create = format!(
            "CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION '{location}' OPTIONS ({options})"
        );
        assert_eq!(
            shell.run(&format!("{create}; SELECT tier FROM scope_files()")),
            bucket.classes().0[0]
        );

        bucket.mock.as_ref().unwrap().settings().reject_credentials = true;
        let signed =
            format!("CREATE EXTERNAL TABLE u STORED AS PARQUET LOCATION '{location}?sig={TOKEN}'");
        let mut texts = Vec::new();
        for sql in [create, signed] {
            let output = shell.attempt(&sql);
            assert!(!output.status.success());
            texts.push(output.stderr);
        }
        let definitions = std::fs::read_dir(shell.home.path().join("lake/tables")).unwrap();
        texts.extend(definitions.map(|entry| std::fs::read(entry.unwrap().path()).unwrap()));
        let text = String::from_utf8(texts.concat()).unwrap();
        assert!(
            text.contains(endpoint)
                && [KEY_ID, SECRET, TOKEN, AZURE_KEY]
                    .iter()
                    .all(|s| !text.contains(s)),
            "{text}"
        );
    }
}

#[test]
fn one_url_never_stands_for_two_accounts() {
    let [first, second] = [(); 2].map(|()| filled(Bucket::mocked(Provider::Azure)));
    let create = |name, bucket: &Bucket| {
        let text = &bucket.environment()[0].1;
        format!(
            "CREATE EXTERNAL TABLE {name} STORED AS PARQUET LOCATION 'az://bucket/t/' OPTIONS ('azure.connection_string' '{text}')"
        )
    };
    let shell = Shell::new("lake".into(), second.environment());
    shell.run(&create("a", &first));
    let both = format!("{}; SELECT count(*) FROM a", create("b", &second));
    let error = String::from_utf8(shell.attempt(&both).stderr).unwrap();
    assert!(error.contains("already stands for"), "{error}");
}

#[test]
fn a_bucket_is_followed_out_of_the_default_region() {
    let bucket = filled(Bucket::mocked(Provider::S3));
    bucket.mock.as_ref().unwrap().settings().region = "eu-west-3".into();
    let shell = Shell::new("s3://bucket/lake".into(), bucket.environment());
    assert_eq!(
        shell.run("SELECT sum(id) FROM 's3://bucket/t/a.parquet'"),
        "4950"
    );
}

#[test]
fn a_check_passes_and_leaves_nothing_behind() {
    for provider in PROVIDERS {
        let bucket = filled(Bucket::mocked(provider));
        let (before, (code, text)) = (bucket.describe(""), Shell::check(&bucket));
        assert_eq!((code, bucket.describe("")), (0, before), "{text}");
        assert_has(
            &text,
            &format!("ok       change its class to {}", bucket.classes().0[1]),
        );
        assert_eq!(bucket.mock.as_ref().unwrap().open_uploads(), 0);
        let policy: serde_json::Value =
            serde_json::from_str(&text[text.find("\n{").unwrap()..]).unwrap();
        assert!(policy.is_object());
    }
    if let Some(bucket) = Bucket::on_seaweedfs().map(filled) {
        assert_has(&Shell::check(&bucket).1, "WARNING  keep its content type");
    }
    // moto does not check the conditions of a copy.
    if let Some(bucket) = Bucket::emulated(Provider::S3).map(filled) {
        assert_has(
            &Shell::check(&bucket).1,
            "WARNING  replace it only if it is unchanged",
        );
    }
}

#[test]
fn a_check_does_not_pass_what_it_has_not_tried_or_an_apply_refuses() {
    let bucket = filled(Bucket::mocked(Provider::S3));
    for (lake, arguments, code, finding) in [
        (
            "s3://other/lake",
            "s3://bucket/t",
            3,
            "the lake was not tried",
        ),
        ("s3://bucket/t/lake", "s3://bucket/t", 1, "is inside"),
        (
            "lake",
            "s3://bucket/t --staging s3://bucket/t/new",
            1,
            "is inside",
        ),
        ("lake", "s3://bucket/t/a.parquet", 1, "names a file"),
        ("lake", "s3://bucket/t/*.parquet", 1, "is a pattern"),
        ("lake", "s3://", 1, "names no bucket"),
    ] {
        let shell = Shell::new(lake.into(), bucket.environment());
        let output = shell
            .command()
            .arg("check")
            .args(arguments.split(' '))
            .output()
            .unwrap();
        assert_has(
            &String::from_utf8_lossy(&[output.stdout, output.stderr].concat()),
            finding,
        );
        assert_eq!(output.status.code(), Some(code), "{arguments}");
    }
}

#[test]
fn a_check_finds_each_missing_permission_and_its_policy_has_it() {
    for (provider, permission, prefix, code, finding) in [
        (
            Provider::S3,
            "ListBucket",
            "",
            1,
            "MISSING  list the folder",
        ),
        (
            Provider::S3,
            "GetObject",
            "t/",
            1,
            "MISSING  read its files: the store answered HeadObject with 403",
        ),
        (
            Provider::S3,
            "PutObject",
            "t/",
            1,
            "MISSING  write in the table's folder",
        ),
        (
            Provider::S3,
            "PutObject",
            "_scope-staging/",
            1,
            "MISSING  write in s3://bucket/_scope-staging",
        ),
        (
            Provider::S3,
            "DeleteObject",
            "_scope-staging/",
            1,
            "which is left behind",
        ),
        (Provider::S3, "DeleteObject", "t/", 3, "WARNING  delete it"),
        (Provider::S3, "GetObjectAcl", "", 1, "s3:GetObjectAcl"),
        (
            Provider::S3,
            "GetObjectTagging",
            "",
            1,
            "GetObjectTagging with 403",
        ),
        (
            Provider::S3,
            "ListObjectAnnotations",
            "",
            1,
            "s3:ListObjectAnnotations",
        ),
        (
            Provider::S3,
            "AbortMultipartUpload",
            "",
            3,
            "WARNING  start and abort",
        ),
        (
            Provider::S3,
            "GetLifecycleConfiguration",
            "",
            3,
            "WARNING  read the bucket's lifecycle rules",
        ),
        (
            Provider::Azure,
            "blobServices/read",
            "",
            3,
            "WARNING  read the bucket's soft delete",
        ),
        (Provider::Azure, "tags/write", "", 3, "WARNING  write tags"),
        (
            Provider::Gcs,
            "objects.getIamPolicy",
            "",
            1,
            "MISSING  keep the owner, ACL and locks of a.parquet",
        ),
    ] {
        let bucket = filled(Bucket::mocked(provider));
        bucket
            .mock
            .as_ref()
            .unwrap()
            .settings()
            .denied
            .push((permission.into(), prefix.into()));
        let (found, text) = Shell::check(&bucket);
        let (findings, policy) = text.split_once("This is the least").unwrap();
        assert_has(findings, finding);
        assert_has(policy, &format!("{permission}\""));
        assert_eq!(found, code, "{text}");
    }
}

#[test]
fn a_check_writes_nothing_where_it_could_not_delete_it() {
    for provider in PROVIDERS {
        let bucket = filled(Bucket::mocked(provider));
        bucket
            .mock
            .as_ref()
            .unwrap()
            .settings()
            .default_retention_days = Some(1);
        let (code, text) = Shell::check(&bucket);
        assert_eq!((code, bucket.describe("").len()), (1, 1), "{text}");
    }
}

#[cfg(unix)]
#[test]
fn the_shell_saves_its_log_when_it_is_terminated() {
    use std::io::{BufRead, BufReader};

    let bucket = filled(Bucket::mocked(Provider::S3));
    let shell = Shell::new("s3://bucket/lake".into(), bucket.environment());
    shell.run("CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION 's3://bucket/t/'");
    let sql = "SELECT sum(id) FROM t; SELECT sum(value % 7) FROM range(9000000000000)";
    let mut child = shell
        .command()
        .args(["-q", "-c", sql])
        .stdout(std::process::Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().contains("4950")));
    assert!(
        Command::new("kill")
            .arg(child.id().to_string())
            .status()
            .unwrap()
            .success()
    );
    assert_eq!(child.wait().unwrap().code(), Some(143));
    assert_eq!(shell.run("SELECT count(*) FROM scope_scans()"), "1");
}
