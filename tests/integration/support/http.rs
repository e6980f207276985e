//! An HTTP/1.1 client that sends exactly the bytes it is given. Real clients would normalize them.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use serde_json::Value;

use super::{TEST_TIMEOUT, token};

#[derive(Clone)]
pub struct Request {
    address: SocketAddr,
    line: String,
    headers: Vec<(String, Vec<u8>)>,
    body: Vec<u8>,
}

impl Request {
    pub fn new(address: SocketAddr, method: &str, target: &str) -> Self {
        Self { address, line: format!("{method} {target} HTTP/1.1"), headers: Vec::new(), body: Vec::new() }
    }

    pub fn header(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        self.headers.push((name.to_owned(), value.as_ref().to_vec()));
        self
    }

    pub fn headers(self, headers: &[(&str, &str)]) -> Self {
        headers.iter().fold(self, |request, (name, value)| request.header(name, value))
    }

    pub fn bearer(self, plaintext: &str) -> Self {
        self.header("Authorization", format!("Bearer {plaintext}"))
    }

    /// With the named token; with none if the name is empty.
    pub fn by(self, name: &str) -> Self {
        if name.is_empty() { self } else { self.bearer(&token(name)) }
    }

    pub fn cookie(self, cookie: &str) -> Self {
        self.header("Cookie", cookie)
    }

    pub fn navigating(self) -> Self {
        self.header("Accept", "text/html,application/xhtml+xml,*/*;q=0.8")
    }

    pub fn body(self, body: impl AsRef<[u8]>) -> Self {
        let body = body.as_ref().to_vec();
        Self { body: body.clone(), ..self }.header("Content-Length", body.len().to_string())
    }

    pub fn json(self, body: Value) -> Self {
        self.body(body.to_string())
    }

    pub fn form(self, fields: &[(&str, &str)]) -> Self {
        self.body(form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish())
    }

    pub fn bytes(&self) -> Vec<u8> {
        let mut bytes = format!("{}\r\n", self.line).into_bytes();
        if !self.headers.iter().any(|(name, _)| name == "Host") {
            write!(bytes, "Host: {}\r\n", self.address).unwrap();
        }
        for (name, value) in &self.headers {
            bytes.extend([name.as_bytes(), b": ", value, b"\r\n"].concat());
        }
        [&bytes[..], b"\r\n", &self.body].concat()
    }

    /// Sends the request, and leaves the response unread.
    pub fn open(&self) -> Connection {
        let mut connection = Connection::to(self.address);
        connection.write(self.bytes());
        connection
    }

    pub fn send(&self) -> RawResponse {
        Connection::to(self.address).exchange(self).unwrap()
    }

    pub fn status(&self) -> u16 {
        self.send().status
    }
}

pub struct Connection(pub BufReader<TcpStream>);

impl Connection {
    pub fn to(address: SocketAddr) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(stream))
    }

    pub fn write(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
    }

    pub fn exchange(&mut self, request: &Request) -> io::Result<RawResponse> {
        // The gate may deny the request and close the connection before everything is written.
        let _ = self.0.get_mut().write_all(&request.bytes());
        if request.line.starts_with("HEAD ") { self.head() } else { self.response() }
    }

    pub fn head(&mut self) -> io::Result<RawResponse> {
        let status = self.line()?.split(' ').nth(1).and_then(|code| code.parse().ok()).unwrap();
        Ok(RawResponse { status, headers: self.fields()?, body: String::new() })
    }

    pub fn has_input(&self) -> bool {
        let stream = self.0.get_ref();
        stream.set_nonblocking(true).unwrap();
        let peeked = stream.peek(&mut [0]);
        stream.set_nonblocking(false).unwrap();
        peeked.is_ok()
    }

    /// Skips a request's head.
    pub fn skip_head(&mut self) {
        self.raw_head();
    }

    /// The head, decoded as Latin-1.
    pub fn raw_head(&mut self) -> String {
        let mut head = Vec::new();
        while !head.ends_with(b"\r\n\r\n") {
            assert_ne!(self.0.read_until(b'\n', &mut head).unwrap(), 0, "it closed");
        }
        head.into_iter().map(char::from).collect()
    }

    /// Reads a whole response. Trailers are added to its headers.
    pub fn response(&mut self) -> io::Result<RawResponse> {
        let mut response = self.head()?;
        if response.header("transfer-encoding").is_some() {
            while let Some(chunk) = self.chunk()? {
                response.body.push_str(&chunk);
            }
            response.headers.extend(self.fields()?);
        } else if let Some(length) = response.header("content-length") {
            response.body = self.exactly(length.parse().unwrap())?;
        }
        Ok(response)
    }

    pub fn chunk(&mut self) -> io::Result<Option<String>> {
        let length = usize::from_str_radix(&self.line()?, 16).unwrap();
        if length == 0 {
            return Ok(None);
        }
        let chunk = self.exactly(length)?;
        self.line()?;
        Ok(Some(chunk))
    }

    /// Reads until the peer closes, and returns the data.
    pub fn rest(&mut self) -> String {
        let mut rest = Vec::new();
        if let Err(error) = self.0.read_to_end(&mut rest) {
            assert_eq!(error.kind(), io::ErrorKind::ConnectionReset, "it stayed open");
        }
        String::from_utf8_lossy(&rest).into_owned()
    }

    pub fn fields(&mut self) -> io::Result<Vec<(String, String)>> {
        let mut fields = Vec::new();
        while let Some((name, value)) = self.line()?.split_once(':') {
            fields.push((name.to_lowercase(), value.trim().to_owned()));
        }
        Ok(fields)
    }

    fn exactly(&mut self, length: usize) -> io::Result<String> {
        let mut bytes = vec![0; length];
        self.0.read_exact(&mut bytes)?;
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    }

    fn line(&mut self) -> io::Result<String> {
        let mut line = String::new();
        match self.0.read_line(&mut line)? {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            _ => Ok(line.trim_end().to_owned()),
        }
    }
}

#[derive(Debug)]
pub struct RawResponse {
    pub status: u16,
    pub headers: Vec<(String, String)>,
    pub body: String,
}

impl RawResponse {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(sent, _)| sent == name).map(|(_, value)| value.as_str())
    }

    pub fn location(&self) -> &str {
        self.header("location").unwrap_or_else(|| panic!("no redirect: {self:?}"))
    }

    pub fn cookie(&self) -> Option<String> {
        self.header("set-cookie")?.split(';').next().map(str::to_owned)
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }

    /// Status and error code.
    pub fn status_and_error(&self) -> (u16, String) {
        assert!(self.json()["message"].is_string());
        (self.status, self.json()["error"].as_str().unwrap().to_owned())
    }

    /// The headers that the test upstream received.
    pub fn received(&self) -> Value {
        assert_eq!(self.status, 200, "{self:?}");
        self.json()["headers"].clone()
    }
}
