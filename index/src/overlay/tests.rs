use std::sync::Arc;

use es2_types::Result;
use fastrand::Rng;
use parking_lot::Mutex;

use super::*;

const SHAPES: [Shape; 4] = [Shape::Ring, Shape::Ordered, Shape::Torus(2), Shape::Torus(5)];
const TOPIC: Topic = Topic(1);

type Hook = Box<dyn FnMut() + Send>;

/// Runs a hook before each message that is not the hook's own.
#[derive(Default)]
struct Interleaved(LocalTransport, Mutex<Option<Hook>>);

impl Transport for Interleaved {
    fn call(&self, node: NodeId, shape: Shape, request: Request) -> Result<Reply> {
        if let Some(mut hook) = self.1.try_lock() {
            hook.iter_mut().for_each(|hook| hook());
        }
        self.0.call(node, shape, request)
    }
}

fn cluster(nodes: u64) -> (Arc<Interleaved>, OverlayManager) {
    let transport = Arc::new(Interleaved::default());
    let manager = OverlayManager::new(transport.clone(), NodeId(0));
    for node in (0..nodes).map(NodeId) {
        transport.0.start(node);
        manager.join(node);
    }
    (transport, manager)
}

/// A region with sides of up to `width`, whose corner is below `end`.
fn region(shape: Shape, random: &mut Rng, end: u64, width: u64) -> Region {
    let side = |_| {
        let least = random.u64(..end);
        (least, least.saturating_add(random.u64(..=width)))
    };
    Region((0..shape.dimensions()).map(side).collect())
}

#[test]
fn a_look_up_takes_few_hops_cold_and_one_warm() {
    for (shape, nodes) in SHAPES.into_iter().flat_map(|shape| [1, 2, 32, 1024].map(|nodes| (shape, nodes))) {
        let ((_, manager), mut random, mut cold) = (cluster(nodes), Rng::with_seed(nodes), Vec::new());
        for partition in 0..100 {
            let entry = Entry { topic: TOPIC, region: region(shape, &mut random, u64::MAX, 0), partition };
            manager.router(shape, NodeId(0)).publish(&entry).unwrap();
            let router = manager.router(shape, NodeId(random.u64(..nodes)));
            let [first, second] = [(); 2].map(|()| router.look_up(TOPIC, &entry.region));
            assert_eq!((first.partitions, second.hops), (Some([partition].into()), 1));
            assert_eq!(router.look_up(Topic(2), &entry.region).partitions, Some([].into()));
            cold.push(first.hops as f64);
        }
        let most = match shape {
            Shape::Torus(dimensions) => dimensions as f64 * (nodes as f64).powf(1.0 / dimensions as f64),
            _ => (nodes as f64).log2(),
        };
        assert!(cold.iter().all(|&hops| hops <= most + 1.0), "{shape:?} with {nodes} nodes: {cold:?}");
    }
}

/// What was published, beside the overlay.
struct Witness {
    shape: Shape,
    router: Router,
    random: Rng,
    entries: Vec<Entry>,
    exact_answers: usize,
}

impl Witness {
    /// Publishes something and looks something up, and tells whether both went as in an overlay at rest.
    fn step(&mut self) -> bool {
        let [published, asked] = [60, 200].map(|width| region(self.shape, &mut self.random, 1000, width));
        let entry = Entry { topic: TOPIC, region: published, partition: self.entries.len() as u32 };
        let is_published =
            self.entries.len() >= 300 || self.router.publish(&entry).map(|()| self.entries.push(entry)).is_ok();
        let expected = self.entries.iter().filter(|entry| entry.region.meets(&asked)).map(|entry| entry.partition);
        let Some(found) = self.router.look_up(TOPIC, &asked).partitions else { return false };
        assert!(found.is_superset(&expected.collect()), "{:?}", self.shape);
        self.exact_answers += 1;
        is_published
    }
}

#[test]
fn answers_stay_whole_between_any_two_messages_of_joins_leaves_deaths_and_moves() {
    for shape in [Shape::Ring, Shape::Ordered, Shape::Torus(2)] {
        let ((transport, manager), mut random) = (cluster(1), Rng::with_seed(1));
        let router = manager.router(shape, NodeId(0));
        let witness = Witness { shape, router, random: random.fork(), entries: Vec::new(), exact_answers: 0 };
        let (witness, mut others) = (Arc::new(Mutex::new(witness)), Vec::new());
        for round in 1..80 {
            let for_hook = witness.clone();
            *transport.1.lock() = Some(Box::new(move || _ = for_hook.lock().step()));
            let mut has_died = false;
            match (random.u8(..10), random.choice(0..others.len())) {
                (kind @ 0..3, Some(index)) => {
                    let node = others.swap_remove(index);
                    has_died = kind == 0;
                    has_died.then(|| transport.0.stop(node));
                    manager.leave(node);
                    transport.0.stop(node);
                }
                (3, _) => drop(manager.rebalance()),
                _ => {
                    transport.0.start(*others.push_mut(NodeId(round)));
                    manager.join(NodeId(round));
                }
            }
            *transport.1.lock() = None;
            let mut witness = witness.lock();
            if has_died {
                (0..20).for_each(|_| _ = witness.step());
                witness.entries.iter().try_for_each(|entry| witness.router.publish(entry)).unwrap();
                manager.complete().unwrap();
            }
            assert!(witness.step(), "{shape:?} is not at rest after round {round}");
        }
        assert!(witness.lock().exact_answers > 300);
    }
}

#[test]
fn a_skewed_load_is_spread() {
    for shape in [Shape::Ordered, Shape::Torus(2)] {
        let ((_, manager), mut random) = (cluster(32), Rng::with_seed(1));
        let router = manager.router(shape, NodeId(5));
        let entry = |partition| Entry { topic: TOPIC, region: region(shape, &mut random, 1 << 20, 0), partition };
        let entries: Vec<_> = (0..3200).map(entry).collect();
        entries.iter().try_for_each(|entry| router.publish(entry)).unwrap();
        assert_eq!(manager.loads(shape).into_iter().max(), Some(3200));
        assert!(manager.rebalance() > 0);
        assert!(manager.loads(shape).into_iter().all(|load| load <= 400), "{:?}", manager.loads(shape));
        assert_eq!(router.look_up(TOPIC, &Region::whole(shape.dimensions())).partitions, Some((0..3200).collect()));
        manager.forget(shape, TOPIC).unwrap();
        assert_eq!(manager.loads(shape), [0; 32]);
    }
}
