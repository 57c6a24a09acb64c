//! Ballista: a scheduler and executors on loopback, against the same work on one machine.

mod failures;
mod queries;
mod stores;

use datafusion_scope::internal::generate_tpch;

use crate::delta::{COMMIT, Delta};
use crate::support::cluster::Cluster;
use crate::support::*;

/// Each family as its files, and how many queries had it.
const FAMILIES: &str = "SELECT files, count(*) FROM (SELECT string_agg(DISTINCT table_name || '/' || file, ' ' \
    ORDER BY table_name || '/' || file) AS files FROM scope_scans() WHERE bytes > 0 \
    GROUP BY query_id, table_name) GROUP BY 1 ORDER BY 1";

/// Below this, a join has an empty side, and one machine does not read the other.
const SCALE: f64 = 0.02;

fn tpch() -> (World, Vec<&'static str>, Vec<String>) {
    let world = World::new(Backend::Disk);
    let (tables, queries) = generate_tpch(&world.path(""), SCALE, false).unwrap();
    for table in &tables {
        world.define(&format!("{table} STORED AS PARQUET LOCATION '$/{table}/'"));
    }
    (world, tables, queries)
}

async fn answers(session: &Session, queries: &[String]) -> Vec<Vec<String>> {
    let mut answers = Vec::new();
    for query in queries {
        answers.push(session.run(query).await);
    }
    answers
}

/// The files of tables, staged or not, that a session has read from.
fn data_calls(session: &Session) -> Vec<String> {
    let mut keys = session.faults.fetched();
    keys.retain(|key| key.ends_with(".parquet") || key.ends_with(".staged"));
    keys
}

#[tokio::test(flavor = "multi_thread")]
async fn tpch_gives_the_rows_families_and_files_of_a_local_run() {
    let cluster = Cluster::start(2);
    let ((alone, tables, queries), world) = (tpch(), cluster.serving(&tpch().0));
    let (local, remote) = (alone.session().await, world.session().await);

    for query in &queries {
        let plan = remote.run(&format!("EXPLAIN {query}")).await;
        assert!(
            plan[1].starts_with("physical_plan ScopeClusterExec"),
            "{query}"
        );
    }
    let expected = answers(&local, &queries).await;
    assert_eq!(cluster.shares(answers(&remote, &queries)).await, expected);
    let families =
        "SELECT table_name, files, span, accesses FROM scope_families() ORDER BY 1, 2, 3, 4";
    for sql in [FAMILIES, families] {
        assert_eq!(remote.run(sql).await, local.run(sql).await);
    }
    assert_eq!(
        remote
            .one("SELECT count(DISTINCT query_id) FROM scope_scans()")
            .await,
        "22"
    );

    remote.faults.reset();
    let plan = PLAN.replace('*', "table_name, action, sum(files), sum(bytes_before)")
        + " GROUP BY 1, 2 ORDER BY 1, 2";
    assert_eq!(
        cluster.shares(remote.run(&plan)).await,
        local.run(&plan).await
    );
    let applied = cluster.shares(remote.run(APPLY)).await;
    assert_eq!(applied, local.run(APPLY).await);
    assert!(applied.len() > 160 && applied.iter().all(|action| action == "rewrite"));
    assert_eq!(data_calls(&remote), [""; 0]);

    // With the originals spoilt but for their versions, only the staged copies can answer.
    let original = world
        .path("lineitem")
        .join(&world.names("lineitem").await[30]);
    let bytes = std::fs::read(&original).unwrap();
    overwrite_unnoticed(&original, &vec![0; bytes.len()]);
    assert_eq!(remote.run(&queries[0]).await, expected[0]);
    overwrite_unnoticed(&original, &bytes);

    for session in [&local, &remote] {
        session.run_all(&[PUBLISH, VACUUM]).await;
    }
    for table in tables {
        assert!(
            world.files(table).await == alone.files(table).await,
            "{table}"
        );
    }
    assert_eq!(answers(&remote, &queries[..6]).await, expected[..6]);
}

