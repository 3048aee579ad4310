"use strict";
const NO_LOADING = 255;
const NO_PRICE = 65535;
const APART = 0.02; // of the map's size
// Each class of loading: the percent that it lies under, its name, colour and width.
const CLASSES = [
  [50, "under 50%", "#c3cad4", 1],
  [80, "50 to 80%", "#7d8899", 1.5],
  [100, "80 to 100%", "#e69f00", 2.5],
  [NO_LOADING, "100% or more", "#c4001d", 4],
  [Infinity, "no rating", "#aab4c2", 1],
];

function bytes(text) {
  return Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
}

// Parallel circuits bend apart, so that each can be seen and hovered.
function middlesOf(map) {
  const circuits = new Map();
  const ends = map.source.map((source, k) => [source, map.target[k]].sort((a, b) => a - b));
  ends.forEach((pair, k) => circuits.set(String(pair), [...(circuits.get(String(pair)) ?? []), k]));
  return ends.map(([a, b], k) => {
    const parallel = circuits.get(String([a, b]));
    const [dx, dy] = [map.x[b] - map.x[a], map.y[b] - map.y[a]];
    const bend = ((parallel.indexOf(k) - (parallel.length - 1) / 2) * APART) / (Math.hypot(dx, dy) || 1);
    const room = Math.min(1, Math.hypot(dx, dy) / (3 * APART));
    return { x: map.x[a] + dx / 2 - room * bend * dy, y: map.y[a] + dy / 2 + room * bend * dx };
  });
}

function branchTraces(map, bends, loadings) {
  const traces = CLASSES.map(([, name, color, width]) => (
    { name, x: [], y: [], mode: "lines", line: { color, width }, hoverinfo: "skip" }
  ));
  const middles = { x: [], y: [], text: [], mode: "markers", marker: { opacity: 0 }, hoverinfo: "text", showlegend: false };
  loadings.forEach((loading, k) => {
    const trace = traces[CLASSES.findIndex(([under]) => loading < under)];
    for (const axis of ["x", "y"]) {
      trace[axis].push(map[axis][map.source[k]], bends[k][axis], map[axis][map.target[k]], null);
      middles[axis].push(bends[k][axis]);
    }
    const percent = loading === NO_LOADING - 1 ? `${loading}% or more` : `${loading}%`;
    middles.text.push(`${map.branches[k]}<br>${loading === NO_LOADING ? "no rating" : `loading ${percent}`}`);
  });
  return [...traces.filter((trace) => trace.x.length), middles];
}

function busTrace(map, steps, low, high) {
  const prices = Array.from(steps, (step) => (step === NO_PRICE ? null : low + (step / (NO_PRICE - 1)) * (high - low)));
  const marker = { size: Math.max(3.5, Math.min(13, 95 / Math.sqrt(prices.length))), color: "#4a5566" };
  if (low !== null) {
    // A few extreme buses would leave all the others one colour.
    const sorted = prices.filter((price) => price !== null).sort((a, b) => a - b);
    const cut = Math.floor(sorted.length / 50);
    const [least, most] = [sorted[cut], sorted[sorted.length - 1 - cut]];
    const pad = Math.max(0, 0.01 * Math.abs(most) - (most - least) / 2, 0.005);
    const colorbar = { orientation: "h", y: 0, yanchor: "top", thickness: 10, len: 0.8, outlinewidth: 0, title: { text: "price of a MWh", side: "bottom" } };
    Object.assign(marker, { color: prices, colorscale: "Viridis", cmin: least - pad, cmax: most + pad, colorbar });
  }
  const text = prices.map((price, k) => map.buses[k] + (price === null ? "" : `<br>price ${price.toFixed(2)}`));
  return { x: map.x, y: map.y, text, marker, mode: "markers", hoverinfo: "text", showlegend: false };
}

function shedTrace(map, shed) {
  const largest = Math.max(...shed.map(([, mw]) => mw));
  return {
    name: "load shed",
    x: shed.map(([bus]) => map.x[bus]),
    y: shed.map(([bus]) => map.y[bus]),
    text: shed.map(([bus, mw]) => `${map.buses[bus]}<br>${mw} MW shed`),
    marker: { symbol: "circle-open", color: "#b00020", line: { width: 3 }, size: shed.map(([, mw]) => 16 + 18 * Math.sqrt(mw / largest)) },
    mode: "markers",
    hoverinfo: "text",
  };
}

// Returns a function that shows a row. `onShown` hears of every row that is shown.
function startMap(map, look, config, onShown) {
  const loadings = bytes(map.loadings);
  const prices = new Uint16Array(bytes(map.prices).buffer);
  const middles = middlesOf(map);
  const slider = document.getElementById("row");
  const place = document.getElementById("map");
  const layout = {
    ...look,
    height: Math.min(map.x.length > 30 ? 760 : 480, place.clientWidth + 160),
    margin: { l: 0, r: 0, t: 30, b: 70 },
    showlegend: true,
    hovermode: "closest",
    uirevision: true,
    xaxis: { visible: false },
    yaxis: { visible: false, scaleanchor: "x" },
  };
  let shown;
  function show(row, remark = "") {
    const ofRow = (values, size) => values.subarray(row * size, (row + 1) * size);
    const traces = branchTraces(map, middles, ofRow(loadings, map.source.length));
    if (map.shed[row].length) traces.push(shedTrace(map, map.shed[row]));
    traces.push(busTrace(map, ofRow(prices, map.x.length), map.low[row], map.high[row]));
    slider.value = shown = row;
    document.getElementById("shown").textContent = map.labels[row] + remark;
    document.getElementById("details").textContent = map.details[row];
    Plotly.react(place, traces, layout, config);
    onShown(row);
  }
  slider.max = map.labels.length - 1;
  slider.hidden = map.labels.length === 1;
  slider.addEventListener("input", () => show(Number(slider.value)));
  // After Back, a browser may restore the slider but not the map.
  window.addEventListener("pageshow", () => setTimeout(() => { slider.value = shown; }));
  for (const [name, row] of Object.entries(map.extremes)) {
    const button = Object.assign(document.createElement("button"), { textContent: name });
    button.addEventListener("click", () => show(row));
    document.getElementById("extremes").append(button);
  }
  show(map.extremes["highest load"] ?? 0);
  return show;
}
