//! The built binary on the folders, workloads and logs that people have.

mod answers;
mod buckets;
mod finding;
mod imports;
mod workloads;

use std::io::Write;
use std::process::Command;

use serde_json::Value;

use crate::shell::scope;
use crate::support::*;

/// Time is free, so that a debug build rewrites what an optimised one would, and quickly.
const QUICK: &str = "--set compute_per_s=0 --set codecs=zstd(3)";
const AT_ONCE: &str = "--apply --retain-hours 0";

pub struct Run {
    code: i32,
    pub out: String,
    err: String,
}

impl Run {
    fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let [out, err] =
            [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
        let code = output.status.code().unwrap();
        Self { code, out, err }
    }

    /// Checks the exit code, and that each of `parts` was printed.
    #[track_caller]
    pub fn gave(&self, code: i32, parts: &[&str]) -> &Self {
        let text = format!("{}{}", self.out, self.err);
        assert_eq!(self.code, code, "{text}");
        for part in parts {
            assert!(text.contains(part), "no '{part}' in\n{text}");
        }
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.out).expect(&self.err)
    }

    /// Each table of the JSON summary as `name:files`.
    #[track_caller]
    pub fn tables(&self) -> String {
        let shown =
            |table: &Value| format!("{}:{}", table["name"].as_str().unwrap(), table["files"]);
        let mut tables =
            Vec::from_iter(self.json()["tables"].as_array().unwrap().iter().map(shown));
        tables.sort();
        tables.join(" ")
    }
}

pub fn optimize(world: &World, arguments: &str) -> Run {
    let words = format!("optimize {QUICK} {arguments}");
    Run::of(scope(&world.path("")).args(words.split_whitespace()))
}

pub fn shell(world: &World, sql: &str) -> Run {
    Run::of(scope(&world.path("")).args(["-q", "--format", "csv", "-c", sql]))
}

/// The rows of the last statement of `sql`, with spaces between.
#[track_caller]
pub fn rows(world: &World, sql: &str) -> String {
    Vec::from_iter(shell(world, sql).gave(0, &[]).out.lines().skip(1)).join(" ")
}

async fn bytes(world: &World, folder: &str) -> usize {
    world
        .files(folder)
        .await
        .values()
        .map(|file| file.len())
        .sum()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

async fn world_with<const N: usize>(files: [(&str, Vec<u8>); N]) -> World {
    let world = World::new(Backend::Disk);
    for (name, bytes) in files {
        world.put(name, bytes).await;
    }
    world
}
