#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
struct Account(i64);

#[cods::object]
impl Account {
    #[query]
    fn digits(&self) -> std::str::Chars<'_> {
        "".chars()
    }
}

fn main() {}
