// Polls the server and keeps the page current.

import { Cursors } from "./cursors.js";
import { $, list, put, putSpans } from "./dom.js";
import { History } from "./history.js";
import { createPlots } from "./plots.js";
import { download, picture } from "./saving.js";
import { drawBranch, drawSpectrum, isAliased } from "./spectrum.js";
import { Table } from "./table.js";
import { followTheme } from "./theme.js";
import { drawTracks, measureOf, prominent } from "./tracks.js";
import { Waterfall } from "./waterfall.js";

const [POLL_MS, RETRY_MS, PATIENCE_MS] = [200, 1000, 4000];
const plots = await createPlots();
for (const plot of [plots.tracks, plots.spectrum]) plot.cursors = Object.assign(new Cursors(plot), { onChange: draw });
window.onTap = (name, x, y) => [plots[name].x.share(x), plots[name].y.share(y)].every((at) => at >= 0 && at <= 1) && plots[name].cursors.place(x, y);
const table = new Table((tone) => zoomTo(focus?.picks(tone) && focus.tracks ? null : onTrack(tone)));

let state = { run: "", position: 0, streams: [], shown: null, caption: "" };
let [histories, weight] = [new Map(), 0];
let waterfall = new Waterfall();
let [aliasing, highest] = [false, 0]; // whether a valid tone has aliased so far, and the highest one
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
  $("health").hidden = Boolean(state.recorded) && words === "ended" && !notice;
  put($("caption"), state.caption);
  const stale = lostSince !== null || state.shown?.current === false;
  document.body.classList.toggle("stale", !state.closing && stale);
  // The first watched tone can be read off the tab, while the page is behind others.
  const reading = stale || state.closing ? null : state.shown?.watches[0]?.reading[1].split("   ")[0].replace(/ ± \S+/, "");
  document.title = (banners.length ? "⚠ " : "") + [reading, state.shown?.name, "subnyq"].filter(Boolean).join(" · ");
}

const historyOf = (name) => histories.get(name) ?? histories.set(name, new History()).get(name);

function present() {
  if (!state.shown) return null;
  const { name, time, start, span } = state.shown;
  const { latest, entries } = historyOf(name);
  const whole = state.recorded && entries.filter(({ kind }) => kind === "window").length === 1;
  const now = whole ? start + span : state.recorded ? latest : Math.max(time, latest);
  const slice = start === undefined ? null : waterfall.spectrum(start, span);
  return { ...state.shown, now, whole, slice, recorded: state.recorded };
}

function onTrack({ track, frequency }) {
  const tracks = new Set([track]);
  return { name: `track ${track}`, tracks, frequency, picks: (tone) => tracks.has(tone.track) };
}

function onWatch({ reading: [name], band: [low = -Infinity, high = Infinity] }) {
  const inBand = ({ valid, frequency }) => valid && low <= frequency && frequency <= high;
  const picks = (tone) => inBand(tone) && !tone.peers.some((peer) => peer.peak > tone.peak && inBand(peer));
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
  // A cursor on the tracks picks the window on show, also in a pause.
  const shown = paused && !plots.tracks.cursors.latest ? paused : present();
  if (!shown || document.hidden) return;
  if (paused) shown.now = paused.now;
  if (focus === undefined && shown.watches.length === 1 && shown.watches[0].band.length) focus = onWatch(shown.watches[0]);
  if (focus?.tracks) followTrack(shown);
  put($("window"), shown.window ?? "");
  list($("flags"), "div", shown.flags, put);
  list($("tied"), "div", shown.tied, put);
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
  const [log, span] = [$("log-axis").checked, Number($("span").value)];
  const under = $("show-waterfall").checked ? waterfall : null;
  const runs = drawTracks(plots.tracks, historyOf(shown.name), shown, { span, measure, picks, log, waterfall: under, everything: $("full-band").checked });
  const rows = shown.tones.filter(({ listed }) => listed || $("all-tones").checked);
  const tones = rows.filter(({ track }) => track !== null);
  for (const tone of shown.band ? [...tones.filter(({ valid }) => valid), ...prominent(runs).map(([{ tone }]) => tone)] : []) {
    aliasing ||= isAliased(tone, shown.band);
    if (tone.frequency > highest) highest = 1.1 * tone.frequency;
  }
  for (const part of document.querySelectorAll(".aliasing")) part.hidden = !aliasing;
  const held = $("hold").checked ? waterfall.held : null;
  drawSpectrum(plots.spectrum, shown, tones, { spectrum: shown.slice, held, log, aliasing, top: $("full-band").checked ? 0 : highest });
  // Branch 0's spectrum is kept only of a live source's latest window.
  $("one-branch").hidden = !aliasing || !shown.spectrum || Boolean(plots.tracks.cursors.latest);
  if (!$("one-branch").hidden) drawBranch(plots.branch, shown, tones);
  table.show(shown, rows, runs, plots.tracks.x.now, measureName, (tone) => Boolean(focus) && picks(tone));
}

