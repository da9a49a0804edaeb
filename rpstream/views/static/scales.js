// Axes for values that may span many orders of magnitude.

const LINEAR = { to: (value) => value, axis: {} };

function extent(values) {
  const known = values.filter((value) => value !== null);
  return [known.reduce((a, b) => Math.min(a, b), Infinity), known.reduce((a, b) => Math.max(a, b), -Infinity)];
}

function quantile(values, share) {
  const ordered = Float64Array.from(values.filter((value) => value !== null)).sort();
  return ordered[Math.floor(share * (ordered.length - 1))];
}

// Linear within `unit` of zero and logarithmic beyond. What lies past `cap` is drawn at the cap.
function compressedScale(values, unit, cap, multiples = [1]) {
  const to = (value) => (value === null ? null : Math.asinh(Math.max(-cap, Math.min(cap, value)) / unit));
  const [low, high] = extent(values).map(to);
  const sizes = [0];
  for (let power = Math.ceil(Math.log10(unit)); 10 ** power <= cap; power++) {
    for (const size of multiples.map((multiple) => multiple * 10 ** power)) {
      if (size <= cap && to(size) - to(sizes.at(-1)) > (high - low) / 14) sizes.push(size);
    }
  }
  const ticks = [...sizes, ...sizes.slice(1).map((size) => -size)];
  const margin = 0.06 * (high - low);
  const range = [low === 0 ? 0 : low - margin, high + margin];
  const beyond = (tick) =>
    Math.abs(tick) === cap && values.some((value) => value / tick > 1) ? (tick > 0 ? "≥ " : "≤ ") : "";
  const ticktext = ticks.map((tick) => beyond(tick) + formatNumber(tick, 2));
  return { to, compressed: true, axis: { range, tickvals: ticks.map(to), ticktext } };
}

// Linear, unless a few wild values would flatten all the `typical` ones.
function valueScale(values, typical) {
  const sizes = typical.map((value) => value && Math.abs(value));
  const usual = quantile(sizes, 0.75);
  const largest = Math.max(...extent(values).map(Math.abs));
  if (!(usual > 0 && largest > 50 * usual)) return LINEAR;
  const unit = 10 ** Math.floor(Math.log10(quantile(sizes, 0.5) || usual));
  return compressedScale(values, unit, 1e6 * unit);
}

const NOISE = 3; // a residual within this is unremarkable
const LARGEST_RESIDUAL = 1000;

function residualScale(residuals) {
  const values = [...residuals, -NOISE - 1, NOISE + 1];
  return values.some((value) => Math.abs(value) > 100) ? compressedScale(values, NOISE, LARGEST_RESIDUAL) : LINEAR;
}

function scaleTitle(title, scale) {
  return scale.compressed ? `${title} (log scale)` : title;
}
