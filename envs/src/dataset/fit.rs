//! Whether a data set suits a task, and the changes that make it.

use super::{Dataset, Header, checks, values::Values};
use crate::{EnvSpec, Error, Result, Space, batch::check_spec, wrappers::selected_parts};

impl Dataset {
    /// Refuses a task whose spaces have another layout, or that differs in having masks. The
    /// bounds of boxes may differ.
    pub fn require_fit(&self, spec: &EnvSpec) -> Result<()> {
        let Header { observations, actions, masked, .. } = &self.header;
        for (what, ours, theirs) in [
            ("observations", observations, &spec.observations),
            ("actions", actions, &spec.actions),
        ] {
            if ours.to_string() != theirs.to_string() {
                return Err(mismatch(what, ours, theirs));
            }
        }
        match (masked, spec.masked) {
            (true, false) => Err(Error::input("the data set has action masks, and the task none")),
            (false, true) => Err(Error::input("the task has action masks, and the data set none")),
            _ => Ok(()),
        }
    }

    /// The same episodes in the task's own spaces, bounds included.
    ///
    /// Beyond what [`require_fit`](Self::require_fit) accepts: spaces that were inferred give way
    /// to any that the numbers suit, Dict fields that the task lacks are dropped, and so are masks
    /// if it has none. Missing masks allow every action.
    pub fn fitted_to(mut self, spec: &EnvSpec) -> Result<Self> {
        check_spec(spec, 1)?;
        if !spec.masked {
            (self.header.masked, self.columns.masks) = (false, Vec::new());
        }
        // Masks tell the number of actions for certain.
        if self.header.masked && self.header.actions != spec.actions {
            return Err(mismatch("actions", &self.header.actions, &spec.actions));
        }
        if self.header.inferred {
            for (what, ours, theirs) in [
                ("observations", &mut self.header.observations, &spec.observations),
                ("actions", &mut self.header.actions, &spec.actions),
            ] {
                if !could_be(ours, theirs) {
                    return Err(mismatch(what, ours, theirs));
                }
                ours.clone_from(theirs);
            }
            checks::values(&self.header, &self.columns).map_err(|error| {
                let (observations, actions) = (&spec.observations, &spec.actions);
                error.at(format!("the task has observations {observations} and actions {actions}"))
            })?;
        }
        self.keep_fields(&spec.observations)?;
        if spec.masked && !self.header.masked {
            self.header.masked = true;
            self.require_fit(spec)?;
            let rows = self.step_count() + self.episode_count();
            self.columns.masks = vec![true; rows * spec.mask_width()];
            let notice = "the data set has no action masks, so every action counts as allowed";
            self.header.notices.push(notice.into());
        }
        self.require_fit(spec)?;
        let Header { task, notices, .. } = self.header;
        Ok(Self { header: Header { task, notices, ..Header::of(spec) }, columns: self.columns })
    }

    /// Narrows the observations to `wanted`, if dropping Dict fields can do that.
    fn keep_fields(&mut self, wanted: &Space) -> Result<()> {
        let given = &self.header.observations;
        let Some(parts) = selected_parts(given, wanted).filter(|_| wanted.width() < given.width())
        else {
            return Ok(());
        };
        let (all, mut kept) = (&self.columns.observations, Values::default());
        let mut row = vec![0.0; given.width()];
        for start in (0..all.len()).step_by(row.len()) {
            all.copy_to(start, &mut row);
            parts.iter().try_for_each(|part| kept.extend(&row[part.clone()]))?;
        }
        self.header.notices.push(format!("of the data set's {given}, the task shows {wanted}"));
        (self.header.observations, self.columns.observations) = (wanted.clone(), kept);
        Ok(())
    }
}

/// Whether an array that looked like `inferred` may hold values of `wanted`. Flat rows may hold
/// anything of their width, but an image's axes must not be taken for other ones.
fn could_be(inferred: &Space, wanted: &Space) -> bool {
    match (inferred, wanted.leaves().as_slice()) {
        (Space::Box(ours), [Space::Box(theirs)])
            if ours.shape.len().min(theirs.shape.len()) > 1 =>
        {
            ours.shape == theirs.shape
        }
        _ => inferred.width() == wanted.width(),
    }
}

fn mismatch(what: &str, ours: &Space, theirs: &Space) -> Error {
    Error::input(format!("the data set has the {what} {ours}, and the task has {theirs}"))
}
