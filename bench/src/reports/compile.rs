//! The compile time of a crate with an object of 50 methods, with and without the attribute.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::json;

use crate::Outcome;
use crate::measure::{contender, medians, seconds};

fn source(is_shared: bool) -> String {
    let attribute = |text| if is_shared { text } else { "" };
    let method = |index| {
        format!(
            "{} pub fn set_{index}(&mut self, key: &str, value: u64) {{ self.0.insert(key.into(), value + {index}); }}\n\
             {} pub fn get_{index}(&self, key: &str) -> Option<&u64> {{ self.0.get(key) }}\n",
            attribute("#[update]"),
            attribute("#[query]")
        )
    };
    let state = "#[derive(Clone, Default, serde::Serialize, serde::Deserialize)] pub struct Wide(std::collections::BTreeMap<String, u64>);";
    format!(
        "{state}\n{} impl Wide {{\n{}}}\n",
        attribute("#[cods::object]"),
        (0..25).map(method).collect::<String>()
    )
}

pub fn run() -> Outcome {
    let bench = Path::new(env!("CARGO_MANIFEST_DIR"));
    let project = bench.join("target/compile-time");
    fs::create_dir_all(project.join("src"))?;
    let dependencies = format!(
        "cods = {{ path = {:?} }}\nserde = {{ version = \"1\", features = [\"derive\"] }}",
        bench.join("..")
    );
    fs::write(
        project.join("Cargo.toml"),
        format!(
            "[package]\nname = \"wide\"\nedition = \"2024\"\n[dependencies]\n{dependencies}\n[workspace]\n"
        ),
    )?;
    fs::copy(bench.join("Cargo.lock"), project.join("Cargo.lock"))?;
    let build = |is_shared| {
        fs::write(project.join("src/lib.rs"), source(is_shared)).unwrap();
        let mut cargo = Command::new(env!("CARGO"));
        cargo
            .args(["build", "--quiet", "--target-dir", "target"])
            .env("CARGO_INCREMENTAL", "0")
            .current_dir(&project);
        seconds(|| assert!(cargo.status().unwrap().success()))
    };
    build(true);
    Ok(
        json!({"seconds for a debug build": medians(3, vec![contender("plain", || build(false)), contender("with the attribute", || build(true))]).json()}),
    )
}
