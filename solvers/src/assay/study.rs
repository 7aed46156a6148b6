//! The file that says what a table's columns are, and what tests cost.

use std::collections::BTreeMap;

use halflight_envs::{Error, Result, did_you_mean};
use serde::{Deserialize, Serialize};

use crate::{dense::require, table::TableOptions, uct::Allowance};

/// The batches of more would be too many to list.
const MAX_ASSAYS: usize = 24;

/// What a test costs: one number, or an amount of each of several resources.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged, expecting = "expected a number, or a table such as { dollars = 400, days = 7 }")]
pub enum Price {
    /// An amount of the resource `cost`.
    Plain(f64),
    /// Amounts by resource.
    Several(BTreeMap<String, f64>),
}

impl Price {
    pub(super) fn amounts(&self) -> BTreeMap<String, f64> {
        match self {
            Self::Plain(amount) => [("cost".into(), *amount)].into(),
            Self::Several(amounts) => amounts.clone(),
        }
    }
}

/// A predictor, or with a cost an assay.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Column {
    /// Its name in the table.
    pub column: String,
    /// What it costs to measure.
    pub cost: Option<Price>,
    /// λ_k: how much a difference in it counts.
    #[serde(default = "one")]
    pub sharpness: f64,
    /// Whether cases are compared by its logarithm.
    #[serde(default)]
    pub log: bool,
}

fn one() -> f64 {
    1.0
}

/// What the tests are meant to tell.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Target {
    /// Its name in the table.
    pub column: String,
    /// The least and the greatest value of a good candidate.
    pub goal: [f64; 2],
    /// What it costs to measure the target itself, if that can be done.
    pub cost: Option<Price>,
}

/// A verdict from the predictors alone, for a back-test to compare with.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Rule {
    /// The predictors that it reads.
    pub columns: Vec<String>,
    /// It says "go" if all are below this.
    pub go_below: f64,
    /// It says "no go" if any is above this.
    pub no_go_above: f64,
}

/// The settings of assay planning.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Study {
    /// The CSV file of past cases, from the folder of the study's file.
    pub cases: String,
    /// How to read it.
    pub table: TableOptions,
    /// The columns that are known without a test.
    pub predictors: Vec<Column>,
    /// The columns that a test reveals.
    pub assays: Vec<Column>,
    /// What the tests are meant to tell.
    pub target: Target,
    /// ρ: what one unit of each resource counts for. One that is not listed counts 1.
    pub cost_weights: BTreeMap<String, f64>,
    /// The resources of which a batch uses only the most that one of its tests does, such as days.
    pub concurrent: Vec<String>,
    /// m: the most tests in one batch.
    pub batch_size: usize,
    /// ε: testing stops once the target's variance has fallen to this share of that of all cases.
    pub uncertainty: f64,
    /// τ: a result that leaves a lower chance of the goal ends testing as a no-go.
    pub least_chance: f64,
    /// What a no-go costs.
    pub no_go_penalty: f64,
    /// What it costs to stop above `uncertainty`. By default ten times all tests.
    pub shortfall_penalty: Option<f64>,
    /// λ_w: how much all differences count.
    pub sharpness: f64,
    /// N_e: the searches that vote.
    pub trees: usize,
    /// The simulations of each.
    pub iterations: usize,
    /// A time for each, in place of the iterations.
    pub seconds: Option<f64>,
    /// The UCB constant, as a share of the cost of all tests.
    pub exploration: f64,
    /// The seed of the searches.
    pub seed: u64,
    /// A baseline for back-tests.
    pub rule: Option<Rule>,
}

impl Default for Study {
    fn default() -> Self {
        Self {
            cases: String::new(),
            table: TableOptions::default(),
            predictors: Vec::new(),
            assays: Vec::new(),
            target: Target::default(),
            cost_weights: BTreeMap::new(),
            concurrent: Vec::new(),
            batch_size: 3,
            uncertainty: 0.1,
            least_chance: 0.0,
            no_go_penalty: 0.0,
            shortfall_penalty: None,
            sharpness: 1.0,
            trees: 50,
            iterations: 20_000,
            seconds: None,
            exploration: 0.5,
            seed: 0,
            rule: None,
        }
    }
}

impl Study {
    /// Reads a study from TOML.
    pub fn parse(text: &str) -> Result<Self> {
        toml::from_str(text).map_err(|cause| Error::input(cause.to_string()))
    }

    /// The predictors, then the assays.
    pub(super) fn features(&self) -> impl Iterator<Item = &Column> + Clone {
        self.predictors.iter().chain(&self.assays)
    }

    /// The cost of each assay, then of the target if it has one.
    pub(super) fn prices(&self) -> Vec<BTreeMap<String, f64>> {
        let prices = self.assays.iter().map(|assay| &assay.cost).chain([&self.target.cost]);
        prices.flatten().map(Price::amounts).collect()
    }

    pub(super) fn validate(&self) -> Result<()> {
        require(!self.target.column.is_empty(), "target", "given, with its `column` and `goal`")?;
        require(
            self.target.goal[0] <= self.target.goal[1],
            "target.goal",
            "a least and a greatest value",
        )?;
        require(
            (1..=MAX_ASSAYS).contains(&self.assays.len()),
            "assays",
            format!("a list of 1 to {MAX_ASSAYS}"),
        )?;
        require(
            self.assays.iter().all(|assay| assay.cost.is_some()),
            "assays",
            "each given a `cost`",
        )?;
        require(
            self.predictors.iter().all(|of| of.cost.is_none()),
            "predictors",
            "without a `cost`",
        )?;
        require((1..=1000).contains(&self.trees), "trees", "from 1 to 1000")?;
        require(self.batch_size > 0, "batch_size", "at least 1")?;
        Allowance::validate(self.iterations, self.seconds)?;
        let prices = self.prices();
        let amounts =
            prices.iter().flat_map(|price| price.values().map(|&amount| ("cost", amount)));
        let weights = self.cost_weights.values().map(|&weight| ("cost_weights", weight));
        let own = [
            ("sharpness", self.sharpness),
            ("uncertainty", self.uncertainty),
            ("no_go_penalty", self.no_go_penalty),
            ("shortfall_penalty", self.shortfall_penalty.unwrap_or(0.0)),
            ("exploration", self.exploration),
        ];
        for (key, value) in amounts
            .chain(weights)
            .chain(own)
            .chain(self.features().map(|of| ("sharpness", of.sharpness)))
        {
            require((0.0..=1e15).contains(&value), key, "from 0 to 1e15")?;
        }
        require((0.0..=1.0).contains(&self.least_chance), "least_chance", "from 0 to 1")?;
        let resources: Vec<_> = prices.iter().flat_map(BTreeMap::keys).collect();
        let predictors: Vec<_> = self.predictors.iter().map(|of| &of.column).collect();
        let named = self.cost_weights.keys().map(|name| ("cost_weights", name, &resources));
        let named =
            named.chain(self.concurrent.iter().map(|name| ("concurrent", name, &resources)));
        let mut named = named.chain(
            self.rule
                .iter()
                .flat_map(|rule| &rule.columns)
                .map(|name| ("rule.columns", name, &predictors)),
        );
        match named.find(|(_, name, known)| !known.contains(name)) {
            Some((key, name, known)) => Err(Error::input(format!(
                "`{key}` names `{name}`, which the study lacks{}",
                did_you_mean(name, known)
            ))),
            None => Ok(()),
        }
    }
}
