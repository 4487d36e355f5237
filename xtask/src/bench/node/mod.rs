//! A whole node: one rule over many pods, many rules, and a tenant beside a bad one.
//!
//! The cases see the agent only from outside, so that they can compare any two releases.

mod costs;
mod index;
mod load;
mod neighbour;
mod running;
mod tenants;
mod uploads;

use std::path::Path;

use anyhow::{Result, ensure};
use clap::ValueEnum;

use super::report::Figures;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Case {
    Stream,
    Commits,
    Positions,
    Modules,
    SilentKafka,
    SilentElasticsearch,
    SlowBucket,
}

type Measure = fn(&Path, &mut Figures) -> Result<()>;

impl Case {
    fn parts(self) -> (&'static str, Measure) {
        match self {
            Self::Stream => (
                "One rule sends 1,000 lines/s of 110 pods to Elasticsearch, beside 100 metric rules",
                costs::stream,
            ),
            Self::Commits => ("100 export rules on 20 busy pods", costs::commits),
            Self::Positions => ("250 pods and 500 rules", costs::positions),
            Self::Modules => (
                "Beside a tenant with 20 modules that spin and 50 costly patterns",
                tenants::modules,
            ),
            Self::SilentKafka => (
                "Beside 500 rules to a Kafka broker that never answers",
                tenants::silent_kafka,
            ),
            Self::SilentElasticsearch => (
                "Beside 500 rules to an Elasticsearch that never answers",
                tenants::silent_elasticsearch,
            ),
            Self::SlowBucket => ("Beside a tenant with a slow bucket", uploads::slow_bucket),
        }
    }
}

/// Runs all cases if `cases` is empty. One that fails still shows the figures that it took.
pub fn run(binary: &Path, cases: &[Case]) -> Result<()> {
    let mut failures = 0;
    let all = Case::value_variants().iter();
    for case in all.filter(|case| cases.is_empty() || cases.contains(case)) {
        let (title, measure) = case.parts();
        println!("\n### {title}\n");
        let mut figures = Figures::default();
        let outcome = measure(binary, &mut figures);
        println!("{figures}");
        match &outcome {
            Ok(()) => println!("Every count was right."),
            Err(error) => println!("**Failed**: {error:#}"),
        }
        failures += u32::from(outcome.is_err());
    }
    ensure!(failures == 0, "{failures} of the cases failed");
    Ok(())
}
