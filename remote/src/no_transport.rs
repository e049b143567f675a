//! What stands in for gRPC in a build without it.

use es2_types::{Result, err};

use crate::address::Address;

#[derive(Clone)]
pub(crate) enum Transport {}

impl Transport {
    pub fn new(_: Address, _: std::time::Duration) -> Result<Self> {
        Err(err!(InvalidInput, "an es2:// URL needs the feature `client` of the crate es2"))
    }

    pub async fn send_several(&self, _: Vec<u8>, _: &mut (dyn FnMut(Vec<u8>) + Send)) -> fn(bool) -> es2_types::Error {
        match *self {}
    }

    pub async fn send(self, _: Vec<u8>, _: bool) -> Result<Vec<u8>> {
        match self {}
    }
}
