//! `in-context`: a language model that is fine-tuned on an expert's trajectories, and then acts in a
//! new task from a few of them. After "Large Language Models for Sequential Decision-Making" by
//! Zhang, Aghaei and Saghafian.

mod dpt;
mod encoding;
mod expert_data;
mod policy;

use burn::tensor::Tensor;
use halflight_envs::{
    EnvBatch, Error, Policy, Result,
    dataset::Dataset,
    rng::{self, Rng},
};
use serde::{Deserialize, Serialize};

use self::{
    encoding::{Encoding, Text},
    expert_data::{ExpertData, ExpertDataConfig, Layout},
    policy::{Loaded, Prompted},
};
use crate::{
    agent::{
        Agent, AgentKind, Archive, Learns, Metrics, Phase, Purpose, Settings, Setup,
        settings::{in_range, positive},
    },
    nn::{
        ActionLayout, Activation, Adam, Gradients,
        language::{Adapters, Dropout, Gpt2, Shape, model_folder},
        matrix,
        ops::{self, language::Projection},
        pick_columns, scalar, select_rows,
    },
};

pub(super) use self::dpt::DPT;

pub(super) const IN_CONTEXT: AgentKind = AgentKind::new(
    "in-context",
    "fine-tunes GPT-2 to act from examples of a new task",
    InContext::build,
)
.with_defaults(20, 250)
.learning(Learns::Either);

/// The floats that an update keeps for each token, in widths for each block.
const ACTIVATIONS: f64 = 40.0;

/// Which predictions the loss covers.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Loss {
    /// Every token, among the model's whole vocabulary (Equation 1).
    Vocabulary,
    /// Every token, among those that the data have.
    Encoding,
    /// The actions, among the actions.
    Actions,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Config {
    /// A name on the Hugging Face hub, or a folder.
    model: String,
    /// `false` leaves the model as it was pretrained.
    tune: bool,
    encoding: Encoding,
    loss: Loss,
    rank: usize,
    /// An adapter's output is multiplied by this over the rank.
    alpha: f64,
    dropout: f64,
    max_gradient_norm: f64,
    demonstrations: usize,
    batch_size: usize,
    learning_rate: f64,
}

impl Config {
    fn validate(&mut self) -> Result<()> {
        if let Some(folder) = std::path::absolute(&self.model).ok().filter(|path| path.is_dir()) {
            self.model = folder.to_string_lossy().into();
        }
        in_range("agent.rank", self.rank, 1..=1024)?;
        in_range("agent.dropout", self.dropout, 0.0..=0.9)?;
        positive("agent.alpha", self.alpha)?;
        positive("agent.max_gradient_norm", self.max_gradient_norm)?;
        self.expert_data().validate()
    }

    fn expert_data(&self) -> ExpertDataConfig {
        let Self { demonstrations, batch_size, learning_rate, .. } = *self;
        ExpertDataConfig { demonstrations, batch_size, learning_rate }
    }
}

struct InContext {
    config: Config,
    policy: Prompted,
    expert_data: ExpertData,
    adam: Adam,
    rng: Rng,
    /// Made from the data at the first update of a process.
    corpus: Option<Corpus>,
}

struct Corpus {
    texts: Vec<Text>,
    /// The tokens that a prediction is among, in rising order, and their output layer.
    candidates: Vec<u32>,
    readout: Projection,
    only_actions: bool,
}

impl Corpus {
    fn new(
        Loaded { model, writer, .. }: &Loaded,
        layout: Layout,
        data: &Dataset,
        loss: Loss,
    ) -> Result<Self> {
        let lesson = |episode| {
            let (examples, moves) = layout.transcript(episode);
            writer.prompt(&examples, &[], moves[0][0]).map(|_| writer.lesson(&examples, &moves))
        };
        let texts: Vec<_> = data.episodes().map(lesson).collect::<Result<_>>()?;
        let mut candidates: Vec<u32> = match loss {
            Loss::Vocabulary => (0..model.shape.vocabulary as u32).collect(),
            Loss::Encoding => {
                texts.iter().flat_map(|text| &text.tokens).chain(&writer.actions).copied().collect()
            }
            Loss::Actions => writer.actions.clone(),
        };
        candidates.sort_unstable();
        candidates.dedup();
        Ok(Self {
            texts,
            readout: model.readout(&candidates),
            candidates,
            only_actions: loss == Loss::Actions,
        })
    }

    /// The mean cross-entropy of the predictions in some `episodes`.
    fn loss(
        &self,
        model: &Gpt2,
        adapters: &Adapters,
        episodes: &[usize],
        dropout: Dropout,
    ) -> Tensor<1> {
        let (mut rows, mut answers, mut start) = (Vec::new(), Vec::new(), 0);
        for Text { tokens, actions } in episodes.iter().map(|&episode| &self.texts[episode]) {
            for place in (1..tokens.len())
                .filter(|place| !self.only_actions || actions.binary_search(place).is_ok())
            {
                rows.push(start + place - 1);
                answers.extend(
                    self.candidates.iter().map(|&candidate| f32::from(candidate == tokens[place])),
                );
            }
            start += tokens.len();
        }
        let sequences: Vec<_> =
            episodes.iter().map(|&episode| &self.texts[episode].tokens[..]).collect();
        let logits =
            self.readout.forward(select_rows(model.unroll(adapters, &sequences, dropout), &rows));
        let answers = matrix(answers, self.candidates.len(), &logits.device());
        -pick_columns(ops::log_softmax(logits, &[self.candidates.len()]), answers).mean()
    }
}

