// Fills the Bokeh figures, and keeps their ranges on the data until the user zooms.

const COLOURS = ["#5ab0ff", "#ffa94d", "#4cd68f", "#f783ac", "#b197fc", "#ffe066", "#3bc9db", "#c0eb75"];
const [FAINT, PANEL] = ["#7d8899", "#161b24"];
export const colourOf = ({ track, valid = true }) => (valid ? COLOURS.at(track % COLOURS.length) : FAINT);

const PREFIXES = ["µ", "m", "", "k", "M", "G", "T"];
// As many digits as tell neighbouring ticks apart. The figures' formatters call it.
window.tickLabel = (tick, ticks, unit) => {
  const largest = Math.max(...ticks.map(Math.abs));
  const thousands = unit === "Hz" && largest ? Math.min(4, Math.max(-2, Math.floor(Math.log10(largest) / 3))) : 0;
  const step = Math.abs(ticks[1] - ticks[0] || largest || 1) / 1000 ** thousands;
  const places = Math.min(15, Math.max(0, Math.ceil(-Math.log10(step * 1.01))));
  return `${(tick / 1000 ** thousands).toFixed(places)} ${PREFIXES[thousands + 2]}${unit}`;
};

const decibels = (amplitude) => 20 * Math.log10(Math.max(amplitude, 1e-15));
const edge = ({ frequency, frequency_std }, side) => frequency + 2 * side * frequency_std;

function extent(values) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of values) if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
  return [low, high];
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
      plots[name] = { document: model.document, x: new Axis(model.x_range), y: new Axis(model.y_range) };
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

  // `focus` is the track that the frequency axis should fit, or null for all of them.
  drawTracks(history, now, span, focus) {
    const { x, y } = this.tracks;
    const first = history.entries[0]?.time ?? now;
    if (!x.zoomed) x.follow(Math.max(first, now - span), Math.max(now, first + Math.min(span, 10)));
    // A zoomed view that shows the present keeps up with it.
    else if (x.now[0] < this.now && this.now <= x.now[1] && now > x.now[1]) x.set(x.now[0] + now - x.now[1], now);
    this.now = now;

    const { runs, truth, doubtful, gaps, alarms } = history.shapes(...x.now, 400);
    const fitted = runs.filter((run) => focus === null || run[0].tone.track === focus).flat();
    if (fitted.length) y.hold(extent(fitted.flatMap(({ tone }) => [edge(tone, -1), edge(tone, 1)])));
    else if (focus === null && doubtful.length) y.hold(extent(doubtful.map(({ tone }) => tone.frequency)));

    const fill = this.fill.bind(this, this.tracks);
    const [lines, colour] = [runs.filter((run) => run.length > 1), (run) => colourOf(run[0].tone)];
    const times = (run) => run.map(({ time }) => time);
    const side = (run, sign) => run.map(({ tone }) => edge(tone, sign));
    fill("lines", lines, { xs: times, ys: (run) => side(run, 0), colour });
    fill("bands", lines, {
      xs: (run) => [...times(run), ...times(run).reverse()],
      ys: (run) => [...side(run, -1), ...side(run, 1).reverse()],
      colour,
    });
    fill("dots", runs.filter((run) => run.length === 1), {
      x: ([{ time }]) => time,
      y: ([{ tone }]) => tone.frequency,
      low: ([{ tone }]) => edge(tone, -1),
      high: ([{ tone }]) => edge(tone, 1),
      colour,
    });
    fill("truth", truth, { xs: (line) => line.map(([time]) => time), ys: (line) => line.map(([, value]) => value) });
    fill("doubtful", doubtful, { x: ({ time }) => time, y: ({ tone }) => tone.frequency });
    fill("gaps", gaps, { x0: ([start]) => start, x1: ([start, end]) => end ?? Math.max(start, now) });
    fill("alarms", alarms, { x: (time) => time });
  }

  drawPresent({ tones: rows, band, spectrum: [frequencies, amplitudes] = [[], []] }) {
    const tones = rows.filter(({ track }) => track !== null);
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
    this.fill(this.spectrum, "aliased", frequencies, { x: (value) => value, y: (_, index) => levels[index] });
    this.fill(this.spectrum, "folded", tones, { ...marks, x: ({ frequency }) => alias(frequency, band) });
    if (!band) return;
    const within = (rate, centre) => [band.real ? centre : centre - rate / 2, centre + rate / 2];
    const padded = ([start, end]) => [start - (end - start) * 0.02, end + (end - start) * 0.02];
    this.fill(this.stems, "branch", [within(band.branchRate, band.centre)], { x0: ([a]) => a, x1: ([, b]) => b });
    this.stems.x.follow(...padded(within(band.rate, band.centre)));
    this.spectrum.x.follow(...padded(within(band.branchRate, 0)));
  }
}

function alias(frequency, { real, branchRate, centre }) {
  const folded = frequency - centre - branchRate * Math.round((frequency - centre) / branchRate);
  return real ? Math.abs(folded) : folded;
}
