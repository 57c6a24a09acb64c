//! Runs `tests/slt/*.slt` and the recipes in `sql/`, each on a fresh table `t` of four files.

use std::path::{Path, PathBuf};

use async_trait::async_trait;
use datafusion::error::DataFusionError;
use sqllogictest::{AsyncDB, DBOutput, DefaultColumnType, Runner};

use crate::support::*;

struct Database(Session);

#[async_trait]
impl AsyncDB for Database {
    type Error = DataFusionError;
    type ColumnType = DefaultColumnType;

    async fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>, DataFusionError> {
        let batches = self.0.batches(sql).await?;
        let types =
            vec![DefaultColumnType::Any; batches.first().map_or(0, |batch| batch.num_columns())];
        Ok(DBOutput::Rows {
            types,
            rows: cells(&batches),
        })
    }

    async fn shutdown(&mut self) {}
}

fn files_in(folder: &str) -> Vec<PathBuf> {
    let entries = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join(folder)
        .read_dir()
        .unwrap();
    let files: Vec<PathBuf> = entries.map(|entry| entry.unwrap().path()).collect();
    assert!(!files.is_empty());
    files
}

#[tokio::test]
async fn sql_logic_tests_pass() {
    let mut failures = Vec::new();
    for file in files_in("tests/slt") {
        let world = World::with_files(4, 1000).await;
        let mut runner = Runner::new(|| async { Ok(Database(world.session().await)) });
        failures.extend(
            runner
                .run_file_async(&file)
                .await
                .err()
                .map(|error| error.to_string()),
        );
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[tokio::test]
async fn recipes_run_and_return_rows() {
    for file in files_in("sql") {
        let world = World::with_files(4, 1000).await;
        let session = world.session().await;
        session.run("SELECT note FROM t WHERE id < 1500").await;
        let script = std::fs::read_to_string(&file).unwrap();
        let mut rows = 0;
        for statement in script.split_terminator(";\n") {
            rows += session.run(statement).await.len();
        }
        assert!(rows > 0, "{}", file.display());
    }
}
