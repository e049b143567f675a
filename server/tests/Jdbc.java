import java.io.StringReader;
import java.math.BigDecimal;
import java.nio.charset.StandardCharsets;
import java.sql.*;
import java.time.*;
import java.util.*;
import org.postgresql.PGConnection;

/** The PostgreSQL JDBC driver against a server. It takes a URL and a user, and the password on standard input. */
public class Jdbc {
    static void same(Object found, Object wanted) {
        if (!Objects.deepEquals(found, wanted)) throw new AssertionError(found + " is not " + wanted);
    }

    static List<String> lines(ResultSet rows, String... columns) throws SQLException {
        var lines = new ArrayList<String>();
        while (rows.next()) {
            var line = new StringJoiner("|");
            for (var column : columns) line.add(rows.getString(column));
            lines.add(line.toString());
        }
        return lines;
    }

    /** From the fifth run on, the driver prepares a statement on the server and asks for binary values. */
    static void values(Connection db) throws SQLException {
        Object[] row = {true, 7, 1L << 40, 0.5f, 0.1, new BigDecimal("-1234.50"), "é'\\", new byte[] {0, -1},
            LocalDate.of(1999, 12, 31), LocalDateTime.of(2024, 2, 29, 1, 2, 3, 4000),
            OffsetDateTime.of(2024, 1, 1, 0, 0, 0, 0, ZoneOffset.UTC)};
        var insert = db.prepareStatement("INSERT INTO t VALUES (DEFAULT" + ", ?".repeat(row.length) + ")", new String[] {"id"});
        var select = db.prepareStatement("SELECT * FROM t WHERE id = ?");
        for (long id = 1; id <= 8; id++) {
            for (int at = 0; at < row.length; at++) insert.setObject(at + 1, row[at]);
            same(insert.executeUpdate(), 1);
            same(lines(insert.getGeneratedKeys(), "id"), List.of("" + id));
            if (id % 2 == 0) select.setLong(1, id); else select.setShort(1, (short) id);
            var found = select.executeQuery();
            same(found.next(), true);
            for (int at = 0; at < row.length; at++) {
                same(at == 7 ? found.getBytes(at + 2) : found.getObject(at + 2, row[at].getClass()), row[at]);
            }
        }
        var update = db.prepareStatement("UPDATE t SET stamp = ?, day = ?, s = ? WHERE id = 1");
        update.setTimestamp(1, Timestamp.valueOf("2020-05-06 07:08:09.25"));
        update.setDate(2, java.sql.Date.valueOf("2020-05-06"));
        update.setNull(3, Types.VARCHAR);
        update.executeUpdate();
        same(lines(db.createStatement().executeQuery("SELECT * FROM t WHERE id = 1"), "stamp", "day", "s"),
            List.of("2020-05-06 07:08:09.25|2020-05-06|null"));
        var described = select.getMetaData();
        same(List.of(described.getColumnTypeName(7), described.getPrecision(7), described.getScale(7)), List.of("numeric", 10, 2));
    }

    static void metadata(Connection db) throws SQLException {
        var meta = db.getMetaData();
        same(lines(meta.getTables(null, "public", "%", new String[] {"TABLE"}), "TABLE_NAME"), List.of("pairs", "t"));
        same(lines(meta.getColumns(null, null, "pairs", "%"), "COLUMN_NAME", "TYPE_NAME", "IS_NULLABLE", "ORDINAL_POSITION"),
            List.of("a|int4|NO|1", "b|text|NO|2", "v|int8|YES|3"));
        same(lines(meta.getPrimaryKeys(null, null, "pairs"), "COLUMN_NAME", "KEY_SEQ"), List.of("b|1", "a|2"));
        same(lines(meta.getIndexInfo(null, null, "pairs", false, true), "INDEX_NAME", "COLUMN_NAME"),
            List.of("pairs_pkey|b", "pairs_pkey|a", "by_v|v"));
        same(lines(meta.getImportedKeys(null, null, "pairs"), "FK_NAME"), List.of());
        same(lines(meta.getSchemas(), "TABLE_SCHEM").contains("public"), true);
        same(meta.getDefaultTransactionIsolation(), Connection.TRANSACTION_SERIALIZABLE);
        same(meta.getSQLKeywords().contains("returning"), true);
        same(lines(meta.getCatalogs(), "TABLE_CAT"), List.of("es2"));
        same(lines(meta.getTypeInfo(), "TYPE_NAME").contains("int8"), true);
        same(List.of(db.getSchema(), db.getTransactionIsolation(), db.isValid(60)), List.of("public", Connection.TRANSACTION_SERIALIZABLE, true));
    }

    /** The driver runs a statement again when it is told that its columns have changed. */
    static void writesOnce(Connection db, Connection other) throws SQLException {
        var update = db.prepareStatement("UPDATE t SET i = i + 1 WHERE id = 2", Statement.RETURN_GENERATED_KEYS);
        for (int round = 0; round < 10; round++) {
            if (round == 8) other.createStatement().execute("ALTER TABLE t ADD COLUMN more int");
            update.executeUpdate();
        }
        same(lines(db.createStatement().executeQuery("SELECT i FROM t WHERE id = 2"), "i"), List.of("17"));
    }

    static void transactions(Connection db, Connection other) throws Exception {
        db.setAutoCommit(false);
        var insert = db.prepareStatement("INSERT INTO pairs VALUES (?, 'x', ?)");
        for (int a = 0; a < 1000; a++) {
            insert.setInt(1, a);
            insert.setInt(2, a);
            insert.addBatch();
        }
        same(Arrays.stream(insert.executeBatch()).sum(), 1000);
        same(db.unwrap(PGConnection.class).getCopyAPI().copyIn("COPY pairs FROM STDIN CSV", new StringReader("0,y,5\n")), 1L);
        db.commit();

        var statement = db.createStatement();
        statement.setFetchSize(64);
        var rows = statement.executeQuery("SELECT a FROM pairs");
        other.createStatement().executeUpdate("DELETE FROM pairs WHERE a >= 500");
        same(lines(rows, "a").size(), 1001);
        statement.executeUpdate("UPDATE pairs SET v = 0 WHERE a = 1 AND b = 'x'");
        try {
            db.commit();
            throw new AssertionError("it did not conflict");
        } catch (SQLException error) {
            same(error.getSQLState(), "40001");
        }
        statement.setQueryTimeout(1);
        try {
            statement.executeQuery("SELECT max(n % 7) FROM generate_series(1, 1000000000000) AS s(n)");
            throw new AssertionError("it was not cancelled");
        } catch (SQLException error) {
            same(error.getSQLState(), "57014");
        }
        db.rollback();
    }

    public static void main(String[] arguments) throws Exception {
        var password = new String(System.in.readAllBytes(), StandardCharsets.UTF_8);
        TimeZone.setDefault(TimeZone.getTimeZone("Asia/Kolkata"));
        try (var db = DriverManager.getConnection(arguments[0], arguments[1], password);
                var other = DriverManager.getConnection(arguments[0], arguments[1], password)) {
            db.createStatement().execute("""
                CREATE TABLE t (id bigserial PRIMARY KEY, flag boolean, i int, l bigint, r real, d double precision,
                    n numeric(10, 2), s varchar(20), bytes bytea, day date, stamp timestamp, moment timestamptz);
                CREATE TABLE pairs (a int, b text, v bigint, PRIMARY KEY (b, a));
                CREATE INDEX by_v ON pairs (v)""");
            values(db);
            metadata(db);
            writesOnce(db, other);
            transactions(db, other);
        }
        System.out.println("passed");
    }
}
