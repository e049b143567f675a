//! Changes of the settings that are stored with a database.

use std::time::Duration;

use es2_types::{Result, err};
use serde::{Deserialize, Serialize};

use crate::Store;

/// The settings that are to change.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[allow(missing_docs)]
pub struct Adjustment {
    pub retention: Option<Duration>,
    pub epoch_length: Option<Duration>,
    pub checkpoint_interval: Option<Duration>,
    pub publication_retention: Option<Duration>,
}

impl Adjustment {
    /// Whether it names none.
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Fails if one is out of its range.
    pub fn check(&self) -> Result<()> {
        if self.epoch_length.is_some_and(|it| !(Duration::from_millis(1)..=Duration::from_secs(60)).contains(&it)) {
            return Err(err!(InvalidInput, "an epoch lasts from a millisecond to a minute"));
        }
        if self.checkpoint_interval.is_some_and(|interval| interval < Duration::from_secs(1)) {
            return Err(err!(InvalidInput, "checkpoints come a second apart or more"));
        }
        Ok(())
    }

    /// Stores them.
    pub fn apply(&self, store: &Store) -> Result<()> {
        let millis = |span: Duration| u64::try_from(span.as_millis()).unwrap_or(u64::MAX);
        self.check()?;
        store.configure(|settings, now| {
            settings.retention_ms = self.retention.map_or(settings.retention_ms, millis);
            settings.checkpoint_interval_ms = self.checkpoint_interval.map_or(settings.checkpoint_interval_ms, millis);
            settings.publication_retention_ms =
                self.publication_retention.map(millis).or(settings.publication_retention_ms);
            if let Some(length) = self.epoch_length {
                settings.epochs.set_length(Duration::from_micros(length.as_micros() as u64), now);
            }
        })
    }
}
