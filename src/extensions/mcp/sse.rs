//! Splits a stream of server-sent events (SSE) into events as it arrives, so that an event's data can be rewritten.

/// Maps an event's data to its replacement, or to `None` to leave the event unchanged.
pub type DataRewriter<'a> = &'a dyn Fn(&str) -> Option<String>;

#[derive(Default)]
pub struct SseRewriter {
    /// The raw bytes of the current event, from its first `data:` line on.
    buffer: Vec<u8>,
    line_start: usize,
    has_data: bool,
    is_after_cr: bool,
}

impl SseRewriter {
    /// Returns the bytes that are ready to send. An event that `edit` does not replace is passed on byte for byte.
    pub fn push(&mut self, bytes: &[u8], edit: DataRewriter<'_>) -> Vec<u8> {
        let mut ready = Vec::new();
        for chunk in bytes.split_inclusive(is_line_break) {
            let completes_crlf =
                std::mem::replace(&mut self.is_after_cr, chunk.ends_with(b"\r")) && chunk == b"\n";
            self.buffer.extend_from_slice(chunk);
            if !chunk.last().is_some_and(is_line_break) {
                continue;
            }
            let line = &self.buffer[self.line_start..self.buffer.len() - 1];
            self.has_data |= data_in(line).is_some();
            if !self.has_data || (line.is_empty() && !completes_crlf) {
                ready.extend(self.finish(edit));
            }
            self.line_start = self.buffer.len();
        }
        ready
    }

    /// Flushes the current event. Some clients process an event even if the end of the stream truncates it.
    pub fn finish(&mut self, edit: DataRewriter<'_>) -> Vec<u8> {
        let event = std::mem::take(&mut self.buffer);
        (self.line_start, self.has_data) = (0, false);
        let lines = || event.split(is_line_break).filter(|line| !line.is_empty());
        let data = lines().filter_map(data_in).collect::<Vec<_>>().join(&b'\n');
        let Some(edited) = edit(&String::from_utf8_lossy(&data)) else { return event };
        let others = lines().filter(|line| data_in(line).is_none()).flat_map(|line| [line, b"\n"]);
        // In JSON, a raw line break is always insignificant whitespace.
        let data = format!("data: {}\n\n", edited.trim().replace('\n', " "));
        others.chain([data.as_bytes()]).collect::<Vec<_>>().concat()
    }

    pub fn buffered_len(&self) -> usize {
        self.buffer.len()
    }
}

fn is_line_break(byte: &u8) -> bool {
    matches!(byte, b'\r' | b'\n')
}

fn data_in(line: &[u8]) -> Option<&[u8]> {
    line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line).strip_prefix(b"data:")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn complete_events_are_emitted_at_any_chunk_size() {
        let edit = |data: &str| data.contains("old").then(|| data.replace("old", "new"));
        for end in ["\n", "\r", "\r\n"] {
            let stream = ": ping|event: a|data: kept||id: 1|data: an|retry: 1|data: old one||data: more"
                .replace('|', end);
            for size in 1..stream.len() {
                let mut events = SseRewriter::default();
                let ready: Vec<u8> =
                    stream.as_bytes().chunks(size).flat_map(|chunk| events.push(chunk, &edit)).collect();
                let start = ": ping|event: a|data: kept||id: 1|".replace('|', end);
                let rest = str::from_utf8(&ready).unwrap().strip_prefix(&start).unwrap().trim_end();
                assert_eq!(
                    (rest, events.buffered_len()),
                    ("retry: 1\ndata: an  new one", "data: more".len())
                );
            }
        }
    }
}
