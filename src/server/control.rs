//! Server and client of the Unix control socket. The request is `reload` and a newline; the response is one JSON
//! object.

use std::fs::{self, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixStream as BlockingStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::time::{sleep, timeout};

use crate::runtime::{Actor, Runtime, Trigger};

/// When descriptors run out, `accept` keeps failing at once. This pause prevents a busy loop.
pub const PAUSE_AFTER_ACCEPT_ERROR: Duration = Duration::from_millis(50);

const REQUEST: &[u8; 7] = b"reload\n";
const CONTROL_TIMEOUT: Duration = Duration::from_secs(60);

/// The control socket's response.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ReloadResponse {
    Reloaded { changes: String, state: String, warnings: Vec<String> },
    Refused { reason: String },
}

/// Removes the socket when dropped.
pub struct ControlSocket(PathBuf);

impl ControlSocket {
    pub fn start(path: &Path, runtime: Runtime) -> io::Result<Self> {
        let listener = bind(path)?;
        tokio::spawn(async move {
            loop {
                if let Ok((stream, _)) = listener.accept().await {
                    tokio::spawn(timeout(CONTROL_TIMEOUT, handle_request(stream, runtime.clone())));
                } else {
                    sleep(PAUSE_AFTER_ACCEPT_ERROR).await;
                }
            }
        });
        Ok(Self(path.to_owned()))
    }
}

impl Drop for ControlSocket {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

/// Asks the gate behind `path` to reload, and waits until it has.
pub fn request_reload(path: &Path) -> io::Result<ReloadResponse> {
    let mut stream = BlockingStream::connect(path)?;
    stream.set_read_timeout(Some(CONTROL_TIMEOUT))?;
    stream.write_all(REQUEST)?;
    let mut response = Vec::new();
    stream.read_to_end(&mut response)?;
    serde_json::from_slice(&response).map_err(|_| io::Error::other("it closed without an answer"))
}

fn bind(path: &Path) -> io::Result<UnixListener> {
    // A killed gate leaves its socket behind. A live gate's, or any other file, is not ours to remove.
    let is_socket = fs::symlink_metadata(path).is_ok_and(|metadata| metadata.file_type().is_socket());
    let is_refused = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
    if is_socket && BlockingStream::connect(path).is_err_and(is_refused) {
        fs::remove_file(path)?;
    }
    let listener = UnixListener::bind(path)?;
    fs::set_permissions(path, Permissions::from_mode(0o600))?;
    Ok(listener)
}

async fn handle_request(mut stream: UnixStream, runtime: Runtime) -> io::Result<()> {
    let mut request = [0; REQUEST.len()];
    stream.read_exact(&mut request).await?;
    // The file mode is set only after the socket exists, and can be changed, so the peer's uid is checked as well.
    let caller = stream.peer_cred()?.uid();
    let response = if caller != 0 && caller != rustix::process::geteuid().as_raw() {
        ReloadResponse::Refused { reason: "only root and the gate's own user may reload it".to_owned() }
    } else if request != *REQUEST {
        ReloadResponse::Refused { reason: "unknown command".to_owned() }
    } else {
        tokio::task::spawn_blocking(move || reload(&runtime, caller)).await?
    };
    stream.write_all(&serde_json::to_vec(&response)?).await
}

fn reload(runtime: &Runtime, caller: u32) -> ReloadResponse {
    match runtime.reload_for(Trigger::Explicit(Actor::named(&format!("control socket, uid {caller}")))) {
        Ok(reloaded) => ReloadResponse::Reloaded {
            changes: reloaded.to_string(),
            state: runtime.snapshot().summary(),
            warnings: reloaded.warnings().to_vec(),
        },
        Err(error) => ReloadResponse::Refused { reason: error.to_string() },
    }
}
