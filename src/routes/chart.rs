//! The last hour's requests, as stacked bars.

use maud::{Markup, html};

use crate::gate::activity::{MINUTES, Tally};

const HEIGHT: u64 = 100;
const SLOT_WIDTH: usize = 10;

pub fn chart(minutes: &[Tally]) -> Markup {
    let allowed: u64 = minutes.iter().map(|minute| minute.allowed).sum();
    let refused: u64 = minutes.iter().map(|minute| minute.refused).sum();
    let peak = minutes.iter().map(|minute| minute.allowed + minute.refused).max().unwrap_or(0);
    // Rounded up, so that one refusal among thousands still shows.
    let scale = |count: u64| (count * (HEIGHT - 2)).div_ceil(peak.max(1));
    html! {
        section .card {
            div .heading {
                h2 { "Requests in the last hour" }
                div .actions { span .legend { (allowed) " allowed" } span .legend.refused { (refused) " refused" } }
            }
            svg .chart viewBox={ "0 0 " (MINUTES * SLOT_WIDTH) " " (HEIGHT) } preserveAspectRatio="none" role="img"
                aria-label={ "Requests per minute, at most " (peak) } {
                @for (slot, minute) in (MINUTES - minutes.len()..).zip(minutes) {
                    @let (low, high) = (scale(minute.allowed), scale(minute.refused));
                    g {
                        title { (minute.allowed) " allowed, " (minute.refused) " refused" }
                        rect .allowed x=(slot * SLOT_WIDTH) y=(HEIGHT - low) width=(SLOT_WIDTH - 2) height=(low) {}
                        rect .refused x=(slot * SLOT_WIDTH) y=(HEIGHT - low - high) width=(SLOT_WIDTH - 2) height=(high) {}
                    }
                }
            }
            p .hint.axis { span { "an hour ago" } span { "peak " (peak) " a minute" } span { "now" } }
        }
    }
}
