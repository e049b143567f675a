//! S3, through object_store, which reads its settings from the `AWS_` variables.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;

use bytes::Bytes;
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Setting, S3ConditionalPut};
use object_store::path::Path;
use object_store::{ClientConfigKey, Error, ObjectStore, ObjectStoreExt, PutMode, RetryConfig};

use super::{Backend, passing, pieces, timely};
use crate::fs::ReadFile;

/// A larger file goes in parts of this size, one at a time.
const PART_BYTES: usize = 8 << 20;
/// Lets the client ask the machine's metadata service for credentials.
const INSTANCE_CREDENTIALS: &str = "ES2_S3_INSTANCE_CREDENTIALS";
/// A listing comes in pages, and gets the time of a transfer of this size.
const LISTING_BYTES: u64 = 1 << 20;

pub(crate) struct S3 {
    client: AmazonS3,
    root: String,
}

/// Sorts an error by whether it may pass. The client keeps the status of many to itself, except in their text.
fn failure(error: Error) -> io::Error {
    let text = error.to_string();
    let tag = |name: &str| text.split_once(&format!("<{name}>")).and_then(|(_, rest)| rest.split('<').next());
    let Some((_, reply)) = text.split_once("status code: ") else {
        let cause = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source()).last();
        let cause = cause.map_or(text.clone(), ToString::to_string);
        return match error {
            Error::AlreadyExists { .. } => ErrorKind::AlreadyExists.into(),
            Error::Generic { .. } if !text.contains("redirect") => passing(cause),
            _ => io::Error::other(cause),
        };
    };
    let status = reply.split(':').next().unwrap_or_default();
    let kind = match (&error, status.get(..3).unwrap_or_default(), tag("Code")) {
        (Error::AlreadyExists { .. }, ..) => ErrorKind::AlreadyExists,
        (.., Some("NoSuchBucket")) => ErrorKind::Other,
        (_, "408" | "429" | "500" | "502" | "503" | "504", _) | (.., Some("RequestTimeout")) => ErrorKind::NotConnected,
        (_, "401" | "403", _) => ErrorKind::PermissionDenied,
        (Error::NotFound { .. }, ..) => ErrorKind::NotFound,
        _ => ErrorKind::Other,
    };
    let cause = [Some(status), tag("Code"), tag("Message")].into_iter().flatten().collect::<Vec<_>>().join(": ");
    io::Error::new(kind, cause.chars().filter(|c| !c.is_control()).take(300).collect::<String>())
}

async fn step<T>(size_bytes: u64, call: impl Future<Output = object_store::Result<T>>) -> io::Result<T> {
    timely(size_bytes, async { call.await.map_err(failure) }).await
}

impl S3 {
    pub fn new(bucket: &str, root: &str) -> io::Result<Self> {
        let builder = AmazonS3Builder::from_env();
        let has = |settings: &[Setting]| settings.iter().all(|setting| builder.get_config_value(setting).is_some());
        let has_credentials = has(&[Setting::AccessKeyId])
            || has(&[Setting::WebIdentityTokenFile, Setting::RoleArn])
            || has(&[Setting::ContainerCredentialsRelativeUri])
            || has(&[Setting::ContainerCredentialsFullUri, Setting::ContainerAuthorizationTokenFile])
            || builder.get_config_value(&Setting::SkipSignature).is_some_and(|value| value == "true");
        if !has_credentials && std::env::var_os(INSTANCE_CREDENTIALS).is_none_or(|value| value != "1") {
            let advice = format!("set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or {INSTANCE_CREDENTIALS}=1");
            return Err(io::Error::other(format!("there are no credentials; {advice} to use this machine's role")));
        }
        let endpoint = builder.get_config_value(&Setting::S3Endpoint).or(builder.get_config_value(&Setting::Endpoint));
        let is_web = |url: url::Url| matches!(url.scheme(), "http" | "https");
        if endpoint.as_ref().is_some_and(|endpoint| !endpoint.parse().is_ok_and(is_web) || endpoint.contains(' ')) {
            return Err(io::Error::other("AWS_ENDPOINT_URL is not a URL such as https://host:port"));
        }
        let builder = builder
            .with_bucket_name(bucket)
            .with_allow_http(endpoint.is_some_and(|endpoint| endpoint.starts_with("http://")))
            .with_conditional_put(S3ConditionalPut::ETagMatch)
            // Attempts and their time limits are the caller's.
            .with_config(Setting::Client(ClientConfigKey::Timeout), "1h")
            .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() });
        let store = Self { client: builder.build().map_err(io::Error::other)?, root: root.into() };
        store.locate("").map(|_| store)
    }

    fn locate(&self, path: &str) -> io::Result<Path> {
        Path::parse(format!("{}/{path}", self.root)).map_err(io::Error::other)
    }
}

impl Backend for S3 {
    type Object = Path;

    async fn open(&self, path: &str) -> io::Result<(Path, u64)> {
        let path = self.locate(path)?;
        let size_bytes = step(0, self.client.head(&path)).await?.size;
        Ok((path, size_bytes))
    }

    async fn read(&self, path: &Path, range: Range<u64>) -> io::Result<Bytes> {
        self.client.get_range(path, range).await.map_err(failure)
    }

    async fn upload(&self, path: &str, spool: &File, _: u32) -> io::Result<()> {
        let (path, size_bytes) = (self.locate(path)?, spool.size_bytes()?);
        if size_bytes <= PART_BYTES as u64 {
            return step(size_bytes, self.client.put(&path, spool.read_at(0, size_bytes as usize)?.into()))
                .await
                .map(drop);
        }
        let mut upload = step(0, self.client.put_multipart(&path)).await?;
        let sent = async {
            for part in pieces(spool, PART_BYTES) {
                step(PART_BYTES as u64, upload.put_part(part?.into())).await?;
            }
            step(PART_BYTES as u64, upload.complete()).await.map(drop)
        };
        let outcome = sent.await;
        if outcome.is_err() {
            let _ = step(0, upload.abort()).await;
        }
        outcome
    }

    async fn put_if_absent(&self, path: &str, bytes: Bytes, _: u32) -> io::Result<()> {
        let (path, size_bytes) = (self.locate(path)?, bytes.len() as u64);
        step(size_bytes, self.client.put_opts(&path, bytes.into(), PutMode::Create.into())).await.map(drop)
    }

    async fn remove(&self, path: &str) -> io::Result<()> {
        step(0, self.client.delete(&self.locate(path)?)).await
    }

    async fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let listing = step(LISTING_BYTES, self.client.list_with_delimiter(Some(&self.locate(folder)?))).await?;
        let paths = listing.objects.iter().map(|object| &object.location).chain(&listing.common_prefixes);
        Ok(paths.filter_map(|path| path.filename().map(String::from)).collect())
    }
}
