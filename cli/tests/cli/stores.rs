//! Stores, backups and changes of tables.

use std::io::{Read, Write};
use std::net::TcpListener;

use crate::Shell;

/// A loopback address at which nothing listens. It is below the ports that the kernel hands to other tests.
fn dead_address() -> String {
    (26000..27000).map(|port| format!("127.0.0.1:{port}")).find(|it| TcpListener::bind(it).is_ok()).unwrap()
}

fn fresh_hdfs_url() -> String {
    format!("{}/tests/{:016x}", std::env::var("ES2_TEST_HDFS").unwrap(), fastrand::u64(..))
}

impl Shell {
    /// What a command says when it runs with only these variables, and whether it succeeded.
    fn with_only(&self, variables: &[(&str, &str)], line: &str) -> (bool, String) {
        let output = self.command(line).env_clear().envs(variables.iter().copied()).output().unwrap();
        (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
    }
}

#[test]
fn a_store_is_read_by_its_url_and_taken_over_only_by_force() {
    let shell = Shell::with_orders();
    let url = format!("file://{}/store", shell.0.path().display());
    shell.ok(&format!("init first --store {url}/"));
    shell.ok("import first orders.csv --key id");
    shell.ok(r#"put first orders {"id":9}"#);
    assert_eq!(shell.ok(&format!("scan {url} orders --count")), "4\n");
    assert!(shell.ok("describe first").contains(&format!("store: {url}\n")));
    shell.fails(&format!("delete {url} orders 9"), "", 1, "reading only");
    shell.fails("delete store orders 9", "", 1, "without its log");
    shell.fails(&format!("init db --store {url}2"), "", 1, "has a database whose files are in that folder");
    shell.fails(&format!("init first --store {url}2"), "", 1, "has a database whose files are in file://");

    shell.fails(&format!("init second --store {url}"), "", 1, "--force");
    let said = String::from_utf8(shell.run(&format!("init second --store {url} --force"), "").stderr).unwrap();
    assert!(said.contains("warning") && said.contains("since its last checkpoint") && said.contains("lost"), "{said}");
    assert_eq!(shell.ok("scan second orders --count"), "4\n");
    shell.fails("delete first orders 9", "", 1, "taken over");
}

#[test]
fn a_wrong_url_is_explained_and_leaves_no_folder() {
    let (shell, dead) = (Shell::with_orders(), dead_address());
    let keys =
        [("AWS_ACCESS_KEY_ID", "k"), ("AWS_SECRET_ACCESS_KEY", "s"), ("AWS_ENDPOINT_URL", &format!("http://{dead}"))];
    for (url, message) in [
        (format!("hdfs://{dead}/db"), "refused"),
        (format!("hdfs://{dead}"), "needs a folder"),
        ("hdfs://127.0.0.1:port/db".into(), "invalid port"),
        ("hdfs:/db".into(), "lacks the //"),
        ("s3://bucket/db".into(), "refused"),
        ("s3:///db".into(), "s3://bucket/folder"),
        ("s3://key:secret@bucket/db".into(), "no user, password"),
        ("file://relative/db".into(), "absolute path"),
        ("gs://bucket/db".into(), "not supported"),
        ("some/folder".into(), "such as file:///"),
    ] {
        let (is_done, said) = shell.with_only(&keys, &format!("init new --store {url}"));
        assert!(!is_done && said.contains(message) && !said.contains("secret"), "{url}: {said}");
        assert!(!shell.0.path().join("new").exists());
    }
    // Were the guard missing, the client would still ask only this machine.
    let metadata = [keys[2], ("AWS_METADATA_ENDPOINT", keys[2].1)];
    assert!(shell.with_only(&metadata, "scan s3://bucket/db t").1.contains("AWS_ACCESS_KEY_ID"));
}

#[test]
fn a_refusal_by_s3_is_told_at_once_with_its_reason() {
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let endpoint = format!("http://{}", server.local_addr().unwrap());
    // It answers one request, so a second attempt would end in another error.
    std::thread::spawn(move || {
        let (mut client, body) =
            (server.accept().unwrap().0, "<Error><Code>AccessDenied</Code><Message>No way</Message></Error>");
        assert!(client.read(&mut [0; 8192]).unwrap() > 0);
        write!(client, "HTTP/1.1 403 Forbidden\r\nContent-Length: {}\r\n\r\n{body}", body.len()).unwrap();
    });
    let keys = [("AWS_ACCESS_KEY_ID", "k"), ("AWS_SECRET_ACCESS_KEY", "s"), ("AWS_ENDPOINT_URL", &endpoint)];
    let (_, said) = Shell::with_orders().with_only(&keys, "init new --store s3://bucket/db");
    assert!(said.contains("s3://bucket/db: 403 Forbidden: AccessDenied: No way"), "{said}");
}

#[test]
#[ignore = "needs HDFS"]
fn hadoop_settings_reach_the_client() {
    let (shell, url) = (Shell::with_orders(), fresh_hdfs_url());
    let (live, path) = url["hdfs://".len()..].split_once('/').unwrap();
    let settings = [
        ("dfs.ha.namenodes.pair", "a,b"),
        ("dfs.namenode.rpc-address.pair.a", &dead_address()),
        ("dfs.namenode.rpc-address.pair.b", live),
        ("fs.defaultFS", "hdfs://pair"),
    ];
    let settings =
        settings.map(|(name, value)| format!("<property><name>{name}</name><value>{value}</value></property>"));
    std::fs::write(
        shell.0.path().join("hdfs-site.xml"),
        format!("<configuration>{}</configuration>", settings.concat()),
    )
    .unwrap();
    let variables = [("HADOOP_CONF_DIR", shell.0.path().to_str().unwrap())];
    for line in [&format!("init new --store hdfs://pair/{path}"), "import new orders.csv"] {
        assert!(matches!(shell.with_only(&variables, line), (true, _)), "{line}");
    }
    assert_eq!(shell.with_only(&variables, &format!("scan hdfs:///{path} orders --count")), (true, "3\n".into()));
    assert_eq!(shell.ok(&format!("scan {url} orders --count")), "3\n");

    let (is_done, said) = shell.with_only(&[("HADOOP_USER_NAME", "guest")], &format!("init other --store {url}/below"));
    assert!(!is_done && said.contains("Permission denied: user=guest"), "{said}");
}

#[test]
fn a_backup_is_incremental_readable_and_restored() {
    let shell = Shell::with_orders();
    shell.ok("backup db saved");
    shell.ok(r#"put db orders {"id":9}"#);
    assert!(String::from_utf8(shell.run("backup db saved", "").stderr).unwrap().contains("was there already"));
    shell.ok("restore saved again");
    for copy in ["saved", "again"] {
        assert_eq!(shell.ok(&format!("scan {copy} orders")), shell.ok("scan db orders"));
        assert_eq!(shell.ok(&format!("check {copy}")), "ok: 1 table, 4 rows\n");
    }
    shell.ok("delete again orders 9");
    shell.fails("delete saved orders 9", "", 1, "is a backup");
    shell.fails("restore saved db", "", 1, "holds a database");
    shell.fails("restore nothing new", "", 1, "there is no database");
}

#[test]
fn tables_are_laid_out_and_altered() {
    let shell = Shell::with_orders();
    let import = "import db orders.csv --table t --key id --partition-by range(id) --column-groups name,total;~day";
    shell.ok(import);
    shell.ok("import db orders.csv --table u --key id --collocate-with t");
    shell.ok("alter db t split -1");
    shell.ok(&format!("{import} --mode upsert"));
    shell.fails("import db orders.csv --table t --partition-by hash(id)", "", 1, "exists with other partitions");
    let described = shell.ok("describe db t");
    for line in ["column groups: name, total; day; and the others", "partitions: 2 by range(id), collocated with u"] {
        assert!(described.contains(line), "{described}");
    }
    for change in [
        "add-column n smallint --default -4 --not-null",
        "widen-column n decimal(7,~2)",
        "rename-column n m",
        "drop-column name",
        "partition --partition-by hash(id) --partitions 3",
        "column-groups m",
        "rename v",
    ] {
        shell.ok(&format!("alter db t {change}"));
    }
    assert_eq!(shell.ok("get db v 3"), "id,total,day,at,ratio,ok,m\n3,,,,1e300,,-4.00\n");
    shell.fails("alter db v add-column x varchar2", "", 2, "expected BOOLEAN");
    shell.ok("alter db v truncate");
    assert_eq!(shell.ok("scan db v --count"), "0\n");
    shell.ok("alter db v drop");
    shell.fails("scan db v", "", 1, "no table");
}

#[test]
fn nothing_is_put_among_the_files_of_a_database() {
    let shell = Shell::with_orders();
    let inside = format!("init new --store file://{}/new/cache", shell.0.path().display());
    for line in ["backup db db/cache", "restore db db/tables/x", &inside] {
        shell.fails(line, "", 1, "is among the files of");
    }
    shell.ok("backup db cache");
}
