// The spectrum of the window on show with its tones, and what one branch sees of it.

import { extent } from "./axis.js";
import { colour, colourOf } from "./theme.js";

const [DEPTH_DB, LABEL_PIXELS] = [110, 64];
const decibels = (amplitude) => 20 * Math.log10(Math.max(amplitude, 1e-15));
const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];
const marks = { y: ({ peak }) => decibels(peak), colour: colourOf, fill: (tone) => (tone.valid ? colourOf(tone) : colour("panel")) };
const within = ({ real }, rate, centre) => [real ? centre : centre - rate / 2, centre + rate / 2];

export function alias(frequency, { real, branchRate, centre }) {
  const folded = frequency - centre - branchRate * Math.round((frequency - centre) / branchRate);
  return real ? Math.abs(folded) : folded;
}

export const isAliased = ({ frequency }, { branchRate, rate, centre }) => branchRate < rate && Math.abs(frequency - centre) > branchRate / 2;

function curve(spectrum, log) {
  const { low, high, levels = [] } = spectrum ?? {};
  return Array.from(levels, (y, at) => ({ x: low + ((high - low) * at) / (levels.length - 1), y })).filter(({ x }) => !log || x > 0);
}

// A sender of an earlier release gives only branch 0, which is the full band unless it aliases.
function branchCurve({ spectrum: [frequencies, amplitudes] = [[], []] }) {
  return frequencies.map((x, at) => ({ x, y: decibels(amplitudes[at]) }));
}

export function drawSpectrum(plot, shown, tones, { spectrum, held, log, aliasing, top }) {
  const { band } = shown;
  if (!band) return;
  const [low, high] = within(band, band.rate, band.centre);
  log &&= low >= 0;
  const points = spectrum || band.branchRate < band.rate ? curve(spectrum, log) : branchCurve(shown).filter(({ x }) => !log || x > 0);
  const [peaks, { x, y }] = [curve(held, log), plot];
  x.setLog(log);
  // Tones that crowd into the bottom of the band get the room.
  const end = band.real && top > 0 ? Math.min(high, Math.max(1.25 * top, 100 / shown.span)) : high;
  if (log) x.follow(Math.max(low, Math.min(Math.max(points[0]?.x ?? 0, high / 1e3), ...tones.map(({ frequency }) => (frequency * shown.span > 1 ? frequency / 1.5 : Infinity)))), high);
  else x.follow(low - (end - low) * 0.01, end + (end - low) * 0.01);

  const inView = (point) => x.now[0] <= point.x && point.x <= x.now[1];
  const levels = points.filter(inView).map((point) => point.y);
  const heights = tones.filter(({ valid }) => valid).map(marks.y);
  const [, loudest] = extent([...heights, ...levels, ...peaks.filter(inView).map((point) => point.y)]);
  const [quietest] = extent([...heights, median(levels), loudest - 30]);
  y.hold([Math.max(quietest, loudest - DEPTH_DB) - 10, loudest + 6], 0.05);

  // The strongest get their frequency written above them, where there is room.
  const named = [];
  const pixel = ({ frequency }) => x.share(frequency) * plot.model.inner_width;
  for (const tone of tones.filter(({ valid, frequency }) => valid && inView({ x: frequency })).sort((a, b) => b.peak - a.peak)) {
    if (named.every((other) => Math.abs(pixel(other) - pixel(tone)) > LABEL_PIXELS)) named.push(tone);
  }
  const name = (tone, { frequency } = tone) => (named.includes(tone) ? tickLabel(frequency, [frequency, frequency * 1.0005], "Hz") : "");
  const xy = { x: (point) => point.x, y: (point) => point.y };
  plot.fill("levels", points, xy);
  plot.fill("held", peaks, xy);
  plot.fill("nyquist", aliasing ? [within(band, band.branchRate, band.centre)] : [], { x0: ([a]) => Math.max(a, x.now[0]), x1: ([, b]) => b });
  plot.fill("tones", tones, {
    ...marks,
    x: ({ frequency }) => frequency,
    floor: () => y.now[0],
    dash: ({ valid }) => (valid ? "solid" : "dotted"),
    label: ({ cells }) => `${cells.frequency}, ${cells.dB} dB`,
    name: (tone) => name(tone),
    // A number that the edge cuts short would pass for another.
    align: (tone) => (pixel(tone) < LABEL_PIXELS / 2 ? "left" : pixel(tone) > plot.model.inner_width - LABEL_PIXELS / 2 ? "right" : "center"),
  });

  // A cursor on a tone stays with it. Any other reads the curve.
  const onTone = (tone) => ({ x: tone.frequency, y: marks.y(tone), dx: tone.error / 2, dy: 0.1, track: tone.track });
  for (const cursor of plot.cursors.points) {
    const tone = tones.find(({ track }) => track === cursor.track);
    const nearest = points.reduce((a, b) => (Math.abs(b.x - cursor.x) < Math.abs(a.x - cursor.x) ? b : a), points[0]);
    Object.assign(cursor, tone ? onTone(tone) : { y: nearest?.y ?? cursor.y, dx: 0, dy: 0.1 });
  }
  plot.cursors.show(tones.map(onTone), "Hz", "dB");
}

export function drawBranch(plot, shown, tones) {
  const [{ band }, points] = [shown, branchCurve(shown)];
  const levels = points.map(({ y }) => y);
  const [low, high] = extent([...tones.map(marks.y), median(levels), extent(levels)[1]]);
  plot.y.hold([Math.max(low, high - DEPTH_DB) - 15, high + 3]);
  // It is drawn about zero, whatever the receiver is tuned to.
  plot.fill("aliased", points, { x: ({ x }) => x - band.centre, y: ({ y }) => y });
  plot.fill("folded", tones, { ...marks, x: ({ frequency }) => alias(frequency, band) });
  const [start, end] = within(band, band.branchRate, 0);
  plot.x.follow(start - (end - start) * 0.02, end + (end - start) * 0.02);
}
