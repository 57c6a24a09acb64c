//! One suite for every store: the local disk, the three mocks, moto, SeaweedFS and Azurite.

use crate::support::bucket::{Bucket, Seen};
use crate::support::mock::Provider;
use crate::support::*;

const NAMES: [&str; 3] = ["p=a b/0.parquet", "p=c+d%3A/1é#.parquet", "p=e/2.parquet"];
const ROWS: std::ops::Range<i64> = 0..300;

macro_rules! suite {
    ($($store:ident => $world:expr;)*) => {
        $(mod $store {
            use super::*;
            suite!(@each $world;
                classes_change_in_place_and_come_back,
                rewrites_keep_what_other_programs_set,
                merges_land_in_their_class,
                a_file_that_another_program_wrote_is_left_alone,
                archived_files_are_pruned_refused_or_restored,
                a_tier_with_its_own_url_takes_files_and_gives_them_back);
        })*
    };
    (@each $world:expr; $($test:ident),*) => {
        $(#[tokio::test(flavor = "multi_thread")]
        async fn $test() {
            if let Some(world) = $world {
                super::$test(Site::new(world).await).await;
            }
        })*
    };
}

suite! {
    disk => Some(World::new(Backend::Disk));
    mock_s3 => Some(World::on(Bucket::mocked(Provider::S3)));
    mock_azure => Some(World::on(Bucket::mocked(Provider::Azure)));
    mock_gcs => Some(World::on(Bucket::mocked(Provider::Gcs)));
    moto => Bucket::emulated(Provider::S3).map(World::on);
    seaweedfs => Bucket::on_seaweedfs().map(World::on);
    azurite => Bucket::emulated(Provider::Azure).map(World::on);
}

/// A table of three files, of which the last starts in the cool class where there are classes.
struct Site {
    world: World,
    session: Session,
    classes: [&'static str; 3],
    offline: Option<&'static str>,
}

impl Site {
    async fn new(world: World) -> Self {
        let on_disk = (["STANDARD", "STANDARD_IA", "GLACIER_IR"], Some("GLACIER"));
        let (classes, offline) = world.bucket.as_ref().map_or(on_disk, Bucket::classes);
        for (index, name) in NAMES.iter().enumerate() {
            let (key, start) = (format!("t/{name}"), 100 * index as i64);
            let bytes = data::parquet(start..start + 100);
            match &world.bucket {
                Some(bucket) => bucket.put(&key, bytes, classes[index / 2]),
                None => world.put(&key, bytes).await,
            }
        }
        world.define("t STORED AS PARQUET LOCATION '$/t/'");
        let session = world.session().await;
        Self {
            world,
            session,
            classes,
            offline,
        }
    }

    async fn force(&self, arguments: &str) -> Vec<String> {
        let plan =
            format!("SELECT * FROM scope_plan('t', force => true, log_days => 30, {arguments})");
        self.session.run(&plan).await;
        self.session.run(APPLY).await
    }

    async fn tiers(&self) -> Vec<String> {
        self.session.run("SELECT tier FROM scope_files('t')").await
    }

