//! Generated lakes for tests.

use arrow::array::RecordBatch;
use arrow::util::display::array_value_to_string;
use datafusion::prelude::{SessionConfig, SessionContext};
use tempfile::TempDir;

use super::generate::{Layout, Options, Skew, generate};
use super::tables::register;

pub(super) fn options(scale: f64, skew: Skew, layout: Layout) -> Options {
    Options {
        scale,
        skew,
        layout,
        seed: 7,
    }
}

pub(super) struct Lake {
    ctx: SessionContext,
    _dir: TempDir,
}

impl Lake {
    pub(super) async fn new(scale: f64, skew: Skew, layout: Layout) -> Self {
        let dir = tempfile::tempdir().unwrap();
        generate(dir.path(), &options(scale, skew, layout)).unwrap();
        let ctx = SessionContext::new_with_config(SessionConfig::new().with_target_partitions(2));
        register(&ctx, dir.path()).await.unwrap();
        Self { ctx, _dir: dir }
    }

    pub(super) async fn run(&self, sql: &str) -> Vec<RecordBatch> {
        let batches = async { self.ctx.sql(sql).await?.collect().await };
        batches
            .await
            .unwrap_or_else(|error| panic!("{error}\n{sql}"))
    }

    /// The result's first column.
    pub(super) async fn numbers(&self, sql: &str) -> Vec<f64> {
        let mut numbers = Vec::new();
        for batch in self.run(sql).await {
            for row in 0..batch.num_rows() {
                let text = array_value_to_string(batch.column(0), row).unwrap();
                numbers.push(text.parse().unwrap());
            }
        }
        numbers
    }

    pub(super) async fn count(&self, from: &str) -> u64 {
        self.numbers(&format!("select count(*) from {from}")).await[0] as u64
    }
}
