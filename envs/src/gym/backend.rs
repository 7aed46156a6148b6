//! The backend that shares a batch's slots among Python workers.

use std::{ops::Range, time::Duration};

use super::{
    GymId,
    process::Pool,
    protocol::{self, Reader, Request, Started},
};
use crate::{
    Backend, EnvConfig, EnvSpec, Error, Move, Picture, Result, Step,
    batch::{RawInfo, Replayable, check_spec, row, row_mut},
};

/// Added to the timeout while a worker imports its packages and creates its tasks.
const STARTUP: Duration = Duration::from_secs(30);

pub(super) struct GymBackend {
    spec: EnvSpec,
    pool: Pool,
    /// The slots of each worker.
    shares: Vec<Range<usize>>,
    early: EarlyStarts,
    successes: Vec<bool>,
}

/// The episodes that workers started in the round trip that ended their last ones.
struct EarlyStarts {
    /// For each slot, the seed of such an episode until a reset claims it.
    seeds: Vec<Option<u64>>,
    observations: Vec<f32>,
    masks: Vec<bool>,
    /// Of the last step of the episode before.
    infos: Vec<RawInfo>,
}

impl GymBackend {
    pub(super) fn start(
        id: GymId,
        config: &EnvConfig,
        slots: usize,
        workers: usize,
        timeout: Duration,
    ) -> Result<Self> {
        let edge = |worker| worker * slots / workers;
        let shares: Vec<_> = (0..workers).map(|worker| edge(worker)..edge(worker + 1)).collect();
        let mut pool = Pool::start(workers, timeout + STARTUP)?;
        for (worker, share) in pool.workers.iter_mut().zip(&shares) {
            worker.send(Request::Start, |body| {
                body.extend(protocol::start(id, config, share).bytes())
            })?;
        }
        let described = Started::read(pool.workers[0].receive()?)?;
        for worker in &mut pool.workers[1..] {
            if Started::read(worker.receive()?)?.task != described.task {
                return Err(Error::input("the copies of the task have different spaces"));
            }
        }
        pool.workers.iter_mut().for_each(|worker| worker.set_timeout(timeout));
        let spec = described.spec();
        check_spec(&spec, slots)?;
        let early = EarlyStarts {
            seeds: vec![None; slots],
            observations: vec![0.0; slots * spec.observations.width()],
            masks: vec![true; slots * spec.mask_width()],
            infos: vec![Vec::new(); slots],
        };
        Ok(Self { spec, pool, shares, early, successes: vec![false; slots] })
    }

    /// The reply of the worker that owns `slot` to a request about it, whose body ends with `rest`.
    fn ask(&mut self, request: Request, slot: usize, rest: &[u8]) -> Result<Reader<'_>> {
        let owner = self.shares.partition_point(|share| share.end <= slot);
        let worker = &mut self.pool.workers[owner];
        worker.send(request, |body| {
            protocol::put_copy(body, slot - self.shares[owner].start);
            body.extend(rest);
        })?;
        worker.receive().map(Reader)
    }
}

impl Backend for GymBackend {
    fn spec(&self) -> &EnvSpec {
        &self.spec
    }

    fn reset(
        &mut self,
        seeds: &[Option<u64>],
        observations: &mut [f32],
        masks: &mut [bool],
    ) -> Result<()> {
        let (slots, early) = (seeds.len(), &self.early);
        // The slots of a share that its worker has not started yet, with their seeds.
        let unstarted = |share: &Range<usize>| {
            let asked = share.clone().filter_map(|slot| Some((slot, seeds[slot]?)));
            asked.filter(|&(slot, seed)| early.seeds[slot] != Some(seed))
        };
        let is_needed = |share: &Range<usize>| unstarted(share).next().is_some();
        for (worker, share) in self.pool.workers.iter_mut().zip(&self.shares) {
            if is_needed(share) {
                worker.send(Request::Reset, |body| {
                    for (slot, seed) in unstarted(share) {
                        protocol::put_copy(body, slot - share.start);
                        protocol::put_seed(body, seed);
                    }
                })?;
            }
        }
        for (worker, share) in self.pool.workers.iter_mut().zip(&self.shares) {
            if is_needed(share) {
                let mut reply = Reader(worker.receive()?);
                for (slot, _) in unstarted(share) {
                    reply.view(row_mut(observations, slots, slot), row_mut(masks, slots, slot))?;
                }
            }
        }
        let early = &mut self.early;
        for slot in (0..slots).filter(|&slot| seeds[slot].is_some()) {
            if early.seeds[slot].take() == seeds[slot] {
                let observation = row(&early.observations, slots, slot);
                row_mut(observations, slots, slot).copy_from_slice(observation);
                row_mut(masks, slots, slot).copy_from_slice(row(&early.masks, slots, slot));
            }
        }
        Ok(())
    }

