//! Delta tables, whose logs are written by hand here. `tests/delta` has real readers and writers.

mod clouds;
mod costs;
mod faults;
mod finding;
mod reading;
mod rewriting;

use std::ops::Range;

use serde_json::{Value, json};

use crate::support::*;

pub const COMMIT: &str =
    "SELECT * FROM scope_plan(force => true, codecs => 'zstd(3)', commit => true)";
pub const MERGE: &str =
    "SELECT * FROM scope_plan(force => true, codecs => 'zstd(3)', commit => true, compact => true)";
const ROLLBACK: &str = "SELECT * FROM scope_rollback('t')";

/// The table `t` of a world, as its own writer sees it.
#[derive(Clone)]
pub struct Delta(pub World);

impl Delta {
    /// Version 0, with a file of `rows` rows in each of `partitions`.
    pub async fn create(world: World, partitions: &[&str], rows: i64) -> Self {
        let (table, mut actions) = (Self(world), vec![protocol(&[]), metadata(json!({}))]);
        for (number, partition) in (0..).zip(partitions) {
            let path = format!("p={partition}/{number:04}.parquet");
            actions.push(table.write(&path, number * rows..(number + 1) * rows).await);
        }
        table.commit(&actions).await;
        table.0.define("t STORED AS DELTA LOCATION '$/t/'");
        table
    }

    /// Stores a file, and gives the action that adds it.
    async fn write(&self, path: &str, ids: Range<i64>) -> Value {
        let stats = json!({
            "numRecords": ids.end - ids.start,
            "minValues": {"id": ids.start},
            "maxValues": {"id": ids.end - 1},
            "nullCount": {"id": 0},
        });
        self.store(path, data::parquet(ids), stats).await
    }

    async fn store(&self, path: &str, bytes: Vec<u8>, stats: Value) -> Value {
        let add = json!({"add": {
            "path": path,
            "partitionValues": {"p": &path[2..3]},
            "size": bytes.len(),
            "modificationTime": 0,
            "dataChange": true,
            "stats": stats.to_string(),
        }});
        self.0.put(&format!("t/{path}"), bytes).await;
        add
    }

    async fn commit(&self, actions: &[Value]) {
        let name = format!("t/_delta_log/{:020}.json", self.log().await.len());
        let lines = actions.iter().map(|action| format!("{action}\n"));
        self.0.put(&name, String::from_iter(lines)).await;
    }

    /// The actions of each version.
    async fn log(&self) -> Vec<Vec<Value>> {
        let mut files = self.0.files("t/_delta_log").await;
        files.retain(|name, _| name.ends_with(".json"));
        let actions = |bytes: bytes::Bytes| {
            let lines = serde_json::Deserializer::from_slice(&bytes).into_iter();
            lines.map(Result::unwrap).collect()
        };
        files.into_values().map(actions).collect()
    }

    /// The `add` of each live file. It fails if a path is added twice, or removed in vain.
    async fn live(&self) -> Vec<Value> {
        let mut live: Vec<Value> = Vec::new();
        for action in self.log().await.concat() {
            let position = |kind: &str| {
                live.iter()
                    .position(|add| add["path"] == action[kind]["path"])
            };
            if action["remove"].is_object() {
                live.remove(position("remove").expect("a file was removed twice"));
            } else if action["add"].is_object() {
                assert_eq!(position("add"), None, "{action}");
                live.push(action["add"].clone());
            }
        }
        live
    }

    async fn live_paths(&self) -> Vec<String> {
        let live = self.live().await;
        let mut paths = Vec::from_iter(
            live.iter()
                .map(|add| add["path"].as_str().unwrap().to_string()),
        );
        paths.sort();
        paths
    }

    /// Deletes the data files that are not live, as a `VACUUM` does.
    async fn vacuum(&self) {
        let live = self.live_paths().await;
        for name in self.0.names("t").await {
            if name.ends_with(".parquet") && !live.contains(&name) {
                self.0.delete(&format!("t/{name}")).await;
            }
        }
    }

    async fn ids(&self) -> Vec<i64> {
        self.0.session().await.ids("t").await
    }
}

fn protocol(writer_features: &[&str]) -> Value {
    json!({"protocol": {"minReaderVersion": 1, "minWriterVersion": 7, "writerFeatures": writer_features}})
}

fn metadata(properties: Value) -> Value {
    metadata_with(&[], properties)
}

fn metadata_with(further_columns: &[(&str, &str)], properties: Value) -> Value {
    let columns = [
        &[("id", "long"), ("note", "string"), ("p", "string")],
        further_columns,
    ]
    .concat();
    let field =
        |(name, kind)| json!({"name": name, "type": kind, "nullable": true, "metadata": {}});
    let fields = Vec::from_iter(columns.into_iter().map(field));
    json!({"metaData": {
        "id": "5fba94ed-9794-4965-ba6e-6ee3c0d22af9",
        "format": {"provider": "parquet", "options": {}},
        "schemaString": json!({"type": "struct", "fields": fields}).to_string(),
        "partitionColumns": ["p"],
        "configuration": properties,
        "createdTime": 0,
    }})
}

fn remove(path: &str, changes_data: bool) -> Value {
    json!({"remove": {
        "path": path,
        "partitionValues": {"p": &path[2..3]},
        "dataChange": changes_data,
        "deletionTimestamp": chrono::Utc::now().timestamp_millis(),
    }})
}

/// `add` as part of an `OPTIMIZE`.
fn same_rows(mut add: Value) -> Value {
    add["add"]["dataChange"] = false.into();
    add
}

#[track_caller]
fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "no '{part}' in: {text}");
}
