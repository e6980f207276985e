//! Reads the head of a request or a reply, and what it says about the body and the connection.

use std::mem::MaybeUninit;

use http::{Method, StatusCode, Version};
use httparse::{Header, ParserConfig, Status};

use super::types::{MAX_HEADERS, parse_number};
use super::{Framing, Malformed, ResponseContext, ResponseHead, allows_body, lenient};
use crate::message::{Head, Headers, RequestTarget, Url, split_list};

/// A head with more is read a second time, with room on the heap.
const USUAL_FIELDS: usize = 64;

type HeaderBuf<'a> = [MaybeUninit<Header<'a>>];

pub trait Parse: Sized {
    /// The limit on the head's length.
    const MAX_HEAD_SIZE: usize;

    /// The head at the start of `bytes` and its length, or `None` if it is not all there.
    fn parse(bytes: &[u8]) -> Result<Option<(Self, usize)>, Malformed>;
}

pub struct ParsedRequest {
    pub head: Head,
    pub framing: Framing,
    pub expects_continue: bool,
    pub sender: ResponseContext,
}

pub struct ParsedResponse {
    pub head: ResponseHead,
    declared: Option<Framing>,
    pub keeps_alive: bool,
}

impl Parse for ParsedRequest {
    const MAX_HEAD_SIZE: usize = 64 * 1024;

    fn parse(bytes: &[u8]) -> Result<Option<(Self, usize)>, Malformed> {
        let room = &mut [const { MaybeUninit::uninit() }; USUAL_FIELDS];
        Self::parse_strictly(bytes, room, None).or_else(|_| {
            let lenient::NormalizedHead { text, length, target } = lenient::request(bytes)?;
            let parsed = Self::parse_strictly(&text, &mut Box::new_uninit_slice(MAX_HEADERS), Some(target))?;
            Ok(parsed.map(|(request, _)| (request, length)))
        })
    }
}

impl ParsedRequest {
    fn parse_strictly<'a>(
        bytes: &'a [u8],
        room: &mut HeaderBuf<'a>,
        real_target: Option<&[u8]>,
    ) -> Result<Option<(Self, usize)>, Malformed> {
        let mut parsed = httparse::Request::new(&mut []);
        let Status::Complete(length) = parsed.parse_with_uninit_headers(bytes, room)? else {
            return Ok(None);
        };
        let method: Method = parsed.method.and_then(|method| method.parse().ok()).ok_or(Malformed::Head)?;
        let is_modern = parsed.version == Some(1);
        let mut headers = Headers::from_parsed(parsed.headers, &bytes[..length]);
        let target = real_target.or(parsed.path.map(str::as_bytes)).ok_or(Malformed::Head)?;
        let target = match Url::split(target) {
            Some(url) => {
                headers.set("host", url.authority);
                url.rest
            }
            None if target.starts_with(b"?") || target.starts_with(b"#") => return Err(Malformed::Head),
            None => target,
        };
        let terms = FramingHeaders::of(&headers)?;
        // Two hops that settle this in different ways would disagree on where the next request starts.
        if terms.codings > 0 && terms.length.is_some() {
            return Err(Malformed::Length);
        }
        let request = Self {
            framing: terms.framing(is_modern)?.unwrap_or(Framing::Length(0)),
            expects_continue: is_modern && terms.expects_continue,
            sender: ResponseContext {
                is_modern,
                asked_for_head: method == Method::HEAD,
                takes_trailers: terms.takes_trailers,
                keeps_alive: terms.keeps_alive(is_modern),
            },
            head: Head {
                method,
                target: RequestTarget::new(target),
                version: if is_modern { Version::HTTP_11 } else { Version::HTTP_10 },
                headers,
            },
        };
        Ok(Some((request, length)))
    }
}

impl Parse for ParsedResponse {
    const MAX_HEAD_SIZE: usize = 256 * 1024;

    fn parse(bytes: &[u8]) -> Result<Option<(Self, usize)>, Malformed> {
        Self::parse_strictly(bytes, &mut [const { MaybeUninit::uninit() }; USUAL_FIELDS]).or_else(|_| {
            let mended = lenient::reply(bytes)?;
            let parsed = Self::parse_strictly(&mended.text, &mut Box::new_uninit_slice(MAX_HEADERS))?;
            // A line that was dropped may have been the start of the body.
            let was_sound = bytes[..mended.length] == mended.text;
            Ok(parsed.map(|(reply, _)| {
                (Self { keeps_alive: reply.keeps_alive && was_sound, ..reply }, mended.length)
            }))
        })
    }
}

