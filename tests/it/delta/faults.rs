//! A fault, or another writer's commit, at each storage call of a command.

use super::*;
use crate::support::faults::{Call, FAULTS, Fault};

const BACKENDS: [Backend; 2] = [Backend::Disk, Backend::Memory];

/// Two files to merge and one to rewrite, and the statement that applies that.
async fn planned(backend: Backend) -> (Delta, String) {
    let table = Delta::create(World::rewindable(backend), &["a", "a", "b"], 10).await;
    let id = table.0.session().await.plan_id(MERGE).await;
    (table, format!("SELECT action FROM scope_apply('{id}')"))
}

async fn calls_of(start: &Delta, command: &str) -> Vec<Call> {
    let session = start.0.rewound().session().await;
    session.run(command).await;
    session.faults.reset()
}

/// Checks that a vacuum leaves exactly the data files that some commit names.
async fn assert_tidy(table: &Delta, session: &Session, case: &str) {
    table.0.skip_hours(25.0);
    session.run(VACUUM).await;
    let actions = table.log().await.concat();
    let named = actions
        .iter()
        .filter_map(|action| action["add"]["path"].as_str().map(String::from));
    let mut stored = table.0.names("t").await;
    stored.retain(|name| !name.starts_with("_delta_log/"));
    assert_eq!(
        stored,
        Vec::from_iter(std::collections::BTreeSet::from_iter(named)),
        "{case}"
    );
    assert_eq!(table.0.names("lake/staged").await, [""; 0], "{case}");
}

