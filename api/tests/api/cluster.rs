//! The Rust client on a cluster.

use es2::{ALL, Batch, ErrorKind, NodeState, Row, Schema, Type, col};

use super::{open_on, refusal};

#[test]
#[ignore = "needs etcd"]
fn a_client_keeps_its_transaction_and_finds_the_nodes_that_are_left() {
    let folder = tempfile::tempdir().unwrap();
    let (db, mut servers) = open_on(&folder.path().join("db"), Some(std::env::var("ES2_TEST_ETCD").unwrap()));
    let schema = Schema::new().column("id", Type::BigInt).column("n", Type::BigInt).key(["id"]);
    db.create_table("t", schema).unwrap();
    db.apply((0..64).fold(Batch::new(), |all, id| all.put("t", Row::new().with("id", id).with("n", 0)))).unwrap();
    let raise_all = || {
        std::thread::scope(|scope| {
            let raise = || (0..64).for_each(|id| assert_eq!(db.update("t", id, [("n", col("n") + 1)]), Ok(1)));
            (0..4).for_each(|_| _ = scope.spawn(raise));
        });
    };
    raise_all();
    refusal(db.insert("t", Row::new().with("id", 1)), &["already"]);
    assert_eq!(refusal(db.session().sql("SHOW es2.commit_id", &[]), &["chooses"]).kind(), ErrorKind::InvalidInput);

    // The node that it was given stops, as soon as this transaction has ended.
    let (mut txn, first) = (db.begin().unwrap(), servers.remove(0));
    txn.delete("t", 64).unwrap();
    let stopping = std::thread::spawn(move || first.stop());
    while db.begin().and_then(|mut other| other.get("t", 0, ALL)).is_err() {}
    txn.put("t", Row::new().with("id", 64).with("n", 8)).and_then(|()| txn.commit()).unwrap();
    stopping.join().unwrap().unwrap();
    while db.cluster_status().map_or(true, |status| status.nodes.iter().all(|node| node.state == NodeState::Up)) {}

    raise_all();
    assert_eq!(db.scan("t").filter(col("n").eq(8)).count(), Ok(65));
    servers.into_iter().for_each(|server| server.stop().unwrap());
}