impl InContext {
    fn build(settings: &mut Settings, setup: &Setup) -> Result<Box<dyn Agent>> {
        let layout = Layout::new(setup.spec, "in-context")?;
        let defaults = Config {
            model: "distilbert/distilgpt2".into(),
            tune: true,
            encoding: Encoding::Compact,
            loss: Loss::Actions,
            rank: 16,
            alpha: 16.0,
            dropout: 0.0,
            max_gradient_norm: 1.0,
            demonstrations: 1000,
            batch_size: 4,
            learning_rate: 2e-3,
        };
        let config = settings.resolve(defaults, Config::validate)?;
        let folder = model_folder(&config.model, setup.purpose != Purpose::Check)
            .map_err(|error| error.at("agent.model"))?;
        let shape = Shape::read(&folder)?;
        let step_tokens = if config.encoding == Encoding::Compact { 4 } else { 24 };
        let tokens = ((layout.examples * layout.example_steps + layout.horizon) * step_tokens)
            .min(shape.positions) as f64;
        // The file, and each weight packed for both directions.
        setup.budget.claim("agent.model", "the model", 12.0 * shape.weights())?;
        let of_token = ACTIVATIONS * (shape.layers * shape.width) as f64
            + 6.0 * f64::from(config.loss == Loss::Vocabulary) * shape.vocabulary as f64;
        setup.budget.update("agent.batch_size", config.batch_size as f64 * tokens * of_token)?;
        let scale = (config.alpha / config.rank as f64) as f32;
        let adapters = setup.network(Activation::Relu, ("agent.rank", 0), |init| {
            Adapters::new(&shape, config.rank, scale, init)
        })?;
        let (actions, device, encoding) =
            (ActionLayout::new(&setup.spec.actions)?, setup.device.clone(), config.encoding);
        Ok(Box::new(Self {
            adam: Adam::new("adapters", &adapters, config.max_gradient_norm),
            policy: Prompted {
                adapters,
                layout,
                actions,
                folder,
                encoding,
                device,
                loaded: Default::default(),
                caches: Default::default(),
            },
            expert_data: ExpertData::new(config.expert_data(), layout, setup)?,
            config,
            rng: rng::stream(setup.seed, "dropout"),
            corpus: None,
        }))
    }
}

impl Agent for InContext {
    fn policy(&self) -> &dyn Policy {
        &self.policy
    }

    fn phase(&self) -> Phase {
        if self.config.tune { self.expert_data.phase() } else { Phase::Done }
    }

    fn prepare(&mut self, envs: &mut EnvBatch, _: &Dataset, _: &mut Metrics) -> Result<()> {
        self.expert_data.record(envs)
    }

    fn study(&mut self, data: &Dataset, metrics: &mut Metrics) -> Result<()> {
        let (loaded, adapters) = (self.policy.loaded()?, &self.policy.adapters);
        let corpus = match &mut self.corpus {
            Some(corpus) => corpus,
            none => none.insert(Corpus::new(
                loaded,
                self.policy.layout,
                self.expert_data.data(data),
                self.config.loss,
            )?),
        };
        let (batch, held_back) = (
            self.expert_data.batch(corpus.texts.len()),
            self.expert_data.validation(corpus.texts.len()),
        );
        if !held_back.is_empty() {
            metrics.record(
                "loss/validation",
                scalar(&corpus.loss(&loaded.model, adapters, &held_back, None)),
            );
        }
        let (gradients, loss) = Gradients::of(adapters, |adapters| {
            let loss = corpus.loss(
                &loaded.model,
                adapters,
                &batch,
                Some((self.config.dropout as f32, &mut self.rng)),
            );
            (loss.clone(), scalar(&loss))
        });
        metrics.record("loss/cloning", loss);
        metrics.record_tensor(
            "train/gradient_norm",
            &self.adam.step(&mut self.policy.adapters, &gradients, self.expert_data.next_rate())?,
        );
        self.policy.caches.take();
        Ok(())
    }

    fn keep_policy(&mut self, archive: &mut Archive) -> Result<()> {
        let own = self.policy.loaded()?.model.checksum;
        let mut saved = own;
        archive.value("model.checksum", &mut saved)?;
        if saved != own {
            return Err(Error::input(format!(
                "the adapters are for other weights than those in {}",
                self.policy.folder.display()
            )));
        }
        self.policy.caches.take();
        archive.module("adapters", &mut self.policy.adapters)
    }

    fn keep_training(&mut self, archive: &mut Archive) -> Result<()> {
        self.expert_data.keep(archive)?;
        self.adam.keep(archive)?;
        archive.value("rng", &mut self.rng)
    }
}
