use super::*;

fn pricing(book: &str, horizon_months: f64) -> Pricing {
    Pricing {
        book: PriceBook::built_in(book).unwrap(),
        horizon_months,
        compute_per_s: 1e-5,
        replaced_days: 0.0,
        unstaged_days: 0.0,
        retention_days: None,
        rewrites_without_fees: false,
        protocol: Default::default(),
    }
}

fn object<'a>(pricing: &'a Pricing, tier: &str, size_gb: f64, days: f64) -> Resident<'a> {
    Resident {
        tier: &pricing.book.tiers[pricing.book.require(tier).unwrap()],
        bytes: size_gb * BYTES_PER_GB,
        days_in_tier: days,
    }
}

#[track_caller]
fn assert_dollars(actual: f64, expected: f64) {
    assert!(
        (actual - expected).abs() <= expected * 1e-9,
        "{actual} is not {expected}"
    );
}

#[test]
fn bills_equal_the_price_lists() {
    let reads = Reads {
        queries: 10.0,
        footer_reads: 0.0,
        idle: None,
        requests: 10_000.0,
        bytes: 50.0 * BYTES_PER_GB,
        decompress_s: 100.0,
    };
    // 100 GB for six months, 50 GB retrieved, 10,000 requests, 100 s of compute.
    for (book, tier, dollars) in [
        ("aws", "standard", 13.8 + 0.004 + 0.001),
        ("aws", "STANDARD_IA", 7.5 + 0.5 + 0.01 + 0.001),
        ("aws", "GLACIER_IR", 2.4 + 1.5 + 0.1 + 0.001),
        ("azure", "Cool", 6.0 + 0.5 + 0.01 + 0.001),
        ("azure", "Cold", 2.16 + 1.5 + 0.1 + 0.001),
        ("gcs", "ARCHIVE", 0.72 + 2.5 + 0.5 + 0.001),
        ("paper", "Premium", 90.0 + 50.0 * 0.00004659 + 0.001),
    ] {
        let pricing = pricing(book, 6.0);
        let cost = pricing.running_cost(object(&pricing, tier, 100.0, 0.0), reads);
        assert_dollars(cost.total(), dollars);
    }
}

#[test]
fn small_objects_pay_floors_and_overhead() {
    let aws = pricing("aws", 1.0);
    let kb = 1.0 / 1024.0 / 1024.0;
    let stored = |tier| aws.running_cost(object(&aws, tier, kb, 0.0), Reads::default());
    assert_dollars(stored("STANDARD_IA").storage, 128.0 * kb * 0.0125);
    assert_dollars(
        stored("GLACIER").storage,
        kb * (33.0 * 0.0036 + 8.0 * 0.023),
    );
    assert_dollars(stored("INTELLIGENT_TIERING").storage, kb * 0.023);
}

#[test]
fn moves_pay_for_the_minimum_stay_on_both_sides() {
    let aws = pricing("aws", 1.0);
    let glacier = object(&aws, "GLACIER_IR", 1.0, 0.0).tier;
    let cost = aws.relocate(object(&aws, "STANDARD_IA", 10.0, 12.0), glacier);
    // Retrieval, 18 days left in STANDARD_IA, one copy, 60 days beyond the horizon.
    assert_dollars(cost, 0.1 + 0.125 * 0.6 + 0.00002 + 0.04 * 2.0);
}

#[test]
fn rewrites_pay_for_requests_compute_and_double_storage() {
    let aws = pricing("aws", 6.0);
    let source = object(&aws, "STANDARD", 2.0, 0.0);
    let cost = aws.rewrite([source].into_iter(), source.tier, BYTES_PER_GB, 20.0);
    assert_dollars(cost, 2.0 * 4e-7 + 2.0 * 5e-6 + 2e-4 + 0.023 * 25.0 / 720.0);
}

#[test]
fn automatic_tiering_steps_down_only_while_idle() {
    let aws = pricing("aws", 6.0);
    let file = object(&aws, "INTELLIGENT_TIERING", 1.0, 0.0);
    let fee = 6.0 * 0.0025 / 1000.0;
    let idle = aws.running_cost(file, Reads::default());
    assert_dollars(idle.storage, 0.023 + 2.0 * 0.0125 + 3.0 * 0.004 + fee);
    let daily = Reads {
        queries: 180.0,
        ..Reads::default()
    };
    assert_dollars(aws.running_cost(file, daily).storage, 6.0 * 0.023 + fee);
}

#[test]
fn azure_bills_a_write_going_colder_and_a_read_going_warmer() {
    let azure = pricing("azure", 6.0);
    let cool = object(&azure, "Cool", 10.0, 12.0);
    let to = |tier| azure.relocate(cool, object(&azure, tier, 0.0, 0.0).tier);
    let early = 10.0 * 0.01 * 18.0 / 30.0;
    assert_dollars(to("Cold"), early + 0.18 / 10_000.0);
    assert_dollars(to("Hot"), early + 10.0 * 0.01 + 0.01 / 10_000.0);
}

#[test]
fn gcs_bills_a_rewrite_and_a_year_in_its_archive() {
    let gcs = pricing("gcs", 6.0);
    let archive = object(&gcs, "ARCHIVE", 0.0, 0.0).tier;
    let cost = gcs.relocate(object(&gcs, "NEARLINE", 10.0, 40.0), archive);
    assert_dollars(
        cost,
        10.0 * 0.01 + 0.05 / 1000.0 + 10.0 * 0.0012 * 185.0 / 30.0,
    );
}

