//! Cuts an event stream into its events as it arrives, so that the data of one can be replaced.

pub type DataRewriter<'a> = &'a dyn Fn(&str) -> Option<String>;

#[derive(Default)]
pub struct SseRewriter {
    /// The event under way, as it came, from its first line of data.
    held: Vec<u8>,
    line_start: usize,
    has_data: bool,
    is_after_return: bool,
}

impl SseRewriter {
    /// Gives all that is whole. An event for which `edit` gives `None` stays as it is, byte for byte.
    pub fn push(&mut self, bytes: &[u8], edit: DataRewriter<'_>) -> Vec<u8> {
        let mut ready = Vec::new();
        for piece in bytes.split_inclusive(is_break) {
            let completes_break =
                std::mem::replace(&mut self.is_after_return, piece.ends_with(b"\r")) && piece == b"\n";
            self.held.extend_from_slice(piece);
            if !piece.last().is_some_and(is_break) {
                continue;
            }
            let line = &self.held[self.line_start..self.held.len() - 1];
            self.has_data |= data_in(line).is_some();
            if !self.has_data || (line.is_empty() && !completes_break) {
                ready.extend(self.finish(edit));
            }
            self.line_start = self.held.len();
        }
        ready
    }

    /// What is left. Some clients act on an event that the stream's end has cut short.
    pub fn finish(&mut self, edit: DataRewriter<'_>) -> Vec<u8> {
        let event = std::mem::take(&mut self.held);
        (self.line_start, self.has_data) = (0, false);
        let lines = || event.split(is_break).filter(|line| !line.is_empty());
        let data = lines().filter_map(data_in).collect::<Vec<_>>().join(&b'\n');
        let Some(edited) = edit(&String::from_utf8_lossy(&data)) else { return event };
        let others = lines().filter(|line| data_in(line).is_none()).flat_map(|line| [line, b"\n"]);
        // In JSON a line break is only ever a blank.
        let data = format!("data: {}\n\n", edited.trim().replace('\n', " "));
        others.chain([data.as_bytes()]).collect::<Vec<_>>().concat()
    }

    pub fn held(&self) -> usize {
        self.held.len()
    }
}

fn is_break(byte: &u8) -> bool {
    matches!(byte, b'\r' | b'\n')
}

fn data_in(line: &[u8]) -> Option<&[u8]> {
    line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line).strip_prefix(b"data:")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn events_leave_as_soon_as_they_are_whole_however_they_are_cut() {
        let edit = |data: &str| data.contains("old").then(|| data.replace("old", "new"));
        for end in ["\n", "\r", "\r\n"] {
            let stream = ": ping|event: a|data: kept||id: 1|data: an|retry: 1|data: old one||data: more"
                .replace('|', end);
            for size in 1..stream.len() {
                let mut events = SseRewriter::default();
                let ready: Vec<u8> =
                    stream.as_bytes().chunks(size).flat_map(|piece| events.push(piece, &edit)).collect();
                let start = ": ping|event: a|data: kept||id: 1|".replace('|', end);
                let rest = str::from_utf8(&ready).unwrap().strip_prefix(&start).unwrap().trim_end();
                assert_eq!((rest, events.held()), ("retry: 1\ndata: an  new one", "data: more".len()));
            }
        }
    }
}