    fn step(
        &mut self,
        actions: &[f32],
        next_seeds: &[u64],
        observations: &mut [f32],
        masks: &mut [bool],
        steps: &mut [Step],
    ) -> Result<()> {
        let (slots, early) = (steps.len(), &mut self.early);
        let width = actions.len() / slots;
        early.seeds.fill(None);
        for (worker, share) in self.pool.workers.iter_mut().zip(&self.shares) {
            worker.send(Request::Step, |body| {
                next_seeds[share.clone()].iter().for_each(|&seed| protocol::put_seed(body, seed));
                protocol::put_actions(body, &actions[share.start * width..share.end * width]);
            })?;
        }
        for (worker, share) in self.pool.workers.iter_mut().zip(&self.shares) {
            let mut reply = Reader(worker.receive()?);
            for slot in share.clone() {
                (steps[slot], self.successes[slot]) = reply.outcome()?;
                reply.view(row_mut(observations, slots, slot), row_mut(masks, slots, slot))?;
                if steps[slot].ended() {
                    early.infos[slot] = reply.info()?;
                    let observation = row_mut(&mut early.observations, slots, slot);
                    reply.view(observation, row_mut(&mut early.masks, slots, slot))?;
                    early.seeds[slot] = Some(next_seeds[slot]);
                }
            }
        }
        Ok(())
    }

    /// Gymnasium has no way to save a task; `Replayed` makes up for it.
    fn save(&mut self) -> Result<Vec<u8>> {
        Ok(Vec::new())
    }

    fn restore(&mut self, _state: &[u8]) -> Result<Vec<usize>> {
        Ok((0..self.early.seeds.len()).collect())
    }

    fn inner(&mut self) -> Option<&mut dyn Backend> {
        None
    }

    fn info(&mut self, slot: usize) -> Result<RawInfo> {
        match self.early.seeds[slot] {
            Some(_) => Ok(std::mem::take(&mut self.early.infos[slot])),
            // A time limit of ours cut the episode, which the worker cannot know.
            None => self.ask(Request::Info, slot, &[])?.info(),
        }
    }

    fn picture(&mut self, slot: usize) -> Result<Option<Picture>> {
        let has_ended = self.early.seeds[slot].is_some();
        self.ask(Request::Picture, slot, &[has_ended.into()])?.picture()
    }

    fn task_seed(&mut self, seed: u64) -> u64 {
        protocol::reset_seed(seed).into()
    }

    fn succeeded(&self, slot: usize) -> bool {
        self.successes[slot]
    }

    fn task_rewards(&mut self, task: usize, steps: &[Move]) -> Result<Vec<f64>> {
        let worker = &mut self.pool.workers[0];
        worker.send(Request::Rewards, |body| {
            protocol::put_copy(body, task);
            let parts = steps.iter().flat_map(|step| [step.observation, step.action, step.arrival]);
            parts.for_each(|part| protocol::put_actions(body, part));
        })?;
        let mut reply = Reader(worker.receive()?);
        steps.iter().map(|_| Ok(reply.outcome()?.0.reward)).collect()
    }
}

impl Replayable for GymBackend {
    fn step_slot(
        &mut self,
        slot: usize,
        action: &[f32],
        observation: &mut [f32],
        mask: &mut [bool],
    ) -> Result<Step> {
        let owner = self.shares.partition_point(|share| share.end <= slot);
        let worker = &mut self.pool.workers[owner];
        worker.send(Request::StepOne, |body| {
            protocol::put_copy(body, slot - self.shares[owner].start);
            protocol::put_actions(body, action);
        })?;
        let mut reply = Reader(worker.receive()?);
        let (step, _) = reply.outcome()?;
        reply.view(observation, mask)?;
        Ok(step)
    }
}