/// After each fault and one more run of `command`, the table has so many `versions` and live `files`.
async fn walk(start: &Delta, command: &str, versions: usize, files: usize) {
    let (calls, mut failures) = (calls_of(start, command).await, 0);
    for (number, call) in calls.iter().enumerate() {
        // Any other pair does the same as one that is tried.
        let is_new = |fault: &Fault| match fault {
            Fault::Once => true,
            Fault::LostAnswer => *call != Call::Read,
            Fault::Crash => {
                *call != Call::Read || start.0.backend == Backend::Disk && number % 2 == 0
            }
            Fault::DiskFull => *call == Call::Put,
        };
        for fault in FAULTS.into_iter().filter(is_new) {
            let (table, case) = (
                Delta(start.0.rewound()),
                format!("{fault:?} at call {number}"),
            );
            let victim = table.0.session().await;
            victim.faults.fail_at(number, fault);
            let failed = victim.try_run(command).await.is_err();
            failures += usize::from(failed);
            table.0.skip_hours(0.02);

            let survivor = table.0.session().await;
            assert_eq!(survivor.ids("t").await, range(0..30), "{case}");
            if failed && let Err(error) = survivor.try_run(command).await {
                assert!(
                    error.to_string().contains("nothing to roll back"),
                    "{case}: {error}"
                );
            }
            assert_eq!(
                (table.log().await.len(), table.live().await.len()),
                (versions, files),
                "{case}"
            );
            assert_tidy(&table, &survivor, &case).await;
            assert_eq!(survivor.ids("t").await, range(0..30), "{case}");
            table.0.skip_hours(-25.02);
        }
    }
    assert!(
        failures >= calls.len() / 2,
        "{failures} faults in {} calls were noticed",
        calls.len()
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_apply_commits_once_whatever_fails() {
    for backend in BACKENDS {
        let (table, apply) = planned(backend).await;
        walk(&table, &apply, 2, 2).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rollback_commits_once_whatever_fails() {
    for backend in BACKENDS {
        let (table, apply) = planned(backend).await;
        table.0.session().await.run(&apply).await;
        walk(&table, ROLLBACK, 3, 3).await;
    }
}

/// What another writer does to the rows 20 to 29, whichever file has them.
#[derive(Debug, Clone, Copy)]
enum Change {
    Append,
    Delete,
    Update,
    Optimize,
    AddColumn,
}

impl Change {
    async fn commit(self, table: Delta) {
        let file = table.live_paths().await.pop().unwrap();
        let write = |ids| table.write("p=b/theirs.parquet", ids);
        let actions = match self {
            Self::Append => vec![write(30..40).await],
            Self::Delete => vec![remove(&file, true)],
            Self::Update => vec![remove(&file, true), write(20..25).await],
            Self::Optimize => vec![remove(&file, false), same_rows(write(20..30).await)],
            Self::AddColumn => vec![metadata_with(&[("more", "long")], json!({}))],
        };
        table.commit(&actions).await;
    }

    fn rows_after(self) -> i64 {
        match self {
            Self::Append => 40,
            Self::Delete => 20,
            Self::Update => 25,
            Self::Optimize | Self::AddColumn => 30,
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_commit_of_another_writer_is_kept_whenever_it_comes() {
    use Change::*;
    let (start, apply) = planned(Backend::Memory).await;
    let calls = calls_of(&start, &apply).await.len();
    for change in [Append, Delete, Update, Optimize, AddColumn] {
        let mut outcomes = std::collections::BTreeSet::new();
        for number in 0..calls {
            let (table, case) = (
                Delta(start.0.rewound()),
                format!("{change:?} before call {number}"),
            );
            let session = table.0.session().await;
            session.faults.before(number, change.commit(table.clone()));
            let mut actions = session.run(&apply).await;
            actions.sort();
            outcomes.insert(actions.join(" "));
            assert_eq!(
                session.ids("t").await,
                range(0..change.rows_after()),
                "{case}"
            );
            table.live().await;
            assert_tidy(&table, &session, &case).await;
            table.0.skip_hours(-25.0);
        }
        let expected: &[&str] = match change {
            Append => &["rewrite rewrite"],
            AddColumn => &["rewrite rewrite", "skipped skipped"],
            _ => &["rewrite rewrite", "rewrite skipped"],
        };
        assert_eq!(Vec::from_iter(outcomes), expected, "{change:?}");
    }
}

#[tokio::test]
async fn a_vacuum_deletes_only_own_files_that_no_commit_names() {
    let (table, apply) = planned(Backend::Disk).await;
    let session = table.0.session().await;
    session.run_all(&[&apply, ROLLBACK]).await;
    let own = table
        .0
        .names("t")
        .await
        .into_iter()
        .find(|name| name.contains("part-scope"))
        .unwrap();
    let orphan = format!("{}0123456789abcdef.parquet", &own[..own.len() - 24]);
    for name in [
        &orphan,
        "p=a/uncommitted.parquet",
        "p=a/part-scope-other-0-0123456789abcdef.parquet",
    ] {
        table.0.put(&format!("t/{name}"), data::parquet(0..1)).await;
    }
    let mut expected = table.0.names("t").await;
    assert_eq!(
        session
            .run("SELECT action FROM scope_vacuum(dry_run => false)")
            .await,
        ["waiting"]
    );
    assert_eq!(session.run(VACUUM).await, ["deleted"]);
    expected.retain(|name| *name != orphan);
    assert_eq!(table.0.names("t").await, expected);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_table_that_is_created_anew_gets_no_commit_of_the_old_rows() {
    let (start, apply) = planned(Backend::Memory).await;
    let calls = calls_of(&start, &apply).await;
    let (mut refusals, mut unnoticed) = (0, Vec::new());
    for (number, call) in calls.iter().enumerate() {
        let table = Delta(start.0.rewound());
        let (session, other) = (table.0.session().await, table.clone());
        session.faults.before(number, async move {
            for name in other.0.names("t/_delta_log").await {
                other.0.delete(&format!("t/_delta_log/{name}")).await;
            }
            let added = other.write("p=a/new.parquet", 50..55).await;
            other
                .commit(&[protocol(&[]), metadata(json!({})), added])
                .await;
        });
        refusals += usize::from(session.try_run(&apply).await.is_err());
        if table.ids().await != range(50..55) {
            unnoticed.push(*call);
        }
    }
    assert!(refusals > calls.len() / 4, "{refusals} of {}", calls.len());
    // No store has a write that is conditional on another key.
    assert_eq!(
        unnoticed,
        [Call::Put],
        "only the write of the commit can come too late"
    );
}
