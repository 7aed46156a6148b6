//! Layouts copied from Python give the same observations, rewards and endings.

use std::collections::{HashSet, VecDeque};

use rand::{RngExt, seq::IndexedRandom};

use super::{Maze, python_id};
use crate::{
    Env,
    rng::{self, Rng},
    tasks::{
        minigrid::{
            LAYOUTS, MiniGrid,
            grid::{Cell, Kind},
            layouts::Layout,
            world::{Action, Ending, World},
        },
        original::Original,
    },
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Event {
    Ended(Ending),
    TimedOut,
    Took(Kind),
    Dropped(Kind),
    /// A toggle changed a cell of this kind.
    Toggled(Kind),
    /// A toggle left a locked door locked.
    LockedOut,
}

/// What the episodes of a layout must include for the comparison to have covered its rules.
fn required_events(layout: Layout) -> Vec<Event> {
    use Event::*;
    let lock = [Took(Kind::Key), Dropped(Kind::Key), Toggled(Kind::LockedDoor), LockedOut];
    let door = [Toggled(Kind::ClosedDoor), Toggled(Kind::OpenDoor)];
    let failure = [Ended(Ending::Failure)];
    let own = match layout {
        Layout::Crossing { obstacle: Cell::LAVA, .. } | Layout::Memory { .. } => failure.to_vec(),
        Layout::Empty { .. } | Layout::Crossing { .. } => vec![],
        Layout::Unlock => lock.to_vec(),
        Layout::DoorKey { .. } => [&lock[..], &door].concat(),
        Layout::UnlockPickup => [&lock[..], &[Took(Kind::Box), Toggled(Kind::Box)]].concat(),
        Layout::ObstructedMaze { key_in_box: true } => {
            [&lock[..], &[Took(Kind::Box), Toggled(Kind::Box), Took(Kind::Ball)]].concat()
        }
        Layout::ObstructedMaze { .. } | Layout::KeyCorridor { .. } => {
            [&lock[..], &door, &[Took(Kind::Ball)]].concat()
        }
        Layout::MultiRoom { .. } => door.to_vec(),
        Layout::RedBlueDoors { .. } => [&door[..], &failure].concat(),
    };
    [own, vec![Ended(Ending::Success), TimedOut]].concat()
}

/// The shortest way to `wanted`, or no actions if there is none.
fn plan(world: &World, wanted: Ending) -> Vec<Action> {
    let mut seen = HashSet::new();
    let mut frontier = VecDeque::from([(world.clone(), Vec::new())]);
    while let Some((world, path)) = frontier.pop_front() {
        for action in Action::ALL {
            let (mut next, path) = (world.clone(), [&path[..], &[action]].concat());
            let ending = next.act(action);
            if ending == Some(wanted) {
                return path;
            }
            // Shutting a door never helps, and would multiply the states.
            let front = world.grid[world.agent.front()];
            let shuts = action == Action::Toggle && front.kind == Kind::OpenDoor;
            if ending.is_none() && !shuts && next != world && seen.insert(next.clone()) {
                frontier.push_back((next, path));
            }
        }
    }
    Vec::new()
}

/// One episode, played in both implementations at once.
struct Duet<'a> {
    ours: MiniGrid,
    original: &'a mut Original,
    events: &'a mut HashSet<Event>,
    over: bool,
}

impl Duet<'_> {
    fn act(&mut self, action: Action) {
        if self.over {
            return;
        }
        let (grid, agent) = (&self.ours.world.grid, self.ours.world.agent);
        let faced = grid[agent.front()];
        let (step, _) = self.original.step_alike(&mut self.ours, f32::from(action as u8));
        let changed = self.ours.world.grid[agent.front()] != faced;
        self.events.extend(match action {
            Action::PickUp if changed => Some(Event::Took(faced.kind)),
            Action::Drop if changed => Some(Event::Dropped(agent.carrying.kind)),
            Action::Toggle if changed => Some(Event::Toggled(faced.kind)),
            Action::Toggle if faced.kind == Kind::LockedDoor => Some(Event::LockedOut),
            _ => None,
        });
        let ending = if step.reward > 0.0 { Ending::Success } else { Ending::Failure };
        self.events.extend(step.terminated.then_some(Event::Ended(ending)));
        self.events.extend((step.truncated && !step.terminated).then_some(Event::TimedOut));
        self.over = step.ended();
    }

    /// Takes random actions that do not end the episode.
    fn wander(&mut self, steps: u32, rng: &mut Rng) {
        for _ in 0..steps {
            let action = *Action::ALL.choose(rng).unwrap();
            let is_safe = self.ours.world.clone().act(action).is_none();
            self.act(if is_safe { action } else { Action::Left });
        }
    }

    /// Heads for `ending`, but stops `short` steps before it.
    fn head_for(&mut self, ending: Ending, short: usize) {
        let path = plan(&self.ours.world, ending);
        path[..path.len().saturating_sub(short)].iter().for_each(|&action| self.act(action));
    }
}

#[test]
fn every_task_matches_python_step_for_step() {
    let mut original = Original::start();
    let rng = &mut rng::seeded(0);
    for &(name, layout) in LAYOUTS {
        let mut ours = MiniGrid::new(layout, layout.default_max_steps());
        let [observations, actions] = original.make(&python_id(name));
        assert_eq!(ours.spec().actions, actions);
        assert_eq!(ours.spec().observations.to_string(), observations.to_string());

        let (required, mut events) = (required_events(layout), HashSet::new());
        for seed in 0.. {
            let missing: Vec<_> =
                required.iter().filter(|event| !events.contains(*event)).collect();
            if seed >= 6 && missing.is_empty() {
                break;
            }
            assert!(seed < 200, "{name} never reached {missing:?}");
            let first = original.reset(seed);
            ours.world = original.state::<Maze>().into();
            let mut observation = vec![f32::NAN; first.len()];
            ours.observe(&mut observation);
            assert_eq!(observation, first, "{name} at the start");

            let may_fail = required.contains(&Event::Ended(Ending::Failure));
            let aim = if may_fail && seed % 2 == 1 { Ending::Failure } else { Ending::Success };
            let (original, events) = (&mut original, &mut events);
            let mut duet = Duet { ours: ours.clone(), original, events, over: false };
            duet.wander(rng.random_range(0..20), rng);
            duet.head_for(aim, rng.random_range(1..12));
            duet.wander(if seed == 0 { ours.max_steps } else { rng.random_range(0..20) }, rng);
            duet.head_for(aim, 0);
        }
    }
}

#[test]
fn success_on_the_last_step_is_paid_as_in_python() {
    let (name, layout) = LAYOUTS[0];
    let mut original = Original::start();
    original.make(&python_id(name));
    original.reset(0);
    let mut ours = MiniGrid::new(layout, layout.default_max_steps());
    ours.world = original.state::<Maze>().into();
    let path = plan(&ours.world, Ending::Success);
    let actions = [vec![Action::Done; ours.max_steps as usize - path.len()], path].concat();
    let play = |&action: &Action| original.step_alike(&mut ours, f32::from(action as u8)).0;
    let steps: Vec<_> = actions.iter().map(play).collect();
    let last = steps.last().unwrap();
    assert!(last.terminated && last.truncated && (last.reward - 0.1).abs() < 1e-12);
}
