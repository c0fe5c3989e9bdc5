// Axis labels, with as many digits as tell neighbouring ticks apart. The figures' formatters call `tickLabel`.

const PREFIXES = ["p", "n", "µ", "m", "", "k", "M", "G", "T"];
const TAKE_PREFIXES = ["Hz", "s", "V", "A", "W", "Pa", "T"];

const placesFor = (step) => Math.min(15, Math.max(0, Math.ceil(-Math.log10(step * 1.01))));

function clock(seconds, step) {
  const places = placesFor(step);
  const size = Number(Math.abs(seconds).toFixed(places));
  const [hours, minutes] = [Math.floor(size / 3600), String(Math.floor(size / 60) % 60).padStart(2, "0")];
  const rest = (size % 60).toFixed(places).padStart(places ? places + 3 : 2, "0");
  return `${seconds < 0 ? "-" : ""}${hours}:${minutes}:${rest}`;
}

window.tickLabel = (tick, ticks, unit) => {
  const largest = Math.max(...ticks.map(Math.abs));
  const step = Math.abs(ticks[1] - ticks[0] || largest || 1);
  if (unit === "s" && largest >= 600) return clock(tick, step);
  const scales = TAKE_PREFIXES.includes(unit) && largest;
  const thousands = scales ? Math.min(4, Math.max(-4, Math.floor(Math.log10(largest) / 3))) : 0;
  const scale = 1000 ** thousands;
  return `${(tick / scale).toFixed(placesFor(step / scale))} ${PREFIXES[thousands + 4]}${unit}`;
};