    /// Nothing on a disk, where a tier is only recorded.
    fn seen(&self) -> Vec<Seen> {
        self.world
            .bucket
            .iter()
            .flat_map(|bucket| bucket.describe("t/"))
            .collect()
    }
}

fn in_class(seen: &[Seen], class: &str) -> Vec<Seen> {
    let moved = |object: &Seen| Seen {
        class: class.to_string(),
        ..object.clone()
    };
    seen.iter().map(moved).collect()
}

fn without_bytes(seen: Vec<Seen>) -> Vec<Seen> {
    seen.into_iter()
        .map(|object| Seen {
            digest: None,
            ..object
        })
        .collect()
}

async fn classes_change_in_place_and_come_back(site: Site) {
    let [hot, cool, cold] = site.classes;
    let (seen, files, tiers) = (site.seen(), site.world.files("t").await, site.tiers().await);
    assert_eq!(tiers, [hot, hot, if seen.is_empty() { hot } else { cool }]);
    let arrivals = "SELECT arrived_at, writes FROM scope_files()";
    let arrived = site.session.run(arrivals).await;

    let cautious = format!("rewrite => false, tiers => '{}'", cold.to_lowercase());
    assert_eq!(site.force(&cautious).await, ["move"; 3]);
    assert_eq!(site.tiers().await, [cold; 3]);
    assert_eq!(site.seen(), in_class(&seen, cold));
    assert_eq!(site.world.files("t").await, files);
    assert_eq!(site.world.plain().await.ids("t").await, range(ROWS));
    assert_eq!(site.session.run(arrivals).await, arrived);
    assert_eq!(site.session.run(APPLY).await, ["already_applied"]);
    assert!(site.force(&cautious).await.is_empty());

    assert_eq!(
        site.session
            .one("SELECT detail FROM scope_rollback('t')")
            .await,
        "NULL"
    );
    assert_eq!((site.tiers().await, site.seen()), (tiers, seen));
    assert_eq!(site.session.ids("t").await, range(ROWS));
}

async fn rewrites_keep_what_other_programs_set(site: Site) {
    let ([_, cool, _], seen) = (site.classes, site.seen());
    assert_eq!(
        site.force(&format!("codecs => 'zstd(3)', tiers => '{cool}'"))
            .await,
        ["rewrite"; 3]
    );
    assert_eq!(site.seen(), seen);
    assert_eq!(site.session.ids("t").await, range(ROWS));

    assert_eq!(site.session.run(PUBLISH).await, ["replaced"; 3]);
    assert_eq!(site.session.run(VACUUM).await, ["deleted"; 3]);
    let [mut now, mut wanted] = [site.seen(), in_class(&seen, cool)].map(without_bytes);
    // Its copies always take the content type of their source, which `scope check` reports.
    if site
        .world
        .bucket
        .as_ref()
        .is_some_and(|bucket| bucket.is_seaweedfs)
    {
        now.iter_mut()
            .chain(&mut wanted)
            .for_each(|object| object.content_type = None);
    }
    assert_eq!(now, wanted);
    let states = site
        .session
        .run("SELECT DISTINCT codec, tier, state FROM scope_files()")
        .await;
    assert_eq!(states, [format!("zstd(3) {cool} published")]);
    assert_eq!(site.world.plain().await.ids("t").await, range(ROWS));
    assert!(site.world.names("lake/staged").await.is_empty());
    assert!(site.session.run(PUBLISH).await.is_empty());
}

async fn merges_land_in_their_class(site: Site) {
    let cold = site.classes[2];
    let (key, bytes) = ("t/p=a b/3.parquet", data::parquet(300..400));
    match &site.world.bucket {
        // With the tags of its neighbour.
        Some(bucket) => bucket.put(key, bytes, site.classes[0]),
        None => site.world.put(key, bytes).await,
    }
    site.force(&format!(
        "codecs => 'zstd(3)', compact => true, tiers => '{cold}'"
    ))
    .await;
    let mut actions = site.session.run(PUBLISH).await;
    actions.sort();
    assert_eq!(
        actions,
        ["added", "deleted", "deleted", "replaced", "replaced"]
    );
    assert_eq!(site.tiers().await, [cold; 3]);
    let seen = site.seen();
    assert_eq!(seen, in_class(&seen, cold));
    assert!(
        seen.iter()
            .all(|object| object.metadata["origin"] == "provider")
    );
    assert_eq!(site.world.plain().await.ids("t").await, range(0..400));
}

async fn a_file_that_another_program_wrote_is_left_alone(site: Site) {
    site.force("codecs => 'zstd(3)'").await;
    let newer = data::parquet(1000..1050);
    site.world
        .put(&format!("t/{}", NAMES[0]), newer.clone())
        .await;
    assert_eq!(
        site.session.run(PUBLISH).await,
        ["dropped", "replaced", "replaced"]
    );
    assert_eq!(site.world.files("t").await[NAMES[0]], newer);
    assert_eq!(
        site.session.ids("t").await,
        [range(100..300), range(1000..1050)].concat()
    );
}

async fn archived_files_are_pruned_refused_or_restored(site: Site) {
    let Some(offline) = site.offline else {
        let restoring = site.session.run("SELECT * FROM scope_restore('t')").await;
        return assert!(restoring.is_empty());
    };
    site.force(&format!("codecs => 'zstd(3)', tiers => '{offline}'"))
        .await;
    assert_eq!(site.session.run(PUBLISH).await, ["replaced"; 3]);
    site.session.run(VACUUM).await;
    site.world
        .put("t/p=e/3.parquet", data::parquet(300..400))
        .await;
    assert_eq!(
        site.tiers().await,
        [offline, offline, offline, site.classes[0]]
    );

    // A new process has no footers in its cache, and infers the schema again.
    let session = site.world.session().await;
    assert_eq!(session.ids("t WHERE id >= 300").await, range(300..400));
    assert_eq!(session.one("SELECT count(*) FROM t").await, "400");
    let restore = "SELECT state FROM scope_restore('t')";
    if let Some(bucket) = &site.world.bucket {
        let seen = site.seen();
        assert_eq!(seen[..3], in_class(&seen[..3], offline));
        for cause in ["p=a%20b/0.parquet", "p=e/2.parquet", "scope_restore('t')"] {
            session.fails("SELECT id FROM t", cause).await;
        }
        let error = session
            .try_ids("t WHERE id >= 250")
            .await
            .unwrap_err()
            .to_string();
        assert!(
            error.contains("2.parquet") && !error.contains("0.parquet"),
            "{error}"
        );
        let preview =
            "SELECT state, cost > 0, wait_s > 3600 FROM scope_restore('t', dry_run => true)";
        assert_eq!(session.run(preview).await, ["archived true true"; 3]);

        // The emulators restore at once.
        let expected = if bucket.mock.is_some() {
            "restoring"
        } else {
            "restored"
        };
        assert_eq!(session.run(restore).await, [expected; 3]);
        if let Some(mock) = &bucket.mock {
            session.fails("SELECT id FROM t", "scope_restore").await;
            let again = session
                .run("SELECT state, cost FROM scope_restore('t')")
                .await;
            assert_eq!(again, ["restoring 0.0"; 3]);
            mock.finish_restores();
        }
    } else {
        assert_eq!(session.run(restore).await, ["online"; 3]);
    }
    assert_eq!(session.ids("t").await, range(0..400));

    let hot = site.classes[0];
    site.force(&format!("rewrite => false, tiers => '{hot}'"))
        .await;
    assert_eq!(site.tiers().await, [hot; 4]);
    assert_eq!(site.world.plain().await.ids("t").await, range(0..400));
}

async fn a_tier_with_its_own_url_takes_files_and_gives_them_back(site: Site) {
    let (hot, files) = (site.classes[0], site.world.files("t").await);
    let book = format!(
        "[[tier]]\nname = '{hot}'\nstorage_per_gb_month = 1e6\n\
         [[tier]]\nname = '{}'\nstorage_per_gb_month = 1e6\n\
         [[tier]]\nname = 'Far'\nstorage_per_gb_month = 1\nurl = '{}/far'",
        site.classes[1],
        site.world.url()
    );
    site.world.put("book.toml", book).await;
    site.session.run("SET scope.prices = '$/book.toml'").await;
    let plan = "SELECT DISTINCT action, tier FROM scope_plan(codecs => 'snappy')";
    assert_eq!(site.session.run(plan).await, ["move Far"]);
    assert_eq!(site.session.run(APPLY).await, ["move"; 3]);
    let urls = site.session.run("SELECT url FROM scope_files()").await;
    assert!(urls.iter().all(|url| url.contains("/far/")), "{urls:?}");
    assert_eq!(site.session.ids("t").await, range(ROWS));
    site.session.fails(PUBLISH, "exclusive => true").await;
    assert_eq!(site.world.files("t").await, files);

    site.session
        .run("SELECT * FROM scope_publish(retain_hours => 0, exclusive => true)")
        .await;
    assert_eq!(site.session.run(VACUUM).await, ["deleted"; 3]);
    let moved = site.world.files("far").await;
    assert_eq!(moved.len(), 4);
    for (name, bytes) in &files {
        assert!(
            moved
                .iter()
                .any(|(key, moved)| key.ends_with(&format!("t/{name}")) && moved == bytes)
        );
    }
    assert_eq!(site.world.names("t").await.len(), 1);
    assert_eq!(site.session.run(plan).await, ["keep Far"]);
    for lake in ["lake", "another"] {
        let session = site.world.session_on(lake, false).await;
        assert_eq!(session.ids("t").await, range(ROWS), "{lake}");
        assert_eq!(
            session.ids("t WHERE p = 'e'").await,
            range(200..300),
            "{lake}"
        );
    }

    assert_eq!(
        site.force(&format!("codecs => 'snappy', tiers => '{hot}'"))
            .await,
        ["move"; 3]
    );
    site.session.run_all(&[PUBLISH, VACUUM]).await;
    let [sign] = &site.world.names("far").await[..] else {
        panic!("the tier still holds files")
    };
    site.world.delete(&format!("far/{sign}")).await;
    let mut back = site.world.files("t").await;
    back.retain(|name, _| !name.starts_with("_scope/"));
    assert_eq!(back, files);
    assert_eq!(
        site.world.session_on("another", false).await.ids("t").await,
        range(ROWS)
    );
}
