//! Every form of a file gives the same events, and anything else an error with its line.

use std::io::Write;

use cods_check::{Event, History, Model, Value, read_events};
use flate2::write::GzEncoder;

const JSON: &str = r#"{"process":0,"type":"invoke","f":"cas","value":[null,"é\f"]}
{"process":1,"type":"ok","f":"read","value":"é\f"}
{"process":0,"type":"info","f":"cas","value":null}
"#;

const EDN: &str = r#"{:process 0, :type :invoke, :f :cas, :value [nil "é\f"]}
{:process 1, :type :ok, :f :read, :value "\u00e9\f"}
{:process 0, :type :info, :f :cas, :error [:timeout "} \" ;"]}
"#;

const LOG: &str = "INFO  jepsen.util - 0\t:invoke\t:cas\t[nil \"é\\f\"]
INFO  jepsen.util - :nemesis\t:info\t:start\tnil
INFO  jepsen.util - 1\t:ok\t:read\t\"é\\f\"
INFO  jepsen.util - 0\t:info\t:cas\tnil\t:timed-out
";

fn events(bytes: &[u8]) -> Vec<Event> {
    let text = String::from_utf8_lossy(bytes);
    let mut events = read_events(bytes).unwrap_or_else(|error| panic!("{error} in\n{text}"));
    events.iter_mut().for_each(|event| event.line = 0);
    events
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn encodings_line_endings_and_other_log_lines_change_nothing() {
    let clean = events(JSON.as_bytes());
    assert_eq!((clean.len(), &clean[1].value), (3, &Value::from("é\u{c}")));
    for text in [JSON, EDN, LOG] {
        let marked = format!("\u{feff}{text}");
        let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
        let noise = "\n[main] INFO it's \"up\n{\"level\": \"warn\"}\n# a note\n(3 nodes)\n";
        let forms: [Vec<u8>; 12] = [
            text.into(),
            marked.clone().into(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(text, u16::to_le_bytes),
            gzip(&utf16(&marked, u16::to_le_bytes)),
            text.replace('\n', "\r\n").into(),
            text.replace('\n', "\r").into(),
            text.replace('\n', "\n\n  \n").into(),
            text.replace('\t', "   ").into(),
            text.replace('\n', noise).into(),
            [b"caf\xe9 is up\n", text.as_bytes()].concat(),
        ];
        forms.iter().for_each(|form| assert_eq!(events(form), clean));
    }
}

#[test]
fn lists_comments_and_tags_change_nothing() {
    let forms = [
        format!("[{}]", JSON.trim().replace('\n', ",")),
        format!("[\n{}\n]", JSON.trim().replace('\n', ",\n").replace(",\"", ",\n  \"")),
        format!("; a comment {{\n[ ; another\n{EDN}]"),
        format!("({})", EDN.replace('\n', " ; ]\n")),
        format!("#history [{}]", EDN.replace("{:process", "#jepsen.history.Op{:process")),
        EDN.replace(":type", ":time #inst \"2020-01-01\" #_ :gone ; why }\n :type"),
        format!("#_{{:process 9 :type :ok :f :read}} {EDN}{{:process :nemesis :type :info :f :stop}}"),
        format!(
            "{LOG}INFO  jepsen.core - Analysis:\n{{:valid? false\n :op {{:process 1 :type :ok :f :read}}}}"
        ),
    ];
    forms.iter().for_each(|form| assert_eq!(events(form.as_bytes()), events(JSON.as_bytes())));
}

#[test]
fn a_bad_file_is_refused_with_its_line_and_cause() {
    let deep = format!("{{:process 0 :type :ok :f :write :value {}}}", "[".repeat(100_000));
    let tags = format!("{{:process 0 :type :ok :f :write :value {}1}}", "#a ".repeat(100_000));
    let cases = [
        ("register", "", 1, "no events"),
        ("register", "[]", 1, "no events"),
        ("register", "0 :ok :read 1\n{:process 0 :type :ok :f :read}", 2, "keep one form"),
        ("register", "\n0 :ok :pop 1", 2, "unknown f \"pop\""),
        ("register", "0 :invoke :read nil\n0 :invoke :read nil", 2, "two open calls"),
        ("register", "0 :invoke :read nil\n0 :ok :write 1", 2, "invoked \"read\" on line 1"),
        ("register", "0 :invoke :write 1\n0 :ok :write 2", 2, "invoked with 1"),
        ("register", "0 :ok :cas 1", 1, "takes [old, new]"),
        ("register", "jepsen.util - 0 :okay :read 1", 1, "the type must be"),
        ("window:2", "0 :ok :read [1]", 1, "a list of 2"),
        ("counter", "0 :ok :add 1.5", 1, "a whole number"),
        ("set", "0 :ok :read 1", 1, "a list of members"),
        ("kv", "0 :ok :get nil", 1, "a string"),
        ("register", "{:process 0 :f :read}", 1, "no type"),
        ("register", "{:type :ok :f :read}", 1, "no process"),
        ("register", "{:process 0 :type :ok :f :write :final? true}", 1, "only a pure query"),
        (
            "register",
            "{:process 0 :type :ok :f :read :final? true}\n{:process 0 :type :ok :f :read}",
            2,
            "for ever",
        ),
        ("register", "\n[{:process 0 :type :ok :f :read}", 2, "no closing `]`"),
        ("register", "\n{\"process\": 0, \"type\": \"ok", 2, "never closed"),
        ("register", "\n{\"process\": 0,\n \"type\" \"ok\"}", 3, "invalid JSON"),
        ("register", "\n{:process 0\n :type}", 3, "invalid EDN"),
        ("register", "\n\"process\": 0, \"type\": \"ok\"}", 2, "looks like an event"),
        ("register", r#"{"process":0,"type":"ok","f":"write","value":1e30}"#, 1, "too large"),
        ("register", &deep, 1, "64 levels"),
        ("register", &tags, 1, "64 levels"),
    ];
    for (model, text, line, cause) in cases {
        let error = History::read(model.parse::<Model>().unwrap(), text.as_bytes()).unwrap_err();
        assert!(error.line == Some(line) && error.cause.contains(cause), "{error}, not {cause}");
    }
}

#[test]
fn the_value_of_a_log_line_is_bounded_and_read_whatever_comes_before_it() {
    let value =
        |text: &str| read_events(format!("0 :ok :write {text}").as_bytes()).map(|e| e[0].value.clone());
    assert_eq!(value("#pair [1 2] (unclosed"), Ok(Value::from([1, 2])));
    assert_eq!(value("\\( :timed-out"), Ok(Value::from("\\(")));
    for start in ["#:a", "#a ", ", ", &"#a ".repeat(99)] {
        let error = value(&format!("{start}{}", "{:a ".repeat(100_000))).unwrap_err();
        assert!(error.cause.contains("64 levels"), "{start}: {error}");
    }
}

#[test]
fn damaged_bytes_are_refused() {
    let cause = |bytes: &[u8]| read_events(bytes).unwrap_err().to_string();
    assert!(cause(b"\n0 :ok :write \"caf\xe9\"").starts_with("line 2: not valid UTF-8"));
    assert!(cause(&gzip(JSON.as_bytes())[..30]).starts_with("cannot decompress"));
    assert!(cause(&vec![b'x'; (64 << 20) + 1]).starts_with("line 1: longer than 64 MiB"));
}

#[test]
fn a_mangled_file_gives_a_history_or_an_error_with_a_line() {
    let pieces =
        ["{", "}", "[", "]", "(", "\"", "\\", "#", "#_", ";", "\n", ":", "é", "\\u", "/0", "r", "-", "e9"];
    let mut refused = 0;
    for seed in 0..30_000 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut bytes = rng.choice([JSON, EDN, LOG]).unwrap().as_bytes().to_vec();
        for _ in 0..rng.usize(1..5) {
            let start = rng.usize(..bytes.len());
            let end = bytes.len().min(start + rng.usize(..4));
            bytes.splice(start..end, rng.choice(pieces).unwrap().bytes());
        }
        if let Err(error) = History::read(Model::Register, &bytes[..]) {
            assert!(error.line.is_some(), "seed {seed}: {error}");
            refused += 1;
        }
    }
    assert!((1000..30_000).contains(&refused));
}
