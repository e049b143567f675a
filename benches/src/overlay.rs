//! The requests that a look-up takes on each overlay, with real index nodes in one process.

use std::sync::Arc;

use anyhow::{Result, ensure};
use es2_index::overlay::{Entry, LocalTransport, NodeId, OverlayManager, Region, Shape, Topic};
use fastrand::Rng;

const LOOK_UPS: u32 = 1000;

pub fn hops() -> Result<()> {
    println!("Requests for a look-up of a random point from a random node: mean cold, most cold, most warm");
    let shapes = [
        ("ring", Shape::Ring),
        ("ordered", Shape::Ordered),
        ("torus of 2", Shape::Torus(2)),
        ("torus of 4", Shape::Torus(4)),
    ];
    for ((name, shape), dimensions) in shapes.into_iter().zip([1, 1, 2, 4]) {
        for nodes in [1, 4, 16, 64, 256, 1024] {
            let (transport, mut random) = (Arc::new(LocalTransport::default()), Rng::with_seed(nodes));
            let manager = OverlayManager::new(transport.clone(), NodeId(0));
            for node in (0..nodes).map(NodeId) {
                transport.start(node);
                manager.join(node);
            }
            let (mut sum, mut most_cold, mut most_warm) = (0, 0, 0);
            for partition in 0..LOOK_UPS {
                let region = Region((0..dimensions).map(|_| random.u64(..)).map(|at| (at, at)).collect());
                let entry = Entry { topic: Topic(1), region, partition };
                manager.router(shape, NodeId(0)).publish(&entry)?;
                let router = manager.router(shape, NodeId(random.u64(..nodes)));
                let [cold, warm] = [(); 2].map(|()| router.look_up(entry.topic, &entry.region));
                ensure!(cold.partitions == Some([partition].into()), "an answer is wrong");
                (sum, most_cold, most_warm) = (sum + cold.hops, most_cold.max(cold.hops), most_warm.max(warm.hops));
            }
            println!(
                "  {name:<12}{nodes:>5} nodes {:>8.1}{most_cold:>5}{most_warm:>5}",
                sum as f64 / f64::from(LOOK_UPS)
            );
        }
    }
    Ok(())
}
