#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
struct Account(i64);

#[cods::object(migrate = convert)]
impl Account {

}

fn main() {}
