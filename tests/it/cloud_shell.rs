//! The built binary with its tables and its lake in a bucket, set up as each provider's users do.

use std::process::Output;

use crate::support::bucket::{AZURE_KEY, Bucket, KEY_ID, SECRET, TOKEN};
use crate::support::mock::{ACCOUNT, Provider};
use crate::support::*;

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
    fn attempt(&self, sql: &str) -> Output {
        let mut command = crate::shell::scope(self.home.path());
        command
            .env_clear()
            .env("HOME", self.home.path())
            .env("AWS_EC2_METADATA_DISABLED", "true");
        command
            .envs(self.environment.clone())
            .env("RUST_LOG", "datafusion_scope=trace");
        command
            .args(["--lake", &self.lake, "-q", "--format", "csv", "-c", sql])
            .output()
            .unwrap()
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
    let mocks = crate::clouds::PROVIDERS.map(Bucket::mocked).into_iter();
    for bucket in mocks
        .chain(
            [Provider::S3, Provider::Azure]
                .into_iter()
                .filter_map(Bucket::emulated),
        )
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
