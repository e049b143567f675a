//! Import, get, put, a transaction and a scan. Run it with `cargo run --example shop`.

use es2::{Db, Decimal, Import, Row, col};

const ORDERS: &str = "\
id,customer,status,total
1,Ada,open,19.99
2,Bo,open,5.00
3,Ada,paid,120.50
";

#[derive(serde::Deserialize)]
struct Sale {
    customer: String,
    total: Decimal,
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let db = Db::open(folder.path()).await?;
    db.import(Import::reader("the example", ORDERS.as_bytes()).table("orders").key(["id"])).await?;

    db.put("orders", Row::new().with("id", 4).with("customer", "Cy").with("status", "open").with("total", 7.25))
        .await?;
    db.delete("orders", 2).await?;
    println!("order 4: {:?}", db.get("orders", 4, ["status", "total"]).await?);

    // The scan is opened first, so it does not see the transaction.
    let mut open = db.scan("orders").columns(["customer", "total"]).filter(col("status").eq("open")).open().await?;
    let paid = db
        .transact(|mut txn| async move { txn.update("orders", col("status").eq("open"), [("status", "paid")]).await });
    println!("paid {} orders", paid.await?);
    while let Some(sales) = open.next_structs::<Sale>().await? {
        sales.iter().for_each(|sale| println!("was open: {} for {}", sale.total, sale.customer));
    }
    open.close().await?;
    Ok(db.close().await?)
}
