//! The three clouds, on mocks that are written from their providers' documents.

mod costs;
pub mod overhead;
mod protections;
mod queries;
mod requests;
mod settings;
mod shell;

use std::sync::Arc;

use chrono::{TimeDelta, Utc};

use crate::support::bucket::Bucket;
use crate::support::mock::{Mock, Provider, Request, Response, Stored};
use crate::support::*;

pub const PROVIDERS: [Provider; 3] = [Provider::S3, Provider::Azure, Provider::Gcs];
pub const B: &str = "bucket";
const FIRST: &str = "t/00.parquet";
const DETAILS: &str = "SELECT action, detail FROM scope_apply()";

pub struct Mocked {
    pub world: World,
    pub mock: Arc<Mock>,
    pub cool: &'static str,
}

impl Mocked {
    pub fn empty(provider: Provider) -> Self {
        let bucket = Bucket::mocked(provider);
        Self {
            mock: bucket.mock.clone().unwrap(),
            cool: bucket.classes().0[1],
            world: World::on(bucket),
        }
    }

    pub async fn with_files(provider: Provider, files: i64) -> Self {
        let mocked = Self::empty(provider);
        mocked.world.fill(files, 10).await;
        mocked
    }

    /// A session that has planned to put every file in the cool class.
    async fn planned(&self, rewrite: bool) -> Session {
        let session = self.world.session().await;
        let tier = self.cool;
        let plan = format!(
            "SELECT * FROM scope_plan({FORCE}, log_days => 30, tiers => '{tier}', rewrite => {rewrite})"
        );
        session.run(&plan).await;
        self.mock.clear_requests();
        session
    }

    fn deny(&self, permission: &str, prefix: &str) {
        self.mock
            .settings()
            .denied
            .push((permission.into(), prefix.into()));
    }

    fn set_header(&self, key: &str, name: &str, value: &str) {
        self.mock.update(B, key, |object| {
            drop(object.headers.insert(name.into(), value.into()))
        });
    }

    /// The listings, the other reads and the writes that have been sent since the last call.
    pub fn take_counts(&self) -> [usize; 3] {
        let mut counts = [0; 3];
        for request in self.mock.requests() {
            match request.method.as_str() {
                "GET" if is_listing(&request) => counts[0] += 1,
                "GET" | "HEAD" => counts[1] += 1,
                "DELETE" => {}
                _ => counts[2] += 1,
            }
        }
        self.mock.clear_requests();
        counts
    }

    fn object(&self, key: &str) -> Stored {
        self.mock.get(B, key).unwrap()
    }

    fn is_cool(&self, key: &str) -> bool {
        self.object(key).class.as_deref() == Some(self.cool)
    }

    fn writes_to(&self, key: &str) -> usize {
        let requests = self.mock.requests().into_iter();
        requests
            .filter(|request| is_write(request) && request.key == key)
            .count()
    }

    /// The bytes of tables and staged files that passed through the client.
    fn transferred(&self) -> usize {
        let is_data = |r: &Request| {
            let is_file = r.key.starts_with("t/") || r.key.ends_with(".staged");
            let is_put = r.method == "PUT" && r.param("comp") != Some("blocklist");
            is_file
                && !r.is_copy()
                && !r.path.starts_with("/storage/")
                && (is_put || r.method == "GET" && r.query.is_empty())
        };
        let requests = self.mock.requests().into_iter().filter(is_data);
        requests.map(|r| r.body.len() + r.response_body.len()).sum()
    }
}

fn is_write(request: &Request) -> bool {
    matches!(request.method.as_str(), "PUT" | "POST") && request.key.starts_with("t/")
}

fn is_listing(request: &Request) -> bool {
    request.param("list-type").is_some()
        || request.param("comp") == Some("list")
        || request.path.ends_with("/o")
}

#[track_caller]
fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "{text}\nlacks: {part}");
}

const GB: u64 = 1 << 30;
const CAUTIOUS: &str = "rewrite => false, log_days => 30";

#[track_caller]
fn assert_dollars(actual: f64, expected: f64) {
    // The objects age by the seconds that the test takes.
    assert!(
        (actual - expected).abs() <= expected * 1e-4,
        "{actual} is not {expected}"
    );
}

fn aged(mut object: Stored, days: i64) -> Stored {
    object.modified = Utc::now() - TimeDelta::days(days);
    object.created = object.modified;
    object
}

/// A table of one unread object of 10 GB.
async fn ten_gb(provider: Provider, class: &str, days: i64) -> (Mocked, Session) {
    let mocked = Mocked::empty(provider);
    mocked.mock.put(
        B,
        "t/a.csv",
        aged(Stored::sparse(10 * GB).in_class(class), days),
    );
    mocked
        .world
        .define("t (id BIGINT) STORED AS CSV LOCATION '$/t/'");
    let session = mocked.world.session().await;
    (mocked, session)
}

async fn planned(session: &Session, column: &str, arguments: &str) -> f64 {
    session
        .number(&format!(
            "SELECT sum({column}) FROM scope_plan({CAUTIOUS}, {arguments})"
        ))
        .await
}