fn overwrite_unnoticed(path: &std::path::Path, bytes: &[u8]) {
    let modified = path.metadata().unwrap().modified().unwrap();
    std::fs::write(path, bytes).unwrap();
    let file = std::fs::File::options().append(true).open(path).unwrap();
    file.set_modified(modified).unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn tuning_merging_and_sorting_run_on_executors() {
    let cluster = Cluster::start(2);
    for kind in ["sort", "merge", "tune"] {
        let world =
            cluster.serving(&crate::sorting::shuffled(World::new(Backend::Disk), 20_000).await);
        let session = world.session().await;
        session
            .run("SELECT max(note) FROM t WHERE id >= 19000")
            .await;
        let (plan, steps, files) = match kind {
            "sort" => (crate::sorting::sort_plan(&session, 10).await, 1, 10),
            "merge" => (COMPACT.to_string(), 1, 1),
            _ => (PLAN.replace("zstd(3)", "tuned"), 4, 4),
        };
        session.faults.reset();
        session
            .run_all(&["SELECT * FROM scope_features('t')", &plan])
            .await;
        assert_eq!(session.run(APPLY).await, vec!["rewrite"; steps], "{plan}");
        assert_eq!(data_calls(&session), [""; 0]);
        assert_eq!(session.ids("t").await, range(0..20_000));
        session.run_all(&[PUBLISH, VACUUM]).await;
        assert_eq!(
            world
                .names("t")
                .await
                .iter()
                .filter(|name| name.ends_with(".parquet"))
                .count(),
            files,
            "{plan}"
        );
        assert_eq!(world.plain().await.ids("t").await, range(0..20_000));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reorder_is_tried_and_written_on_executors() {
    let cluster = Cluster::start(1);
    let world = cluster.serving(&crate::layouts::with_trips(World::new(Backend::Disk), 2).await);
    let (session, rows) = (world.session().await, "SELECT * FROM t ORDER BY 1, 2");
    let before = world.plain().await.run(rows).await;
    session.run("SELECT * FROM scope_features('t')").await;
    session.faults.reset();
    let plan = format!(
        "SELECT DISTINCT left(reason, 13) FROM scope_plan({}, reorder => true)",
        crate::tuning::COLD
    );
    assert_eq!(session.one(&plan).await, "reorders rows");
    assert_eq!(session.run(APPLY).await, ["rewrite"; 2]);
    assert_eq!(data_calls(&session), [""; 0]);
    session.run(PUBLISH).await;
    assert_eq!(world.plain().await.run(rows).await, before);
}

#[tokio::test]
async fn the_shell_joins_a_cluster_and_names_what_is_missing() {
    let (mut cluster, world) = (Cluster::start(0), World::with_files(2, 10).await);
    let attempt = |url: &str| {
        let sql = "CREATE EXTERNAL TABLE IF NOT EXISTS t STORED AS PARQUET LOCATION 't/'; SELECT sum(id) FROM t";
        let arguments = ["--cluster", url, "-q", "--format", "csv", "-c", sql];
        let output = crate::shell::scope(&world.path(""))
            .args(arguments)
            .output()
            .unwrap();
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        (output.status.code().unwrap(), text)
    };
    let fails = |url: &str, cause: &str| {
        let (code, text) = attempt(url);
        assert!(
            code == 1 && text.contains(url) && text.contains(cause),
            "{text}"
        );
    };
    fails("localhost:1", "df://");
    fails(&cluster.url, "no executor has joined");
    cluster.add_executor(&[]);
    assert_eq!(attempt(&cluster.url), (0, "sum(t.id)\n190\n".to_string()));
    assert!(cluster.executors[0].jobs() > 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_delta_table_is_queried_here_and_rewritten_there() {
    let cluster = Cluster::start(2);
    let table = Delta::create(cluster.serving(&World::new(Backend::Disk)), &["a"; 130], 10).await;
    table.0.put("f/a.parquet", data::parquet(0..5)).await;
    table.0.define("f STORED AS PARQUET LOCATION '$/f/'");
    let session = table.0.session().await;
    assert_eq!(
        session
            .one("SELECT count(t.note) FROM t JOIN f USING (id)")
            .await,
        "5"
    );
    session.faults.reset();
    cluster
        .shares(session.run(&COMMIT.replace("(force", "('t', force")))
        .await;
    assert_eq!(cluster.shares(session.run(APPLY)).await, ["rewrite"; 130]);
    assert_eq!(session.ids("t").await, range(0..1300));
}
