//! `limits` and `networks`, wherever they stand.

use super::{Field, Result};
use crate::policy::{Bounds, Limits, Rate, count_of, parse_network};

pub fn read_bounds(holder: &Field<'_>) -> Result<Bounds> {
    let networks =
        holder.get("networks").limit("name a network, or remove the key to allow all", parse_network)?;
    Ok(Bounds { limits: read_limits(holder.get("limits"))?, networks: networks.map(Into::into) })
}

pub fn read_limits(section: Field<'_>) -> Result<Limits> {
    if !section.is_set() {
        return Ok(Limits::default());
    }
    let section = section.section("rate concurrent")?;
    let most = section.get("concurrent");
    let concurrent = most.is_set().then(|| count_of(most.number(0)?).map_err(|problem| most.error(problem)));
    let limits =
        Limits { rate: section.get("rate").parse(Rate::parse)?, concurrent: concurrent.transpose()? };
    limits
        .if_any()
        .ok_or_else(|| section.error("it limits nothing; add rate or concurrent, or remove the key"))
}
