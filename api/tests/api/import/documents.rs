//! JSON, XML and HTML.

use es2::{FileFormat, Import};

use super::{gzip, many, named, read, refused};
use crate::Scratch;

#[test]
fn each_shape_of_json_reads_the_same() {
    let rows = [
        r#"{"id": 1, "zip": "123", "n": 12345678901234567.25, "at": "2024-05-31"}"#,
        r#"{"tags": [1, {"a": 2}], "id": 2, "n": null, "zip": ""}"#,
    ];
    let (lines, array) = (rows.join("\r\n"), format!("[{}]", rows.join(",\n")));
    let wide: Vec<_> = format!("\u{feff}{lines}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for import in [
        named("in.jsonl", &lines),
        named("stream", &lines),
        named("stream", gzip(array.as_bytes())),
        named("in.json", wide),
        named("in.json", lines.replace("{\"id", "{\n\"id")),
        named("in.jsonl", lines.replace(", \"id", ",\n\"id").replace(", \"zip", ",\n \"zip")),
        named("in.json", format!("{{\"rows\": {array}}}")),
        named("in.txt", format!("{{\"count\": 2, \"a\": {{\"rows\": {array}}}, \"z\": []}}"))
            .format(FileFormat::Json)
            .records("a.rows"),
    ] {
        let (types, lines, _) = read(import);
        assert_eq!(types, "id BIGINT, zip TEXT, n DECIMAL(38,2), at DATE, tags TEXT");
        assert_eq!(lines, ["1|123|12345678901234567.25|2024-05-31|NULL", "2||NULL|NULL|[1, {\"a\": 2}]"]);
    }
    let (_, lines, notices) = read(named("in.json", r#"{"rows": [{"a": 1}], "next": 2}"#));
    assert!(lines == [r#"[{"a": 1}]|2"#] && notices.contains("--records \"rows\""), "{notices}");
}

#[test]
fn pythons_bare_nan_is_a_number() {
    let (types, lines, _) = read(named("in.jsonl", r#"{"x": NaN, "s": "\" NaN"} {"x": -Infinity} {"x": 1}"#));
    assert_eq!((&*types, lines.join(" ")), ("x DOUBLE, s TEXT", "-Infinity|NULL 1.0|NULL NaN|\" NaN".into()));
}

#[test]
fn a_member_that_comes_late_is_a_column() {
    let text = many("", 60_000, |nth| format!("{{\"id\":{nth},\"n\":1}}")) + "{\"code\":\"x\",\"n\":0.5,\"id\":-1}";
    let (types, lines, _) = read(named("in.jsonl", text));
    assert_eq!(
        (&*types, &*lines[0], &*lines[1], lines.len()),
        ("id BIGINT, n DOUBLE, code TEXT", "-1|0.5|x", "0|1.0|NULL", 60_001)
    );
}

#[test]
fn unsound_documents_are_refused_where_they_go_wrong() {
    let wide = |each: fn(u32) -> String| (0..5000).map(each).collect::<String>();
    for (name, text, words) in [
        ("a.jsonl", "{\"a\":1}\n{\"a\":\n{\"a\":3}".into(), &["a.jsonl, line 2", "cut off"][..]),
        ("a.jsonl", "{\"a\":1}\n{\"a\":1,\"a\":2}".into(), &["line 2", "\"a\" twice"]),
        ("a.jsonl", r#"{"a":"\ud800"}"#.into(), &["line 1", "half a character"]),
        ("a.json", "[{\"a\":1},\n{\"a\":2}".into(), &["line 2", "cut off"]),
        ("a.json", "[{\"a\":1}] [".into(), &["more text"]),
        ("a.json", "[1, 2]".into(), &["not a JSON object"]),
        ("a.json", "[]".into(), &["no column"]),
        ("a.json", format!("{{\"a\":{}", "[".repeat(1 << 20)), &["64 levels"]),
        ("a.json", format!("{{{}\"z\":0}}", wide(|nth| format!("\"c{nth}\":1,"))), &["4096 columns"]),
        ("a.xml", "<r>\n<a><b>1</b></a>\n<a><b>2".into(), &["line 3", "cut off"]),
        ("a.xml", "<r>\n<a><b>1</c></a></r>".into(), &["line 2", "</c>"]),
        ("a.xml", "<!DOCTYPE r [<!ENTITY x SYSTEM \"in.csv\">]>\n<r><a>&x;</a></r>".into(), &["line 2", "&x;"]),
        ("a.xml", "<!DOCTYPE r [<!ENTITY x \"ha\">]><r><a b=\"&x;\"/></r>".into(), &["entity"]),
        ("a.xml", "<a>".repeat(1 << 16), &["64 levels"]),
        ("a.xml", format!("<r><a {}/></r>", wide(|nth| format!("c{nth}='' "))), &["4096 columns"]),
        ("a.html", "<p>nothing".into(), &["no table"]),
        ("a.html", "<table><tr><th>a\n<tr><td>1".into(), &["line 2", "cut off"]),
        ("a.html", "<table><tr><td>".repeat(1 << 16), &["64 levels"]),
        ("a.html", format!("<table><tr>{}", "<td colspan=1000>x".repeat(1 << 16)), &["4096 columns"]),
    ] {
        refused(named(name, text), words);
    }
}

#[test]
fn xml_has_a_row_for_each_repeated_child() {
    let text = b"<?xml version='1.0' encoding='ISO-8859-1'?>\n<shop xmlns='urn:x'><made>today</made>\
        <item id='1'><name>cr\xe8me &amp; &#x41;</name><size><w>2</w></size><note/></item>\
        <item id='2'>\n<size><w/></size>\n<name><![CDATA[ <b> ]]></name><note xsi:nil='true'/><tag>a</tag><tag>b</tag></item><item/></shop>";
    let (types, lines, notices) = read(named("stream", text));
    assert_eq!(types, "id BIGINT, name TEXT, size.w BIGINT, note TEXT, tag TEXT, tag_2 TEXT");
    assert_eq!(lines, ["1|crème & A|2||NULL|NULL", "2| <b> |NULL|NULL|a|b", "NULL|NULL|NULL|NULL|NULL|NULL"]);
    assert!(notices.contains("\"made\" left out") && notices.contains("\"tag\" is repeated"), "{notices}");
    assert_eq!(read(named("a.xml", text).records("tag")).1, ["a", "b"]);
}

#[test]
fn html_has_the_text_that_a_browser_shows() {
    let page = "<!doctype html><script>x = '<table><tr><td>no'</script>\
        <TABLE id=stock><thead><tr><th rowspan=2>Name<th colspan=2>Size<tr><th>w<th>h</thead>\
        <tr><td rowspan=2> Tom &amp;\n <b>Jerry</b><br>again<td>1,234.5<td>&nbsp;<tr><td>2<td>3<tfoot><tr><td>Total</table>\
        <table><tr><td>a<td>b<tr><td>1<td>x</table>";
    let (types, lines, notices) = read(named("a.html", page).records("stock"));
    assert_eq!(types, "Name TEXT, Size w DOUBLE, Size h BIGINT");
    assert_eq!(lines, ["Tom & Jerry\nagain|1234.5|NULL", "Tom & Jerry\nagain|2.0|3"]);
    assert!(notices.contains("footer"));
    refused(named("stream", page), &["2 tables", "--records", "\"stock\", 2"]);

    let scratch = Scratch::new();
    std::fs::write(scratch.folder.path().join("page.html"), page).unwrap();
    scratch.db.import(Import::path(scratch.folder.path())).unwrap();
    assert_eq!((scratch.lines("page_stock").len(), scratch.lines("page_2")), (2, vec!["1|x".into()]));
}

#[test]
fn markup_never_joins_two_values_or_takes_a_row_for_its_header() {
    let cells = [
        "10<sup>6</sup>",
        "<span style='display: none'><span>7</span>3</span>45",
        "<h3>1</h3><h4>2</h4>",
        "<i hidden>9</i><p hidden>7<p>8",
    ];
    assert_eq!(
        read(named("a.html", format!("<table><tr><th>a<tr><td>{}</table>", cells.join("<tr><td>")))).1,
        ["1\n2", "10^6", "45", "8"]
    );
    let (types, lines, _) =
        read(named("a.html", "<table><thead><tr><th>n<th>n</thead><tr><th>Mali<td><tr><th colspan=2>Asia</table>"));
    assert_eq!((&*types, lines.join(" ")), ("n TEXT, n_2 TEXT", "Asia|Asia Mali|NULL".into()));

    let (types, lines, _) = read(named(
        "a.xml",
        "<r><i id='1'><id>A</id><d>Take <b>two</b> pills</d></i><i><id>B</id><d i:nil='true'/></i></r>",
    ));
    assert_eq!(
        (&*types, lines.join(" ")),
        ("id BIGINT, id_element TEXT, d.b TEXT, d TEXT", "1|A|two|Take two pills NULL|B|NULL|NULL".into())
    );
}

#[test]
fn strings_in_json_are_read_as_the_options_say() {
    let import = named("a.jsonl", r#"{"rows": [{"d": "3/4/2025"}]} {"rows": [{"d": "4/4/2025"}]}"#).records("rows");
    let options = es2::CsvOptions::new().date_order(es2::DateOrder::DayFirst);
    assert_eq!(read(import.column_type("d", es2::Type::Date).csv(options)).1, ["2025-04-03", "2025-04-04"]);
}
