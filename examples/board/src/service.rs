//! All that the service does with CODS.
//!
//! Boards are under `PrimaryCommit`, so they can be edited on a node that is cut off. Users and their mail are under
//! `Linearizable`, since a name must not be given twice.

use std::time::Duration;

use cods::objects::{ItemId, List, ListEdit, Lock, Map, Register};
use cods::{Changes, Events, OpId, Token, prelude::*};
use serde::{Deserialize, Serialize};

/// How long a request waits for what its session has seen elsewhere.
const SESSION_PATIENCE: Duration = Duration::from_millis(500);
const LEASE: Duration = Duration::from_secs(3);

/// Its name is that of its team, a slash, and its own.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Board {
    cards: List<String>,
}

#[cods::object]
impl Board {
    /// An object exists from its first update on.
    #[update]
    fn create(&mut self) {}
}

/// An edit must not bring back a board that has been deleted meanwhile.
#[cods::transaction]
fn edit_cards(tx: &mut Tx, context: &Context, board: &str, edit: ListEdit<String>) -> Result<(), ()> {
    tx.exists::<Board>(board).then(|| _ = tx.get_mut::<Board>(board).cards.edit(context, edit)).ok_or(())
}

/// The mail that is yet to be sent, by the operation that has caused it.
type Outbox = Map<OpId, String>;

#[cods::transaction]
fn sign_up(tx: &mut Tx, context: &Context, name: &str) -> Result<(), ()> {
    if tx.exists::<Register<OpId>>(name) {
        return Err(());
    }
    tx.get_mut::<Register<OpId>>(name).write(context.id());
    tx.get_mut::<Outbox>("mail").put(context.id(), format!("Welcome, {name}!"));
    Ok(())
}

#[derive(Deserialize)]
#[serde(tag = "action", rename_all = "lowercase")]
pub enum CardEdit {
    Add { text: String },
    Rewrite { card: ItemId, text: String },
    Move { card: ItemId, to: usize },
    Remove { card: ItemId },
}

/// Each board's name, and its cards.
pub type Page = Vec<(String, Vec<(ItemId, String)>)>;

#[derive(Clone)]
pub struct Service {
    pub node: Node,
    boards: Space<PrimaryCommit>,
    users: Space<Linearizable>,
}

impl Service {
    pub fn new(node: Node) -> Self {
        Self { boards: node.space(), users: node.space(), node }
    }

    /// Gives false if the name is taken.
    pub async fn sign_up(&self, name: &str) -> cods::Result<bool> {
        Ok(self.users.run(sign_up(name)).await?.is_ok())
    }

    pub fn create(&self, board: &str) -> cods::Result<()> {
        self.boards.connect::<Board>(board).create().now()
    }

    pub fn delete(&self, board: &str) -> cods::Result<()> {
        self.boards.delete::<Board>(board).now()
    }

    /// Gives false if the board is gone.
    pub fn edit(&self, board: &str, edit: CardEdit) -> cods::Result<bool> {
        let call = self.boards.prepare(|view| {
            let cards = &view.get::<Board>(board).cards;
            let at = |card| cards.position(card).unwrap_or(cards.len());
            let edit = match edit {
                CardEdit::Add { text } => cards.insertion(cards.len(), text),
                CardEdit::Rewrite { card, text } => cards.replacement(at(card), text),
                CardEdit::Move { card, to } => cards.relocation(at(card), to),
                CardEdit::Remove { card } => cards.removal(at(card)),
            };
            Ok(edit_cards(board, edit?))
        });
        Ok(call.now()?.is_ok())
    }

    /// The boards whose names start with this.
    pub fn page(&self, prefix: String) -> cods::Result<Page> {
        let page = self.boards.view(move |view| {
            let cards =
                |name| view.get::<Board>(name).cards.entries().map(|(id, text)| (id, text.clone())).collect();
            view.names::<Board>(&prefix).map(|name| (name[prefix.len()..].into(), cards(name))).collect()
        });
        page.now()
    }

    /// When pages may have changed, and what has been committed.
    pub fn follow(&self) -> (Changes, Events<Board>) {
        (self.boards.watch::<Board>(), self.boards.events())
    }

    /// Gives false if this node cannot show what the session has seen. It then serves what it has.
    pub async fn resume(&self, session: &Token) -> bool {
        self.boards.with_deadline(SESSION_PATIENCE).after(session).await.is_ok()
    }

    pub fn session(&self) -> Token {
        self.boards.token()
    }

    /// Sends mail for as long as this node has the lease. A crash between sending and striking off sends it again,
    /// so the receiver gets the operation's id to know it by.
    pub async fn send_mail(&self, send: impl Fn(OpId, &str) -> bool) -> cods::Result<()> {
        let (lock, outbox) = (self.users.connect::<Lock>("mailer"), self.users.connect::<Outbox>("mail"));
        if outbox.is_empty().await? {
            return Ok(());
        }
        let Some(lease) = lock.acquire(self.node.name(), LEASE).await? else { return Ok(()) };
        for (id, mail) in outbox.read().await? {
            if lock.renew(lease, LEASE).await? && send(id, &mail) {
                outbox.remove(&id).await?;
            }
        }
        lock.release(lease).await.map(drop)
    }
}
