// What the map and the time charts share: the result's data, the reader's choices, and text that stays text.
"use strict";

const data = JSON.parse(document.getElementById("data").textContent);
// `level` is a position in `data.kept`, or null for the worst of all levels. `window` is a range of chart points.
const chosen = {year: Math.max(data.years.length - 1, 0), view: 0, level: null, window: null};
const FONT = {family: "system-ui, sans-serif", size: 12, color: "#1d2530"};
const byId = (id) => document.getElementById(id);

// The inverse of packing.py. It adds the property `values`.
async function unpack(array) {
  const text = atob(array.packed), bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  const planes = new Uint8Array(await new Response(stream).arrayBuffer());
  const n = planes.length / 4, scale = 10 ** array.decimals;
  array.values = new Float64Array(n);
  for (let i = 0, whole = 0; i < n; i++) {
    const step = planes[i] | planes[n + i] << 8 | planes[2 * n + i] << 16 | planes[3 * n + i] << 24;
    whole = (whole + (step >>> 1 ^ -(step & 1))) | 0;
    array.values[i] = whole === -(2 ** 30) ? NaN : whole / scale;
  }
}

// Plotly reads tags and entities in its labels.
function plain(text, most = 80) {
  const letters = [...String(text)], short = letters.length > most ? letters.slice(0, most - 1).join("") + "…" : String(text);
  return short.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

const formats = new Map();
function digits(value, decimals) {
  decimals = Math.max(decimals, 0);
  if (!formats.has(decimals)) formats.set(decimals, new Intl.NumberFormat("en-US", {maximumFractionDigits: decimals}));
  return formats.get(decimals).format(value).replace(/^-0$/, "0");
}

const positions = (count) => Array.from({length: count}, (_, i) => i);
const yearWords = () => data.years.length ? [`year ${data.years[chosen.year]}`] : [];
const sentence = (parts) => parts.filter(Boolean).join(", ").replace(/^./, (letter) => letter.toUpperCase());

function plotConfig(buttons) {
  return {responsive: true, displaylogo: false, modeBarButtons: [buttons], showTips: false};
}
