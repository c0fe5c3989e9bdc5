// Polls the server and keeps the page current.

import { $, list, put, putSpans } from "./dom.js";
import { History } from "./history.js";
import { Plots, measureOf } from "./plots.js";
import { Table } from "./table.js";

const [POLL_MS, RETRY_MS, PATIENCE_MS] = [200, 1000, 4000];
const plots = await Plots.create();
const table = new Table((tone) => zoomTo(focus?.picks(tone) && focus.tracks ? null : onTrack(tone)));

let state = { run: "", position: 0, streams: [], shown: null, caption: "" };
let [histories, weight] = [new Map(), 0];
let lostSince = null; // when the server stopped answering
let chosen = ""; // the stream asked for
let paused = null; // what was on show when Pause was pressed
let focus; // the tones zoomed in on: null for all, and undefined until the user has chosen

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
  list($("streams"), "button", state.streams, (button, { name, label, alarms, state: [, how] }) => {
    put(button, label);
    button.title = name;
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
  const stale = lostSince !== null || state.shown?.current === false;
  document.body.classList.toggle("stale", !state.closing && stale);
  // The first watched tone can be read off the tab, while the page is behind others.
  const reading = stale || state.closing ? null : state.shown?.watches[0]?.reading[1].split(" ± ")[0];
  document.title = (banners.length ? "⚠ " : "") + [reading, state.shown?.name, "subnyq"].filter(Boolean).join(" · ");
}

const historyOf = (name) => histories.get(name) ?? histories.set(name, new History()).get(name);
const present = () => state.shown && { ...state.shown, now: Math.max(state.shown.time, historyOf(state.shown.name).latest) };

function onTrack({ track, frequency }) {
  const tracks = new Set([track]);
  return { name: `track ${track}`, tracks, frequency, picks: (tone) => tracks.has(tone.track) };
}

function onWatch({ reading: [name], band: [low = -Infinity, high = Infinity] }) {
  const inBand = ({ valid, frequency }) => valid && low <= frequency && frequency <= high;
  const picks = (tone) => inBand(tone) && !tone.peers.some((peer) => peer.amplitude > tone.amplitude && inBand(peer));
  return { name, picks };
}

// A tone that comes back, such as the next ring-down, has a new track id: keep the zoom on it.
function followTrack({ tones, span }) {
  const apart = ({ frequency }) => Math.abs(frequency - focus.frequency);
  const near = tones.filter((tone) => tone.valid && apart(tone) * span < 0.1).sort((a, b) => apart(a) - apart(b));
  const tone = tones.find(focus.picks) ?? near[0];
  if (!tone) return;
  focus.tracks.add(tone.track);
  Object.assign(focus, { name: `track ${tone.track}`, frequency: tone.frequency });
}

const picks = (tone) => focus?.picks(tone) ?? true;

function draw() {
  const shown = paused ?? present();
  if (!shown || document.hidden) return;
  if (focus === undefined && shown.watches.length === 1 && shown.watches[0].band.length) focus = onWatch(shown.watches[0]);
  if (focus?.tracks) followTrack(shown);
  put($("window"), shown.window ?? "");
  put($("focus"), focus?.name ?? "");
  $("focus").hidden = !focus;
  list($("watches"), "button", shown.watches, (button, watch) => {
    const [name, text, look] = watch.reading;
    putSpans(button, [[name], [text, look]]);
    button.onclick = () => zoomTo(onWatch(watch));
  });
  $("log").hidden = !shown.events.length;
  list($("events"), "li", shown.events, (line, [time, text, look]) => putSpans(line, [[time], [text, look]]));

  const [measure, measureName] = [measureOf($("measure").value, shown), $("measure").selectedOptions[0].text];
  const runs = plots.drawTracks(historyOf(shown.name), shown, { span: Number($("span").value), measure, picks });
  plots.drawPresent(shown);
  table.show(shown, runs, plots.tracks.x.now, measureName, (tone) => Boolean(focus) && picks(tone));
}

function zoomTo(next) {
  focus = next;
  plots.tracks.y.release();
  draw();
}

function pause(on) {
  paused = on ? present() : null;
  $("pause").ariaPressed = paused !== null;
  put($("pause"), paused ? "Resume" : "Pause");
}

function choose(name) {
  [chosen, table.titles, focus] = [name, [], undefined];
  pause(false);
  plots.release();
}

function save() {
  const shown = paused ?? state.shown;
  if (!shown) return;
  const [measure, [low, high]] = [measureOf($("measure").value, shown), plots.tracks.y.now];
  const visible = (tone, [value] = measure.of(tone)) =>
    value !== null && low <= value && value <= high && (measure.isFrequency || picks(tone));
  const text = historyOf(shown.name).csv(shown.name, plots.tracks.x.now, visible, state.reasons);
  const href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
  Object.assign(document.createElement("a"), { href, download: "subnyq-tracks.csv" }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

$("pause").onclick = () => pause(!paused);
$("save").onclick = save;
$("span").onchange = () => {
  plots.tracks.x.release();
  draw();
};
$("measure").onchange = () => zoomTo(focus);
$("focus").onclick = () => zoomTo(null);
$("reset").onclick = () => {
  plots.release();
  zoomTo(undefined);
};

function take(next, fromTheStart) {
  if (next.run !== state.run) choose(chosen);
  if (next.run !== state.run || fromTheStart) [histories, weight] = [new Map(), 0];
  for (const entry of next.entries) {
    entry.tones &&= entry.tones.map((row) => Object.fromEntries(next.columns.map((name, at) => [name, row[at]])));
    for (const tone of entry.tones ?? []) Object.assign(tone, { valid: !tone.reason, peers: entry.tones });
    historyOf(entry.stream).add(entry);
    weight += 1 + (entry.tones?.length ?? 0);
  }
  for (const tone of next.shown?.tones ?? []) tone.peers = next.shown.tones;
  for (const name of histories.keys()) if (!next.streams.some((stream) => stream.name === name)) histories.delete(name);
  [state, lostSince] = [next, null];
}

async function fetchState(position) {
  const query = new URLSearchParams({ run: state.run, position, stream: chosen });
  try {
    return await (await fetch(`state?${query}`, { signal: AbortSignal.timeout(PATIENCE_MS) })).json();
  } catch {
    lostSince ??= new Date();
    return null;
  }
}

const view = () => String([document.hidden, plots.tracks.x.now, plots.stems.y.now]);

for (let viewed; ; ) {
  // Memory stays bounded by exchanging what has piled up here for the server's thinner history.
  const full = weight > state.capacity * (paused ? 6 : 2) && !state.closing;
  const next = await fetchState(full ? 0 : state.position);
  if (next) take(next, full);
  showStatus();
  if (next?.more) continue;
  const began = performance.now();
  // A paused or stopped page costs nothing until the user changes the view.
  if ((next && !paused) || viewed !== view()) {
    draw();
    viewed = view();
  }
  // A long history on a slow machine is redrawn less often.
  const rest = Math.min(RETRY_MS, Math.max(POLL_MS, 20 * (performance.now() - began)));
  await new Promise((resolve) => setTimeout(resolve, next ? rest : RETRY_MS));
}
