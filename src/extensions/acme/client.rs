//! Runs one ACME order: registers the account, completes the TLS-ALPN-01 challenge and downloads the certificate.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http::Request;
use http_body_util::{BodyExt, Full};
use instant_acme::{
    Account, AuthorizationStatus, BodyWrapper, BytesResponse, ChallengeType, Error, HttpClient, Identifier,
    NewAccount, NewOrder, Order, OrderStatus, Problem, RetryPolicy,
};

use super::ari::{MAX_RESPONSE_SIZE, identifier, retry_after};
use super::resolver::self_signed;
use super::settings::AcmeConfig;
use crate::net::fetch;
use crate::runtime::Runtime;
use crate::state::{AcmeAccount, CertAndKey, Certificate, ChangeSet, Record, RecordId, StateResult};

const POLLING: RetryPolicy = RetryPolicy::new().backoff(1.3).timeout(Duration::from_secs(120));
/// The time that replicas get to load the challenge certificate from the state.
const PROPAGATION_DELAY: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct AcmeClient {
    pub runtime: Runtime,
    pub config: Arc<AcmeConfig>,
    /// The `Retry-After` of the CA's latest 429 or 503, in seconds.
    pub retry_after_secs: Arc<AtomicU64>,
}

/// Updates the state's record for the domain `name`, and creates the record if there is none.
pub fn update_certificate<T>(
    runtime: &Runtime,
    name: &str,
    change: impl FnOnce(&mut Certificate) -> T,
) -> StateResult<T> {
    runtime.change_state(|changes, latest| {
        let known = latest.state.certificates.get(name).map(|known| Certificate::clone(known));
        let mut record =
            known.clone().unwrap_or_else(|| Certificate { name: name.to_owned(), ..Certificate::default() });
        let result = change(&mut record);
        if Some(&record) != known.as_ref() {
            changes.put(Record::Certificate(record.into()));
        }
        Ok(result)
    })
}

impl AcmeClient {
    pub fn new(runtime: &Runtime, config: &Arc<AcmeConfig>) -> Self {
        Self { runtime: runtime.clone(), config: config.clone(), retry_after_secs: Arc::default() }
    }

    /// `old` is the certificate that the new one replaces, if the same CA issued it.
    pub async fn order(&self, name: &str, old: Option<&CertAndKey>) -> Result<CertAndKey, Error> {
        let names = [Identifier::Dns(name.to_owned())];
        let mut order = match self.new_order(&names, old).await {
            Err(Error::Api(Problem { r#type: Some(kind), .. })) if kind.ends_with(":accountDoesNotExist") => {
                let id = RecordId::AcmeAccount(self.config.directory_url.clone());
                write_state(&self.runtime, |changes| changes.remove(id))?;
                self.new_order(&names, None).await?
            }
            begun => begun?,
        };
        complete_challenge(&self.runtime, name, &mut order).await?;

        let key = rcgen::KeyPair::generate().map_err(other)?;
        let mut params = rcgen::CertificateParams::new([name.to_owned()]).map_err(other)?;
        params.distinguished_name = rcgen::DistinguishedName::new();
        order.finalize_csr(params.serialize_request(&key).map_err(other)?.der()).await?;
        Ok(CertAndKey { chain: order.poll_certificate(&POLLING).await?, key: key.serialize_pem() })
    }

    async fn new_order(&self, names: &[Identifier], old: Option<&CertAndKey>) -> Result<Order, Error> {
        let account = self.account().await?;
        // `replaces` exempts the order from rate limits, but a CA may not know the old certificate or the field.
        if let Some(old) = old.and_then(identifier)
            && let Ok(order) = account.new_order(&NewOrder::new(names).replaces(old)).await
        {
            return Ok(order);
        }
        account.new_order(&NewOrder::new(names)).await
    }

    async fn account(&self) -> Result<Account, Error> {
        let AcmeConfig { directory_url, email, .. } = &*self.config;
        let contact = email.as_ref().map(|email| format!("mailto:{email}"));
        let (contact, builder) = (contact.as_deref(), Account::builder_with_http(Box::new(self.clone())));
        let (account, key) = match self.runtime.snapshot().state.acme_accounts.get(directory_url).cloned() {
            Some(known) => {
                let key = STANDARD.decode(&known.key).map_err(other)?;
                let account = builder.from_parts(known.url, key.into(), known.directory_url).await?;
                if known.email == *email {
                    return Ok(account);
                }
                account.update_contacts(contact.as_slice()).await?;
                (account, known.key)
            }
            None => {
                let contact = contact.as_slice();
                let new = NewAccount { contact, terms_of_service_agreed: true, only_return_existing: false };
                let (account, credentials) = builder.create(&new, directory_url.clone(), None).await?;
                (account, STANDARD.encode(credentials.private_key().secret_pkcs8_der()))
            }
        };
        let url = account.id().to_owned();
        let record = AcmeAccount { directory_url: directory_url.clone(), url, key, email: email.clone() };
        write_state(&self.runtime, |changes| changes.put(Record::AcmeAccount(record)))?;
        Ok(account)
    }
}

async fn complete_challenge(runtime: &Runtime, name: &str, order: &mut Order) -> Result<(), Error> {
    if let Some(mut authorization) = order.authorizations().next().await.transpose()?
        && authorization.status != AuthorizationStatus::Valid
    {
        let challenge = authorization.challenge(ChallengeType::TlsAlpn01);
        let mut challenge = challenge.ok_or(Error::Unsupported("the tls-alpn-01 challenge"))?;
        let proof =
            self_signed(name, Some(challenge.key_authorization().digest().as_ref())).map_err(other)?;
        update_certificate(runtime, name, |record| record.proof = Some(proof)).map_err(other)?;
        tokio::time::sleep(PROPAGATION_DELAY).await;
        challenge.set_ready().await?;
    }
    let outcome = order.poll_ready(&POLLING).await;
    if matches!(outcome, Ok(OrderStatus::Ready)) {
        return Ok(());
    }
    // The challenge has the reason for the failure, which the order may lack.
    if let Some(Ok(mut authorization)) = order.authorizations().next().await
        && let Some(problem) =
            authorization.refresh().await?.challenges.iter().find_map(|challenge| challenge.error.clone())
    {
        return Err(problem.into());
    }
    Err(outcome.err().unwrap_or(Error::Other("the authority did not validate the challenge".into())))
}

fn write_state(runtime: &Runtime, change: impl FnOnce(&mut ChangeSet)) -> Result<(), Error> {
    let result: StateResult<()> = runtime.change_state(|changes, _| {
        change(changes);
        Ok(())
    });
    result.map_err(other)
}

fn other(error: impl std::error::Error + Send + Sync + 'static) -> Error {
    Error::Other(Box::new(error))
}

impl HttpClient for AcmeClient {
    fn request(
        &self,
        request: Request<BodyWrapper<Bytes>>,
    ) -> Pin<Box<dyn Future<Output = Result<BytesResponse, Error>> + Send>> {
        let Self { config, retry_after_secs, .. } = self.clone();
        Box::pin(async move {
            let (head, body) = request.into_parts();
            let Ok(body) = body.collect().await;
            let request = Request::from_parts(head, body.to_bytes().into());
            let response =
                fetch(request, config.client_tls.as_ref(), MAX_RESPONSE_SIZE).await.map_err(other)?;
            if matches!(response.status().as_u16(), 429 | 503) {
                retry_after_secs.store(retry_after(response.headers()).unwrap_or(0), Relaxed);
            }
            Ok(response.map(Full::<Bytes>::from).into())
        })
    }
}
