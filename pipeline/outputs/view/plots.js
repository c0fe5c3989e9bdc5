// Fills the Bokeh figures, and keeps their ranges on the data until the user zooms.

import { timeTicks } from "./ticks.js";

const COLOURS = ["#5ab0ff", "#ffa94d", "#4cd68f", "#f783ac", "#b197fc", "#ffe066", "#3bc9db", "#c0eb75"];
const [FAINT, PANEL] = ["#7d8899", "#161b24"];
export const colourOf = ({ track, valid = true }) => (valid ? COLOURS.at(track % COLOURS.length) : FAINT);

const decibels = (amplitude) => 20 * Math.log10(Math.max(amplitude, 1e-15));

export function extent(values) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of values) if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
  return [low, high];
}

// What an axis must hold: every value, and the error bands but for the widest few, which would flatten the rest.
export function spread(points) {
  const widths = points.map(({ value, high }) => high - value).sort((a, b) => a - b);
  const most = 3 * widths[widths.length >> 1];
  return points.flatMap(({ value, low, high }) => [Math.max(low, value - most), Math.min(high, value + most)]);
}

class Axis {
  constructor(range) {
    this.range = range;
    this.release();
  }

  get now() { return [this.range.start, this.range.end]; }
  get zoomed() { return String(this.now) !== String(this.automatic); }
  release() { this.automatic = this.now; }

  set(start, end) {
    if (start < end) this.range.setv({ start, end });
  }

  follow(start, end) {
    if (this.zoomed) return;
    this.set(start, end);
    this.release();
  }

  // Moves only when the data leave the range or shrink to a small part of it, so the plot holds still.
  hold([low, high]) {
    const [start, end] = this.now;
    const size = Math.max(high - low, Math.abs(high) * 1e-13, 1e-12);
    if (low <= start || high >= end || size < (end - start) / 2) this.follow(low - size * 0.12, high + size * 0.12);
  }
}

export class Plots {
  static async create() {
    const plots = new Plots();
    for (const [name, item] of Object.entries(await (await fetch("figures.json")).json())) {
      const { model } = (await Bokeh.embed.embed_item(item, name)).roots[0];
      const [x, y] = [new Axis(model.x_range), new Axis(model.y_range)];
      plots[name] = { document: model.document, x, y, formatter: model.left[0].formatter, ticker: model.below[0].ticker };
    }
    return plots;
  }

  release() {
    for (const { x, y } of [this.tracks, this.stems, this.spectrum]) [x, y].forEach((axis) => axis.release());
  }

  fill(plot, name, items, columns) {
    const data = Object.entries(columns).map(([column, of]) => [column, items.map(of)]);
    plot.document.get_model_by_name(name).data = Object.fromEntries(data);
  }

  // `picks` says which tones the vertical axis should fit. Returns the runs of all of them.
  drawTracks(history, shown, { span, measure, picks }) {
    const [{ x, y, formatter, ticker }, { now }] = [this.tracks, shown];
    const first = history.entries[0]?.time ?? now;
    // Room to grow into at first, unless the whole signal is far shorter than that.
    const least = Math.min(span, 10, 200 * (shown.span || Infinity));
    if (!x.zoomed) x.follow(Math.max(first, now - span), Math.max(now, first + least));
    // A zoomed view that shows the present keeps up with it.
    else if (x.now[0] < this.now && this.now <= x.now[1] && now > x.now[1]) x.set(x.now[0] + now - x.now[1], now);
    this.now = now;
    ticker.ticks = timeTicks(...x.now);
    const { unit } = measure;
    if (formatter.args.unit !== unit) formatter.args = { unit };

    const shapes = history.shapes(...x.now, 400, measure);
    const { truth, gaps, alarms } = shapes;
    // Other tones' frequencies lie off the plot, but their other figures would mingle with those picked.
    const drawn = (point) => measure.isFrequency || picks(point.tone);
    const [runs, doubtful] = [shapes.runs.filter((run) => run.some(drawn)), shapes.doubtful.filter(drawn)];
    const fitted = runs.flat().filter(({ tone }) => picks(tone));
    const values = fitted.length ? spread(fitted) : doubtful.filter(({ tone }) => picks(tone)).map(({ value }) => value);
    if (values.length) y.hold(extent(values));

    const fill = this.fill.bind(this, this.tracks);
    const [lines, colour] = [runs.filter((run) => run.length > 1), (run) => colourOf(run[0].tone)];
    const all = (name) => (run) => run.map((point) => point[name]);
    const only = (name) => (run) => run[0][name];
    fill("lines", lines, { xs: all("time"), ys: all("value"), colour, track: (run) => run[0].tone.track });
    window.readingAt = (track, time) => reading(lines.flat(), track, time, unit);
    fill("bands", lines, {
      xs: (run) => [...all("time")(run), ...all("time")(run).reverse()],
      ys: (run) => [...all("low")(run), ...all("high")(run).reverse()],
      colour,
    });
    const dots = runs.filter((run) => run.length === 1);
    fill("dots", dots, { x: only("time"), y: only("value"), low: only("low"), high: only("high"), colour });
    fill("truth", truth, { xs: all(0), ys: all(1) });
    fill("doubtful", doubtful, { x: ({ time }) => time, y: ({ value }) => value });
    fill("gaps", gaps, { x0: ([start]) => start, x1: ([start, end]) => end ?? Math.max(start, now) });
    fill("alarms", alarms, { x: (time) => time });
    fill("limits", measure.name === "frequency" ? shown.watches.flatMap(({ limits }) => limits) : [], { y: (at) => at });
    return shapes.runs;
  }

