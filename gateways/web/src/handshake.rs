//! The HTTP request that opens a WebSocket (RFC 6455, section 4.2), and its answers.

use tokio_tungstenite::tungstenite::handshake::derive_accept_key;
use tokio_tungstenite::tungstenite::http::StatusCode;

pub(crate) const MAX_HEAD_BYTES: usize = 16 * 1024;
pub(crate) const PLAIN_ANSWER: &str = "Waypost is running. Connect with a WebSocket client.\n";

pub(crate) struct Request<'a> {
    method: &'a str,
    target: &'a str,
    is_http_11: bool,
    headers: Vec<(&'a str, &'a str)>,
}

impl<'a> Request<'a> {
    /// The request and its length, or `None` if more bytes are needed.
    pub(crate) fn parse(bytes: &'a [u8]) -> Result<Option<(Self, usize)>, Refusal> {
        let mut headers = [httparse::EMPTY_HEADER; 100];
        let mut parsed = httparse::Request::new(&mut headers);
        let length = match parsed.parse(&bytes[..bytes.len().min(MAX_HEAD_BYTES)]) {
            Ok(httparse::Status::Complete(length)) => length,
            Ok(httparse::Status::Partial) if bytes.len() < MAX_HEAD_BYTES => return Ok(None),
            Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
                return Err(Refusal::new(431, "request_too_large"));
            }
            Err(_) => return Err(Refusal::new(400, "bad_request")),
        };
        // A value that is not text still counts as present, and then matches nothing.
        let headers =
            parsed.headers.iter().map(|header| (header.name, str::from_utf8(header.value).unwrap_or("?")));
        let (method, target) = (parsed.method.unwrap_or_default(), parsed.path.unwrap_or_default());
        Ok(Some((
            Self { method, target, is_http_11: parsed.version == Some(1), headers: headers.collect() },
            length,
        )))
    }

    /// A request that a host's server has parsed.
    #[cfg(feature = "mount")]
    pub(crate) fn get(target: &'a str, headers: Vec<(&'a str, &'a str)>) -> Self {
        Self { method: "GET", target, is_http_11: true, headers }
    }

    pub(crate) fn path(&self) -> &'a str {
        self.target.split_once('?').map_or(self.target, |(path, _)| path)
    }

    pub(crate) fn query(&self) -> &'a str {
        self.target.split_once('?').map_or("", |(_, query)| query)
    }

    pub(crate) fn headers(&self, name: &str) -> impl DoubleEndedIterator<Item = &'a str> {
        self.headers
            .iter()
            .filter(move |(known, _)| known.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.trim())
    }

    /// The last header of that name, which is the one that a proxy adds.
    pub(crate) fn header(&self, name: &str) -> Option<&'a str> {
        self.headers(name).next_back()
    }

    pub(crate) fn is_upgrade(&self) -> bool {
        self.lists("upgrade", "websocket")
    }

    /// The answer to a request that is no upgrade, for load balancers' health checks.
    pub(crate) fn plain_response(&self) -> String {
        response(200, PLAIN_ANSWER, self.method != "HEAD")
    }

    pub(crate) fn upgrade_response(&self) -> Result<String, Refusal> {
        let is_nonce = |key: &&str| {
            let is_base64 = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'+' || byte == b'/';
            key.strip_suffix("==").is_some_and(|digits| digits.len() == 22 && digits.bytes().all(is_base64))
        };
        if self.header("sec-websocket-version") != Some("13") {
            return Err(Refusal::new(426, "bad_websocket_version"));
        }
        let is_valid = self.method == "GET" && self.is_http_11 && self.lists("connection", "upgrade");
        let key = self.header("sec-websocket-key").filter(is_nonce).filter(|_| is_valid);
        let accept = derive_accept_key(key.ok_or(Refusal::new(400, "bad_upgrade"))?.as_bytes());
        Ok(format!(
            "HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\
             Sec-WebSocket-Accept: {accept}\r\n\r\n"
        ))
    }

    fn lists(&self, name: &str, token: &str) -> bool {
        self.headers(name)
            .flat_map(|list| list.split(','))
            .any(|item| item.trim().eq_ignore_ascii_case(token))
    }
}

/// Why a client is turned away before the upgrade.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Refusal {
    pub(crate) status: u16,
    pub(crate) reason: &'static str,
}

impl Refusal {
    pub(crate) const fn new(status: u16, reason: &'static str) -> Self {
        Self { status, reason }
    }

    pub(crate) fn response(self) -> String {
        response(self.status, &format!("{}\n", self.reason), true)
    }
}

fn response(status: u16, body: &str, sends_body: bool) -> String {
    let phrase =
        StatusCode::from_u16(status).ok().and_then(|status| status.canonical_reason()).unwrap_or_default();
    let extra = match status {
        401 => "WWW-Authenticate: Bearer\r\n",
        426 => "Sec-WebSocket-Version: 13\r\n",
        _ => "",
    };
    let (length, body) = (body.len(), if sends_body { body } else { "" });
    format!(
        "HTTP/1.1 {status} {phrase}\r\n{extra}Content-Type: text/plain; charset=utf-8\r\n\
         Content-Length: {length}\r\nConnection: close\r\n\r\n{body}"
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_head_may_have_exactly_16_kib() {
        let status = |bytes: usize| {
            let head = format!("GET / HTTP/1.1\r\nA:{}\r\n\r\n", "b".repeat(bytes - 22));
            Request::parse(head.as_bytes()).map(|parsed| parsed.unwrap().1).map_err(|refusal| refusal.status)
        };
        assert_eq!([16_384, 16_385].map(status), [Ok(16_384), Err(431)]);
    }
}
