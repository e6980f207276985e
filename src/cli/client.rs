//! `client` and `health`: calls to a running gate.

use std::time::Duration;

use http::Method;
use http_body_util::BodyExt;

use super::args::{Client, ClientCommand};
use super::console::{Failure, Outcome, print, print_bytes};
use super::options::Server;
use super::remote::{NO_TOKEN, Remote, read};
use crate::config::parse_bearer;
use crate::reply::{READYZ, WHOAMI};

const HEALTH_TIMEOUT: Duration = Duration::from_secs(5);
const NAGIOS_CRITICAL: u8 = 2;
const NAGIOS_UNKNOWN: u8 = 3;

pub fn run(options: &Client) -> Outcome {
    let token = match &options.token_file {
        Some(path) => Some(read(path)?),
        None => options.token.clone().filter(|token| !token.trim().is_empty()),
    };
    let bearer = token.as_deref().map(parse_bearer).transpose().map_err(Failure::bad_input)?;
    let remote = Remote { bearer, ..Remote::find(&options.server)? };
    block_on(async {
        match &options.command {
            ClientCommand::Whoami => whoami(&remote).await,
            ClientCommand::Get { path } => get(&remote, path).await,
            ClientCommand::Keys(command) => crate::features::keys::command::run(&remote, command).await,
        }
    })
}

pub fn health(server: &Server) -> Outcome {
    let verdict = Remote::find(server)
        .map_err(|failure| Failure { code: NAGIOS_UNKNOWN, ..failure })
        .and_then(|remote| {
            let critical = |message: String| Failure { code: NAGIOS_CRITICAL, message };
            let answer = block_on(async {
                let checks = async {
                    remote.call(Method::GET, READYZ, None).await?;
                    remote.call(Method::GET, WHOAMI, None).await
                };
                let late = |_| Failure::new(format!("{} did not answer within 5 s", remote.endpoint.url));
                tokio::time::timeout(HEALTH_TIMEOUT, checks).await.map_err(late)?
            });
            let whoami = answer.map_err(|failure| critical(failure.message))?;
            let mode = whoami["mode"]
                .as_str()
                .ok_or_else(|| critical(format!("{} is not a tokengate", remote.endpoint.url)))?;
            Ok(format!("{} is ready, in {mode} mode", remote.endpoint.url))
        });
    match verdict {
        Ok(message) => print(format!("OK: {message}")),
        Err(Failure { code, message }) => {
            print(format!("{}: {message}", if code == NAGIOS_CRITICAL { "CRITICAL" } else { "UNKNOWN" }))?;
            Err(Failure { code, message: String::new() })
        }
    }
}

async fn whoami(remote: &Remote) -> Outcome {
    let answer = remote.call(Method::GET, WHOAMI, None).await?;
    print(&answer)?;
    match (answer["authenticated"].as_bool(), &remote.bearer) {
        (Some(true), _) => Ok(()),
        (_, Some(_)) => Err(Failure::new("the gate does not accept this token")),
        (_, None) => Err(Failure::new(NO_TOKEN)),
    }
}

async fn get(remote: &Remote, path: &str) -> Outcome {
    if !path.starts_with('/') {
        return Err(Failure::bad_input("the path must start with /; name the gate with --server"));
    }
    let mut body = remote.send(Method::GET, path, None).await?;
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|error| Failure::new(format!("the reply was cut off: {error}")))?;
        print_bytes(&frame.into_data().unwrap_or_default())?;
    }
    Ok(())
}

fn block_on<T>(work: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}
