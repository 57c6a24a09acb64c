//! HTTP/1.1 with keep-alive, on one thread per connection.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread::{self, JoinHandle};

use bytes::Bytes;
use chrono::Utc;
use parking_lot::Mutex;

use super::common::http_date;
use super::http::refuse;
use super::{Provider, Request, Response, State, azure, gcs, s3};

type Hook = Box<dyn FnMut(&Request, &mut State) -> Option<Response> + Send>;
type Hold = (fn(&Request) -> bool, tokio::sync::oneshot::Receiver<()>);

pub struct Shared {
    pub provider: Provider,
    pub state: Mutex<State>,
    pub hook: Mutex<Hook>,
    pub hold: Mutex<Option<Hold>>,
    pub log: Mutex<Vec<Request>>,
    pub peak: AtomicUsize,
    in_flight: AtomicUsize,
    stopped: AtomicBool,
}

pub struct Server {
    pub address: SocketAddr,
    pub shared: Arc<Shared>,
    acceptor: Option<JoinHandle<()>>,
}

impl Server {
    pub fn start(provider: Provider) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let shared = Arc::new(Shared {
            provider,
            state: Mutex::new(State::new(provider)),
            hook: Mutex::new(Box::new(|_, _| None)),
            hold: Mutex::default(),
            log: Mutex::default(),
            peak: AtomicUsize::new(0),
            in_flight: AtomicUsize::new(0),
            stopped: AtomicBool::new(false),
        });
        Self {
            address: listener.local_addr().unwrap(),
            shared: Arc::clone(&shared),
            acceptor: Some(thread::spawn(move || accept(&listener, &shared))),
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.shared.stopped.store(true, SeqCst);
        // Only a connection wakes the acceptor.
        if let (Ok(_), Some(acceptor)) = (TcpStream::connect(self.address), self.acceptor.take()) {
            let _ = acceptor.join();
        }
    }
}

fn accept(listener: &TcpListener, shared: &Arc<Shared>) {
    // Weak, so that a connection closes as soon as its thread ends, even by a panic in a hook.
    let mut connections = Vec::new();
    for stream in listener.incoming().flatten() {
        if shared.stopped.load(SeqCst) {
            break;
        }
        let (stream, shared) = (Arc::new(stream), Arc::clone(shared));
        connections.push(Arc::downgrade(&stream));
        thread::spawn(move || converse(&stream, &shared));
    }
    for stream in connections.iter().filter_map(|stream| stream.upgrade()) {
        let _ = stream.shutdown(Shutdown::Both);
    }
}

fn converse(mut stream: &TcpStream, shared: &Shared) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let mut reader = BufReader::new(stream);
    loop {
        let mut request = read_head(&mut reader, shared.provider)?;
        if request.header("expect") == Some("100-continue") {
            stream.write_all(b"HTTP/1.1 100 Continue\r\n\r\n")?;
        }
        let length = request.header("content-length").unwrap_or("0");
        let mut body = vec![0; length.parse().map_err(io::Error::other)?];
        reader.read_exact(&mut body)?;
        request.body = body.into();

        // A chunked body is refused unread, so nothing can follow it.
        let chunked = request.header("transfer-encoding").is_some();
        let response = answer(request, shared);
        if !response.lost {
            stream.write_all(response.head().as_bytes())?;
            stream.write_all(&response.body)?;
        }
        if response.lost || chunked {
            return Ok(());
        }
    }
}

fn read_head(reader: &mut impl BufRead, provider: Provider) -> io::Result<Request> {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        if reader.read_until(b'\n', &mut head)? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    let mut headers = [httparse::EMPTY_HEADER; 128];
    let mut parsed = httparse::Request::new(&mut headers);
    parsed.parse(&head).map_err(io::Error::other)?;
    let (method, target) = (parsed.method.unwrap_or(""), parsed.path.unwrap_or(""));
    let mut request = Request::new(provider, method, target);
    request.add_headers(parsed.headers);
    Ok(request)
}

fn answer(mut request: Request, shared: &Shared) -> Response {
    let in_flight = shared.in_flight.fetch_add(1, SeqCst) + 1;
    shared.peak.fetch_max(in_flight, SeqCst);
    let latency = shared.state.lock().settings.latency;
    thread::sleep(latency);
    let hold = shared.hold.lock().take_if(|(is_held, _)| is_held(&request));
    if let Some((_, release)) = hold {
        let _ = release.blocking_recv();
    }

    // One lock over the hook and the request, so that nothing comes between them.
    let mut state = shared.state.lock();
    let hooked = shared.hook.lock()(&request, &mut state);
    let lost = hooked.as_ref().is_some_and(|response| response.lost);
    let mut response = hooked
        .filter(|_| !lost)
        .unwrap_or_else(|| serve(&request, &mut state))
        .render(shared.provider, &request)
        .header("date", http_date(Utc::now()));
    response.lost = lost;
    if request.method == "HEAD" {
        response.body = Bytes::new();
    }

    request.status = response.status;
    request.response_body = response.body.clone();
    shared.log.lock().push(request);
    shared.in_flight.fetch_sub(1, SeqCst);
    response
}

fn serve(request: &Request, state: &mut State) -> Response {
    // HTTP libraries tend to leave the length out when the body is empty. S3 allows that on calls
    // that take no body, and the others do not.
    let needs_length = request.header("transfer-encoding").is_some()
        || (matches!(&*request.method, "PUT" | "POST") && state.provider != Provider::S3);
    let reply = match state.provider {
        _ if needs_length && request.header("content-length").is_none() => {
            refuse(411, "MissingContentLength", "Content-Length is required.")
        }
        Provider::S3 => s3::serve(request, state),
        Provider::Azure => azure::serve(request, state),
        Provider::Gcs => gcs::serve(request, state),
    };
    reply.unwrap_or_else(|refusal| refusal)
}
