//! Compiles the .proto, with no `protoc`.

use std::path::PathBuf;

use prost::Message;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let descriptors = protox::compile(["es2.proto"], ["proto"])?;
    std::fs::write(PathBuf::from(std::env::var("OUT_DIR")?).join("descriptors"), descriptors.encode_to_vec())?;
    Ok(tonic_prost_build::configure().build_client(false).compile_fds(descriptors)?)
}