#[test]
fn a_versioned_bucket_goes_on_billing_what_was_replaced() {
    let keeping = |book, replaced_days| Pricing {
        replaced_days,
        unstaged_days: replaced_days,
        ..pricing(book, 6.0)
    };
    let moving = |pricing: &Pricing, from, to| {
        pricing.relocate(
            object(pricing, from, 10.0, 100.0),
            object(pricing, to, 0.0, 0.0).tier,
        )
    };
    assert_dollars(
        moving(&keeping("aws", 15.0), "STANDARD", "STANDARD_IA"),
        0.115 + 1e-5,
    );
    assert_dollars(
        moving(&keeping("aws", f64::INFINITY), "STANDARD", "STANDARD_IA"),
        1.38 + 1e-5,
    );
    // Set Blob Tier makes no version.
    assert_dollars(
        moving(&keeping("azure", f64::INFINITY), "Hot", "Cool"),
        1e-5,
    );

    let rewriting = |pricing: Pricing| {
        let source = object(&pricing, "STANDARD", 2.0, 0.0);
        pricing.rewrite([source].into_iter(), source.tier, BYTES_PER_GB, 0.0)
    };
    // The 2 GB that are replaced, and the staged 1 GB.
    assert_dollars(
        rewriting(keeping("aws", 30.0)) - rewriting(keeping("aws", 0.0)),
        3.0 * 0.023,
    );
}

#[test]
fn restores_pay_for_their_speed_and_for_the_copy_or_the_early_exit() {
    let restoring = |pricing: Pricing, tier, speed| {
        let archived = object(&pricing, tier, 100.0, 120.0);
        let tier = &archived.tier.at_speed(speed).unwrap();
        pricing.restore(Resident { tier, ..archived }, 15.0)
    };
    let copy = 100.0 * 0.023 / 2.0;
    assert_dollars(
        restoring(pricing("aws", 6.0), "GLACIER", "standard"),
        1.0 + 5e-5 + copy,
    );
    assert_dollars(restoring(pricing("aws", 6.0), "GLACIER", "bulk"), copy);
    assert_dollars(
        restoring(pricing("aws", 6.0), "DEEP_ARCHIVE", "bulk"),
        0.25 + 2.5e-5 + copy,
    );
    assert_dollars(
        restoring(pricing("azure", 6.0), "Archive", "expedited"),
        10.0 + 50.0 / 10_000.0 + 4e-7 + 100.0 * 0.002 * 2.0,
    );
}

#[test]
fn single_values_can_be_overridden_in_any_letter_case() {
    let text = "EXTENDS = 'AWS'\nDate = 2027-01-31\n\
                [[Tier]]\nName = 'standard_ia'\nRead_Per_GB = 0.5\n\
                [[Tier]]\nname = 'Disk'\nstorage_per_gb_month = 1";
    let overrides = [Override::parse("disk.MIN_DAYS = 7").unwrap()];
    let book = PriceBook::parse("mine", text.as_bytes(), &overrides).unwrap();
    let tier = |name| &book.tiers[book.require(name).unwrap()];
    let infrequent = tier("STANDARD_IA");
    assert_eq!(
        (
            &*infrequent.name,
            infrequent.read_per_gb,
            infrequent.min_days
        ),
        ("STANDARD_IA", 0.5, 30.0)
    );
    assert_eq!(
        (tier("Disk").storage_per_gb_month, tier("Disk").min_days),
        (1.0, 7.0)
    );
    assert_eq!(
        (&*book.name, book.date.unwrap(), book.region.unwrap()),
        ("mine", "2027-01-31".into(), "us-east-1".into())
    );
}

const BOOK: &str = "[[tier]]\r\nname = \"Größe\"\r\nstorage_per_gb_month = 2\r\n";

#[test]
fn books_saved_on_windows_read_the_same() {
    let marked = format!("\u{feff}{BOOK}");
    let units = || marked.encode_utf16();
    for bytes in [
        marked.as_bytes().to_vec(),
        units().flat_map(u16::to_le_bytes).collect(),
        units().flat_map(u16::to_be_bytes).collect(),
    ] {
        let book = PriceBook::parse("mine", &bytes, &[]).unwrap();
        assert_eq!(book.tiers[0].name, "Größe");
        assert_eq!(book.tiers[0].storage_per_gb_month, 2.0);
    }
}

#[test]
fn bad_books_name_the_cause() {
    let deep = format!("x = {}", "[".repeat(100_000));
    for (text, cause) in [
        (BOOK.replace('2', "-2"), "storage_per_gb_month = -2"),
        (BOOK.replace('2', "nan"), "finite"),
        (BOOK.repeat(2), "listed twice"),
        (format!("hot = 'x'\n{BOOK}"), "no tier 'x'"),
        (format!("{BOOK}read = 1"), "unknown field `read`"),
        (deep, "recurs"),
        ("name;storage_per_gb_month\r\nHot;0,02".to_string(), "CSV"),
        ("extends = 'oracle'".to_string(), "valid books"),
    ] {
        let error = PriceBook::parse("mine", text.as_bytes(), &[]).unwrap_err();
        assert!(error.contains(cause), "{cause}");
    }
}
