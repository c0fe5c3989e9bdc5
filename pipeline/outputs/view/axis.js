// A plot's axis. It keeps its range on the data until the user zooms, and can be logarithmic.

import { logTicks } from "./ticks.js";

export function extent(values) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of values) if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
  return [low, high];
}

export class Axis {
  log = false;

  constructor(plot, name) {
    [this.plot, this.name, this.range] = [plot, name, plot[`${name}_range`]];
    [this.model] = name === "x" ? plot.below : plot.left;
    this.grid = plot.center.find(({ dimension }) => dimension === (name === "x" ? 0 : 1));
    this.linear = { scale: plot[`${name}_scale`], ticker: this.model.ticker };
    this.release();
  }

  get now() { return [this.range.start, this.range.end]; }
  get zoomed() { return String(this.now) !== String(this.automatic); }
  release() { this.automatic = this.now; }

  // Between a value and its place along the axis, from 0 to 1.
  share(value) {
    const [start, end] = this.now;
    return this.log ? Math.log(value / start) / Math.log(end / start) : (value - start) / (end - start);
  }

  value(share) {
    const [start, end] = this.now;
    return this.log ? start * (end / start) ** share : start + (end - start) * share;
  }

  label(unit) {
    const { formatter } = this.model;
    if (formatter.args.unit !== unit) formatter.args = { unit };
  }

  setLog(log) {
    if (log !== this.log) {
      this.log = log;
      // A range that both scales can show, which the data then replace.
      this.set(1e-300, 2e-300);
      this.release();
      const { LogScale, FixedTicker } = Bokeh.require("models/index");
      this.plot[`${this.name}_scale`] = log ? new LogScale() : this.linear.scale;
      this.model.ticker = this.grid.ticker = log ? new FixedTicker({ ticks: [] }) : this.linear.ticker;
    }
    this.tick();
  }

  tick() {
    if (this.log) this.model.ticker.ticks = logTicks(...this.now);
  }

  set(start, end) {
    if (start < end) this.range.setv({ start, end });
    this.tick();
  }

  follow(start, end) {
    if (this.zoomed) return;
    this.set(start, end);
    this.release();
  }

  // Moves only when the data leave the range or shrink to a small part of it, so the plot holds still.
  hold(values, margin = 0.08) {
    const [to, back] = this.log ? [Math.log, Math.exp] : [Number, Number];
    const [[low, high], [start, end]] = [extent(values.map((value) => to(value))), this.now.map((value) => to(value))];
    if (!(low <= high)) return;
    const size = Math.max(high - low, Math.abs(high) * 1e-13, 1e-12);
    if (low < start || high > end || size < (end - start) / 2) this.follow(back(low - size * margin), back(high + size * margin));
  }
}
