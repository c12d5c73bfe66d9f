// What users type is only ever set as `textContent` or `value`, so it is never read as markup.

const team = new URLSearchParams(location.search).get("team") || "demo";
const api = `/api/teams/${encodeURIComponent(team)}`;
const byId = (id) => document.getElementById(id);
const MAX_NEWS = 12;

async function send(method, path, body) {
  const options = { method, headers: { "content-type": "application/json" }, body: JSON.stringify(body) };
  const response = await fetch(path, options).catch(() => null);
  byId("notice").textContent = response?.ok ? "" : response ? await response.text() : "this node does not answer";
  return response?.ok;
}

function onSubmit(form, action) {
  form.onsubmit = async (event) => {
    event.preventDefault();
    if (await action(form.elements.text.value)) form.reset();
  };
}

// Elements are kept by key and moved only if they have to be, so that an update does not disturb typing.
function arrange(parent, entries, make, update) {
  const keys = new Set(entries.map(([key]) => key));
  [...parent.children].filter((child) => !keys.has(child.dataset.key)).forEach((child) => child.remove());
  const known = new Map([...parent.children].map((child) => [child.dataset.key, child]));
  entries.forEach(([key, value], index) => {
    const element = known.get(key) ?? make(key);
    element.dataset.key = key;
    if (parent.children[index] !== element) parent.insertBefore(element, parent.children[index] ?? null);
    update(element, value, index, entries.length);
  });
}

const copy = (template) => byId(template).content.firstElementChild.cloneNode(true);
const boardPath = (name) => `${api}/boards/${encodeURIComponent(name)}`;

function makeBoard(name) {
  const board = copy("board");
  board.querySelector("h2").textContent = name;
  board.querySelector(".delete").onclick = () => send("DELETE", boardPath(name));
  onSubmit(board.querySelector("form"), (text) => send("POST", boardPath(name), { action: "add", text }));
  return board;
}

function showCards(board, cards) {
  const edit = (body) => send("POST", boardPath(board.dataset.key), body);
  arrange(board.querySelector("ol"), cards, () => copy("card"), (element, text, index, count) => {
    const [card, input] = [element.dataset.key, element.querySelector("input")];
    const [up, down, remove] = element.querySelectorAll("button");
    if (input.value === input.defaultValue || input !== document.activeElement) input.value = text;
    input.defaultValue = text;
    input.onchange = () => edit({ action: "rewrite", card, text: input.value });
    [up.disabled, down.disabled] = [index === 0, index === count - 1];
    up.onclick = () => edit({ action: "move", card, to: index - 1 });
    down.onclick = () => edit({ action: "move", card, to: index + 1 });
    remove.onclick = () => edit({ action: "remove", card });
  });
}

const live = new EventSource(`${api}/live`);
live.addEventListener("page", (event) => arrange(byId("boards"), JSON.parse(event.data), makeBoard, showCards));
live.addEventListener("news", (event) => {
  byId("news").prepend(Object.assign(document.createElement("li"), { textContent: JSON.parse(event.data) }));
  byId("news").children[MAX_NEWS]?.remove();
});

async function showNode() {
  const status = await fetch("/ready").then((response) => response.json()).catch(() => null);
  const leader = status?.leader ? `the leader is ${status.leader}` : "no leader: edits wait here";
  byId("node").textContent = status ? `node ${status.node}; ${leader}` : "this node is down";
  byId("node").classList.toggle("trouble", !status?.leader);
  setTimeout(showNode, 500);
}

byId("team").textContent = team;
onSubmit(byId("new-board"), (name) => send("PUT", boardPath(name)));
onSubmit(byId("sign-up"), async (name) => {
  const isNew = await send("POST", "/api/users", name);
  if (isNew) byId("notice").textContent = `${name} has signed up, and gets a mail`;
  return isNew;
});
showNode();
