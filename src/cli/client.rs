//! `client` and `health`: calls to a running gate.

use std::time::Duration;

use http::Method;
use http_body_util::BodyExt;

use super::api_client::NO_TOKEN;
use super::args::{ClientArgs, ClientCommand};
use super::console::print_bytes;
use super::options::Server;
use super::{ApiClient, CliError, CliResult, block_on, print};
use crate::config::Sections;
use crate::response::{READYZ, WHOAMI};

const HEALTH_TIMEOUT: Duration = Duration::from_secs(5);
const NAGIOS_CRITICAL: u8 = 2;
const NAGIOS_UNKNOWN: u8 = 3;

pub fn run(sections: &Sections, options: &ClientArgs) -> CliResult {
    let api = ApiClient::from_args(sections, &options.api)?;
    block_on(async {
        match &options.command {
            ClientCommand::Whoami => whoami(&api).await,
            ClientCommand::Get { path } => get(&api, path).await,
        }
    })
}

pub fn health(sections: &Sections, server: &Server) -> CliResult {
    let verdict = ApiClient::find(sections, server)
        .map_err(|failure| CliError { code: NAGIOS_UNKNOWN, ..failure })
        .and_then(|api| {
            let critical = |message: String| CliError { code: NAGIOS_CRITICAL, message };
            let answer = block_on(async {
                let checks = async {
                    api.call(Method::GET, READYZ, None).await?;
                    api.call(Method::GET, WHOAMI, None).await
                };
                let late = |_| CliError::new(format!("{} did not answer within 5 s", api.endpoint.url));
                tokio::time::timeout(HEALTH_TIMEOUT, checks).await.map_err(late)?
            });
            let whoami = answer.map_err(|failure| critical(failure.message))?;
            let mode = whoami["mode"]
                .as_str()
                .ok_or_else(|| critical(format!("{} is not a tokengate", api.endpoint.url)))?;
            Ok(format!("{} is ready, in {mode} mode", api.endpoint.url))
        });
    match verdict {
        Ok(message) => print(format!("OK: {message}")),
        Err(CliError { code, message }) => {
            print(format!("{}: {message}", if code == NAGIOS_CRITICAL { "CRITICAL" } else { "UNKNOWN" }))?;
            Err(CliError { code, message: String::new() })
        }
    }
}

async fn whoami(api: &ApiClient) -> CliResult {
    let answer = api.call(Method::GET, WHOAMI, None).await?;
    print(&answer)?;
    match (answer["authenticated"].as_bool(), &api.bearer) {
        (Some(true), _) => Ok(()),
        (_, Some(_)) => Err(CliError::new("the gate does not accept this token")),
        (_, None) => Err(CliError::new(NO_TOKEN)),
    }
}

async fn get(api: &ApiClient, path: &str) -> CliResult {
    if !path.starts_with('/') {
        return Err(CliError::bad_input("the path must start with /; name the gate with --server"));
    }
    let mut body = api.send(Method::GET, path, None).await?;
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|error| CliError::new(format!("the reply was cut off: {error}")))?;
        print_bytes(&frame.into_data().unwrap_or_default())?;
    }
    Ok(())
}
