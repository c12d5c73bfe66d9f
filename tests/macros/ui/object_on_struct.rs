#[cods::object]
struct Account;

fn main() {
    _ = Account;
}
