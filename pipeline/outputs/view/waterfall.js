// One stream's spectra over time: painted as an image, and held at their peaks.

import { colour } from "./theme.js";

const [LEAST_DB, MOST_DB] = [30, 70];
const sameBins = (a, b) => a.low === b.low && a.high === b.high && a.steps.length === b.steps.length;

export const levelsOf = ({ top, steps, step }) => Float32Array.from(steps, (below) => top - below * step);

export class Waterfall {
  slices = [];
  held = null;

  take({ slices, anew, step }, stream) {
    if (anew) this.slices = [];
    if (stream !== this.stream) this.held = null;
    this.stream = stream;
    for (const { levels, ...slice } of slices) {
      const bytes = atob(levels);
      Object.assign(slice, { step, steps: new Uint8Array(bytes.length) });
      for (let at = 0; at < bytes.length; at++) slice.steps[at] = bytes.charCodeAt(at);
      // Time runs backwards when the source starts anew.
      while (this.slices.at(-1)?.time >= slice.time) this.slices.pop();
      this.slices.push(slice);
      if (!(slice.time <= this.heldSince)) this.hold(slice);
    }
  }

  hold(slice) {
    if (!this.held || !sameBins(this.held, slice)) this.held = { ...slice, levels: levelsOf(slice) };
    const { levels } = this.held;
    slice.steps.forEach((below, at) => (levels[at] = Math.max(levels[at], slice.top - below * slice.step)));
  }

  restartHold() {
    [this.held, this.heldSince] = [null, this.slices.at(-1)?.time];
  }

  // The mean power of the slices that lie within a window, or else the slice nearest to its middle.
  spectrum(start, span) {
    const middle = start + span / 2;
    const apart = ({ time }) => Math.abs(time - middle);
    if (!this.slices.length) return null;
    const nearest = this.slices.reduce((a, b) => (apart(b) < apart(a) ? b : a));
    if (apart(nearest) > span + nearest.span + 1) return null;
    const inside = this.slices.filter((each) => apart(each) <= (span - each.span) / 2 && sameBins(each, nearest));
    if (inside.length < 2) return { ...nearest, levels: levelsOf(nearest) };
    const power = new Float64Array(nearest.steps.length);
    const shares = Float64Array.from({ length: 256 }, (_, below) => 10 ** ((-below * nearest.step) / 10));
    for (const { top, steps } of inside) {
      const weight = 10 ** (top / 10) / inside.length;
      for (let at = 0; at < steps.length; at++) power[at] += weight * shares[steps[at]];
    }
    return { ...nearest, levels: power.map((each) => 10 * Math.log10(each)) };
  }

  // RGBA pixels from the bottom row up, or null where the view is too narrow to hold a few bins.
  // The time axis runs `lead` seconds behind the slices.
  paint(x, y, lead, width, height) {
    const [start, end] = x.now.map((time) => time + lead);
    const shown = this.slices.filter(({ time, span }) => time + span > start && time - span < end);
    if (!shown.some(({ low, high, steps }) => y.now[1] - y.now[0] > (4 * (high - low)) / steps.length)) return null;
    const edges = Float64Array.from({ length: height + 1 }, (_, row) => y.value(row / height));
    const key = String([y.now, y.log, height]);
    const levels = new Float32Array(width * height).fill(-Infinity);
    const column = (time) => ((time - start) / (end - start)) * width;
    let top = -Infinity;
    shown.forEach((slice, index) => {
      if (slice.key !== key) Object.assign(slice, { key, rows: rowsOf(slice, edges) });
      // A slice reaches halfway to its neighbours, but not across a pause in the signal.
      const reach = (other) => (other ? Math.min(Math.abs(other.time - slice.time) / 2, Math.max(slice.span, 0.3)) : slice.span / 2);
      const first = Math.max(0, Math.floor(column(slice.time - reach(shown[index - 1]))));
      const last = Math.min(width, Math.max(first + 1, Math.floor(column(slice.time + reach(shown[index + 1])))));
      for (let row = 0; row < height; row++) {
        const level = slice.rows[row];
        if (level > top) top = level;
        for (let at = row * width + first; at < row * width + last; at++) if (level > levels[at]) levels[at] = level;
      }
    });
    const ink = parseInt(colour("waterfall").slice(1), 16);
    const rgb = (ink >> 16) | (ink & 0xff00) | ((ink & 0xff) << 16);
    // The shades begin at the noise.
    const some = Float32Array.from({ length: 2000 }, (_, at) => levels[(at * 7919) % levels.length]).filter(Number.isFinite).sort();
    const range = Math.min(MOST_DB, Math.max(LEAST_DB, top - (some[some.length >> 3] ?? 0)));
    const pixels = new Uint32Array(levels.length);
    for (let at = 0; at < levels.length; at++) {
      const share = 1 - (top - levels[at]) / range;
      if (share > 0) pixels[at] = rgb | (Math.round(235 * share * Math.sqrt(share)) << 24);
    }
    return pixels;
  }
}

// The highest level between each two edges.
function rowsOf({ low, high, top, steps, step }, edges) {
  const bin = (frequency) => Math.round(((frequency - low) / (high - low)) * (steps.length - 1));
  return Float32Array.from({ length: edges.length - 1 }, (_, row) => {
    const first = bin(edges[row]);
    const last = Math.min(steps.length, Math.max(first + 1, bin(edges[row + 1])));
    let least = Infinity;
    for (let at = Math.max(0, first); at < last; at++) least = Math.min(least, steps[at]);
    return top - least * step;
  });
}
