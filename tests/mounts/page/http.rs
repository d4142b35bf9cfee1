//! Just enough HTTP to talk to the page and to chromedriver.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use crate::rig::PATIENCE;

#[derive(Debug)]
pub struct Reply {
    pub code: u16,
    head: String,
    pub body: String,
}

impl Reply {
    pub fn header(&self, name: &str) -> &str {
        let mut fields = self.head.lines().filter_map(|line| line.split_once(':'));
        let found = fields.find(|field| field.0.eq_ignore_ascii_case(name));
        found.map_or("", |field| field.1.trim())
    }

    /// Where the first button or link with this label leads.
    #[track_caller]
    pub fn target(&self, label: &str) -> String {
        let found = self.body.split_once(&format!("\">{label}</"));
        let (before, _) = found.unwrap_or_else(|| panic!("no {label:?} in {}", self.body));
        before.rsplit('"').next().unwrap().replace("&#38;", "&")
    }

    #[track_caller]
    pub fn says(&self, text: &str) -> &Self {
        assert!(self.body.contains(text), "no {text:?} in {}", self.body);
        self
    }
}

/// The `Host` is that of the URL, unless `headers` has one.
pub fn request(method: &str, url: &str, headers: &[(&str, &str)], body: &str) -> Reply {
    let (host, path) = url
        .strip_prefix("http://")
        .unwrap()
        .split_once('/')
        .unwrap();
    assert!(host.starts_with("127.0.0.1:"), "{url}");
    let mut text = format!(
        "{method} /{path} HTTP/1.1\r\nContent-Length: {}\r\n",
        body.len()
    );
    if headers.iter().all(|header| header.0 != "Host") {
        text += &format!("Host: {host}\r\n");
    }
    for (name, value) in headers {
        text += &format!("{name}: {value}\r\n");
    }
    let mut stream = TcpStream::connect(host).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
        .write_all(format!("{text}\r\n{body}").as_bytes())
        .unwrap();

    let mut input = BufReader::new(stream);
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        assert_ne!(input.read_line(&mut head).unwrap(), 0, "{head}");
    }
    let mut reply = Reply {
        code: head[9..12].parse().unwrap(),
        head,
        body: String::new(),
    };
    let mut body = vec![0; reply.header("content-length").parse().unwrap()];
    input.read_exact(&mut body).unwrap();
    reply.body = String::from_utf8_lossy(&body).into_owned();
    reply
}
