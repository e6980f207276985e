//! The head of a request or a reply, and what it says about the body and the connection.

use std::mem::MaybeUninit;

use bytes::Bytes;
use http::header::{CONNECTION, CONTENT_LENGTH, EXPECT, TE, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response, StatusCode, Uri, Version};
use http::{request, response};
use httparse::{Header, ParserConfig, Status};
use hyper::ext::ReasonPhrase;

use super::{Framing, MOST_FIELDS, Malformed, Recipient, parse_number, split_list};

pub const LARGEST_REQUEST_HEAD: usize = 64 * 1024;
const LARGEST_REPLY_HEAD: usize = 256 * 1024;

/// Room for the headers that the proxy adds.
const SPARE_FIELDS: usize = 6;

pub trait Head: Sized {
    const LARGEST: usize;

    /// `None` if `bytes` are only the start of a head.
    fn parse(bytes: &Bytes) -> Result<Option<Self>, Malformed>;
}

pub struct RequestHead {
    pub parts: request::Parts,
    pub framing: Framing,
    pub expects_continue: bool,
    pub sender: Recipient,
}

pub struct ReplyHead {
    pub parts: response::Parts,
    declared: Option<Framing>,
    pub keeps_alive: bool,
}

impl Head for RequestHead {
    const LARGEST: usize = LARGEST_REQUEST_HEAD;

    fn parse(bytes: &Bytes) -> Result<Option<Self>, Malformed> {
        let mut fields = [const { MaybeUninit::uninit() }; MOST_FIELDS];
        let mut parsed = httparse::Request::new(&mut []);
        if !is_complete(parsed.parse_with_uninit_headers(bytes, &mut fields))? {
            return Ok(None);
        }
        let (mut parts, ()) = Request::new(()).into_parts();
        let (method, target) = parsed.method.zip(parsed.path).ok_or(Malformed::Head)?;
        parts.method = Method::from_bytes(method.as_bytes()).map_err(|_| Malformed::Head)?;
        parts.uri =
            Uri::from_maybe_shared(bytes.slice_ref(target.as_bytes())).map_err(|_| Malformed::Head)?;
        let is_modern = parsed.version == Some(1);
        parts.version = if is_modern { Version::HTTP_11 } else { Version::HTTP_10 };
        let terms = Terms::collect(bytes, parsed.headers, &mut parts.headers)?;
        // Two hops that settle this in different ways would disagree on where the next request starts.
        if terms.is_chunked && terms.length.is_some() {
            return Err(Malformed::Length);
        }
        Ok(Some(Self {
            framing: terms.framing(is_modern)?.unwrap_or(Framing::Length(0)),
            expects_continue: is_modern && terms.expects_continue,
            sender: Recipient {
                is_modern,
                asked_for_head: parts.method == Method::HEAD,
                takes_trailers: terms.takes_trailers,
                keeps_alive: terms.keeps_alive(is_modern),
            },
            parts,
        }))
    }
}

impl Head for ReplyHead {
    const LARGEST: usize = LARGEST_REPLY_HEAD;

    fn parse(bytes: &Bytes) -> Result<Option<Self>, Malformed> {
        let mut fields = [const { MaybeUninit::uninit() }; MOST_FIELDS];
        let mut parsed = httparse::Response::new(&mut []);
        if !is_complete(ParserConfig::default().parse_response_with_uninit_headers(
            &mut parsed,
            bytes,
            &mut fields,
        ))? {
            return Ok(None);
        }
        let (mut parts, ()) = Response::new(()).into_parts();
        parts.status = parsed.code.and_then(|code| StatusCode::from_u16(code).ok()).ok_or(Malformed::Head)?;
        let unusual = parsed.reason.filter(|&reason| Some(reason) != parts.status.canonical_reason());
        if let Some(reason) = unusual.and_then(|reason| ReasonPhrase::try_from(reason.as_bytes()).ok()) {
            parts.extensions.insert(reason);
        }
        let is_modern = parsed.version == Some(1);
        let terms = Terms::collect(bytes, parsed.headers, &mut parts.headers)?;
        // The chunks count, but what follows them on this connection is in doubt.
        let has_both = terms.is_chunked && parts.headers.remove(CONTENT_LENGTH).is_some();
        Ok(Some(Self {
            parts,
            declared: terms.framing(is_modern)?,
            keeps_alive: terms.keeps_alive(is_modern) && !has_both,
        }))
    }
}

