// Drives the board in Chromium, with two tabs on two nodes, and kills the leader half way.
// Usage: node test.js BOARD_EXECUTABLE CHROMIUM [SCREENSHOT.png]

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { mkdtempSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { chromium } from "playwright-core";

const [executable, executablePath, screenshot] = process.argv.slice(2);
const data = mkdtempSync(join(tmpdir(), "board-"));
const port = 20000 + (process.pid % 1000) * 6;
const url = (node, path = "/") => `http://127.0.0.1:${port + node}${path}`;

const launcher = spawn(executable, ["--port", port, "--data", data], { stdio: ["ignore", "pipe", "ignore"] });
const processes = [];
createInterface(launcher.stdout).on("line", (line) => {
  const [, node, id] = line.match(/^n(\d).*process (\d+)/) ?? [];
  if (id) processes[node] = Number(id);
});

async function until(read, expected) {
  for (const end = Date.now() + 30000; ; await sleep(50)) {
    try {
      return assert.deepEqual(await read(), expected);
    } catch (error) {
      if (Date.now() > end) throw error;
    }
  }
}

const leaderAt = async (node) => (await (await fetch(url(node, "/ready"))).json()).leader;
const board = (tab, name) => tab.locator("section", { has: tab.getByRole("heading", { name, exact: true }) });
const cards = (tab, name) => board(tab, name).locator("li input").evaluateAll((inputs) => inputs.map((input) => input.value));
const titles = (tab) => tab.locator("section h2").allTextContents();

async function enter(scope, label, text) {
  const input = scope.getByLabel(label, { exact: true });
  await input.fill(text);
  await input.press("Enter");
  if (label !== "User name") await until(() => input.inputValue(), "");
}

const quiet = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync"];
const browser = await chromium.launch({ executablePath, args: quiet });
let stopped = [];
try {
  for (const node of [0, 1, 2]) await until(async () => (await fetch(url(node, "/ready"))).status, 200);
  const leader = Number((await leaderAt(0)).slice(1));
  const nodes = [0, 1, 2].filter((node) => node !== leader);
  const context = await browser.newContext({ viewport: { width: 1180, height: 400 } });
  const [one, two] = [await context.newPage(), await context.newPage()];
  await Promise.all([one.goto(url(nodes[0])), two.goto(url(nodes[1]))]);

  console.log("boards are made, edited and deleted, and both tabs show it");
  const markup = `<img src=x onerror="document.title='run'">`;
  for (const name of ["Launch", "Later", markup]) await enter(one, "New board", name);
  await until(() => titles(two), [markup, "Later", "Launch"]);
  for (const text of ["Write the manual", "Ship", markup]) await enter(board(two, "Launch"), "New card", text);
  await until(() => cards(one, "Launch"), ["Write the manual", "Ship", markup]);
  assert.deepEqual([await one.locator("img").count(), await two.locator("img").count(), await one.title()], [0, 0, "Boards"]);
  await board(two, markup).getByText("Delete").click();
  await board(one, "Launch").getByLabel("Remove").last().click();
  await until(() => titles(one), ["Later", "Launch"]);
  assert.deepEqual(await (await fetch(url(leader, "/api/teams/other"))).json(), []);

  console.log("a session reads its own writes on the next node");
  for (let round = 0; round < 30; round++) {
    await context.request.put(url(round % 3, `/api/teams/roaming/boards/${round}`));
    assert.equal((await (await context.request.get(url((round + 1) % 3, "/api/teams/roaming"))).json()).length, round + 1);
  }

  console.log("the leader is killed");
  process.kill(processes[leader], "SIGKILL");
  await enter(board(one, "Launch"), "New card", "Kill the leader");
  await until(() => cards(two, "Launch"), ["Write the manual", "Ship", "Kill the leader"]);
  await board(two, "Launch").getByLabel("Move up").last().click();
  await until(() => cards(one, "Launch"), ["Write the manual", "Kill the leader", "Ship"]);

  console.log("a user name is given once, and one mail is sent");
  await Promise.all([one, two].map((tab) => enter(tab, "User name", "ada")));
  const notices = async () => (await Promise.all([one, two].map((tab) => tab.locator("#notice").textContent()))).sort();
  await until(notices, ["ada has signed up, and gets a mail", "that name is taken"]);
  await until(() => readdirSync(join(data, "mail")).map((file) => readFileSync(join(data, "mail", file), "utf8")), ["Welcome, ada!\n"]);

  console.log("the killed node comes back, and one that is cut off goes on taking edits");
  await until(async () => (await (await fetch(url(leader, "/api/teams/demo"))).json())[1][1].length, 3);
  stopped = [processes[leader], processes[nodes[1]]];
  stopped.forEach((id) => process.kill(id, "SIGSTOP"));
  await until(async () => (await fetch(url(nodes[0], "/ready"))).status, 503);
  await enter(board(one, "Later"), "New card", "Typed while cut off");
  await until(() => cards(one, "Later"), ["Typed while cut off"]);
  stopped.splice(0).forEach((id) => process.kill(id, "SIGCONT"));
  await until(() => cards(two, "Later"), ["Typed while cut off"]);
  await until(() => two.locator("#news li").first().textContent(), "Later was edited");
  await until(() => two.locator("#node.trouble").count(), 0);

  assert.match(await (await fetch(url(nodes[0], "/metrics"))).text(), /cods_calls_total\{.*kind="update"\} [1-9]/);
  if (screenshot) await two.screenshot({ path: screenshot, fullPage: true });
  console.log("ok");
} finally {
  stopped.forEach((id) => process.kill(id, "SIGCONT"));
  launcher.kill();
  await browser.close();
  rmSync(data, { recursive: true, force: true, maxRetries: 5 });
}