const release = () => Object.values(plots).forEach((plot) => plot.release());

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
  [chosen, table.titles, focus, aliasing, highest] = [name, [], undefined, false, 0];
  [plots.tracks.cursors.points, plots.spectrum.cursors.points, plots.tracks.fitted] = [[], [], false];
  pause(false);
  release();
}

function save() {
  const shown = paused ?? state.shown;
  if (!shown) return;
  const [measure, [low, high]] = [measureOf($("measure").value, shown), plots.tracks.y.now];
  const visible = (tone, [value] = measure.of(tone)) =>
    value !== null && low <= value && value <= high && (measure.isFrequency || picks(tone));
  const text = historyOf(shown.name).csv(shown.name, plots.tracks.x.now, visible, state.reasons);
  download(new Blob([text], { type: "text/csv" }), "subnyq-tracks.csv");
}

async function saveEveryWindow() {
  const [start, end] = plots.tracks.x.now;
  const reply = await fetch(`windows.csv?${new URLSearchParams({ stream: state.shown?.name, start, end })}`).catch(() => null);
  if (!reply?.ok) return put($("saved"), "Nothing saved: subnyq does not answer. The drawn tracks can still be saved.");
  const since = state.unthinned;
  put($("saved"), since > start ? `Saved from t = ${since.toFixed(2)} s, since earlier windows are held only thinned.` : "");
  download(await reply.blob(), "subnyq-windows.csv");
}

async function saveImage() {
  const line = (title, { name }) => [title, ...[...$(`${name}-cursors`).children].map((each) => each.textContent)].join("     ");
  const parts = [
    [line(`${state.shown?.name ?? ""}: ${$("measure").selectedOptions[0].text} over time`, plots.tracks), plots.tracks],
    [line(`Spectrum, ${$("window").textContent}`, plots.spectrum), plots.spectrum],
    ...($("one-branch").hidden ? [] : [["What one branch sees", plots.branch]]),
  ];
  download(await picture(parts), "subnyq.png");
}

$("pause").onclick = () => pause(!paused);
$("save").onclick = save;
$("save-all").onclick = saveEveryWindow;
$("save-image").onclick = saveImage;
$("saving").lastElementChild.onclick = () => ($("saving").open = false);
for (const id of ["log-axis", "show-waterfall", "all-tones", "full-band"]) $(id).onchange = draw;
$("hold").onchange = () => {
  if (!state.recorded) waterfall.restartHold();
  draw();
};
followTheme($("theme"), () => {
  Object.values(plots).forEach((plot) => plot.recolour());
  draw();
});
$("span").onchange = () => {
  plots.tracks.x.release();
  draw();
};
$("measure").onchange = () => {
  plots.tracks.cursors.points = [];
  zoomTo(focus);
};
$("focus").onclick = () => zoomTo(null);
$("reset").onclick = () => {
  highest = 0;
  release();
  zoomTo(undefined);
};

function take(next, fromTheStart) {
  if (next.run !== state.run) {
    choose(chosen);
    waterfall = new Waterfall();
    if (next.recorded) $("span").value = "Infinity";
    $("pause").hidden = next.recorded;
  }
  waterfall.take(next.waterfall, next.shown?.name);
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
  const piledUp = waterfall.slices.length > 2 * state.waterfall?.capacity;
  query.set("sliced", piledUp ? 0 : state.waterfall?.next ?? 0);
  query.set("sliced_stream", waterfall.stream ?? "");
  if (plots.tracks.cursors.latest) query.set("at", plots.tracks.cursors.latest.x);
  try {
    return await (await fetch(`state?${query}`, { signal: AbortSignal.timeout(PATIENCE_MS) })).json();
  } catch {
    lostSince ??= new Date();
    return null;
  }
}

const view = () => String([document.hidden, (state.recorded || plots.tracks.cursors.latest) && [state.shown?.name, state.shown?.start],
  state.recorded && [state.position, state.waterfall.next],
  ...[plots.tracks, plots.spectrum].flatMap(({ x, y, model }) => [x.now, y.now, model.inner_width])]);

for (let viewed, due = 0; ; ) {
  // Memory stays bounded by exchanging what has piled up here for the server's thinner history.
  const full = weight > state.capacity * (paused ? 6 : 2) && !state.closing;
  const next = await fetchState(full ? 0 : state.position);
  if (next) take(next, full);
  showStatus();
  if (next?.more) continue;
  const began = performance.now();
  // A file's page, or a paused or stopped one, costs nothing until the user changes the view.
  if ((next && !paused && !state.recorded && (began >= due || state.closing)) || viewed !== view()) {
    draw();
    viewed = view();
    // A long history on a slow machine is redrawn less often.
    due = began + Math.min(RETRY_MS, 10 * (performance.now() - began));
  }
  await new Promise((resolve) => setTimeout(resolve, next ? POLL_MS : RETRY_MS));
}