  drawPresent({ tones: rows, band, spectrum: [frequencies, amplitudes] = [[], []] }) {
    const tones = rows.filter(({ track }) => track !== null);
    // The aliased spectrum is drawn about zero, whatever the receiver is tuned to.
    const offset = band?.centre ? frequencies[frequencies.length >> 1] : 0;
    const levels = Array.from(amplitudes, decibels);
    const heights = tones.map(({ amplitude }) => decibels(amplitude));
    const typical = levels.toSorted((a, b) => a - b)[levels.length >> 1];
    const [low, high] = extent([...heights, typical, extent(levels)[1]]);
    for (const { y } of [this.stems, this.spectrum]) y.hold([Math.max(low, high - 140) - 15, high + 3]);

    const marks = { y: (_, index) => heights[index], colour: colourOf, fill: (t) => (t.valid ? colourOf(t) : PANEL) };
    this.fill(this.stems, "tones", tones, {
      ...marks,
      x: ({ frequency }) => frequency,
      floor: () => this.stems.y.now[0],
      dash: ({ valid }) => (valid ? "solid" : "dotted"),
      label: ({ cells }) => cells.frequency,
    });
    this.fill(this.spectrum, "aliased", frequencies, { x: (value) => value - offset, y: (_, index) => levels[index] });
    this.fill(this.spectrum, "folded", tones, { ...marks, x: ({ frequency }) => alias(frequency, band) });
    if (!band) return;
    const within = (rate, centre) => [band.real ? centre : centre - rate / 2, centre + rate / 2];
    const padded = ([start, end]) => [start - (end - start) * 0.02, end + (end - start) * 0.02];
    this.fill(this.stems, "branch", [within(band.branchRate, band.centre)], { x0: ([a]) => a, x1: ([, b]) => b });
    this.stems.x.follow(...padded(within(band.rate, band.centre)));
    this.spectrum.x.follow(...padded(within(band.branchRate, 0)));
  }
}

// The figure of each tone that the tracks show.
export function measureOf(name, { band, unit: own }) {
  const unit = { frequency: "Hz", alias: "Hz", amplitude: own, decay: "/s", q: "" }[name];
  const folded = (tone) => [band ? alias(tone.frequency, band) : null, tone.frequency_std];
  const of = name === "alias" ? folded : (tone) => [tone[name], tone[`${name}_std`]];
  return { name, unit, of, isFrequency: unit === "Hz" && name !== "amplitude" };
}

// What the pointer rests on.
function reading(points, track, at, unit) {
  const apart = ({ time, tone }) => (tone.track === track ? Math.abs(time - at) : Infinity);
  const { time, value, high } = points.reduce((a, b) => (apart(b) < apart(a) ? b : a));
  const error = (high - value) / 2;
  const digits = (number, step, name) => tickLabel(number, [number, number + step], name);
  const figure = `${digits(value, error / 10, unit)} ± ${digits(error, error / 10, unit)}`;
  return `track ${track} at ${digits(time, Math.min(0.01, Math.abs(time) / 1000), "s")}: ${figure}`;
}

function alias(frequency, { real, branchRate, centre }) {
  const folded = frequency - centre - branchRate * Math.round((frequency - centre) / branchRate);
  return real ? Math.abs(folded) : folded;
}
