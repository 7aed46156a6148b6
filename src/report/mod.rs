//! What people look at: reports that compare runs, and animations of a policy.

mod animation;
mod chart;
mod duplicates;
mod labels;
mod methods;
mod page;
mod runs;
mod scorecard;
mod statistics;
mod study;
mod tables;

pub(crate) use self::{
    animation::Animation,
    labels::Label,
    page::{front_page, page},
    scorecard::Scorecard,
    study::{Study, StudyOptions},
    tables::{csv, markdown},
};
