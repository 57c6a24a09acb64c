//! Random sequences of commands, writes and faults, against a set of row ids.

use std::collections::BTreeSet;

use arrow::array::AsArray;
use arrow::datatypes::Int64Type;
use parquet::arrow::arrow_reader::ParquetRecordBatchReader;
use rand::seq::IteratorRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::support::faults::FAULTS;
use crate::support::*;

const STEPS: usize = 40;

struct Model {
    world: World,
    random: ChaCha8Rng,
    rows: BTreeSet<i64>,
    next_id: i64,
    /// After a failed publish the folder may hold rows twice, so deleting a file has no one meaning.
    is_mid_publish: bool,
}

impl Model {
    async fn write(&mut self, name: &str) {
        let ids = self.next_id..self.next_id + self.random.random_range(1..20);
        self.world
            .put(&format!("t/{name}"), data::parquet(ids.clone()))
            .await;
        self.next_id = ids.end;
        self.rows.extend(ids);
    }

    async fn ingest(&mut self) {
        let name = format!(
            "p={}/{}.parquet",
            self.random.random_range(0..2),
            self.next_id
        );
        self.write(&name).await;
    }

    async fn replace_or_delete(&mut self) {
        let files = self
            .world
            .files("t")
            .await
            .into_iter()
            .filter(|(name, _)| name.ends_with(".parquet"));
        let Some((name, bytes)) = files
            .choose(&mut self.random)
            .filter(|_| !self.is_mid_publish)
        else {
            return;
        };
        for batch in ParquetRecordBatchReader::try_new(bytes, 1024).unwrap() {
            for id in batch
                .unwrap()
                .column(0)
                .as_primitive::<Int64Type>()
                .values()
            {
                self.rows.remove(id);
            }
        }
        match self.random.random() {
            true => self.write(&name).await,
            false => self.world.delete(&format!("t/{name}")).await,
        }
    }

    /// Tells whether the command succeeded.
    async fn command(&mut self, session: &Session, sql: &str) -> bool {
        let has_fault = self.random.random_bool(0.3);
        if has_fault {
            let fault = FAULTS[self.random.random_range(0..FAULTS.len())];
            session
                .faults
                .fail_at(self.random.random_range(0..120), fault);
        }
        let outcome = session.try_run(sql).await;
        session.faults.reset();
        self.world.skip_hours(0.02);
        if let Err(error) = outcome.as_ref().map_err(ToString::to_string) {
            let expected = [
                "is stale",
                "nothing to roll back",
                "was interrupted",
                "no plan has been made",
            ];
            assert!(
                has_fault || expected.iter().any(|cause| error.contains(cause)),
                "{sql}: {error}"
            );
        }
        outcome.is_ok()
    }

    async fn step(&mut self, session: &Session) {
        match self.random.random_range(0..12) {
            0 | 1 => self.ingest().await,
            2 => self.replace_or_delete().await,
            3 => drop(
                session
                    .run(&format!(
                        "SELECT note FROM t WHERE id > {}",
                        self.next_id - 20
                    ))
                    .await,
            ),
            4..=7 => {
                let codec = ["zstd(3)", "gzip(6)", "snappy"][self.random.random_range(0..3)];
                let extra = [
                    "compact => true",
                    "compact => true",
                    "log_days => 90",
                    "overlap => 'copy'",
                ][self.random.random_range(0..4)];
                self.command(
                    session,
                    &format!(
                        "SELECT * FROM scope_plan(force => true, codecs => '{codec}', {extra})"
                    ),
                )
                .await;
                if self.random.random_bool(0.2) {
                    self.replace_or_delete().await;
                }
                self.command(session, APPLY).await;
            }
            8 | 9 => self.is_mid_publish = !self.command(session, PUBLISH).await,
            10 => drop(
                self.command(session, "SELECT * FROM scope_rollback('t')")
                    .await,
            ),
            _ => drop(self.command(session, VACUUM).await),
        }
    }

    async fn check(&self, session: &Session, case: &str) {
        let expected = Vec::from_iter(self.rows.iter().copied());
        assert_eq!(session.ids("t").await, expected, "{case}");
        let mut plain = self.world.plain().await.ids("t").await;
        if self.is_mid_publish {
            plain.dedup();
        }
        assert_eq!(plain, expected, "{case}, without the extension");
    }
}

/// `SCOPE_TEST_SEEDS` runs more of them.
#[tokio::test]
async fn the_table_always_holds_the_rows_that_were_written() {
    let seeds = std::env::var("SCOPE_TEST_SEEDS").map_or(12, |count| count.parse().unwrap());
    for seed in 0..seeds {
        let world = World::new([Backend::Disk, Backend::Memory][seed as usize % 2]);
        world.define("t (id BIGINT, note VARCHAR, p VARCHAR) STORED AS PARQUET PARTITIONED BY (p) LOCATION '$/t/'");
        let mut model = Model {
            world,
            random: ChaCha8Rng::seed_from_u64(seed),
            rows: BTreeSet::new(),
            next_id: 0,
            is_mid_publish: false,
        };
        for _ in 0..4 {
            model.ingest().await;
        }
        let mut session = model.world.session().await;
        for step in 0..STEPS {
            if model.random.random_bool(0.2) {
                session = model.world.session().await;
            }
            model.step(&session).await;
            model
                .check(&session, &format!("seed {seed}, step {step}"))
                .await;
        }
        session.run_all(&[PUBLISH, VACUUM]).await;
        model.is_mid_publish = false;
        model
            .check(&session, &format!("seed {seed}, at the end"))
            .await;
        let copies = session
            .number("SELECT coalesce(sum(copies - 1), 0) FROM scope_files()")
            .await;
        assert_eq!(
            model.world.names("lake/staged").await.len(),
            copies as usize,
            "seed {seed}"
        );
    }
}
