// Polls the server and keeps the page current. Text goes in through textContent only, never as markup.

import { History } from "./history.js";
import { Plots, colourOf } from "./plots.js";

const [POLL_MS, RETRY_MS, PATIENCE_MS] = [200, 1000, 4000];
const $ = (id) => document.getElementById(id);
const plots = await Plots.create();

let state = { run: "", position: 0, streams: [], shown: null, caption: "" };
let histories = new Map();
let lostSince = null; // when the server stopped answering
let chosen = ""; // the stream asked for
let paused = null; // what was on show when Pause was pressed
let focus = null; // the tone whose track is zoomed in on
let titles = []; // columns only come and widen, so that the table holds still

// Updates elements in place: replacing them would swallow clicks and drop the selected text.
function list(parent, tag, items, update) {
  while (parent.children.length > items.length) parent.lastElementChild.remove();
  items.forEach((item, index) => update(parent.children[index] ?? parent.appendChild(document.createElement(tag)), item));
}

function put(element, text, look = "") {
  if (element.textContent !== text) element.textContent = text;
  element.className = look;
}

function connection() {
  if (state.closing) return ["stopped", "warn", "subnyq has stopped. These are its last estimates."];
  if (lostSince) return ["NO CONNECTION", "bad", `No answer from subnyq since ${lostSince.toLocaleTimeString()}. Retrying.`];
  const stream = state.streams.find(({ name }) => name === state.shown?.name);
  return stream?.state ?? ["waiting for samples", "warn"];
}

// States and alarms stay live while the rest is paused.
function showStatus() {
  const [words, look, notice] = connection();
  const source = (name) => (state.streams.length > 1 ? `${name}: ` : "");
  const troubles = state.streams.flatMap(({ name, alarms, state: [text, how] }) =>
    [...(how === "bad" && !notice ? [text] : []), ...alarms].map((each) => [source(name) + each, ""]));
  const banners = notice ? [[notice, look === "warn" ? look : ""], ...troubles] : troubles;
  list($("banners"), "div", banners, (banner, item) => put(banner, ...item));
  list($("streams"), "button", state.streams, (button, { name, alarms, state: [, how] }) => {
    put(button, name);
    button.style.setProperty("--dot", `var(--${notice ? look : alarms.length ? "bad" : how})`);
    button.ariaPressed = name === state.shown?.name;
    button.onclick = () => choose(name);
  });
  list($("health"), "div", [["connection", words, look], ...(state.shown?.health ?? [])], (tile, [name, text, how]) => {
    if (!tile.children.length) tile.append(document.createElement("dt"), document.createElement("dd"));
    put(tile.children[0], name);
    put(tile.children[1], text, how);
  });
  put($("caption"), state.caption);
  document.body.classList.toggle("stale", !state.closing && (lostSince !== null || state.shown?.current === false));
  document.title = `${banners.length ? "⚠ " : ""}${state.shown ? `${state.shown.name} · ` : ""}subnyq`;
}

function showTones(shown) {
  const wanted = shown.titles.filter((title) => titles.includes(title) || shown.tones.some(({ cells }) => cells[title]));
  if (wanted.length !== titles.length) $("titles").replaceChildren();
  titles = wanted;
  list($("titles"), "th", titles, put);
  list($("tones"), "tr", shown.tones, (row, tone) => {
    list(row, "td", titles, (cell, title) => put(cell, tone.cells[title] ?? ""));
    row.classList.toggle("doubtful", !tone.valid);
    row.classList.toggle("focused", tone.track === focus?.track);
    row.style.setProperty("--dot", colourOf(tone));
    row.tabIndex = 0;
    row.lastElementChild.title = tone.cells.valid;
    row.onclick = () => tone.track !== null && zoomTo(tone.track === focus?.track ? null : tone);
    row.onkeydown = ({ key }) => key === "Enter" && row.click();
  });
  for (const heading of [...$("titles").children].slice(0, -1)) heading.style.minWidth = `${heading.offsetWidth}px`;
  $("no-tones").hidden = shown.tones.length > 0;
  $("truth-key").hidden = !titles.includes("truth");
  put($("focus"), focus ? `track ${focus.track}` : "");
}

const historyOf = (name) => histories.get(name) ?? histories.set(name, new History()).get(name);
const present = () => state.shown && { ...state.shown, now: Math.max(state.shown.time, historyOf(state.shown.name).latest) };

// A tone that comes back, such as the next ring-down, has a new track id: keep the zoom on it.
function refocus({ tones }) {
  const [low, high] = plots.tracks.y.now;
  const near = ({ valid, frequency }) => valid && Math.abs(frequency - focus.frequency) < high - low;
  focus = tones.find(({ track }) => track === focus.track) ?? tones.find(near) ?? focus;
}

function draw() {
  const shown = paused ?? present();
  if (!shown) return;
  if (focus) refocus(shown);
  put($("window"), shown.window ?? "");
  showTones(shown);
  $("log").hidden = !shown.events.length;
  list($("events"), "li", shown.events, (line, [time, text, look]) =>
    list(line, "span", [[time], [text, look]], (part, item) => put(part, ...item)));
  if (document.hidden) return;
  plots.drawTracks(historyOf(shown.name), shown.now, Number($("span").value), focus?.track ?? null);
  plots.drawPresent(shown);
}

function zoomTo(tone) {
  focus = tone;
  plots.tracks.y.release();
  draw();
}

function pause(on) {
  paused = on ? present() : null;
  $("pause").ariaPressed = paused !== null;
  put($("pause"), paused ? "Resume" : "Pause");
}

function choose(name) {
  [chosen, titles, focus] = [name, [], null];
  pause(false);
  plots.release();
}

function save() {
  const shown = paused ?? state.shown;
  if (!shown) return;
  const text = historyOf(shown.name).csv(shown.name, plots.tracks.x.now, plots.tracks.y.now, state.reasons);
  const href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
  Object.assign(document.createElement("a"), { href, download: "subnyq-tracks.csv" }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

$("pause").onclick = () => pause(!paused);
$("save").onclick = save;
$("span").onchange = () => plots.tracks.x.release();
$("reset").onclick = () => {
  plots.release();
  zoomTo(null);
};

function take(next) {
  if (next.run !== state.run) {
    histories = new Map();
    choose(chosen);
  }
  for (const entry of next.entries) {
    entry.tones &&= entry.tones.map((row) => Object.fromEntries(next.columns.map((name, at) => [name, row[at]])));
    historyOf(entry.stream).add(entry);
  }
  for (const name of histories.keys()) if (!next.streams.some((stream) => stream.name === name)) histories.delete(name);
  [state, lostSince] = [next, null];
}

async function fetchState() {
  const query = new URLSearchParams({ run: state.run, position: state.position, stream: chosen });
  try {
    return await (await fetch(`state?${query}`, { signal: AbortSignal.timeout(PATIENCE_MS) })).json();
  } catch {
    lostSince ??= new Date();
    return null;
  }
}

for (;;) {
  const next = await fetchState();
  if (next) take(next);
  showStatus();
  if (!next?.more) draw();
  await new Promise((resolve) => setTimeout(resolve, next ? (next.more ? 10 : POLL_MS) : RETRY_MS));
}
