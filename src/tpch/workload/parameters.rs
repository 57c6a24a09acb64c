//! The substitution parameters of clause 2.4 of the specification, in their templates' order.

use std::ops::RangeInclusive;

use rand::Rng;
use rand::seq::index;
use tpchgen::distribution::{Distribution, Distributions};

pub(super) fn validation(template: u8, scale: f64) -> Vec<String> {
    let fraction = stock_fraction(scale);
    let values: &[&str] = match template {
        1 => &["90"],
        2 => &["15", "BRASS", "EUROPE"],
        3 => &["BUILDING", "1995-03-15"],
        4 => &["1993-07-01"],
        5 => &["ASIA", "1994-01-01"],
        6 => &["1994-01-01", "0.06", "24"],
        7 => &["FRANCE", "GERMANY"],
        8 => &["BRAZIL", "AMERICA", "ECONOMY ANODIZED STEEL"],
        9 => &["green"],
        10 => &["1993-10-01"],
        11 => &["GERMANY", &fraction],
        12 => &["MAIL", "SHIP", "1994-01-01"],
        13 => &["special", "requests"],
        14 => &["1995-09-01"],
        15 => &["1996-01-01"],
        16 => &[
            "Brand#45",
            "MEDIUM POLISHED",
            "49",
            "14",
            "23",
            "45",
            "19",
            "3",
            "36",
            "9",
        ],
        17 => &["Brand#23", "MED BOX"],
        18 => &["300"],
        19 => &["Brand#12", "Brand#23", "Brand#34", "1", "10", "20"],
        20 => &["forest", "1994-01-01", "CANADA"],
        21 => &["SAUDI ARABIA"],
        22 => &["13", "31", "23", "29", "30", "18", "17"],
        _ => &[],
    };
    values.iter().map(ToString::to_string).collect()
}

pub(super) fn random(template: u8, scale: f64, rng: &mut impl Rng) -> Vec<String> {
    let lists = Distributions::static_default();
    let (nations, regions) = (lists.nations(), lists.regions());
    let mut draw = Draw(rng);
    match template {
        1 => vec![draw.number(60..=120)],
        2 => vec![draw.number(1..=50), draw.split_type().1, draw.word(regions)],
        3 => vec![
            draw.word(lists.market_segments()),
            format!("1995-03-{:0>2}", draw.number(1..=31)),
        ],
        4 | 15 => vec![draw.month((1993, 1), (1997, 10))],
        5 => vec![draw.word(regions), draw.year()],
        6 => vec![
            draw.year(),
            format!("0.0{}", draw.number(2..=9)),
            draw.number(24..=25),
        ],
        7 => draw.distinct_words(nations, 2),
        8 => {
            let nation = draw.0.random_range(0..nations.size());
            // The list of nations keeps each one's region as its weight.
            let region = nations.get_weight(nation) as usize;
            vec![
                nations.get_value(nation).to_owned(),
                regions.get_value(region).to_owned(),
                draw.word(lists.part_types()),
            ]
        }
        9 => vec![draw.word(lists.part_colors())],
        10 => vec![draw.month((1993, 2), (1995, 1))],
        11 => vec![draw.word(nations), stock_fraction(scale)],
        12 => [
            draw.distinct_words(lists.ship_modes(), 2),
            vec![draw.year()],
        ]
        .concat(),
        13 => vec![
            draw.one_of(&["special", "pending", "unusual", "express"]),
            draw.one_of(&["packages", "requests", "accounts", "deposits"]),
        ],
        14 => vec![draw.month((1993, 1), (1997, 12))],
        16 => [
            vec![draw.brand(), draw.split_type().0],
            draw.distinct_numbers(1..=50, 8),
        ]
        .concat(),
        17 => vec![draw.brand(), draw.word(lists.part_containers())],
        18 => vec![draw.number(312..=315)],
        19 => vec![
            draw.brand(),
            draw.brand(),
            draw.brand(),
            draw.number(1..=10),
            draw.number(10..=20),
            draw.number(20..=30),
        ],
        20 => vec![
            draw.word(lists.part_colors()),
            draw.year(),
            draw.word(nations),
        ],
        21 => vec![draw.word(nations)],
        22 => draw.distinct_numbers(10..=34, 7),
        _ => Vec::new(),
    }
}

/// The share of a nation's stock above which Q11 reports a part.
fn stock_fraction(scale: f64) -> String {
    format!("{:.12}", 0.0001 / scale)
}

struct Draw<R>(R);

impl<R: Rng> Draw<R> {
    fn number(&mut self, range: RangeInclusive<usize>) -> String {
        self.0.random_range(range).to_string()
    }

    fn distinct_numbers(&mut self, range: RangeInclusive<usize>, count: usize) -> Vec<String> {
        let offsets = index::sample(&mut self.0, range.end() - range.start() + 1, count);
        offsets
            .iter()
            .map(|offset| (range.start() + offset).to_string())
            .collect()
    }

    fn one_of(&mut self, words: &[&str]) -> String {
        words[self.0.random_range(0..words.len())].to_owned()
    }

    fn word(&mut self, list: &Distribution) -> String {
        self.one_of(list.get_values())
    }

    fn distinct_words(&mut self, list: &Distribution, count: usize) -> Vec<String> {
        let positions = index::sample(&mut self.0, list.size(), count);
        positions
            .iter()
            .map(|position| list.get_value(position).to_owned())
            .collect()
    }

    /// The first two words of a part type, and its third.
    fn split_type(&mut self) -> (String, String) {
        let part_type = self.word(Distributions::static_default().part_types());
        let (start, end) = part_type.rsplit_once(' ').unwrap_or_default();
        (start.to_owned(), end.to_owned())
    }

    fn brand(&mut self) -> String {
        format!("Brand#{}{}", self.number(1..=5), self.number(1..=5))
    }

    /// The first day of a year.
    fn year(&mut self) -> String {
        format!("{}-01-01", self.number(1993..=1997))
    }

    /// The first day of a month between two (year, month) pairs, both included.
    fn month(&mut self, first: (u32, u32), last: (u32, u32)) -> String {
        let ordinal = |(year, month)| year * 12 + month - 1;
        let month: u32 = self.0.random_range(ordinal(first)..=ordinal(last));
        format!("{}-{:02}-01", month / 12, month % 12 + 1)
    }
}
