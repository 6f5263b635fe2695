//! The GitHub Action, the release, the gate's image, `scripts/setup` and the recipes under `deploy/`. Each test reads
//! the shipped file and runs the commands that are in it. Those that need an image of their own, or take long, are left
//! to `make ship`.

mod comment;
mod github;
mod gitlab;
mod http;
mod image;
mod kubernetes;
mod recipes;
mod release;
mod runner;
mod schemas;
mod setup;
#[path = "../support/mod.rs"]
mod support;
