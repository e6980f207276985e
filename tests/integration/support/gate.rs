use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{Request, Upstream, eventually, merged};

pub const BINARY: &str = env!("CARGO_BIN_EXE_tokengate");
pub const CONFIG: &str = "tokengate.json";

/// A working directory for the binary.
#[derive(Clone)]
pub struct WorkDir(Arc<TempDir>);

pub struct Finished {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl WorkDir {
    pub fn new() -> Self {
        Self(Arc::new(TempDir::new().unwrap()))
    }

    pub fn with(config: &Value) -> Self {
        let dir = Self::new();
        dir.configure(config);
        dir
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        let draft = self.path("draft");
        fs::write(&draft, contents).unwrap();
        fs::set_permissions(&draft, fs::Permissions::from_mode(0o600)).unwrap();
        fs::rename(draft, self.path(name)).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn configure(&self, config: &Value) {
        self.write(CONFIG, serde_json::to_string_pretty(config).unwrap());
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        self.program(BINARY, arguments)
    }

    pub fn program(&self, program: &str, arguments: &[&str]) -> Command {
        let mut command = Command::new(program);
        command.args(arguments).current_dir(self.0.path()).env_clear();
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub fn run(&self, arguments: &[&str]) -> Finished {
        finish(&mut self.command(arguments), b"")
    }

    pub fn serve(&self, arguments: &[&str]) -> Gate {
        self.launch(&mut self.command(&[&["serve", "--listen", "127.0.0.1:0"], arguments].concat()))
    }

    pub fn launch(&self, command: &mut Command) -> Gate {
        let mut child = command.spawn().unwrap();
        let (out, log) = (collect(child.stdout.take().unwrap()), collect(child.stderr.take().unwrap()));
        let mut gate = Gate { dir: self.clone(), child, out, log, address: ([0; 4], 0).into() };
        eventually("listening", || {
            assert!(gate.child.try_wait().unwrap().is_none(), "it exited");
            gate.log().contains("listening on ")
        });
        let log = gate.log();
        let address = log.split("listening on http://").nth(1).unwrap().split(' ').next().unwrap();
        gate.address = address.parse().unwrap();
        gate
    }
}

pub fn finish(command: &mut Command, input: &[u8]) -> Finished {
    let mut child = command.stdin(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(input).unwrap();
    let output = child.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Finished { code: output.status.code(), out: text(output.stdout), err: text(output.stderr) }
}

/// A running `tokengate serve`, killed when dropped.
pub struct Gate {
    pub dir: WorkDir,
    pub address: SocketAddr,
    pub child: Child,
    out: Arc<Mutex<String>>,
    log: Arc<Mutex<String>>,
}

impl Gate {
    /// In front of the test upstream.
    pub fn start(config: Value) -> Self {
        WorkDir::with(&config).serve(&["--upstream", &Upstream::shared().url()])
    }

    /// The same, but reloading only when told to.
    pub fn unwatched(config: Value) -> Self {
        Self::start(unwatched(config))
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn request(&self, method: &str, target: &str) -> Request {
        Request::new(self.address, method, target)
    }

    pub fn get(&self, target: &str) -> Request {
        self.request("GET", target)
    }

    pub fn post(&self, target: &str) -> Request {
        self.request("POST", target)
    }

    pub fn admits(&self, name: &str) -> bool {
        match self.get("/api/v1/metrics").by(name).status() {
            200 => true,
            401 => false,
            other => panic!("status {other}"),
        }
    }

    /// Signs in, and gives the cookie as a browser would send it back.
    pub fn cookie_for(&self, name: &str) -> String {
        self.post("/api/v1/session").json(json!({ "token": super::token(name) })).send().cookie().unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Sends SIGHUP and waits for the reload, applied or refused.
    pub fn send_sighup(&self) {
        let count = || self.log().matches("SIGHUP\"").count();
        let before = count();
        self.signal(Signal::HUP);
        eventually("a reload", || count() > before);
    }

    pub fn reload_to(&self, config: Value) {
        self.dir.configure(&unwatched(config));
        self.send_sighup();
    }

    pub fn out(&self) -> String {
        self.out.lock().unwrap().clone()
    }

    pub fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    #[track_caller]
    pub fn expect_log(&self, text: &str) {
        eventually(text, || self.log().contains(text));
    }
}

impl Drop for Gate {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("--- the gate's log\n{}", self.log());
        }
    }
}

pub fn unwatched(config: Value) -> Value {
    merged(config, json!({ "auth": { "watch": false } }))
}

fn collect(pipe: impl Read + Send + 'static) -> Arc<Mutex<String>> {
    let text = Arc::<Mutex<String>>::default();
    let shared = text.clone();
    std::thread::spawn(move || {
        for line in BufReader::new(pipe).lines().map_while(Result::ok) {
            shared.lock().unwrap().push_str(&(line + "\n"));
        }
    });
    text
}