impl ReplyHead {
    pub fn framing(&self, asked_for_head: bool) -> Framing {
        let has_body = !asked_for_head && allows_body(self.parts.status);
        if has_body { self.declared.unwrap_or(Framing::UntilClose) } else { Framing::Length(0) }
    }

    /// Whether the real reply is still to come.
    pub fn is_interim(&self) -> bool {
        self.parts.status.is_informational() && self.parts.status != StatusCode::SWITCHING_PROTOCOLS
    }
}

pub fn allows_body(status: StatusCode) -> bool {
    !(status.is_informational() || status == StatusCode::NO_CONTENT || status == StatusCode::NOT_MODIFIED)
}

fn is_complete(parsed: httparse::Result<usize>) -> Result<bool, Malformed> {
    match parsed {
        Ok(status) => Ok(status != Status::Partial),
        Err(httparse::Error::TooManyHeaders) => Err(Malformed::TooManyFields),
        Err(_) => Err(Malformed::Head),
    }
}

/// What the fields of a head say about the body and the connection.
#[derive(Default)]
struct Terms {
    length: Option<u64>,
    /// Whether the last transfer coding is.
    is_chunked: bool,
    codings: usize,
    says_close: bool,
    says_keep_alive: bool,
    expects_continue: bool,
    takes_trailers: bool,
}

impl Terms {
    /// Fills `headers` on the way. Their values share the memory of `head`.
    fn collect(head: &Bytes, fields: &[Header<'_>], headers: &mut HeaderMap) -> Result<Self, Malformed> {
        let mut terms = Self::default();
        *headers = HeaderMap::with_capacity(fields.len() + SPARE_FIELDS);
        for field in fields {
            let name = HeaderName::from_bytes(field.name.as_bytes()).map_err(|_| Malformed::Head)?;
            let lists = |wanted: &[u8]| split_list(field.value).any(|item| item.eq_ignore_ascii_case(wanted));
            if name == CONTENT_LENGTH {
                let length = parse_number(field.value, 10).ok_or(Malformed::Length)?;
                match terms.length.replace(length) {
                    Some(earlier) if earlier == length => continue,
                    Some(_) => return Err(Malformed::Length),
                    None => {}
                }
            } else if name == TRANSFER_ENCODING {
                for coding in split_list(field.value) {
                    terms.codings += 1;
                    terms.is_chunked = coding.eq_ignore_ascii_case(b"chunked");
                }
            } else if name == CONNECTION {
                terms.says_close |= lists(b"close");
                terms.says_keep_alive |= lists(b"keep-alive");
            } else if name == EXPECT {
                terms.expects_continue |= lists(b"100-continue");
            } else if name == TE {
                terms.takes_trailers |= lists(b"trailers");
            }
            let value = HeaderValue::from_maybe_shared(head.slice_ref(field.value));
            headers.append(name, value.map_err(|_| Malformed::Head)?);
        }
        Ok(terms)
    }

    fn framing(&self, is_modern: bool) -> Result<Option<Framing>, Malformed> {
        match self.codings {
            0 => Ok(self.length.map(Framing::Length)),
            _ if !(is_modern && self.is_chunked) => Err(Malformed::Length),
            1 => Ok(Some(Framing::Chunked)),
            // Framing the body anew would lose the others.
            _ => Err(Malformed::Coding),
        }
    }

    fn keeps_alive(&self, is_modern: bool) -> bool {
        !self.says_close && (is_modern || self.says_keep_alive)
    }
}