impl ParsedResponse {
    fn parse_strictly<'a>(
        bytes: &'a [u8],
        room: &mut HeaderBuf<'a>,
    ) -> Result<Option<(Self, usize)>, Malformed> {
        let mut parsed = httparse::Response::new(&mut []);
        let outcome = ParserConfig::default().parse_response_with_uninit_headers(&mut parsed, bytes, room);
        let Status::Complete(length) = outcome? else { return Ok(None) };
        let status = parsed.code.and_then(|code| StatusCode::from_u16(code).ok()).ok_or(Malformed::Head)?;
        let reason =
            parsed.reason.filter(|&reason| !reason.is_empty() && Some(reason) != status.canonical_reason());
        let is_modern = parsed.version == Some(1);
        let mut headers = Headers::from_parsed(parsed.headers, &bytes[..length]);
        let terms = FramingHeaders::of(&headers)?;
        // With both, the chunks count, but what follows them on this connection is in doubt.
        let has_both = terms.codings > 0 && terms.length.is_some();
        if has_both {
            headers.remove("content-length");
        } else if let Some(length) = terms.length.filter(|_| terms.repeats_length) {
            headers.set("content-length", length.to_string());
        }
        let reply = Self {
            head: ResponseHead { status, reason: reason.map(Box::from), headers },
            declared: terms.framing(is_modern)?,
            keeps_alive: terms.keeps_alive(is_modern) && !has_both && !terms.repeats_length,
        };
        Ok(Some((reply, length)))
    }

    /// Whether the connection can carry another request. A body that is announced where none belongs may yet come.
    pub fn allows_reuse(&self, asked_for_head: bool) -> bool {
        let is_in_doubt = match (self.framing(asked_for_head), self.declared) {
            (Framing::UntilClose, _) | (Framing::Length(0), Some(Framing::Chunked)) => true,
            (_, Some(Framing::Length(1..))) => self.head.status == StatusCode::NO_CONTENT,
            _ => false,
        };
        self.keeps_alive && !is_in_doubt
    }

    pub fn framing(&self, asked_for_head: bool) -> Framing {
        let has_body = !asked_for_head && allows_body(self.head.status);
        if has_body { self.declared.unwrap_or(Framing::UntilClose) } else { Framing::Length(0) }
    }

    /// Whether the real reply is still to come.
    pub fn is_interim(&self) -> bool {
        self.head.status.is_informational() && self.head.status != StatusCode::SWITCHING_PROTOCOLS
    }
}

impl From<httparse::Error> for Malformed {
    fn from(error: httparse::Error) -> Self {
        if error == httparse::Error::TooManyHeaders { Self::TooManyFields } else { Self::Head }
    }
}

/// What the fields of a head say about the body and the connection.
#[derive(Default)]
struct FramingHeaders {
    length: Option<u64>,
    repeats_length: bool,
    codings: usize,
    ends_in_chunked: bool,
    says_close: bool,
    says_keep_alive: bool,
    expects_continue: bool,
    takes_trailers: bool,
}

impl FramingHeaders {
    fn of(headers: &Headers) -> Result<Self, Malformed> {
        let mut terms = Self::default();
        for (name, value) in headers.iter() {
            let lists = |wanted: &[u8]| split_list(value).any(|item| item.eq_ignore_ascii_case(wanted));
            match name {
                b"content-length" => {
                    let length = parse_number(value, 10).ok_or(Malformed::Length)?;
                    terms.repeats_length = terms.length.is_some();
                    if terms.length.replace(length).is_some_and(|earlier| earlier != length) {
                        return Err(Malformed::Length);
                    }
                }
                b"transfer-encoding" => {
                    for coding in split_list(value) {
                        terms.codings += 1;
                        terms.ends_in_chunked = coding.eq_ignore_ascii_case(b"chunked");
                    }
                }
                b"connection" => {
                    for option in split_list(value) {
                        terms.says_close |= option.eq_ignore_ascii_case(b"close");
                        terms.says_keep_alive |= option.eq_ignore_ascii_case(b"keep-alive");
                    }
                }
                b"expect" => terms.expects_continue |= lists(b"100-continue"),
                b"te" => terms.takes_trailers |= lists(b"trailers"),
                _ => {}
            }
        }
        Ok(terms)
    }

    fn framing(&self, is_modern: bool) -> Result<Option<Framing>, Malformed> {
        match self.codings {
            0 => Ok(self.length.map(Framing::Length)),
            _ if !(is_modern && self.ends_in_chunked) => Err(Malformed::Length),
            1 => Ok(Some(Framing::Chunked)),
            // Framing the body anew would lose the others.
            _ => Err(Malformed::Coding),
        }
    }

    fn keeps_alive(&self, is_modern: bool) -> bool {
        !self.says_close && (is_modern || self.says_keep_alive)
    }
}
