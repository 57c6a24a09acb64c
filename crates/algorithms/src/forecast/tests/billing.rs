use super::*;
use crate::cost::{BYTES_PER_GB, Pricing, Reads, Resident};

#[track_caller]
fn assert_costs(score: &Score, [storage, read, moving]: [f64; 3]) {
    assert_close(score.storage_cost, storage);
    assert_close(score.read_cost, read);
    assert_close(score.move_cost, moving);
}

#[test]
fn the_rules_cost_what_they_do_by_hand() {
    let datasets = [dataset([0.0, 6.0, 0.0, 0.0, 0.0, 2.0, 0.0])];
    let score = |policy| score(&datasets, &aws(&ONLINE, 2), policy, 4);
    assert_costs(&score(Policy::AllHot), [4.0 * 0.023, 2.0 * 4e-7, 0.0]);
    assert_costs(
        &score(Policy::Idle1Month),
        [4.0 * 0.004, 2.0 * 0.03001, 2e-5],
    );
    // Hot for two months. The third month of the minimum stay that follows is owed.
    let late = [2.0 * 0.023 + 2.0 * 0.004, 2.0 * 0.03001, 2e-5 + 0.004];
    assert_costs(&score(Policy::Idle2Months), late);
    assert_costs(&score(Policy::LastPeriod), late);
    // Idle for two months, then three, then read, then idle for one.
    let storage = 0.0125 + 0.004 + 0.023 + 0.0125 + 4.0 * 2.5e-6;
    assert_costs(&score(Policy::Automatic), [storage, 2.0 * 4e-7, 5e-6]);
}

#[test]
fn leaving_early_costs_retrieval_and_the_rest_of_the_stay() {
    let datasets = [dataset([0.0, 1.0, 0.0])];
    let score = score(&datasets, &aws(&MANUAL, 1), Policy::Idle1Month, 2);
    assert_costs(
        &score,
        [0.004 + 0.023, 0.03001, 2e-5 + 0.03 + 2.0 * 0.004 + 5e-6],
    );
}

#[test]
fn the_idle_clock_starts_on_entry_from_a_known_tier() {
    let storage = |current_tier| {
        let datasets = [Dataset {
            current_tier,
            ..dataset([0.0; 8])
        }];
        score(&datasets, &aws(&ONLINE, 2), Policy::Automatic, 4).storage_cost - 4.0 * 2.5e-6
    };
    assert_close(storage(Some(STANDARD)), 0.023 + 2.0 * 0.0125 + 0.004);
    assert_close(storage(Some(AUTOMATIC)), 4.0 * 0.004);
    assert_close(storage(None), 4.0 * 0.004);
}

#[test]
fn a_small_object_pays_the_size_floor_and_is_never_tiered_automatically() {
    let size_gb = 1024.0 / BYTES_PER_GB;
    let datasets = [Dataset {
        size_gb,
        ..dataset([0.0; 9])
    }];
    let storage = |policy| score(&datasets, &aws(&ONLINE, 3), policy, 3).storage_cost;
    assert_close(storage(Policy::Idle1Month), 3.0 * 128.0 * size_gb * 0.004);
    assert_close(storage(Policy::Automatic), 3.0 * size_gb * 0.023);
    assert_eq!(forecast(&datasets, &aws(&ONLINE, 3))[0].tier, STANDARD);
}

#[test]
fn a_stay_costs_what_the_planner_says() {
    for (name, size_gb) in ["aws", "azure", "gcs", "paper"]
        .into_iter()
        .flat_map(|name| [(name, 1e-5), (name, 40.0)])
    {
        let book = PriceBook::built_in(name).unwrap();
        let options = ForecastOptions::new(&book, &[], 2);
        let pricing = Pricing {
            book,
            horizon_months: 2.0,
            compute_per_s: 0.0,
            replaced_days: 0.0,
            unstaged_days: 0.0,
            retention_days: None,
            rewrites_without_fees: false,
            protocol: Default::default(),
        };
        let tiers = || pricing.book.tiers.iter().enumerate();
        for ((from, old), (to, new)) in tiers().flat_map(|from| tiers().map(move |to| (from, to))) {
            // The two agree on automatic tiering where the idle time is certain.
            let count = if new.is_automatic() { 0.0 } else { 3.0 };
            let dataset = Dataset {
                size_gb,
                current_tier: Some(from),
                ..dataset([0.0, count, 0.0])
            };
            let start = TierState::new(&dataset, &options);
            let stays = PricedDataset::new(&dataset, &options).follow(
                start,
                &crate::forecast::billing::periods(1..3, 2),
                |_, _| to,
            );

            let bytes = size_gb * BYTES_PER_GB;
            let object = |tier, days_in_tier| Resident {
                tier,
                bytes,
                days_in_tier,
            };
            let reads = Reads {
                footer_reads: 0.0,
                idle: None,
                queries: count,
                requests: count,
                bytes: count * bytes,
                decompress_s: 0.0,
            };
            if from != to {
                let held = pricing.running_cost(object(new, 0.0), reads);
                assert_close(stays[0].cost.storage, held.storage);
                assert_close(stays[0].cost.read, held.read);
                assert_close(
                    stays[0].cost.moving,
                    pricing.relocate(object(old, 1e9), new),
                );
            }
        }
    }
}

#[test]
fn perfect_knowledge_is_the_cheapest_of_all_sequences() {
    // Every online class of GCS, whose minimum stays span several periods.
    let options = ForecastOptions::new(&PriceBook::built_in("gcs").unwrap(), &[0, 1, 2, 3, 4], 2);
    let periods = crate::forecast::billing::periods(2..10, 2);
    for dataset in assorted(24, 10, 1).iter().step_by(2) {
        let (account, start) = (
            PricedDataset::new(dataset, &options),
            TierState::new(dataset, &options),
        );
        let total = |stays: Vec<crate::forecast::billing::Stay>| {
            stays.iter().map(|stay| stay.cost.total()).sum()
        };
        let sequences = (0..5usize.pow(4)).map(|digits| {
            total(account.follow(start, &periods, |_, now| {
                digits / 5usize.pow(now as u32 / 2 - 1) % 5
            }))
        });
        let least = sequences.fold(f64::INFINITY, f64::min);
        assert_close(total(perfect::stays(&account, start, &periods)), least);
    }
}
