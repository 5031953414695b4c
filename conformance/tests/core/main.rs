//! ash-core against vectors, outside data, a plain model and `ashcore`.

mod against_ashcore;
mod against_model;
mod exact_json;
mod model;
mod outside_data;
mod own_vectors;
mod strategies;
