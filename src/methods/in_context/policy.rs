//! Acting by the likeliest action token after the examples and the history (Algorithm 4).

use std::{
    cell::{OnceCell, RefCell},
    path::PathBuf,
};

use burn::tensor::Device;
use halflight_envs::{ActionChoice, Memory, Observations, Policy, Result, rng::Rng};

use super::{
    encoding::{Encoding, Writer},
    expert_data::Layout,
};
use crate::nn::{
    ActionLayout, Distribution, Mask,
    language::{Adapters, Cache, Gpt2, Tokenizer},
    ops::language::Projection,
};

/// Sequences that go through the model together, which bounds the memory of a long prompt.
const TOGETHER: usize = 16;

pub(super) struct Loaded {
    pub(super) model: Gpt2,
    pub(super) writer: Writer,
    /// The output layer of the actions' tokens.
    readout: Projection,
}

/// Its memory is the number of moves so far, and then each of them.
pub(super) struct Prompted {
    pub(super) adapters: Adapters,
    pub(super) layout: Layout,
    pub(super) actions: ActionLayout,
    pub(super) folder: PathBuf,
    pub(super) encoding: Encoding,
    pub(super) device: Device,
    /// Read when it is first needed, so that `check` stays quick.
    pub(super) loaded: OnceCell<Loaded>,
    /// They only save work, and must be cleared when the adapters change.
    pub(super) caches: RefCell<Vec<Cache>>,
}

impl Prompted {
    pub(super) fn loaded(&self) -> Result<&Loaded> {
        if let Some(loaded) = self.loaded.get() {
            return Ok(loaded);
        }
        let model = Gpt2::read(&self.folder, &self.device)?;
        let tokenizer = Tokenizer::read(&self.folder, model.shape.vocabulary)?;
        let writer = Writer::new(tokenizer, self.encoding, self.layout, model.shape.positions)?;
        Ok(self.loaded.get_or_init(|| Loaded {
            readout: model.readout(&writer.actions),
            model,
            writer,
        }))
    }
}

impl Policy for Prompted {
    fn memory_width(&self) -> usize {
        1 + 3 * self.layout.horizon
    }

    fn reads_rewards(&self) -> bool {
        true
    }

    fn act(
        &self,
        seen: &Observations,
        memory: &mut Memory,
        choice: ActionChoice,
        rng: &mut Rng,
        actions: &mut [f32],
    ) -> Result<()> {
        let Loaded { model, writer, readout } = self.loaded()?;
        let prompt = |slot| {
            let ((examples, observation), (count, moves)) =
                (self.layout.split(seen.observation(slot)), memory.row_mut(slot).split_at_mut(1));
            let (moves, done) =
                (moves.as_chunks_mut().0, (count[0] as usize).min(self.layout.horizon - 1));
            if let Some(last) = moves[..done].last_mut() {
                last[1..]
                    .copy_from_slice(&[seen.previous_action(slot)[0], seen.previous_rewards[slot]]);
            }
            (moves[done], count[0]) = ([observation, 0.0, 0.0], count[0] + 1.0);
            writer.prompt(examples, &moves[..done], observation)
        };
        let (prompts, mut caches) =
            ((0..seen.slots()).map(prompt).collect::<Result<Vec<_>>>()?, self.caches.borrow_mut());
        caches.resize_with(prompts.len(), Cache::default);
        for ((prompts, caches), actions) in prompts
            .chunks(TOGETHER)
            .zip(caches.chunks_mut(TOGETHER))
            .zip(actions.chunks_mut(TOGETHER))
        {
            let logits = readout.forward(model.last(&self.adapters, prompts, caches));
            self.actions.decode(
                &Distribution::new(&self.actions, logits, None, &Mask::default())
                    .draw(choice, rng)
                    .actions,
                actions,
            );
        }
        Ok(())
    }
}
