//! The last hour's requests, as stacked bars: large with a scale, or small enough for a table's row.

use maud::{Markup, html};

use crate::usage::{Hour, MINUTES, Tally};

const HEIGHT: u64 = 100;
const SLOT_WIDTH: usize = 10;
const MINUTES_PER_SMALL_BAR: usize = 3;

pub fn chart(hour: &Hour) -> Markup {
    let (total, top) = (Tally::of(hour), round_up(peak(hour)));
    html! {
        section .card {
            div .heading {
                h2 { "Requests a minute" }
                div .actions {
                    span .legend { (grouped(served(total))) " served" }
                    span .legend.refused { (grouped(total.refusals)) " refused" }
                    span .legend.failed { (grouped(total.errors)) " failed" }
                }
            }
            div .plot {
                div .scale aria-hidden="true" { span { (grouped(top)) } span { (grouped(top / 2)) } span { "0" } }
                svg .chart viewBox=(view_box(MINUTES)) preserveAspectRatio="none" role="img"
                    aria-label={ "The last hour, with at most " (peak(hour)) " requests a minute" } {
                    @for y in [0, HEIGHT / 2] { line x1="0" x2=(MINUTES * SLOT_WIDTH) y1=(y) y2=(y) {} }
                    @for (slot, &minute) in hour.iter().enumerate().filter(|(_, minute)| **minute != Tally::default()) {
                        g { title { (MINUTES - 1 - slot) " min ago: " (in_words(minute)) } (bar(slot, minute, top)) }
                    }
                }
                p .hint.axis { span { "an hour ago" } span { "30 min" } span { "now" } }
            }
        }
    }
}

/// With the hour's figures beside it.
pub fn sparkline(hour: &Hour) -> Markup {
    let sum = |minutes: &[Tally]| minutes.iter().copied().fold(Tally::default(), Tally::plus);
    let (total, bars): (Tally, Vec<Tally>) =
        (sum(hour), hour.chunks(MINUTES_PER_SMALL_BAR).map(sum).collect());
    html! {
        @if total == Tally::default() { span .muted { "no requests" } } @else {
            div .usage {
                svg .chart.spark viewBox=(view_box(bars.len())) preserveAspectRatio="none" aria-hidden="true" {
                    @for (slot, &tally) in bars.iter().enumerate() { (bar(slot, tally, peak(&bars))) }
                }
                span {
                    (grouped(total.requests)) @if total.requests == 1 { " request" } @else { " requests" }
                    @if total.refusals > 0 { span .hint.refused { (grouped(total.refusals)) " refused" } }
                    @if total.errors > 0 { span .hint.failed { (grouped(total.errors)) " failed" } }
                }
            }
        }
    }
}

/// `12,345`
pub fn grouped(number: u64) -> String {
    match number {
        0..1000 => number.to_string(),
        _ => format!("{},{:03}", grouped(number / 1000), number % 1000),
    }
}

fn bar(slot: usize, tally: Tally, top: u64) -> Markup {
    // One refusal among thousands must still show.
    let height = |count: u64| if count == 0 { 0 } else { (count * HEIGHT / top).max(3) };
    let (good, refused, failed) = (height(served(tally)), height(tally.refusals), height(tally.errors));
    let floor = HEIGHT.max(good + refused + failed);
    let parts = [("served", good, 0), ("refused", refused, good), ("failed", failed, good + refused)];
    html! {
        @for (class, height, below) in parts.into_iter().filter(|&(_, height, _)| height > 0) {
            rect class=(class) x=(slot * SLOT_WIDTH) y=(floor - below - height) width=(SLOT_WIDTH - 2) height=(height) {}
        }
    }
}

/// An error may fall in a later minute than its request.
fn served(tally: Tally) -> u64 {
    tally.requests.saturating_sub(tally.refusals + tally.errors)
}

fn peak(tallies: &[Tally]) -> u64 {
    tallies.iter().map(|tally| tally.requests.max(tally.refusals + tally.errors)).max().unwrap_or(0)
}

/// To a round number whose half is whole.
fn round_up(peak: u64) -> u64 {
    let unit = 10_u64.pow(peak.max(1).ilog10());
    [2, 4, 6, 8].map(|factor| factor * unit).into_iter().find(|&top| top >= peak).unwrap_or(10 * unit)
}

fn view_box(bars: usize) -> String {
    format!("0 0 {} {HEIGHT}", bars * SLOT_WIDTH)
}

fn in_words(tally: Tally) -> String {
    format!("{} served, {} refused, {} failed", served(tally), tally.refusals, tally.errors)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_scale_is_round_and_holds_the_peak() {
        assert_eq!([0, 1, 3, 9, 10, 21, 850, 12_000].map(round_up), [2, 2, 4, 10, 20, 40, 1000, 20_000]);
        assert_eq!([0, 999, 1000, 12_034_005].map(grouped), ["0", "999", "1,000", "12,034,005"]);
    }
}
