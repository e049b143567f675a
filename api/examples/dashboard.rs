//! The dashboard from Plamen Nikolov's thesis *Aggregate Queries in NoSQL Cloud Data Stores*: shops pay for each view
//! and click of their products, and see their totals at once. Run it with `cargo run --example dashboard`.

use std::time::Duration;

use es2::{ALL, Batch, Db, Decimal, Result, Row, Schema, Type, View};

const SHOPS: [&str; 3] = ["Paper Lantern", "North Sound", "Attic Games"];
const CATEGORIES: [&str; 4] = ["books", "music", "games", "videos"];
const PRODUCTS: i64 = 60;
const VISITORS: i64 = 4;
const EVENTS_EACH: i64 = 250;

const COSTS: &str = "
    SELECT s.name AS shop, c.name AS category, sum(e.cost) AS cost,
           count(*) FILTER (WHERE e.kind = 'click') AS clicks, count(*) FILTER (WHERE e.kind = 'view') AS views
    FROM events e JOIN products p ON p.id = e.product_id
                  JOIN shops s ON s.id = p.shop_id
                  JOIN categories c ON c.id = p.category_id
    GROUP BY s.name, c.name";

const POPULAR: &str = "
    SELECT product_id, count(*) AS clicks, max(cost) AS dearest
    FROM events WHERE kind = 'click' GROUP BY product_id HAVING count(*) >= 8";

async fn stock(db: &Db) -> Result<()> {
    let with_id = || Schema::new().column("id", Type::BigInt).key(["id"]);
    for (table, names) in [("shops", &SHOPS[..]), ("categories", &CATEGORIES)] {
        db.create_table(table, with_id().column("name", Type::Text)).await?;
        let rows = names.iter().zip(0..).map(|(&name, id)| Row::new().with("id", id).with("name", name));
        db.apply(rows.fold(Batch::new(), |batch, row| batch.put(table, row))).await?;
    }
    db.create_table("products", with_id().column("shop_id", Type::BigInt).column("category_id", Type::BigInt)).await?;
    let products =
        (0..PRODUCTS).map(|id| Row::new().with("id", id).with("shop_id", id % 3).with("category_id", id % 4));
    db.apply(products.fold(Batch::new(), |batch, row| batch.put("products", row))).await?;
    let events = with_id().auto_increment().column("at", Type::TimestampTz).default_now("at");
    let events = events.column("product_id", Type::BigInt).column("kind", Type::Text);
    db.create_table("events", events.column("cost", Type::Decimal { precision: 9, scale: 2 })).await.map(drop)
}

/// Visitors write to the same groups, and none of them ever has to retry.
async fn browse(db: Db, visitor: i64) -> Result<()> {
    for step in 0..EVENTS_EACH {
        let (kind, cents) = if step % 5 == 0 { ("click", 20 + step % 30) } else { ("view", 1) };
        let event = Row::new().with("product_id", (visitor * 7 + step * step) % PRODUCTS).with("kind", kind);
        db.insert("events", event.with("cost", Decimal::new(cents.into(), 2)?)).await?;
    }
    Ok(())
}

async fn show(db: &Db, view: &str) -> Result<()> {
    let mut lines: Vec<_> = db.get(view, es2::lit(true), ALL).await?.iter().map(|row| format!("  {row:?}")).collect();
    lines.sort();
    println!("{view}:\n{}", lines.join("\n"));
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let db = Db::open(folder.path()).await?;
    stock(&db).await?;
    let costs = db.create_view("costs", View::new(COSTS)).await?;
    db.create_view("popular", View::new(POPULAR).refresh_every(Duration::from_millis(500))).await?;

    let visitors: Vec<_> = (0..VISITORS).map(|visitor| tokio::spawn(browse(db.clone(), visitor))).collect();
    for visitor in visitors {
        visitor.await??;
    }
    show(&db, "costs").await?;

    // What one shop owes for one category is a get, however many events there are.
    let books = (SHOPS[0], "books");
    println!("{books:?}: {:?}", costs.get(books, ["cost"]).await?);
    db.update("products", 0, [("category_id", 3)]).await?;
    println!("after product 0 moved to videos: {:?}", costs.get(books, ["cost"]).await?);

    db.refresh_view("popular").await?;
    show(&db, "popular").await?;
    db.check().await?.into_iter().try_for_each(Err)?;
    Ok(db.close().await?)
}
